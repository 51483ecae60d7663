//! `quench import` turns another tool's files into Quench's.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use anyhow::Result;
use quench_import::hpcc::{self, Inputs};
use quench_yaml::{Problems, Source};

use crate::output;
use crate::writer::{Force, Writer};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Read a config of HPCC's simulator, ConWeave or ns3-datacenter, with its topology and flows
    Hpcc(Hpcc),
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

impl Command {
    pub fn run(self) -> Result<()> {
        let Self::Hpcc(arguments) = self;
        arguments.run()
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
        let files = Vec::from_iter(
            imported.files.into_iter().map(|(name, text)| (name.into(), text.into())),
        );
        Writer::new("import", self.force, paths.into_inner())?.write_all(&self.out, &files)?;
        output::warn(imported.warnings);
        output::note(imported.notes);
        output::show(format_args!(
            "{} To run it:\n  quench sim {} --out {}",
            imported.summary,
            self.out.join("scenario.yaml").display(),
            self.out.join("run").display()
        ))
    }
}
