//! Removes what killed agents left, without starting another.

use std::path::Path;

use anyhow::Result;
use quench_linux::Netlink;

use crate::datapath::Datapath;
use crate::sender::Sender;
use crate::{bpf, inspect, state};

/// It does so on each interface of this namespace, and gives those that it left to a live agent.
/// `folder` is the state of the agents.
pub fn remove_leftovers(folder: &Path) -> Result<Vec<String>> {
    let mut occupied = Vec::new();
    for link in Netlink::open()?.links()?.into_iter().filter(|link| !Datapath::owns(link)) {
        // No agent can start here meanwhile.
        let Ok(_claim) = inspect::claim(&link.name) else {
            occupied.push(link.name);
            continue;
        };
        Datapath::remove_leftovers(&link)?;
        for ledger in state::paths(folder, &link.name, "routes") {
            Sender::new(link.clone(), &ledger)?.set(None)?;
        }
    }
    Datapath::remove_orphans()?;
    bpf::remove_leftovers();
    Ok(occupied)
}
