//! The stored form of the links that traffic avoids. They are outside the history of revisions, so
//! they can change during a rollout, and a rollback leaves them alone.

use std::fmt;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use quench_fabric::LinkId;
use serde::{Deserialize, Serialize};
use tonic::Status;

use super::MAX_VALUE;
use super::history::{History, pair};

const DRAINS_KEY: &str = "drains";
const FAILED_LINKS_KEY: &str = "failed-links";
/// Only this many failed links are stored, so that they fit in one value. A new leader finds the
/// others with its own probes.
const MAX_FAILED_LINKS: usize = 1000;

/// A switch, or the link at one of its ports.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DrainTarget {
    pub switch: String,
    pub port: Option<u16>,
}

/// An operator's order to keep traffic off a switch or a link.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Drain {
    #[serde(flatten)]
    pub target: DrainTarget,
    pub time: Timestamp,
    /// `user`, `author` and `message` are as in a revision's record.
    pub user: String,
    pub author: String,
    pub message: String,
}

impl fmt::Display for DrainTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.switch)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl History {
    pub async fn drains(&self) -> Result<Vec<Drain>> {
        Ok(self.read_optional(DRAINS_KEY).await?.unwrap_or_default())
    }

    pub async fn set_drains(&self, drains: &[Drain]) -> Result<()> {
        let pair = pair(DRAINS_KEY, &drains);
        let refusal = "the drains would take more than 1 MiB; undrain some, or shorten the message";
        ensure!(pair.1.len() <= MAX_VALUE, Status::resource_exhausted(refusal));
        self.0.write(vec![pair]).await
    }

    /// Reads the links that the last leader knew to have failed.
    pub async fn failed_links(&self) -> Result<Vec<LinkId>> {
        Ok(self.read_optional(FAILED_LINKS_KEY).await?.unwrap_or_default())
    }

    pub async fn set_failed_links(&self, links: &[LinkId]) -> Result<()> {
        let links = &links[..links.len().min(MAX_FAILED_LINKS)];
        self.0.write(vec![pair(FAILED_LINKS_KEY, &links)]).await
    }
}
