//! `quench import` turns another tool's files into Quench's.

mod sonic;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use anyhow::Result;
use quench_import::hpcc::{self, Inputs};
use quench_import::{Imported, htsim};
use quench_yaml::{Problems, Source};

use crate::output;
use crate::writer::{Force, Writer};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Read a config of HPCC's simulator, ConWeave or ns3-datacenter, with its topology and flows
    Hpcc(Hpcc),
    /// Read a connection matrix of htsim, with its triggers and its topology
    Htsim(Htsim),
    /// Read the config_db.json of SONiC switches
    Sonic(sonic::Arguments),
}

#[derive(clap::Args)]
#[command(after_help = "Example: quench import hpcc mix/config.txt --out experiment")]
pub struct Hpcc {
    /// The file of KEY VALUE lines. Its paths start at its folder, or else at the current one.
    #[arg(value_name = "CONFIG")]
    file: PathBuf,
    /// The folder for scenario.yaml, fabric.yaml, policy.yaml and the flows
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Read this in place of TOPOLOGY_FILE
    #[arg(long = "topology-file", value_name = "FILE")]
    topology: Option<PathBuf>,
    /// Read this in place of FLOW_FILE
    #[arg(long = "flow-file", value_name = "FILE")]
    flows: Option<PathBuf>,
    /// Read no flows, for an experiment whose program makes its own
    #[arg(long, conflicts_with = "flows")]
    no_flows: bool,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
#[command(
    after_help = "Example: quench import htsim perm_1024n.cm --topology fat_tree_1024.topo --out experiment"
)]
pub struct Htsim {
    /// The file of connections and triggers
    matrix: PathBuf,
    /// The .topo file [default: the smallest fat tree that has the matrix's nodes, at 100 Gb/s]
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// The folder for scenario.yaml, fabric.yaml and policy.yaml
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The unit of the matrix's `start` [default: us, if no start is a million or more]
    #[arg(long, value_name = "UNIT")]
    start_unit: Option<StartUnit>,
    #[command(flatten)]
    force: Force,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum StartUnit {
    /// Microseconds, as for htsim_uec
    Us,
    /// Picoseconds, as for htsim_roce
    Ps,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Hpcc(arguments) => arguments.run(),
            Self::Htsim(arguments) => arguments.run(),
            Self::Sonic(arguments) => arguments.run(),
        }
    }
}

impl Htsim {
    fn run(self) -> Result<()> {
        let open = |path: &Path| Source::open(path).map_err(Problems::from);
        let (matrix, topology) =
            (open(&self.matrix)?, self.topology.as_deref().map(open).transpose()?);
        let start_unit = self.start_unit.map(|unit| match unit {
            StartUnit::Us => htsim::StartUnit::Microseconds,
            StartUnit::Ps => htsim::StartUnit::Picoseconds,
        });
        let imported = htsim::import(htsim::Inputs {
            matrix: &matrix,
            topology: topology.as_ref(),
            start_unit,
        })?;
        let inputs = self.topology.into_iter().chain([self.matrix]).collect();
        write(imported, &Writer::new("import", self.force, inputs)?, &self.out)
    }
}

impl Hpcc {
    fn run(self) -> Result<()> {
        let paths = RefCell::new(Vec::new());
        let open = |path: &Path| {
            paths.borrow_mut().push(path.to_owned());
            Source::open(path).map_err(Problems::from)
        };
        // Those simulators run from a folder above the config's, so its parents are tried last.
        let absolute = std::path::absolute(&self.file)?;
        let folders = self
            .file
            .parent()
            .into_iter()
            .chain([Path::new("")])
            .chain(absolute.ancestors().skip(2));
        let find = |name: &str| {
            folders.clone().map(|it| it.join(name)).find(|it| it.exists()).map(|it| open(&it))
        };
        let imported = hpcc::import(Inputs {
            config: &open(&self.file)?,
            topology: self.topology.as_deref().map(open).transpose()?,
            flows: self.flows.as_deref().map(open).transpose()?,
            has_flows: !self.no_flows,
            find: &find,
        })?;
        write(imported, &Writer::new("import", self.force, paths.into_inner())?, &self.out)
    }
}

/// Writes the files, prints the remarks, and gives the summary.
fn write_files(imported: Imported, writer: &Writer, out: &Path) -> Result<String> {
    let files =
        Vec::from_iter(imported.files.into_iter().map(|(name, text)| (name.into(), text.into())));
    writer.write_all(out, &files)?;
    output::warn(imported.warnings);
    output::note(imported.notes);
    Ok(imported.summary)
}

fn write(imported: Imported, writer: &Writer, out: &Path) -> Result<()> {
    output::show(format_args!(
        "{} To run it:\n  quench sim {} --out {}",
        write_files(imported, writer, out)?,
        out.join("scenario.yaml").display(),
        out.join("run").display()
    ))
}
