//! The history of revisions, and its stored format, which `docs/guides/operations.md` describes.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use quench_policy::DerivedConstants;
use quench_yaml::Source;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::progress::RolloutProgress;
use super::{MAX_VALUE, Pair, Store, UnusableStore};

pub(super) const FORMAT_KEY: &str = "format";
pub(super) const FORMAT: u32 = 2;
pub const HEAD_KEY: &str = "head";
const POLICY_FILE_KEY: &str = "policy-file";
/// A record keeps only its last holds, so that it stays small.
const MAX_HOLDS: usize = 20;

/// The pointer to the current revision. It is written last, so a commit that fails halfway leaves
/// only data that nothing refers to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Head {
    pub revision: u64,
    /// The rollout that runs, or else the last one.
    pub rollout: Option<RolloutProgress>,
}

/// The stored form of one revision.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub revision: u64,
    pub time: Timestamp,
    /// Who asked, as verified by the kernel or a certificate. It is empty for an unverified caller.
    #[serde(default)]
    pub user: String,
    /// The name that the caller gave, which is not verified.
    pub author: String,
    pub message: String,
    pub cause: Cause,
    /// The revision whose policy it brought back.
    pub restores: Option<u64>,
    /// Whether this revision rolled back the running rollout of the previous one.
    pub ends_rollout: bool,
    pub policy: Blob,
    pub fabric: Blob,
    /// The constants that the policy leaves out, as [`derived_text`] writes them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub derived: Option<Blob>,
    /// If this is set, `policy` is an empty placeholder that nobody asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_policy: Option<NoPolicy>,
    /// The last times that this revision's rollout was held. No other field changes once a record
    /// is stored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<Hold>,
}

/// The controller has been given no policy, and leaves the devices' congestion settings alone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NoPolicy {
    /// The switches that a rollout reached before it was rolled back. Their earlier settings are
    /// unknown, so they and their hosts get tail drop.
    pub cleared: BTreeSet<String>,
}

/// One time that a rollout stopped to wait for an operator.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hold {
    pub stage: usize,
    pub time: Timestamp,
    pub reason: String,
    pub continuation: Option<Continuation>,
}

/// How an operator let a held rollout go on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Continuation {
    pub time: Timestamp,
    /// `user` and `author` are as in [`Record`].
    #[serde(default)]
    pub user: String,
    pub author: String,
    pub message: String,
    pub retry: bool,
}

impl Record {
    pub fn add_hold(&mut self, hold: Hold) {
        self.holds.push(hold);
        self.holds.drain(..self.holds.len().saturating_sub(MAX_HOLDS));
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Start,
    Apply,
    Rollback,
    Guard,
    Fabric,
}

/// A reference to a text of any length, which is stored in chunks under its hash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub name: String,
    pub sha256: String,
    bytes: usize,
}

impl Blob {
    pub fn of(source: &Source) -> Self {
        let (name, text) = (source.name().into(), source.text());
        Self { name, sha256: hex::encode(Sha256::digest(text)), bytes: text.len() }
    }

    fn key(&self, chunk: usize) -> String {
        format!("blob/{}/{chunk}", self.sha256)
    }
}

/// Gives the stored form of derived constants, or `None` if there are none.
pub fn derived_text(derived: &DerivedConstants) -> Option<Source> {
    let text = || serde_json::to_string(derived).expect("it is plain data");
    (!derived.is_empty()).then(|| Source::new("derived constants", &text()))
}

pub(super) fn record_key(revision: u64) -> String {
    format!("revision/{revision}")
}

pub(super) fn pair(key: &str, value: &impl Serialize) -> Pair {
    (key.into(), serde_json::to_vec(value).expect("it is plain data"))
}

pub(super) fn chunks(source: &Source) -> impl Iterator<Item = Pair> {
    let (blob, chunks) = (Blob::of(source), source.text().as_bytes().chunks(MAX_VALUE));
    chunks.enumerate().map(move |(at, chunk)| (blob.key(at), chunk.to_vec()))
}

