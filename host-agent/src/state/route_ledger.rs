//! Restores the routes that an agent of release 0.1.0 left changed when it was killed. That agent
//! set each route's `congctl`, and recorded the original values in a file, the route ledger:
//!
//! ```text
//! quench routes 1
//! in 7c0e1a52-6d1f-4a57-9d3b-52c1e8b0a9f4 4026531840
//! gave dctcp
//! found - 10.0.0.0/24 table 254 metric 0 tos 0
//! found bbr 10.1.0.0/16 table 254 metric 100 tos 0
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use quench_linux::{Link, Namespace, Netlink, Route};

use super::StateFile;
use crate::Algorithm;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
const NONE: &str = "-";

#[derive(Default)]
pub struct RouteLedger {
    path: PathBuf,
    /// The algorithms that the old agent may have set on a route (the `gave` lines).
    assigned: BTreeSet<String>,
    /// The original algorithm of each changed route, by the route's key (the `found` lines).
    original: BTreeMap<String, Option<String>>,
}

impl RouteLedger {
    /// Reads the ledgers of `interface` in the state folder. An unreadable ledger is logged and
    /// skipped, because it must not stop the agent.
    pub fn all(folder: &Path, interface: &str) -> Result<Vec<Self>> {
        let read = |path: PathBuf| {
            let fix = "check the routes' `congctl` with `ip route`";
            let warn = |error| tracing::warn!("{} is ignored ({error:#}); {fix}", path.display());
            Self::read(&path).map_err(warn).ok()?
        };
        Ok(super::paths(folder, interface, "routes")?.into_iter().filter_map(read).collect())
    }

    /// Returns `None` for a ledger from another boot or network namespace, whose routes do not
    /// exist here.
    fn read(path: &Path) -> Result<Option<Self>> {
        let boot = fs::read_to_string(BOOT_ID).with_context(|| format!("cannot read {BOOT_ID}"))?;
        let origin = format!("in {} {}", boot.trim(), Namespace::current()?.id()?);
        let file = StateFile { path: path.into(), format: "quench routes 1" };
        let text = String::from_utf8(file.read()?.unwrap_or_default())?;
        let (mut lines, mut ledger) = (text.lines(), Self { path: file.path, ..Self::default() });
        if lines.next() != Some(&origin) {
            return Ok(None);
        }
        for line in lines {
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["gave", name] => drop(ledger.assigned.insert(name.into())),
                ["found", name, key] => {
                    ledger.original.insert(key.into(), (name != NONE).then(|| name.into()));
                }
                _ => bail!("`{line}` means nothing"),
            }
        }
        Ok(Some(ledger))
    }

    /// Whether `route` is still as the old agent left it.
    fn is_unchanged(&self, route: &Route) -> bool {
        match &route.congestion_control {
            Some(name) => self.assigned.contains(name),
            // The kernel shows no name on a route whose algorithm was unregistered when its agent
            // died.
            None => self.assigned.iter().any(|name| Algorithm::is_own(name)),
        }
    }

    /// Restores each route at most once, even if others fail, and then removes the file. After a
    /// failure, the next call retries only the remaining routes.
    pub fn restore(&mut self, netlink: &mut Netlink, link: &Link) -> Result<()> {
        let (mut remaining, mut outcome) = (BTreeMap::new(), Ok(()));
        for route in netlink.routes(link)? {
            if !route.is_locked()
                && self.is_unchanged(&route)
                && let Some((key, original)) = self.original.remove_entry(&route.key())
                && let Err(error) = netlink.set_congestion_control(&route, original.as_deref())
                && error.kind() != ErrorKind::NotFound
            {
                remaining.insert(key, original);
                outcome = Err(error);
            }
        }
        self.original = remaining;
        let path = self.path.display();
        outcome.with_context(|| format!("a route that {path} lists is not restored yet"))?;
        fs::remove_file(&self.path).with_context(|| format!("cannot remove {path}"))
    }
}
