//! What each SONiC switch held before Quench wrote to it. Like the drains, this is outside the history
//! of revisions.
//!
//! A ledger's key has the switch's MAC address, so that a replacement does not get the old switch's
//! values. It also has the switch's name, because switches whose files were copied share an address.

use anyhow::{Result, ensure};
use quench_fabric::{Fabric, Switch};
use quench_targets::sonic::Ledger;
use serde::{Deserialize, Serialize};

use super::MAX_VALUE;
use super::history::{History, pair};

/// The switch of the fabric that last stored a ledger under a MAC address.
#[derive(Serialize, Deserialize)]
struct Holder {
    name: String,
    address: String,
}

fn holder_key(mac: &str) -> String {
    format!("found/{mac}")
}

fn key(mac: &str, name: &str) -> String {
    format!("found/{mac}/{name}")
}

fn pairs(mac: &str, switch: &Switch, ledger: &Ledger) -> Vec<(String, Vec<u8>)> {
    let holder = Holder { name: switch.name.clone(), address: switch.address.clone() };
    vec![pair(&key(mac, &switch.name), ledger), pair(&holder_key(mac), &holder)]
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
        let is_renamed = |old: &Holder| {
            let is_gone = !mac.is_empty() && fabric.switches.iter().all(|it| it.name != old.name);
            old.name != switch.name && (is_gone || old.address == switch.address)
        };
        let Some(old) = self.read_optional(&holder_key(mac)).await?.filter(is_renamed) else {
            return Ok(Ledger::default());
        };
        let ledger = self.read_ledger(mac, &old.name).await?.unwrap_or_default();
        let mut moved = pairs(mac, switch, &ledger);
        moved.push(pair(&key(mac, &old.name), &None::<Ledger>));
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
