//! `quench agent clean`, which removes what killed agents left without starting another agent.

use std::path::Path;

use anyhow::{Context, Result};
use quench_linux::{Link, Netlink};

use crate::datapath::Datapath;
use crate::state::{NicLedger, RouteLedger};
use crate::{bpf, interface_lock};

/// Each lock is an open socket, so a host with many interfaces is cleaned this many at a time.
const LOCK_BATCH: usize = 128;

/// Cleans every interface of this network namespace, and returns the names of those that it skipped
/// because an agent runs on them. `folder` is the agents' state folder. A failure on one interface
/// does not stop the others.
pub fn clean_up(folder: &Path) -> Result<Vec<String>> {
    let netlink = &mut Netlink::open()?;
    let mut links = netlink.links()?;
    links.retain(|link| !Datapath::is_own_veth(link));
    let (mut in_use, mut outcome) = (Vec::new(), Ok(()));
    for batch in links.chunks(LOCK_BATCH) {
        for (link, lock) in batch.iter().zip(interface_lock::try_lock_each(batch)?) {
            // The lock keeps an agent from starting on the interface while it is being cleaned.
            let Some(_lock) = lock else {
                in_use.push(link.name.clone());
                continue;
            };
            let removed = Datapath::remove_stale(link, netlink);
            let nic = NicLedger::open(folder, &link.name)
                .and_then(|mut it| it.restore_all_but(|_| false));
            let cleaned = removed.and(restore_routes(folder, link, netlink)).and(nic);
            outcome = outcome.and(cleaned.with_context(|| format!("cannot clean {}", link.name)));
        }
    }
    let orphans = Datapath::remove_orphans(netlink);
    bpf::remove_abandoned_senders();
    outcome.and(orphans).map(|()| in_use)
}

fn restore_routes(folder: &Path, link: &Link, netlink: &mut Netlink) -> Result<()> {
    let mut ledgers = RouteLedger::all(folder, &link.name)?;
    ledgers.iter_mut().try_for_each(|ledger| ledger.restore(netlink, link))
}
