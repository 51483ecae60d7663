//! `quench init` writes a fabric, a policy and a scenario from the templates.

use std::path::PathBuf;

use anyhow::Result;

use crate::output;
use crate::writer::{Force, Writer};

const FILES: [(&str, &str); 3] = [
    ("fabric.yaml", include_str!("../../templates/fabric.yaml")),
    ("policy.yaml", include_str!("../../templates/policy.yaml")),
    ("scenario.yaml", include_str!("../../templates/scenario.yaml")),
];

#[derive(clap::Args)]
#[command(after_help = "Example: quench init my-fabric")]
pub struct Arguments {
    /// The folder to write the three files to
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    #[command(flatten)]
    force: Force,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        Writer::new("init", self.force, Vec::new())?
            .write_all(&self.folder, &FILES.map(|(name, text)| (name.into(), text.into())))?;
        output::show(format_args!(
            "fabric.yaml, policy.yaml and scenario.yaml are in {}. There, try:
  quench policy check policy.yaml --fabric fabric.yaml
  quench sim scenario.yaml
  sudo quench lab run scenario.yaml",
            self.folder.canonicalize()?.display()
        ))
    }
}
