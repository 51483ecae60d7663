//! `quench import sonic` reads what SONiC switches are configured with.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_import::sonic::{self, File, Options};
use quench_yaml::{ProblemSet, Source};

use crate::writer::{Force, Writer};
use crate::{BadInput, output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench import sonic leaf1.json leaf2.json spine1.json --out site
  quench import sonic config_db.json qos.json buffers.json --roce-dscp 3 --out site")]
pub struct Arguments {
    /// Each switch's config_db.json, and its QoS and buffer files if those are apart. A folder stands
    /// for the .json files in it and in its folders
    #[arg(value_name = "CONFIG_DB", required = true)]
    files: Vec<PathBuf>,
    /// The folder for fabric.yaml, policy.yaml and scenario.yaml
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The DSCP that the hosts give RoCE [default: 26, if any port has PFC]
    #[arg(long, value_name = "DSCP", value_parser = clap::value_parser!(u8).range(..64))]
    roce_dscp: Option<u8>,
    /// The DSCP that the hosts give congestion notification packets [default: 48]
    #[arg(long, value_name = "DSCP", value_parser = clap::value_parser!(u8).range(..64))]
    cnp_dscp: Option<u8>,
    #[command(flatten)]
    force: Force,
}

/// Lists the visible .json files in `folder`, and in the folders down to `depth` below it.
fn json_files(folder: &Path, depth: usize) -> std::io::Result<Vec<PathBuf>> {
    let mut all = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
            continue;
        } else if !path.is_dir() {
            all.extend(
                path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")).then_some(path),
            );
        } else if depth > 0 {
            all.extend(json_files(&path, depth - 1)?);
        }
    }
    all.sort();
    Ok(all)
}

/// Resolves the links in as much of `path` as exists, because `..` starts from where they lead.
fn resolved(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let resolve =
        |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?));
    Ok(path.ancestors().find_map(resolve).unwrap_or(path))
}

impl Arguments {
    fn paths(&self) -> Result<Vec<PathBuf>> {
        let mut all = Vec::new();
        for path in &self.files {
            if !path.is_dir() {
                all.push(path.clone());
                continue;
            }
            let found =
                json_files(path, 1).with_context(|| format!("cannot read {}", path.display()))?;
            if found.is_empty() {
                return Err(BadInput(format!(
                    "{}: it has no .json file; name each switch's config_db.json",
                    path.display()
                ))
                .into());
            }
            all.extend(found);
        }
        let mut seen = HashSet::new();
        all.retain(|path| seen.insert(path.canonicalize().unwrap_or(path.clone())));
        Ok(all)
    }

    pub fn run(self) -> Result<()> {
        let (paths, out) = (self.paths()?, resolved(&self.out)?);
        let (mut files, mut problems) = (Vec::new(), ProblemSet::default());
        for path in &paths {
            let whole = resolved(path)?;
            let reference =
                pathdiff::diff_paths(&whole, &out).unwrap_or(whole).display().to_string();
            match Source::read(path).and_then(|source| File::parse(&source, reference)) {
                Ok(file) => files.push(file),
                Err(problem) => problems.push(problem),
            }
        }
        problems.finish()?;
        let imported =
            sonic::import(files, Options { roce_dscp: self.roce_dscp, cnp_dscp: self.cnp_dscp })?;
        output::show(format_args!(
            "{} To find what is wrong with them:\n  quench policy check {} --fabric {}",
            super::write_files(imported, &Writer::new("import", self.force, paths)?, &self.out)?,
            self.out.join("policy.yaml").display(),
            self.out.join("fabric.yaml").display()
        ))
    }
}
