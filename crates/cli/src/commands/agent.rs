//! `quench agent` runs a host's agent, and its subcommands inspect one or clean up after one.

mod daemon;
mod inspect;

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::{config, log, output, root, runtime};

const DEFAULT_STATE: &str = "/var/lib/quench";

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(after_help = "Examples:
  sudo quench agent --controller 127.0.0.1:9560 --name h1 --interface eth0
  sudo quench agent status")]
#[command(mut_args(config::from_environment("AGENT")))]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    daemon: daemon::Daemon,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Inspect(inspect::Command),
    /// Remove what killed agents left on this host
    #[command(after_help = "Example: sudo quench agent clean")]
    Clean {
        /// Where those agents kept their state
        #[arg(long, value_name = "DIR", env = "STATE_DIRECTORY", default_value = DEFAULT_STATE)]
        state: PathBuf,
    },
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        match self.command {
            Some(Command::Inspect(command)) => command.run(),
            Some(Command::Clean { state }) => clean(&state),
            None => self.daemon.run(),
        }
    }
}

fn clean(state: &Path) -> Result<()> {
    quench_agent::drop_privileges().map_err(root::suggest)?;
    log::start();
    let occupied = runtime::block_on(async { quench_agent::clean_up(state) })?;
    output::note(
        occupied.iter().map(|name| format!("{name} is left to the agent that runs on it")),
    );
    Ok(())
}
