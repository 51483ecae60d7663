//! The `quench` program.

mod agent;
mod analyze;
mod change;
mod compare;
mod controller;
mod doctor;
mod export;
mod fabric;
mod lab;
mod output;
mod papers;
mod policy;
mod progress;
mod remote;
mod report;
mod runtime;
mod security;
mod sim;
mod status;
mod sweep;
mod switch;
mod tune;
mod values;
mod wire;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use quench_policy::Problems;

/// P4Runtime messages are many small pieces, and glibc's allocator took a third of the controller's CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Congestion notification for datacenters: DCTCP and QCN from one policy.
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed while running, 2 bad input.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show a full queue collapse under DCTCP and QCN, on real traffic
    Demo(lab::demo::Arguments),
    /// Run scenarios on real traffic, in network namespaces
    #[command(subcommand)]
    Lab(lab::Command),
    /// Run a scenario in virtual time, at any rate and without root
    Sim(sim::Arguments),
    /// Simulate a scenario over many values and seeds
    Sweep(sweep::Arguments),
    /// Set the results of runs side by side
    Compare(compare::Arguments),
    /// Rerun the five papers' experiments, and set paper, model and simulation side by side
    Papers(papers::Arguments),
    /// Check, compare, apply and roll back policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Work out from a model whether a setting is stable, and what it will do
    #[command(subcommand)]
    Analyze(analyze::Command),
    /// Write the policy that best meets a goal on a fabric
    Tune(tune::Arguments),
    /// Change a running controller's switches, ports and hosts
    #[command(subcommand)]
    Fabric(fabric::Command),
    /// Write a switch's entries for another control plane
    #[command(subcommand)]
    Export(export::Command),
    /// Show each device's state, and each port's settings
    Status(status::Arguments),
    /// Bring a fabric's switches and agents to a policy, and serve their metrics
    Controller(controller::Arguments),
    /// Slow this host's congested flows as the policy asks, or show which it slows
    Agent(agent::Arguments),
    /// Run the embedded switch, with the flags of simple_switch_grpc
    Switch(switch::Arguments),
    /// Join interfaces through a fixed delay, on a kernel without netem
    Wire(wire::Arguments),
    /// Say what this machine lacks, and how to get it
    Doctor(doctor::Arguments),
}

/// Marks an error as the fault of a flag or a file.
#[derive(Debug)]
struct BadInput(String);

impl std::fmt::Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Demo(arguments) => arguments.run(),
        Command::Lab(command) => command.run(),
        Command::Sim(arguments) => arguments.run(),
        Command::Sweep(arguments) => arguments.run(),
        Command::Compare(arguments) => arguments.run(),
        Command::Papers(arguments) => arguments.run(),
        Command::Policy(command) => command.run(),
        Command::Analyze(command) => command.run(),
        Command::Tune(arguments) => arguments.run(),
        Command::Fabric(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Status(arguments) => arguments.run(),
        Command::Controller(arguments) => arguments.run(),
        Command::Agent(arguments) => arguments.run(),
        Command::Switch(arguments) => arguments.run(),
        Command::Wire(arguments) => arguments.run(),
        Command::Doctor(arguments) => arguments.run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    output::note(format_args!("error: {}", quench_service::describe(&error)));
    ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
}

fn is_bad_input(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().map(tonic::Status::code);
    error.is::<Problems>()
        || error.is::<BadInput>()
        || matches!(code, Some(tonic::Code::InvalidArgument | tonic::Code::NotFound))
}