/// Reads and writes revisions in a [`Store`].
pub struct History(pub Store);

impl History {
    fn damaged(&self, how: String) -> UnusableStore {
        UnusableStore::damaged(self.0.name(), how)
    }

    async fn bytes(&self, key: &str) -> Result<Vec<u8>> {
        Ok(self.0.get(key).await?.ok_or_else(|| self.damaged(format!("{key:?} is missing")))?)
    }

    async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        let value = serde_json::from_slice(&self.bytes(key).await?);
        Ok(value.map_err(|error| self.damaged(format!("{key:?} cannot be read ({error})")))?)
    }

    pub(super) async fn read_optional<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        match self.0.get(key).await? {
            Some(_) => self.read(key).await.map(Some),
            None => Ok(None),
        }
    }

    /// Reads the head, and brings an older store to today's format. It gives `None` only if no revision was ever stored.
    pub async fn head(&self) -> Result<Option<Head>> {
        let mut is_new = true;
        for key in [FORMAT_KEY, HEAD_KEY, &record_key(1)] {
            is_new = is_new && self.0.get(key).await?.is_none();
        }
        if is_new {
            return Ok(None);
        }
        let format: u32 = self.read(FORMAT_KEY).await?;
        if !(1..=FORMAT).contains(&format) {
            bail!(UnusableStore(format!(
                "{} has format {format}, and this release reads formats 1 to {FORMAT}. Nothing in it \
                 was changed. Run the newer release that wrote it",
                self.0.name()
            )));
        }
        let head: Head = self.read(HEAD_KEY).await?;
        if format == 1 {
            self.migrate_from_format_1(head.revision).await?;
        }
        Ok(Some(head))
    }

    pub async fn record(&self, revision: u64) -> Result<Record> {
        self.read(&record_key(revision)).await
    }

    pub async fn source(&self, blob: &Blob) -> Result<Source> {
        let mut bytes = Vec::new();
        for chunk in 0..blob.bytes.div_ceil(MAX_VALUE) {
            bytes.extend(self.bytes(&blob.key(chunk)).await?);
        }
        let source = Source::new(&blob.name, &String::from_utf8_lossy(&bytes));
        let whole = hex::encode(Sha256::digest(bytes)) == blob.sha256;
        ensure!(whole, self.damaged(format!("{:?} does not match its hash", blob.key(0))));
        Ok(source)
    }

    /// Reads a revision's policy, with the constants that were derived for it.
    pub async fn policy(&self, record: &Record) -> Result<(Source, DerivedConstants)> {
        let policy = self.source(&record.policy).await?;
        let Some(blob) = &record.derived else { return Ok((policy, DerivedConstants::default())) };
        let derived = serde_json::from_str(self.source(blob).await?.text());
        let unreadable =
            |error| self.damaged(format!("{:?} cannot be read ({error})", blob.key(0)));
        Ok((policy, derived.map_err(unreadable)?))
    }

    /// Reads the `--policy` file as it was at the last start. Only a default store has it.
    pub async fn policy_file(&self) -> Result<Option<Source>> {
        let Some(blob) = self.read_optional(POLICY_FILE_KEY).await? else { return Ok(None) };
        self.source(&blob).await.map(Some)
    }

    pub async fn set_policy_file(&self, file: &Source) -> Result<()> {
        self.0.write(chunks(file).chain([pair(POLICY_FILE_KEY, &Blob::of(file))]).collect()).await
    }

    /// Makes `head` current, and stores a new or changed record and any new texts with it.
    pub async fn commit(
        &self,
        head: &Head,
        record: Option<&Record>,
        texts: &[&Source],
    ) -> Result<()> {
        let mut pairs = Vec::from_iter(texts.iter().flat_map(|source| chunks(source)));
        // etcd refuses a key twice in one request.
        pairs.sort();
        pairs.dedup();
        pairs.extend(record.map(|record| pair(&record_key(record.revision), record)));
        pairs.extend([pair(FORMAT_KEY, &FORMAT), pair(HEAD_KEY, head)]);
        self.0.write(pairs).await
    }
}
