//! Reads and checks a device config: the compiled Tofino program, as Stratum's
//! `bf_pipeline_builder` packs it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::Action;
use p4runtime_proto::p4info::Object;
use prost::Message;
use prost::bytes::Bytes;
use quench_fabric::TargetKind;
use quench_targets::tofino::Chip;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;

use super::{bfrt, program};

/// Stratum takes messages of 256 MiB, and the P4Info travels in the same one.
const MAX_BYTES: u64 = 255 << 20;

/// The fields of `stratum.hal.barefoot.BfPipelineConfig` that are checked.
#[derive(Message)]
struct Pipeline {
    #[prost(bytes = "bytes", tag = "2")]
    bfrt: Bytes,
    #[prost(message, repeated, tag = "3")]
    profiles: Vec<Profile>,
}

#[derive(Message)]
struct Profile {
    #[prost(bytes = "bytes", tag = "2")]
    context: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    binary: Bytes,
}

/// The compiler's `context.json`.
#[derive(Deserialize)]
struct Compilation {
    target: String,
}

/// The file that a switch's `device_config` names.
#[derive(Clone, Copy)]
pub struct DeviceConfigFile<'a> {
    /// The folder of the fabric file.
    pub folder: &'a Path,
    pub name: &'a Path,
}

/// The result of checking a file stays valid while this is unchanged.
#[derive(PartialEq)]
pub struct FileVersion(Chip, PathBuf, u64, SystemTime);

impl DeviceConfigFile<'_> {
    pub fn path(self) -> PathBuf {
        self.folder.join(self.name)
    }

    fn unreadable(self) -> String {
        let path = self.path();
        format!(
            "cannot read {}; put the device config there, or correct `device_config`",
            path.display()
        )
    }

    pub fn version(self, chip: Chip) -> Result<FileVersion> {
        let version = || {
            let found = fs::metadata(self.path())?;
            ensure!(found.is_file(), "it is not a file");
            ensure!(found.len() <= MAX_BYTES, "it has more than the 255 MiB that Stratum takes");
            Ok(FileVersion(chip, self.path(), found.len(), found.modified()?))
        };
        version().with_context(|| self.unreadable())
    }

    pub async fn read(self) -> Result<Vec<u8>> {
        let path = self.path();
        spawn_blocking(|| fs::read(path)).await?.with_context(|| self.unreadable())
    }
}

/// The pipeline cookie of a push by Quench: a prefix, then hashes of the file's name and of its
/// bytes. The switch keeps it, so any controller can tell a rebuilt file from a newly named one.
#[derive(Debug, Clone, Copy)]
pub struct Cookie([u8; 8]);

const COOKIE_PREFIX: [u8; 2] = *b"Qu";

fn short_hash(data: &[u8]) -> [u8; 3] {
    let hash = Sha256::digest(data);
    [hash[0], hash[1], hash[2]]
}

impl Cookie {
    fn new(name: &Path, bytes: &[u8]) -> Self {
        let ([a, b, c], [d, e, f]) = (Self::hash_of(name), short_hash(bytes));
        Self([COOKIE_PREFIX[0], COOKIE_PREFIX[1], a, b, c, d, e, f])
    }

    fn hash_of(name: &Path) -> [u8; 3] {
        short_hash(name.as_os_str().as_encoded_bytes())
    }

    /// Gives `None` for a cookie that Quench did not make.
    pub fn of(cookie: u64) -> Option<Self> {
        Some(Self(cookie.to_be_bytes())).filter(|cookie| cookie.0[..2] == COOKIE_PREFIX)
    }

    pub fn is_named(self, file: DeviceConfigFile<'_>) -> bool {
        self.0[2..5] == Self::hash_of(file.name)
    }

    pub fn has_bytes_of(self, other: Self) -> bool {
        self.0[5..] == other.0[5..]
    }
}

impl From<Cookie> for u64 {
    fn from(cookie: Cookie) -> Self {
        Self::from_be_bytes(cookie.0)
    }
}

/// A device config that was found to hold this release's program, for the right chip.
pub struct DeviceConfig {
    pub bytes: Vec<u8>,
    pub cookie: Cookie,
}

impl DeviceConfig {
    pub async fn check(bytes: Vec<u8>, chip: Chip, file: DeviceConfigFile<'_>) -> Result<Self> {
        let (name, path) = (file.name.to_owned(), file.path());
        spawn_blocking(move || {
            check(&bytes, chip, &path)?;
            Ok(Self { cookie: Cookie::new(&name, &bytes), bytes })
        })
        .await?
    }
}

fn check(bytes: &[u8], chip: Chip, path: &Path) -> Result<()> {
    let (path, target) = (path.display(), chip.name());
    let unknown =
        || format!("{path} is not a device config; make one with Stratum's `bf_pipeline_builder`");
    let pipeline = Pipeline::decode(bytes).ok().filter(|read| !read.profiles.is_empty());
    let pipeline = pipeline.with_context(unknown)?;
    for profile in &pipeline.profiles {
        ensure!(!profile.binary.is_empty(), unknown());
        let compilation: Compilation =
            serde_json::from_slice(&profile.context).with_context(unknown)?;
        let built_for = compilation.target.to_lowercase();
        // Tofino 2 has variants, such as tofino2m.
        let is_right =
            built_for == target || chip == Chip::Tofino2 && built_for.starts_with(target);
        ensure!(
            is_right,
            "{path} was built for {built_for}; build it for {target}, or correct `target`"
        );
    }
    let (theirs, ours) = (bfrt::program(&pipeline.bfrt).with_context(unknown)?, program(chip));
    let compare = || {
        ours.check_compatible(&theirs)?;
        // Stratum finds a table by its name, but hands an action's id to the chip as it is.
        for action in &theirs.actions {
            let own = ours.info.by_name::<Action>(action.name()).ok();
            let is_same = own.is_none_or(|own| own.id() == action.id());
            ensure!(is_same, "its action {} has another id", action.name());
        }
        Ok(())
    };
    compare().with_context(|| {
        format!(
            "{path} is not this release's program; build it again from this release's p4/tofino"
        )
    })
}
