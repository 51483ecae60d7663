//! Keeps the routes off the links that have failed or are drained, and takes every change of routes
//! through its rounds.
//!
//! One change ends before the next begins, because a change is free of loops only if it starts from
//! routes that all switches hold. A failure hurries the change that is in its way.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use quench_fabric::{LinkId, LinkSet, Switch};
use quench_service::describe;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until};

use crate::desired::layout::Layout;
use crate::desired::links::LinkTable;
use crate::desired::rounds::{Reason, Routes};
use crate::state::LeaderState;

/// How often an open round looks for switches that have disconnected or timed out.
const POLL_PERIOD: Duration = Duration::from_millis(50);
/// What a round's pause adds to the time of a full queue, for the switches' own delay.
const FLUSH_MARGIN: Duration = Duration::from_millis(50);
const MAX_FLUSH: Duration = Duration::from_secs(2);
/// The least time between two writes of the failed links to the store.
const STORE_PERIOD: Duration = Duration::from_millis(250);

/// Looks after the routes of each fabric in turn.
pub async fn run(state: Arc<LeaderState>) {
    let reroute = async {
        loop {
            let layout = state.desired().layout().clone();
            layout.links.send_if_modified(|links| links.retain(&layout.fabric));
            tokio::select! {
                () = state.fabric_replaced(&layout) => {}
                never = Rerouter::new(layout.clone()).run() => match never {},
            }
        }
    };
    tokio::join!(reroute, store_failed_links(&state));
}

/// Stores the failed links, so that the next leader does not send traffic into them. Routing does
/// not wait for this.
async fn store_failed_links(state: &LeaderState) {
    let mut links = state.desired().layout().links.subscribe();
    let (mut stored, mut has_warned) = (links.borrow().failed(), false);
    loop {
        let failed = links.borrow_and_update().failed();
        if failed == stored {
            drop(links.changed().await);
            continue;
        }
        match state.history.set_failed_links(&failed).await {
            Ok(()) => (stored, has_warned) = (failed, false),
            Err(_) if has_warned => {}
            Err(error) => {
                tracing::warn!("cannot store which links are down: {}", describe(&error));
                has_warned = true;
            }
        }
        sleep(STORE_PERIOD).await;
    }
}

/// What the link table asks of the routes.
struct Goal {
    avoided: LinkSet,
    failed: LinkSet,
    /// The switches that have only failed or avoided links. No round waits for them.
    isolated: BTreeSet<usize>,
}

impl Goal {
    fn new(layout: &Layout, links: &LinkTable) -> Self {
        let (avoided, failed) = (links.avoided(&layout.fabric), LinkSet::from_iter(links.failed()));
        let is_out = |link: LinkId| avoided.contains(&link) || failed.contains(&link);
        let is_isolated =
            |switch: &Switch| switch.trunks().next().is_some() && switch.links().all(is_out);
        let switches = layout.fabric.switches.iter().enumerate();
        let isolated = switches.filter(|(_, it)| is_isolated(it)).map(|(at, _)| at).collect();
        Self { avoided, failed, isolated }
    }

    /// Whether routes that avoid only `avoided` send traffic into a failed link without need.
    fn is_urgent_after(&self, avoided: &LinkSet) -> bool {
        self.avoided.difference(avoided).any(|link| self.failed.contains(link))
    }
}

struct Rerouter {
    layout: Arc<Layout>,
    links: watch::Receiver<LinkTable>,
    goal: Goal,
}

impl Rerouter {
    fn new(layout: Arc<Layout>) -> Self {
        let mut links = layout.links.subscribe();
        let goal = Goal::new(&layout, &links.borrow_and_update());
        Self { layout, links, goal }
    }

    async fn run(mut self) -> Infallible {
        let mut routes = self.layout.routes();
        // The links that the switches' routes avoided when the present change began.
        let mut start = routes.change.avoided.clone();
        loop {
            if self.finish(&mut routes).await {
                start = routes.change.avoided.clone();
                while self.goal.avoided == start {
                    self.wait(std::future::pending::<()>()).await;
                }
            }
            let is_urgent = self.goal.is_urgent_after(&start);
            let reason = if is_urgent { Reason::Failure } else { Reason::Planned };
            let (layout, from, to) =
                (self.layout.clone(), start.clone(), self.goal.avoided.clone());
            let plan =
                move || Routes::new(&layout.fabric, to, Some(layout.fabric.without(&from)), reason);
            routes = spawn_blocking(plan).await.expect("planning does not panic");
            self.layout.routes.send_replace(routes.clone());
        }
    }

    /// Waits for `event` or for a change of the links, and keeps the goal up to date.
    async fn wait(&mut self, event: impl Future) {
        tokio::select! {
            biased;
            _ = self.links.changed() => {
                self.goal = Goal::new(&self.layout, &self.links.borrow_and_update());
            }
            _ = event => {}
        }
    }

    /// Gives the reason by which the rounds of `routes` wait at present.
    fn reason(&self, routes: &Routes) -> Reason {
        let is_urgent = self.goal.is_urgent_after(&routes.change.avoided);
        if is_urgent { Reason::Failure } else { routes.change.reason }
    }

    /// Takes `routes` through their rounds. It gives false if a planned change is dropped instead,
    /// because the goal has moved while its first round was open.
    async fn finish(&mut self, routes: &mut Routes) -> bool {
        let mut answers = routes.change.open.subscribe();
        let flush = MAX_FLUSH.min(FLUSH_MARGIN + Duration::from(self.layout.fabric.flush_time()));
        while let Some(needs_flush) = routes.round().map(|round| round.needs_flush) {
            loop {
                let can_be_dropped =
                    routes.is_first_round() && routes.change.reason == Reason::Planned;
                if can_be_dropped && self.goal.avoided != routes.change.avoided {
                    return false;
                }
                let reason = self.reason(routes);
                let is_excused = |switch: usize| {
                    let is_reachable = || self.layout.switches[switch].device.is_reachable();
                    self.goal.isolated.contains(&switch)
                        || (reason == Reason::Failure && !is_reachable())
                };
                if answers.borrow_and_update().is_over(reason, is_excused, Instant::now()) {
                    break;
                }
                self.wait(tokio::time::timeout(POLL_PERIOD, answers.changed())).await;
            }
            let flushed = Instant::now() + flush;
            while needs_flush && Instant::now() < flushed && self.reason(routes) != Reason::Failure
            {
                self.wait(sleep_until(flushed)).await;
            }
            routes.open_next_round();
            self.layout.routes.send_replace(routes.clone());
        }
        true
    }
}
