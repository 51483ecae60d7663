//! The list of commands. Each command's module has its flags, its help and its output.

mod agent;
mod analyze;
mod compare;
mod completions;
mod controller;
mod doctor;
mod export;
mod fabric;
mod import;
mod init;
pub mod lab;
mod papers;
mod policy;
mod port;
mod run_cache;
mod sim;
mod status;
mod sweep;
mod switch;
mod top;
mod tune;
mod wire;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a full queue collapse under DCTCP and QCN, on real traffic
    Demo(lab::demo::Arguments),
    /// Write a fabric, a policy and a scenario to start from
    Init(init::Arguments),
    /// Turn another simulator's experiment into a fabric, a policy and a scenario
    #[command(subcommand)]
    #[command(after_help = "Example: quench import hpcc mix/config.txt --out experiment")]
    Import(import::Command),
    /// Run scenarios on real traffic, in network namespaces
    #[command(subcommand)]
    #[command(after_help = "Examples:
  sudo quench lab run examples/dctcp.yaml
  sudo quench lab up examples/qcn-udp.yaml --traffic")]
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
    #[command(after_help = "Examples:
  quench policy check policy.yaml --fabric fabric.yaml
  quench policy apply policy.yaml")]
    Policy(policy::Command),
    /// Work out from a model whether a setting is stable, and what it will do
    #[command(subcommand)]
    #[command(
        after_help = "Example: quench analyze dctcp --rate 10Gb/s --rtt 100us --flows 2 --k 65pkt"
    )]
    Analyze(analyze::Command),
    /// Write the policy that best meets a goal on a fabric
    Tune(tune::Arguments),
    /// Change a running controller's switches, ports and hosts
    #[command(subcommand)]
    #[command(after_help = "Example: quench fabric reload")]
    Fabric(fabric::Command),
    /// Write out the P4, the API's files, schemas, examples and more, or a Tofino's entries
    Export(export::Arguments),
    /// Show each device's state, and each port's settings
    Status(status::Arguments),
    /// Show live queues, marks, notifications and limiters
    Top(top::Arguments),
    /// Bring a fabric's switches and agents to a policy, and serve their metrics
    Controller(controller::Arguments),
    /// Slow this host's congested flows as the policy asks, or show which it slows
    Agent(agent::Arguments),
    /// Run the embedded switch, with the flags of simple_switch_grpc
    Switch(switch::Arguments),
    /// List, add and remove the ports of a running embedded switch or bmv2
    #[command(subcommand)]
    #[command(after_help = "Examples:
  quench port list
  sudo quench port add 3@veth3 --thrift 127.0.0.1:9090")]
    Port(port::Command),
    /// Join interfaces through a fixed delay, on a kernel without netem
    Wire(wire::Arguments),
    /// Say what this machine lacks, and what is silently wrong with a running fabric
    Doctor(doctor::Arguments),
    /// Print the script that completes these commands in a shell
    Completions(completions::Arguments),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Init(arguments) => arguments.run(),
            Self::Import(command) => command.run(),
            Self::Demo(arguments) => arguments.run(),
            Self::Lab(command) => command.run(),
            Self::Sim(arguments) => arguments.run(),
            Self::Sweep(arguments) => arguments.run(),
            Self::Compare(arguments) => arguments.run(),
            Self::Papers(arguments) => arguments.run(),
            Self::Policy(command) => command.run(),
            Self::Analyze(command) => command.run(),
            Self::Tune(arguments) => arguments.run(),
            Self::Fabric(command) => command.run(),
            Self::Export(arguments) => arguments.run(),
            Self::Status(arguments) => arguments.run(),
            Self::Top(arguments) => arguments.run(),
            Self::Controller(arguments) => arguments.run(),
            Self::Agent(arguments) => arguments.run(),
            Self::Switch(arguments) => arguments.run(),
            Self::Port(command) => command.run(),
            Self::Wire(arguments) => arguments.run(),
            Self::Doctor(arguments) => arguments.run(),
            Self::Completions(arguments) => arguments.run(),
        }
    }
}
