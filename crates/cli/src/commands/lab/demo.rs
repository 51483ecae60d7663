//! `quench demo`: five of the examples, side by side.

use std::collections::BTreeMap;

use anyhow::Result;
use quench_results::Outcome;

use super::{SwitchFlag, measure};
use crate::{input, output, terminal};

const RUNS: [(&str, &str); 5] = [
    ("tail drop, CUBIC", "tail-drop.yaml"),
    ("DCTCP, K = 20", "dctcp.yaml"),
    ("QCN, Qeq = 22, UDP", "qcn-udp.yaml"),
    ("QCN, Qeq = 22, CUBIC", "qcn-cubic.yaml"),
    ("DCTCP beside CUBIC", "dctcp-beside-cubic.yaml"),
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
             of buffer. Each of the five runs takes 20 s.\n",
            options.switch.name()
        ))?;
        let mut outcomes = Vec::new();
        for (title, file) in RUNS {
            let outcome = measure(title, &input::example(file)?, &options)?;
            output::warn(&outcome.warnings);
            outcomes.push(outcome);
        }
        let titled = RUNS.iter().map(|(title, _)| *title).zip(&outcomes);
        output::show(format_args!(
            "Mean queue in packets, through the five runs:\n\n{}\n\n{}\n\n\
             In the last run CUBIC ignores the marks, so the switch drops its excess:\n\n{}",
            terminal::queue_plot(&outcomes.iter().collect::<Vec<_>>()),
            terminal::runs_table(titled),
            shares(&outcomes[outcomes.len() - 1])
        ))
    }
}

/// Returns a table of the total goodput of each TCP algorithm's flows.
fn shares(outcome: &Outcome) -> String {
    let mut senders = BTreeMap::<&str, (usize, u64)>::new();
    for flow in &outcome.flows {
        let (flows, goodput) =
            senders.entry(flow.sender.as_deref().unwrap_or(&flow.kind)).or_default();
        (*flows, *goodput) = (*flows + 1, *goodput + flow.goodput_bps);
    }
    let total: u64 = senders.values().map(|(_, goodput)| goodput).sum();
    let rows = senders.into_iter().map(|(sender, (flows, goodput))| {
        let share = format!("{:.0}%", 100.0 * goodput as f64 / total.max(1) as f64);
        [sender.into(), flows.to_string(), format!("{:.1}", goodput as f64 / 1e6), share]
    });
    output::table(["sender", "flows", "Mb/s", "share"], 1, rows)
}
