//! `quench lab` runs scenarios with real traffic, in network namespaces.

pub mod demo;
mod links;
pub mod persistent;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use quench_lab::{Options, SwitchKind, limits};
use quench_results::{Outcome, Progress};
use quench_scenario::Scenario;
use quench_yaml::Edit;

use crate::input::Inputs;
use crate::run_folder::{self, Destination};
use crate::writer::Writer;
use crate::{BadInput, interrupt, output, progress, root, runtime};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build a scenario's network, run its traffic, measure, and remove it all
    #[command(after_help = "Example: sudo quench lab run examples/dctcp.yaml")]
    Run {
        /// The topology, the policy and the traffic
        scenario: PathBuf,
        /// Override a value of the scenario, as in topology.rtt=2ms
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<Edit>,
        #[command(flatten)]
        switch: SwitchFlag,
        #[command(flatten)]
        destination: Destination,
    },
    /// Build a scenario's network and leave it up
    #[command(after_help = "Example: sudo quench lab up examples/dctcp.yaml --traffic")]
    Up {
        /// The topology, the policy and the traffic
        scenario: PathBuf,
        #[command(flatten)]
        settings: persistent::Settings,
        /// Print its addresses as JSON
        #[arg(long)]
        json: bool,
    },
    /// Run a command on a host or a switch of a lab that is up
    #[command(after_help = "Example: sudo quench lab exec h1 -- ping 10.0.0.2")]
    Exec {
        /// The host or the switch
        node: String,
        #[command(flatten)]
        lab: persistent::LabName,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Measure each port of a lab that is up
    #[command(after_help = "Example: sudo quench lab links --duration 5s")]
    Links(links::Arguments),
    /// Print the fabric that a scenario runs on, with its delays and its policy, as JSON
    #[command(after_help = "Example: quench lab describe examples/leaf-spine.yaml")]
    Describe {
        /// The topology, the policy and the traffic
        scenario: PathBuf,
        /// The output is JSON with or without this
        #[arg(long)]
        json: bool,
    },
    /// Remove a lab that is up, and end all that runs in it
    #[command(after_help = "Example: sudo quench lab down")]
    Down(persistent::LabName),
    /// The process behind `up`. It reads the scenario's files from standard input.
    #[command(hide = true)]
    Serve(persistent::Settings),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SwitchChoice {
    /// bmv2 if simple_switch_grpc is on PATH
    Auto,
    Bmv2,
    Embedded,
}

#[derive(clap::Args)]
pub struct SwitchFlag {
    /// The switch that runs the P4 program
    #[arg(long, value_enum, default_value = "auto")]
    switch: SwitchChoice,
}

impl SwitchFlag {
    fn options(&self, name: String) -> Result<Options> {
        root::require()?;
        let requested = match self.switch {
            SwitchChoice::Auto => None,
            SwitchChoice::Bmv2 => Some(SwitchKind::Bmv2),
            SwitchChoice::Embedded => Some(SwitchKind::Embedded),
        };
        Ok(Options {
            quench: std::env::current_exe()?,
            switch: SwitchKind::choose(requested)?,
            name,
        })
    }

    /// Returns the options of a lab that lasts for one run. Its name has a dot, so it cannot
    /// collide with a name from `lab up`.
    fn for_run(&self) -> Result<Options> {
        self.options(format!("run.{}", std::process::id()))
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Run { scenario, set, switch, destination } => {
                run(&scenario, &set, &switch, &destination)
            }
            Self::Up { scenario, settings, json } => {
                persistent::up(&read(&scenario, &[], &Inputs::default())?, &settings, json)
            }
            Self::Exec { node, lab, command } => persistent::exec(&lab, &node, &command),
            Self::Links(arguments) => arguments.run(),
            Self::Describe { scenario, .. } => describe(&read(&scenario, &[], &Inputs::default())?),
            Self::Down(lab) => persistent::down(&lab),
            Self::Serve(settings) => persistent::serve(&settings),
        }
    }
}

/// Reads a scenario, and refuses it if the lab cannot build it.
fn read(path: &Path, edits: &[Edit], inputs: &Inputs) -> Result<Scenario> {
    let scenario = inputs.scenario(path, edits)?;
    if let Some(key) = scenario.simulator_key() {
        let cause = format!("the lab does not take `{key}`; remove it, or use `quench sim`");
        bail!(BadInput(format!("{}: {cause}", path.display())));
    }
    if let Some(cause) = limits::size_error(&scenario) {
        bail!(BadInput(format!("{}: {cause}", path.display())));
    }
    Ok(scenario)
}

fn describe(scenario: &Scenario) -> Result<()> {
    if !scenario.programs.is_empty() {
        bail!(BadInput("a description cannot hold `programs`; run them with `quench lab run` or `quench lab up`".into()));
    }
    let fabric = scenario.fabric();
    output::json(&serde_json::json!({
        "fabric": fabric,
        "host_rtts_ns": Vec::from_iter(scenario.topology.delays().iter().map(|delay| delay.0)),
        "packet_bytes": fabric.packet_size.0,
        "policy": scenario.policy,
        "warnings": scenario.warnings(),
    }))
}

fn measure(title: &str, scenario: &Scenario, options: &Options) -> Result<Outcome> {
    let mut bar = progress::RunProgress::new(title, scenario.duration);
    let mut show = |progress: Progress<'_>| bar.show(&progress);
    let outcome = runtime::until_stopped(quench_lab::run(scenario, options, &mut show))?;
    outcome.context("the run was interrupted, and the lab is removed")
}

fn run(path: &Path, edits: &[Edit], switch: &SwitchFlag, destination: &Destination) -> Result<()> {
    let inputs = Inputs::default();
    let scenario = read(path, edits, &inputs)?;
    let options = switch.for_run()?;
    let writer =
        Writer::without_interrupt_handler(run_folder::LAB_RUN, destination.force, inputs.paths());
    let folder = destination.reserve(&writer, &scenario)?;
    let outcome = measure(options.switch.name(), &scenario, &options)?;
    interrupt::install_handler("the result was not saved, and the lab is removed")?;
    let printed = destination.print(&scenario, &outcome);
    folder.map_or(Ok(()), |folder| run_folder::save(folder, &scenario, &outcome))?;
    printed
}
