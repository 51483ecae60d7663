//! The format of what is stored. `docs/guides/operations.md` describes it.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use quench_yaml::Source;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::rollout::Progress;
use crate::store::{MAX_VALUE, Pair, Store, Unusable};

const FORMAT_KEY: &str = "format";
const FORMAT: u32 = 1;
pub const HEAD_KEY: &str = "head";
const POLICY_FILE_KEY: &str = "policy-file";
/// How many holds a record keeps, so that it stays small.
const MAX_HOLDS: usize = 20;

/// What is current. Nothing else counts until this leads to it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Head {
    pub revision: u64,
    /// The one that runs, or else the last.
    pub rollout: Option<Progress>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub revision: u64,
    pub time: Timestamp,
    /// Who asked, as the kernel or a certificate says. It is empty if neither did.
    #[serde(default)]
    pub user: String,
    /// What the caller says of itself.
    pub author: String,
    pub message: String,
    pub cause: Cause,
    /// The revision whose policy it brought back.
    pub restores: Option<u64>,
    /// Whether it cut short the rollout of the revision before it.
    pub ends_rollout: bool,
    pub policy: Blob,
    pub fabric: Blob,
    /// With this, `policy` is an empty one that nobody asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_policy: Option<NoPolicy>,
    /// The last times that its rollout was held. Nothing else changes once a record is stored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<Hold>,
}

/// The controller has been given no policy, and leaves the devices' congestion settings alone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NoPolicy {
    /// The switches that a rollout reached before it was undone. What they held before it is not
    /// known, so they and their hosts get tail drop.
    pub cleared: BTreeSet<String>,
}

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
    /// These two are as in [`Record`].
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

/// A text of any length, stored in pieces under its hash.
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

    fn key(&self, piece: usize) -> String {
        format!("blob/{}/{piece}", self.sha256)
    }
}

fn record_key(revision: u64) -> String {
    format!("revision/{revision}")
}

fn pair(key: &str, value: &impl Serialize) -> Pair {
    (key.into(), serde_json::to_vec(value).expect("it is plain data"))
}

fn pieces(source: &Source) -> impl Iterator<Item = Pair> {
    let (blob, pieces) = (Blob::of(source), source.text().as_bytes().chunks(MAX_VALUE));
    pieces.enumerate().map(move |(at, piece)| (blob.key(at), piece.to_vec()))
}

pub struct History(pub Store);

impl History {
    fn damaged(&self, how: String) -> Unusable {
        Unusable::damaged(self.0.name(), how)
    }

    async fn bytes(&self, key: &str) -> Result<Vec<u8>> {
        Ok(self.0.get(key).await?.ok_or_else(|| self.damaged(format!("{key:?} is missing")))?)
    }

    async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        let value = serde_json::from_slice(&self.bytes(key).await?);
        Ok(value.map_err(|error| self.damaged(format!("{key:?} cannot be read ({error})")))?)
    }

    /// It is `None` only if no revision was ever stored.
    pub async fn head(&self) -> Result<Option<Head>> {
        let mut is_new = true;
        for key in [FORMAT_KEY, HEAD_KEY, &record_key(1)] {
            is_new = is_new && self.0.get(key).await?.is_none();
        }
        if is_new {
            return Ok(None);
        }
        let format: u32 = self.read(FORMAT_KEY).await?;
        if format != FORMAT {
            bail!(Unusable(format!(
                "{} has format {format}, and this release reads format {FORMAT}. Nothing in it \
                 was changed. Run the newer release that wrote it",
                self.0.name()
            )));
        }
        self.read(HEAD_KEY).await.map(Some)
    }

    pub async fn record(&self, revision: u64) -> Result<Record> {
        self.read(&record_key(revision)).await
    }

    pub async fn source(&self, blob: &Blob) -> Result<Source> {
        let mut bytes = Vec::new();
        for piece in 0..blob.bytes.div_ceil(MAX_VALUE) {
            bytes.extend(self.bytes(&blob.key(piece)).await?);
        }
        let source = Source::new(&blob.name, &String::from_utf8_lossy(&bytes));
        let whole = hex::encode(Sha256::digest(bytes)) == blob.sha256;
        ensure!(whole, self.damaged(format!("{:?} does not match its hash", blob.key(0))));
        Ok(source)
    }

    /// The `--policy` file as it was at the last start. Only a default store has it.
    pub async fn policy_file(&self) -> Result<Option<Source>> {
        if self.0.get(POLICY_FILE_KEY).await?.is_none() {
            return Ok(None);
        }
        self.source(&self.read(POLICY_FILE_KEY).await?).await.map(Some)
    }

    pub async fn set_policy_file(&self, file: &Source) -> Result<()> {
        self.0.write(pieces(file).chain([pair(POLICY_FILE_KEY, &Blob::of(file))]).collect()).await
    }

    /// Makes `head` current, with the record and the texts that are new or changed.
    pub async fn commit(
        &self,
        head: &Head,
        record: Option<&Record>,
        texts: &[&Source],
    ) -> Result<()> {
        let mut pairs = Vec::from_iter(texts.iter().flat_map(|source| pieces(source)));
        // etcd refuses a key twice in one request.
        pairs.sort();
        pairs.dedup();
        pairs.extend(record.map(|record| pair(&record_key(record.revision), record)));
        pairs.extend([pair(FORMAT_KEY, &FORMAT), pair(HEAD_KEY, head)]);
        self.0.write(pairs).await
    }
}
