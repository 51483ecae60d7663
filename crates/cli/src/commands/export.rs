//! `quench export` writes out the files that are embedded in the program, and the man pages.

mod bfrt;
mod connectx;
mod device;
mod manual;
mod sonic;
mod tofino;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::writer::{Force, Writer};
use crate::{assets, output};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
#[command(after_help = "Examples:
  quench export --out quench-files
  quench export prometheus grafana")]
pub struct Arguments {
    #[command(subcommand)]
    entries: Option<Entries>,
    /// What to write [default: all of them]
    #[arg(value_name = "PART")]
    parts: Vec<Part>,
    /// The folder to write the files to, under their paths in Quench's source
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Subcommand)]
enum Entries {
    /// Print a Tofino's entries as JSON for BF Runtime, for a switch without Stratum
    Tofino(tofino::Arguments),
    /// Print a SONiC switch's CONFIG_DB tables as JSON, or the patch that gives it a policy
    Sonic(sonic::Arguments),
    /// Print the DCQCN parameters of a host's ConnectX NIC, for a host that runs no agent
    Connectx(connectx::Arguments),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// The P4 sources, and the compiled programs
    P4,
    /// The gRPC API's .proto files
    Proto,
    /// JSON Schemas of policies, fabrics and scenarios
    Schemas,
    /// A scrape config and alert rules
    Prometheus,
    /// A dashboard
    Grafana,
    /// The Python package for Mininet
    Mininet,
    /// A script that runs a sweep as a job array
    Slurm,
    /// A dissector of notifications
    Wireshark,
    /// Scenarios, policies, fabrics and P4 programs
    Examples,
    /// A man page for each command
    Man,
}

impl Part {
    fn folder(self) -> &'static str {
        match self {
            Self::P4 => "p4",
            Self::Proto => "proto/api/proto",
            Self::Schemas => "schemas",
            Self::Prometheus => "deploy/prometheus",
            Self::Grafana => "deploy/grafana",
            Self::Mininet => "deploy/mininet",
            Self::Slurm => "deploy/slurm",
            Self::Wireshark => "deploy/wireshark",
            Self::Examples => "examples",
            Self::Man => "man/man1",
        }
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        match self.entries {
            Some(Entries::Tofino(arguments)) => return arguments.run(),
            Some(Entries::Sonic(arguments)) => return arguments.run(),
            Some(Entries::Connectx(arguments)) => return arguments.run(),
            None => {}
        }
        let all = Part::value_variants().iter();
        let chosen = all.filter(|part| self.parts.is_empty() || self.parts.contains(part));
        let mut files = Vec::new();
        for part in chosen.clone() {
            // The man pages are generated, and every other part is embedded in the program.
            if *part == Part::Man {
                files.extend(manual::pages(part.folder().as_ref())?);
            } else {
                files
                    .extend(assets::under(part.folder()).map(|(path, bytes)| (path, bytes.into())));
            }
        }
        Writer::new("export", self.force, Vec::new())?.write_all(&self.out, &files)?;
        chosen
            .map(|part| self.out.join(part.folder()))
            .try_for_each(|it| output::show(it.display()))
    }
}
