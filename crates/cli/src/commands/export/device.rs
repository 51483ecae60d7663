//! What the exports of one device's settings share: the two files, and the choice of a switch.

use std::path::PathBuf;

use anyhow::Result;
use quench_fabric::{Fabric, Switch};
use quench_policy::{Plan, Policy};
use quench_yaml::names;

use crate::{BadInput, input, output};

#[derive(clap::Args)]
pub struct Files {
    /// The policy
    #[arg(value_name = "POLICY")]
    pub file: PathBuf,
    /// The switches, ports and hosts that exist
    #[arg(long, value_name = "FILE")]
    pub fabric: PathBuf,
}

/// A kind of switch, as errors call it.
pub struct Kind {
    pub is_one: fn(&Switch) -> bool,
    pub one: &'static str,
    pub many: &'static str,
    /// The values of `target` that make one.
    pub targets: &'static str,
}

impl Files {
    /// Reads both files, and prints the plan's warnings.
    pub fn read(&self) -> Result<(Fabric, Policy, Plan)> {
        let fabric = input::fabric(&self.fabric)?;
        let (policy, plan) = quench_targets::read_policy(&input::source(&self.file)?, &fabric)?;
        output::warn(quench_targets::warnings(&plan, &fabric));
        output::warn(policy.unused_profiles().map(|finding| finding.in_one_line()));
        Ok((fabric, policy, plan))
    }

    /// Returns the index of the switch with this `name`, or of the only one of its kind if no name is
    /// given.
    pub fn choose(
        &self,
        fabric: &Fabric,
        kind: &Kind,
        name: Option<&str>,
    ) -> Result<usize, BadInput> {
        let Kind { is_one, one, many, targets } = kind;
        let all =
            Vec::from_iter(fabric.switches.iter().enumerate().filter(|(_, switch)| is_one(switch)));
        let names = names::list(all.iter().map(|(_, switch)| &switch.name));
        let chosen = match (name, &all[..]) {
            (_, []) => Err(format!("no switch is a {one}; give one {targets}")),
            (None, [(at, _)]) => Ok(*at),
            (None, _) => Err(format!("it has several {many}; name one of {names} with --device")),
            (Some(name), _) => {
                let found = all.iter().find(|(_, switch)| switch.name == name);
                let cause = || format!("no {one} is named {name:?}; give --device one of {names}");
                found.map(|(at, _)| *at).ok_or_else(cause)
            }
        };
        chosen.map_err(|cause| BadInput(format!("{}: {cause}", self.fabric.display())))
    }
}
