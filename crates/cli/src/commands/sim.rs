//! `quench sim`.

mod capture;

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result};
use quench_congestion::units::{Bytes, Time};
use quench_policy::Edit;
use quench_results::{Completion, Progress};
use quench_sim::Observer;

use crate::progress::Bar;
use crate::report::Destination;
use crate::{input, runtime};
use capture::Captures;

#[derive(clap::Args)]
#[command(after_help = "Example: quench sim examples/dctcp-10g.yaml --out results")]
pub struct Arguments {
    /// The topology, the policy and the traffic
    scenario: PathBuf,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// In place of a value of the scenario, as in topology.rtt=100us
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Edit>,
    /// Write the frames of a port to a pcap file, as in s1:5=s1.pcap
    #[arg(long, value_name = "SWITCH:PORT=FILE")]
    capture: Vec<String>,
    #[command(flatten)]
    destination: Destination,
}

struct Watch {
    bar: Bar,
    captures: Captures,
    has_plots: bool,
    /// With `--out`, or else what stopped it.
    completions: csv::Result<Option<csv::Writer<File>>>,
}

impl Observer for Watch {
    fn wants_ports_over_time(&self) -> bool {
        self.has_plots
    }

    fn progress(&mut self, progress: &Progress<'_>) {
        self.bar.show(progress);
    }

    fn completion(&mut self, completion: &Completion<'_>) {
        if let Ok(Some(file)) = &mut self.completions
            && let Err(error) = file.serialize(completion)
        {
            self.completions = Err(error);
        }
    }

    fn frame(&mut self, port: usize, now: Time, start: &[u8], length: Bytes) {
        self.captures.add(port, now, start, length);
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let scenario = input::scenario(&self.scenario, &self.set)?;
        self.destination.prepare(&scenario)?;
        let captures = Captures::open(&self.capture, &scenario.fabric())?;
        let path = self.destination.out.as_ref().map(|folder| folder.join("completions.csv"));
        // An earlier run's file stays until this one has ended.
        let partial = path.as_ref().map(|path| path.with_extension("partial"));
        let unfinished = partial.clone();
        runtime::on_interrupt(move || {
            let _ = unfinished.map(fs::remove_file);
            "there is no result; a shorter `duration` takes less time"
        })?;
        let completions = partial.as_ref().map(csv::Writer::from_path).transpose();
        let (bar, has_plots) = (Bar::new("sim", scenario.duration), self.destination.has_plots());
        let mut watch = Watch { bar, captures, has_plots, completions };
        let outcome = quench_sim::run(&scenario, self.seed, &mut watch)?;
        drop(watch.bar);
        self.destination.deliver(&scenario, &outcome)?;
        let flushed =
            watch.completions.and_then(|file| Ok(file.map(|mut file| file.flush()).transpose()?));
        flushed.context("cannot write completions.csv")?;
        partial.zip(path).map_or(Ok(()), |(partial, path)| fs::rename(partial, path))?;
        watch.captures.close()
    }
}
