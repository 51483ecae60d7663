//! Puts an algorithm on an interface's routes, and puts back what they had.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::Result;
use quench_linux::{Link, Netlink, Route};

use super::ledger::{Ledger, LedgerFile};
use crate::Algorithm;

pub struct Routes {
    ledger: Ledger,
    file: LedgerFile,
}

impl Routes {
    pub fn open(ledger: &Path) -> Result<Self> {
        let (file, ledger) = LedgerFile::open(ledger)?;
        Ok(Self { ledger, file })
    }

    /// Gives `name` to each route that lacks it.
    pub fn give(&mut self, netlink: &mut Netlink, link: &Link, name: &str) -> Result<()> {
        let mut routes = self.survey(netlink, link, Some(name))?;
        routes.retain(|route| {
            route.congestion_control.as_deref() != Some(name) && !self.is_another_agents(route)
        });
        for route in &routes {
            // One of Quench's own algorithms cannot be put back once its agent is gone.
            let found = route.congestion_control.clone().filter(|name| !Algorithm::is_own(name));
            self.ledger.found.entry(route.key()).or_insert(found);
        }
        self.ledger.given.insert(name.into());
        self.save();
        if rewrite(netlink, routes.iter().map(|route| (route, Some(name))))? {
            self.ledger.given.retain(|given| given == name);
            self.save();
        }
        Ok(())
    }

    /// `current` is the algorithm that they were last given, if it still lives.
    pub fn restore(
        &mut self,
        netlink: &mut Netlink,
        link: &Link,
        current: Option<&str>,
    ) -> Result<()> {
        if self.ledger.found.is_empty() {
            return Ok(());
        }
        let routes = self.survey(netlink, link, current)?;
        let found = |route| Some((route, self.ledger.found.get(&Route::key(route))?.as_deref()));
        if rewrite(netlink, routes.iter().filter_map(found))? {
            self.ledger = Ledger::default();
        }
        self.save();
        Ok(())
    }

    /// Gives the routes that may be changed. It forgets those that have gone, or that someone else
    /// has since written: what they have now is what they must get back.
    fn survey(
        &mut self,
        netlink: &mut Netlink,
        link: &Link,
        current: Option<&str>,
    ) -> Result<Vec<Route>> {
        let mut routes = netlink.routes(link)?;
        routes.retain(|route| !route.is_locked());
        let given = &self.ledger.given;
        // The kernel shows no name on a route whose algorithm has gone.
        let some_are_gone =
            given.iter().any(|name| Algorithm::is_own(name) && Some(&**name) != current);
        let is_ours = |route: &&Route| {
            route.congestion_control.as_ref().map_or(some_are_gone, |name| given.contains(name))
        };
        let ours: BTreeSet<_> = routes.iter().filter(is_ours).map(Route::key).collect();
        self.ledger.found.retain(|key, _| ours.contains(key));
        Ok(routes)
    }

    /// The agents of two interfaces would otherwise take a route over both from each other.
    fn is_another_agents(&self, route: &Route) -> bool {
        let foreign = |name: &String| Algorithm::is_own(name) && !self.ledger.given.contains(name);
        route.is_multipath() && route.congestion_control.as_ref().is_some_and(foreign)
    }

    fn save(&mut self) {
        self.file.save(&self.ledger);
    }
}

/// Tries every route, whatever becomes of the others. Gives false if one must be tried again,
/// because it has just gone or one of its interfaces is down.
fn rewrite<'a>(
    netlink: &mut Netlink,
    changes: impl Iterator<Item = (&'a Route, Option<&'a str>)>,
) -> Result<bool> {
    let results = changes.map(|(route, name)| netlink.set_congestion_control(route, name));
    let errors: Vec<_> = results.filter_map(Result::err).collect();
    let complete = errors.is_empty();
    let passing = [ErrorKind::NotFound, ErrorKind::NetworkDown, ErrorKind::NetworkUnreachable];
    match errors.into_iter().find(|error| !passing.contains(&error.kind())) {
        Some(error) => Err(error.into()),
        None => Ok(complete),
    }
}
