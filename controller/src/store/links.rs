//! The stored form of the links that traffic avoids. They are outside the history of revisions, so
//! they can change during a rollout, and a rollback leaves them alone.

use std::fmt;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use quench_fabric::{LinkId, LinkSet};
use serde::{Deserialize, Serialize};
use tonic::Status;

use super::MAX_VALUE;
use super::history::{History, pair};

const DRAINS_KEY: &str = "drains";
const FAILED_LINKS_KEY: &str = "failed-links";
const OUT_OF_USE_KEY: &str = "out-of-use-links";
/// Only this many links are stored under a key, so that they fit in one value. A new leader finds
/// other failures with its own probes.
const MAX_LINKS: usize = 1000;

/// The links into which a new leader must not send traffic.
#[derive(PartialEq, Eq)]
pub struct UnusedLinks {
    pub failed: Vec<LinkId>,
    /// The links for which some switch may lack its routes.
    pub out_of_use: LinkSet,
}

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

    pub async fn unused_links(&self) -> Result<UnusedLinks> {
        Ok(UnusedLinks {
            failed: self.read_optional(FAILED_LINKS_KEY).await?.unwrap_or_default(),
            out_of_use: self.read_optional(OUT_OF_USE_KEY).await?.unwrap_or_default(),
        })
    }

    pub async fn set_unused_links(&self, links: &UnusedLinks) -> Result<()> {
        let failed = Vec::from_iter(links.failed.iter().take(MAX_LINKS));
        let out_of_use = Vec::from_iter(links.out_of_use.iter().take(MAX_LINKS));
        self.0.write(vec![pair(FAILED_LINKS_KEY, &failed), pair(OUT_OF_USE_KEY, &out_of_use)]).await
    }
}
