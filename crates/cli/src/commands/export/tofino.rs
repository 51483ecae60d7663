//! `quench export tofino` prints the table entries that a policy gives one Tofino.

use anyhow::Result;
use quench_targets::entries::PipelineEntries;
use quench_targets::tofino::Chip;

use super::bfrt;
use super::device::{Files, Kind};
use crate::output;

const TOFINO: Kind = Kind {
    is_one: |switch| Chip::of(&switch.target).is_some(),
    one: "Tofino",
    many: "Tofinos",
    targets: "`target: tofino` or `tofino2`",
};

#[derive(clap::Args)]
#[command(after_help = "Example:
  quench export tofino examples/policies/dctcp.yaml --fabric examples/fabrics/tofino.yaml")]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    /// Which switch, if the fabric has several Tofinos
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The output is JSON with or without this
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (fabric, _, plan) = self.files.read()?;
        let at = self.files.choose(&fabric, &TOFINO, self.device.as_deref())?;
        let (switch, forwarding) = (&fabric.switches[at], &fabric.forwarding()[at]);
        let pipeline =
            PipelineEntries::new(switch, &plan.switches[at], forwarding, plan.packet_size);
        output::json(&bfrt::document(switch, &plan.switches[at], &pipeline))
    }
}
