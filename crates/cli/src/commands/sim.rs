//! `quench sim` runs one scenario in the simulator.

mod capture;

use std::path::PathBuf;

use anyhow::{Context, Result};
use capture::Captures;
use quench_results::{Completion, Progress};
use quench_sim::Observer;
use quench_units::{Bytes, Time};
use quench_yaml::Edit;

use crate::input::Inputs;
use crate::interrupt;
use crate::progress::RunProgress;
use crate::run_folder::{self, Destination};
use crate::writer::{Batch, Output, Writer};

const COMPLETIONS: &str = "completions.csv";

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
    #[command(flatten)]
    destination: Destination,
}

/// The writer of `completions.csv`, which exists only with `--out`, or the error that stopped it.
type Completions = csv::Result<Option<csv::Writer<Output>>>;

struct SimObserver<'a> {
    bar: RunProgress,
    captures: Captures<'a>,
    has_plots: bool,
    completions: Completions,
}

impl Observer for SimObserver<'_> {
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
        let inputs = Inputs::default();
        let scenario = inputs.scenario(&self.scenario, &self.set)?;
        interrupt::install_handler("there is no result; a shorter `duration` takes less time")?;
        let writer = Writer::new(run_folder::SIM, self.destination.force, inputs.paths())?;
        let mut folder = self.destination.reserve(&writer, &scenario)?;
        folder.iter_mut().try_for_each(|it| it.reserve([(COMPLETIONS, None)]))?;
        let captures = Captures::open(&self.capture, &scenario.fabric(), &writer)?;
        let completions = folder.as_mut().map(|it| it.create(COMPLETIONS)).transpose()?;
        let completions = Ok(completions.map(csv::Writer::from_writer));
        let (bar, has_plots) =
            (RunProgress::new("sim", scenario.duration), self.destination.has_plots());
        let mut observer = SimObserver { bar, captures, has_plots, completions };
        let outcome = quench_sim::run(&scenario, self.seed, &mut observer)?;
        drop(observer.bar);

        // A failure of one output does not lose the others.
        let printed = self.destination.print(&scenario, &outcome);
        let captured = observer.captures.close();
        if let Some(mut folder) = folder {
            finish_completions(&mut folder, observer.completions)?;
            run_folder::save(folder, &scenario, &outcome)?;
        }
        printed.and(captured)
    }
}

fn finish_completions(folder: &mut Batch<'_>, rows: Completions) -> Result<()> {
    let flush = |rows: csv::Writer<_>| rows.into_inner().map_err(|error| error.into_error());
    let file = rows.and_then(|rows| Ok(rows.map(flush).transpose()?));
    let file = file.with_context(|| folder.cannot_write(COMPLETIONS))?;
    file.map_or(Ok(()), |file| folder.finish(file))
}
