//! `quench export tofino` prints the table entries that a policy gives one Tofino.

use std::path::PathBuf;

use anyhow::Result;
use quench_fabric::Fabric;
use quench_targets::entries::PipelineEntries;
use quench_targets::tofino::Chip;
use quench_yaml::names;

use super::bfrt;
use crate::{BadInput, input, output};

#[derive(clap::Args)]
#[command(after_help = "Example:
  quench export tofino examples/policies/dctcp.yaml --fabric examples/fabrics/tofino.yaml")]
pub struct Arguments {
    /// The policy
    #[arg(value_name = "POLICY")]
    file: PathBuf,
    /// The switches, ports and hosts that exist
    #[arg(long, value_name = "FILE")]
    fabric: PathBuf,
    /// Which switch, if the fabric has several Tofinos
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The output is JSON with or without this
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let fabric = input::fabric(&self.fabric)?;
        let (policy, plan) = quench_targets::read_policy(&input::source(&self.file)?, &fabric)?;
        let at = choose(&fabric, self.device.as_deref())
            .map_err(|cause| BadInput(format!("{}: {cause}", self.fabric.display())))?;
        output::warn(quench_targets::warnings(&plan, &fabric));
        output::warn(policy.unused_profiles().map(|finding| finding.in_one_line()));
        let (switch, forwarding) = (&fabric.switches[at], &fabric.forwarding()[at]);
        let pipeline =
            PipelineEntries::new(switch, &plan.switches[at], forwarding, plan.packet_size);
        output::json(&bfrt::document(switch, &plan.switches[at], &pipeline))
    }
}

/// Returns the index of the Tofino with this `name`, or of the only Tofino if no name is given.
fn choose(fabric: &Fabric, name: Option<&str>) -> Result<usize, String> {
    let all = fabric.switches.iter().enumerate();
    let tofinos: Vec<_> = all.filter(|(_, switch)| Chip::of(&switch.target).is_some()).collect();
    let names = names::list(tofinos.iter().map(|(_, switch)| &switch.name));
    match (name, &tofinos[..]) {
        (_, []) => Err("no switch is a Tofino; give one `target: tofino` or `tofino2`".into()),
        (None, [(at, _)]) => Ok(*at),
        (None, _) => Err(format!("it has several Tofinos; name one of {names} with --device")),
        (Some(name), _) => {
            let found = tofinos.iter().find(|(_, switch)| switch.name == name);
            let cause = || format!("no Tofino is named {name:?}; give --device one of {names}");
            found.map(|(at, _)| *at).ok_or_else(cause)
        }
    }
}
