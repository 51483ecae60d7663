//! Puts back the routes that an agent of the first release changed and, being killed, did not
//! restore. That agent set each route's `congctl`, and kept what the routes had in a ledger:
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

use crate::Algorithm;
use crate::state::{self, StateFile};

const BOOT: &str = "/proc/sys/kernel/random/boot_id";
const NONE: &str = "-";

#[derive(Default)]
pub struct Ledger {
    path: PathBuf,
    /// The algorithms that the agent may have put on a route.
    given: BTreeSet<String>,
    /// The algorithm that each changed route had, by the route's key.
    found: BTreeMap<String, Option<String>>,
}

impl Ledger {
    /// The ledgers of `interface` in the state folder. One that cannot be read must not stop the
    /// agent, so it is only logged.
    pub fn all(folder: &Path, interface: &str) -> Result<Vec<Self>> {
        let read = |path: PathBuf| {
            let fix = "check the routes' `congctl` with `ip route`";
            let warn = |error| tracing::warn!("{} is ignored ({error:#}); {fix}", path.display());
            Self::read(&path).map_err(warn).ok()?
        };
        Ok(state::paths(folder, interface, "routes")?.into_iter().filter_map(read).collect())
    }

    /// Routes belong to one boot and one network namespace. This gives `None` for any other's.
    fn read(path: &Path) -> Result<Option<Self>> {
        let boot = fs::read_to_string(BOOT).with_context(|| format!("cannot read {BOOT}"))?;
        let place = format!("in {} {}", boot.trim(), Namespace::current()?.id()?);
        let file = StateFile { path: path.into(), format: "quench routes 1" };
        let text = String::from_utf8(file.read()?.unwrap_or_default())?;
        let (mut lines, mut ledger) = (text.lines(), Self { path: file.path, ..Self::default() });
        if lines.next() != Some(&place) {
            return Ok(None);
        }
        for line in lines {
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["gave", name] => drop(ledger.given.insert(name.into())),
                ["found", name, key] => {
                    ledger.found.insert(key.into(), (name != NONE).then(|| name.into()));
                }
                _ => bail!("`{line}` means nothing"),
            }
        }
        Ok(Some(ledger))
    }

    /// Whether nobody has written `route` since the old agent did.
    fn is_unchanged(&self, route: &Route) -> bool {
        match &route.congestion_control {
            Some(name) => self.given.contains(name),
            // The kernel shows no name on a route whose algorithm has gone with its agent.
            None => self.given.iter().any(|name| Algorithm::is_own(name)),
        }
    }

    /// Writes each route at most once, whatever becomes of the others, and then removes the file.
    /// After a failure the next call tries only what is left.
    pub fn restore(&mut self, netlink: &mut Netlink, link: &Link) -> Result<()> {
        let (mut left, mut outcome) = (BTreeMap::new(), Ok(()));
        for route in netlink.routes(link)? {
            if !route.is_locked()
                && self.is_unchanged(&route)
                && let Some((key, found)) = self.found.remove_entry(&route.key())
                && let Err(error) = netlink.set_congestion_control(&route, found.as_deref())
                && error.kind() != ErrorKind::NotFound
            {
                left.insert(key, found);
                outcome = Err(error);
            }
        }
        self.found = left;
        let path = self.path.display();
        outcome.with_context(|| format!("a route that {path} lists is not restored yet"))?;
        fs::remove_file(&self.path).with_context(|| format!("cannot remove {path}"))
    }
}
