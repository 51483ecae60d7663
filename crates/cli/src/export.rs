//! `quench export`.

mod bfrt;

use std::path::PathBuf;

use anyhow::Result;
use quench_policy::pipeline::Contents;
use quench_policy::{Fabric, Plan, Problems, Source, names};

use crate::{BadInput, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a Tofino's entries as JSON for BF Runtime, for a switch without Stratum
    #[command(
        after_help = "Example: quench export tofino examples/policies/dctcp.yaml --fabric examples/fabrics/tofino.yaml"
    )]
    Tofino {
        /// The policy file
        #[arg(value_name = "POLICY")]
        file: PathBuf,
        /// The switches, ports and hosts that exist
        #[arg(long, value_name = "FILE")]
        fabric: PathBuf,
        /// Which switch, if the fabric has several Tofinos
        #[arg(long, value_name = "NAME")]
        switch: Option<String>,
        /// The output is JSON with or without this
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Self::Tofino { file, fabric: path, switch, json: _ } = self;
        let fabric = Fabric::parse(&Source::read(&path).map_err(Problems::from)?)?;
        let (_, plan) = Plan::read(&Source::read(&file).map_err(Problems::from)?, &fabric)?;
        let at = choose(&fabric, switch.as_deref())
            .map_err(|cause| BadInput(format!("{}: {cause}", path.display())))?;
        output::warn(&plan.warnings);
        let (switch, forwarding) = (&fabric.switches[at], &fabric.forwarding()[at]);
        let contents = Contents::new(switch, &plan.switches[at], forwarding, plan.packet_size);
        output::json(&bfrt::document(switch, &contents))
    }
}

/// The index of the Tofino with this `name`, or of the only one.
fn choose(fabric: &Fabric, name: Option<&str>) -> Result<usize, String> {
    let all = fabric.switches.iter().enumerate();
    let tofinos: Vec<_> = all.filter(|(_, switch)| switch.target.chip().is_some()).collect();
    let names = names::list(tofinos.iter().map(|(_, switch)| &switch.name));
    match (name, &tofinos[..]) {
        (_, []) => Err("no switch is a Tofino; give one `target: tofino` or `tofino2`".into()),
        (None, [(at, _)]) => Ok(*at),
        (None, _) => Err(format!("it has several Tofinos; name one of {names} with --switch")),
        (Some(name), _) => {
            let found = tofinos.iter().find(|(_, switch)| switch.name == name);
            let cause = || format!("no Tofino is named {name:?}; give --switch one of {names}");
            found.map(|(at, _)| *at).ok_or_else(cause)
        }
    }
}
