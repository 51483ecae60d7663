//! What each SONiC switch held before Quench wrote to it. Like the drains, this is outside the history
//! of revisions.

use anyhow::{Result, ensure};
use quench_targets::sonic::Ledger;

use super::MAX_VALUE;
use super::history::{History, pair};

fn key(switch: &str) -> String {
    format!("found/{switch}")
}

impl History {
    pub async fn ledger(&self, switch: &str) -> Result<Ledger> {
        Ok(self.read_optional(&key(switch)).await?.unwrap_or_default())
    }

    pub async fn set_ledger(&self, switch: &str, ledger: &Ledger) -> Result<()> {
        let pair = pair(&key(switch), ledger);
        ensure!(
            pair.1.len() <= MAX_VALUE,
            "it takes more than 1 MiB; let the policy cover fewer ports"
        );
        self.0.write(vec![pair]).await
    }
}
