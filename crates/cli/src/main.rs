//! The `quench` program. [`commands`] has one module for each command, and the other modules are
//! what the commands share.

mod assets;
mod change;
mod commands;
mod config;
mod config_db;
mod failure;
mod format;
mod input;
mod interface;
mod interrupt;
mod log;
mod memory;
mod output;
mod progress;
mod remote;
mod root;
mod run_folder;
mod runtime;
mod security;
mod terminal;
#[cfg(test)]
mod tests;
mod values;
mod writer;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use commands::Command;
use failure::{BadInput, is_bad_input};

/// P4Runtime messages need many small allocations, for which glibc's allocator takes a third of the
/// controller's CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Congestion notification for datacenters: DCTCP and QCN from one policy.
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:
  sudo quench demo
  quench init
  quench sim examples/dctcp-10g.yaml

A path in examples/ means the program's own copy, unless there is such a folder.
Exit status: 0 done, 1 failed while running, 2 bad input."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

impl Arguments {
    /// Reads the flags from the command line, the environment and a config file.
    fn read() -> Result<Self> {
        let mut args = Vec::from_iter(std::env::args_os());
        match config::add_flags_from_file(Self::command(), &mut args)? {
            None => Ok(Self::try_parse_from(args)?),
            Some(file) => Self::try_parse_from(args)
                .with_context(|| format!("some flags come from {}", file.display())),
        }
    }
}

fn main() -> ExitCode {
    let Err(error) = Arguments::read().and_then(|arguments| arguments.command.run()) else {
        return ExitCode::SUCCESS;
    };
    let Some(usage) = error.downcast_ref::<clap::Error>() else {
        return failure::report(&error).into();
    };
    output::note(
        (!error.chain().next().is_some_and(|it| it.is::<clap::Error>())).then_some(&error),
    );
    usage.exit()
}
