//! `quench sim`.

mod capture;

use std::path::PathBuf;

use anyhow::Result;
use quench_congestion::units::{Bytes, Time};
use quench_policy::Scenario;
use quench_results::Progress;
use quench_sim::Observer;

use crate::progress::Bar;
use crate::report::Destination;
use capture::Captures;

#[derive(clap::Args)]
#[command(after_help = "Example: quench sim examples/dctcp-10g.yaml --out results")]
pub struct Arguments {
    scenario: PathBuf,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write the frames of a port to a pcap file, as in s1:5=s1.pcap
    #[arg(long, value_name = "SWITCH:PORT=FILE")]
    capture: Vec<String>,
    #[command(flatten)]
    destination: Destination,
}

struct Watch {
    bar: Bar,
    captures: Captures,
}

impl Observer for Watch {
    fn progress(&mut self, progress: &Progress<'_>) {
        self.bar.show(progress);
    }

    fn frame(&mut self, port: usize, now: Time, start: &[u8], length: Bytes) {
        self.captures.add(port, now, start, length);
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let scenario = Scenario::read(&self.scenario)?;
        self.destination.prepare()?;
        let captures = Captures::open(&self.capture, &scenario.fabric())?;
        let mut watch = Watch { bar: Bar::new("sim", scenario.duration), captures };
        let outcome = quench_sim::run(&scenario, self.seed, &mut watch)?;
        drop(watch.bar);
        self.destination.deliver(&scenario, &outcome)?;
        watch.captures.close()
    }
}
