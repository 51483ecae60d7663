//! `quench sim` runs one scenario in the simulator.

mod capture;
mod logs;

use std::collections::BTreeSet;
use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use capture::Captures;
use logs::Logs;
use quench_congestion::pfc::PauseFrame;
use quench_results::{Completion, Progress};
use quench_sim::{LinkEnd, Observer, Wanted};
use quench_units::{Bytes, Time};
use quench_yaml::Edit;

use crate::input::Inputs;
use crate::progress::RunProgress;
use crate::run_folder::{self, Destination};
use crate::writer::Writer;
use crate::{BadInput, interrupt, memory, output};

/// A plot has this many colors.
const MAX_TRACES: usize = 8;

#[derive(clap::Args)]
#[command(after_help = "Example: quench sim examples/dctcp-10g.yaml --out results")]
pub struct Arguments {
    /// The topology, the policy and the traffic
    scenario: PathBuf,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Override a value of the scenario, as in topology.rtt=100us
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Edit>,
    /// Write the frames of a port to a pcap file, as in s1:5=s1.pcap
    #[arg(long, value_name = "SWITCH:PORT=FILE")]
    capture: Vec<String>,
    /// Record and plot the window, rate and alpha of these flows, counted from 0 as in completions.csv
    #[arg(long, value_name = "FLOW,...", value_delimiter = ',', requires = "out")]
    trace: Vec<u32>,
    /// The threads to use, which never changes the result [default: all cores, for a large fabric]
    #[arg(long, value_name = "N")]
    threads: Option<NonZero<usize>>,
    #[command(flatten)]
    destination: Destination,
}

struct SimObserver<'a> {
    bar: RunProgress,
    captures: Captures<'a>,
    wanted: Wanted,
    /// These exist only with `--out`.
    logs: Option<Logs>,
}

impl Observer for SimObserver<'_> {
    fn wanted(&self) -> Wanted {
        self.wanted.clone()
    }

    fn progress(&mut self, progress: &Progress<'_>) {
        self.bar.show(progress);
    }

    fn completion(&mut self, completion: &Completion<'_>) {
        self.logs.iter_mut().for_each(|logs| logs.completion(completion));
    }

    fn pause(&mut self, at: LinkEnd, now: Time, frame: PauseFrame) {
        self.logs.iter_mut().for_each(|logs| logs.pause(at, now, frame));
    }

    fn frame(&mut self, port: usize, now: Time, start: &[u8], length: Bytes) {
        self.captures.add(port, now, start, length);
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let traced = Vec::from_iter(BTreeSet::from_iter(self.trace));
        ensure!(
            traced.len() <= MAX_TRACES,
            BadInput(format!("--trace: name at most {MAX_TRACES} flows"))
        );
        let inputs = Inputs::default();
        let scenario = inputs.scenario(&self.scenario, &self.set)?;
        let wanted = Wanted {
            threads: self.threads,
            ports_over_time: self.destination.has_plots(),
            traces: traced,
            ..Wanted::default()
        };
        memory::runs_that_fit(&scenario, &wanted)?;
        interrupt::install_handler("there is no result; a shorter `duration` takes less time")?;
        let writer = Writer::new(run_folder::SIM, self.destination.force, inputs.paths())?;
        let mut folder = self.destination.reserve(&writer, &scenario)?;
        let logs = folder.as_mut().map(|it| Logs::open(it, &scenario)).transpose()?;
        if scenario.hpcc_output.is_some() && logs.is_none() {
            output::note(["add --out DIR to get fct.txt and pfc.txt"]);
        }
        let captures = Captures::open(&self.capture, &scenario.fabric(), &writer)?;
        let pauses = logs.is_some() && scenario.hpcc_output.is_some();
        let wanted = Wanted { captures: captures.ports(), pauses, ..wanted };
        let bar = RunProgress::new("sim", scenario.duration);
        let mut observer = SimObserver { bar, captures, wanted, logs };
        let outcome = quench_sim::run(&scenario, self.seed, &mut observer)?;
        drop(observer.bar);

        // A failure of one output does not lose the others.
        let printed = self.destination.print(&scenario, &outcome);
        let captured = observer.captures.close();
        if let Some((mut folder, logs)) = folder.zip(observer.logs) {
            logs.finish(&mut folder)?;
            run_folder::save(folder, &scenario, &outcome)?;
        }
        printed.and(captured)
    }
}
