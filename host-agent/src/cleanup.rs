//! Removes what killed agents left, without starting another.

use std::path::Path;

use anyhow::{Context, Result};
use quench_linux::{Link, Netlink};

use crate::datapath::Datapath;
use crate::sender::Ledger;
use crate::{bpf, inspect};

/// It does so on each interface of this namespace, and gives those that it left to a live agent.
/// `folder` is the state of the agents. A failure on one interface does not stop the others.
pub fn remove_leftovers(folder: &Path) -> Result<Vec<String>> {
    let (mut occupied, mut outcome) = (Vec::new(), Ok(()));
    for link in Netlink::open()?.links()?.into_iter().filter(|link| !Datapath::owns(link)) {
        // No agent can start here meanwhile.
        let Some(_claim) = inspect::try_claim(&link.name)? else {
            occupied.push(link.name);
            continue;
        };
        let cleaned = Datapath::remove_leftovers(&link).and(restore_routes(folder, &link));
        outcome = outcome.and(cleaned.with_context(|| format!("cannot clean {}", link.name)));
    }
    let orphans = Datapath::remove_orphans();
    bpf::remove_abandoned_senders();
    outcome.and(orphans).map(|()| occupied)
}

fn restore_routes(folder: &Path, link: &Link) -> Result<()> {
    let netlink = &mut Netlink::open()?;
    Ledger::all(folder, &link.name)?.iter_mut().try_for_each(|ledger| ledger.restore(netlink, link))
}
