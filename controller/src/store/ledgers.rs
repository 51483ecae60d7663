//! What each SONiC switch held before Quench wrote to it. Like the drains, this is outside the history
//! of revisions.
//!
//! A ledger's key has the switch's MAC address, so that a replacement does not get the old switch's
//! values. It also has the switch's name, because switches whose files were copied share a MAC address.

use anyhow::{Result, ensure};
use quench_fabric::{Fabric, Switch};
use quench_targets::sonic::Ledger;

use super::MAX_VALUE;
use super::history::{History, pair};

/// These have the name that last stored a ledger under `mac`: at the switch's `address`, and at any.
fn name_keys(mac: &str, switch: &Switch) -> [String; 2] {
    [format!("found-name/{mac}/{}", switch.address), format!("found-name/{mac}")]
}

fn key(mac: &str, name: &str) -> String {
    format!("found/{mac}/{name}")
}

fn pairs(mac: &str, switch: &Switch, ledger: &Ledger) -> Vec<(String, Vec<u8>)> {
    let names = name_keys(mac, switch).map(|key| pair(&key, &switch.name));
    names.into_iter().chain([pair(&key(mac, &switch.name), ledger)]).collect()
}

impl History {
    async fn read_ledger(&self, mac: &str, name: &str) -> Result<Option<Ledger>> {
        Ok(self.read_optional(&key(mac, name)).await?.flatten())
    }

    /// A switch that has been renamed takes over the ledger of its old name.
    pub async fn ledger(&self, mac: &str, switch: &Switch, fabric: &Fabric) -> Result<Ledger> {
        if let Some(ledger) = self.read_ledger(mac, &switch.name).await? {
            return Ok(ledger);
        }
        let [at_address, at_any] = name_keys(mac, switch);
        let is_gone =
            |old: &String| !mac.is_empty() && fabric.switches.iter().all(|it| it.name != *old);
        let last = self.read_optional(&at_any).await?.filter(is_gone);
        let old = self.read_optional(&at_address).await?.or(last);
        let Some(old) = old.filter(|old| *old != switch.name) else { return Ok(Ledger::default()) };
        let ledger = self.read_ledger(mac, &old).await?.unwrap_or_default();
        let mut moved = pairs(mac, switch, &ledger);
        moved.push(pair(&key(mac, &old), &None::<Ledger>));
        self.0.write(moved).await?;
        Ok(ledger)
    }

    pub async fn set_ledger(&self, mac: &str, switch: &Switch, ledger: &Ledger) -> Result<()> {
        let pairs = pairs(mac, switch, ledger);
        ensure!(
            pairs.iter().all(|(_, value)| value.len() <= MAX_VALUE),
            "it takes more than 1 MiB; let the policy cover fewer ports"
        );
        self.0.write(pairs).await
    }
}
