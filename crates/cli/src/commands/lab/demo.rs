//! `quench demo`: four of the examples, side by side.

use anyhow::Result;

use super::{SwitchFlag, measure};
use crate::{input, output, report};

const RUNS: [(&str, &str); 4] = [
    ("tail drop, CUBIC", "tail-drop.yaml"),
    ("DCTCP, K = 20", "dctcp.yaml"),
    ("QCN, Qeq = 22, UDP", "qcn-udp.yaml"),
    ("QCN, Qeq = 22, CUBIC", "qcn-cubic.yaml"),
];

#[derive(clap::Args)]
#[command(after_help = "Example: sudo quench demo --switch embedded")]
pub struct Arguments {
    #[command(flatten)]
    switch: SwitchFlag,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let options = self.switch.for_run()?;
        output::show(format_args!(
            "Four senders share one 100 Mb/s port of the {} switch, with 2 ms of RTT and 200 packets\n\
             of buffer. Each of the four runs takes 20 s.\n",
            options.switch.name()
        ))?;
        let mut outcomes = Vec::new();
        for (title, file) in RUNS {
            let outcome = measure(title, &input::example(file)?, &options)?;
            output::warn(&outcome.warnings);
            outcomes.push(outcome);
        }
        let titled: Vec<_> = RUNS.iter().map(|(title, _)| *title).zip(&outcomes).collect();
        output::show(format_args!(
            "Mean queue in packets, through the four runs:\n\n{}\n\n{}",
            report::plot(&outcomes.iter().collect::<Vec<_>>()),
            report::figures(&titled)
        ))
    }
}
