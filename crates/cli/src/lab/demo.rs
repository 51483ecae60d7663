//! `quench demo`: four of the examples, side by side.

use anyhow::Result;
use quench_policy::{Scenario, Source};

use super::{SwitchFlag, measure};
use crate::output;
use crate::report;

macro_rules! example {
    ($path:literal) => {
        ($path, include_str!(concat!("../../../../examples/", $path)))
    };
}

const RUNS: [(&str, (&str, &str)); 4] = [
    ("tail drop, CUBIC", example!("tail-drop.yaml")),
    ("DCTCP, K = 20", example!("dctcp.yaml")),
    ("QCN, Qeq = 22, UDP", example!("qcn-udp.yaml")),
    ("QCN, Qeq = 22, CUBIC", example!("qcn-cubic.yaml")),
];
const POLICIES: [(&str, &str); 2] =
    [example!("policies/dctcp.yaml"), example!("policies/qcn.yaml")];

#[derive(clap::Args)]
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
        let load = |name: &str| {
            let policy = POLICIES.iter().find(|(path, _)| *path == name);
            Ok(Source::new(name, policy.map_or("", |(_, text)| text)))
        };
        let mut outcomes = Vec::new();
        for (title, (path, text)) in RUNS {
            let outcome =
                measure(title, &Scenario::parse(&Source::new(path, text), &load)?, &options)?;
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
