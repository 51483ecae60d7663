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
use quench_policy::plan::Class;
use quench_service::describe;
use quench_yaml::names;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until};

use crate::desired::layout::Layout;
use crate::desired::links::LinkTable;
use crate::desired::rounds::{Reason, Routes};
use crate::state::LeaderState;
use crate::store::links::UnusedLinks;

/// How often an open round looks for switches that have disconnected or timed out.
const POLL_PERIOD: Duration = Duration::from_millis(50);
/// What a round's pause adds to the time of a full queue, for the switches' own delay.
const FLUSH_MARGIN: Duration = Duration::from_millis(50);
/// The longest pause after a round of a reload, and after one of a drain or a return.
const MAX_FLUSH: Duration = Duration::from_secs(2);
const MAX_PLANNED_FLUSH: Duration = Duration::from_secs(30);
/// After a failure, no round waits for a switch that has left a reading unanswered for this long.
const HUNG_AFTER: Duration = Duration::from_millis(400);
/// The least time between two writes of the unused links to the store.
const STORE_PERIOD: Duration = Duration::from_millis(250);

/// Looks after the routes of each fabric in turn.
pub async fn run(state: Arc<LeaderState>) {
    let reroute = async {
        loop {
            let layout = state.desired().layout().clone();
            layout.links.send_if_modified(|links| links.retain(&layout.fabric));
            tokio::select! {
                () = state.fabric_replaced(&layout) => {}
                never = Rerouter::new(&state, layout.clone()).run() => match never {},
            }
        }
    };
    tokio::join!(reroute, store_unused_links(&state));
}

/// Stores the links that carry no traffic, so that the next leader sends none into them. Routing
/// does not wait for this.
async fn store_unused_links(state: &LeaderState) {
    let unused = |layout: &Layout| UnusedLinks {
        failed: layout.links.borrow().failed(),
        out_of_use: layout.routes().out_of_use(),
    };
    let (mut stored, mut has_warned) = (unused(state.desired().layout()), false);
    loop {
        let layout = state.desired().layout().clone();
        let changed = state.links_or_routes_change(&layout);
        let links = unused(&layout);
        if links == stored {
            changed.await;
            continue;
        }
        match state.history.set_unused_links(&links).await {
            Ok(()) => (stored, has_warned) = (links, false),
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

struct Rerouter<'a> {
    state: &'a LeaderState,
    layout: Arc<Layout>,
    links: watch::Receiver<LinkTable>,
    goal: Goal,
}

impl<'a> Rerouter<'a> {
    fn new(state: &'a LeaderState, layout: Arc<Layout>) -> Self {
        let mut links = layout.links.subscribe();
        let goal = Goal::new(&layout, &links.borrow_and_update());
        Self { state, layout, links, goal }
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
            let (layout, from) = (self.layout.clone(), start.clone());
            // A failure's rounds leave switches behind, so no link returns in them without need.
            let to = match is_urgent {
                true => layout.fabric.delaying_returns(&self.goal.avoided, &start),
                false => self.goal.avoided.clone(),
            };
            let plan =
                move || Routes::new(&layout.fabric, to, Some(layout.fabric.without(&from)), reason);
            routes = spawn_blocking(plan).await.expect("planning does not panic");
            // A fixed-function switch finds its own way round a failed link.
            let unmoved =
                routes.change.transition.unmoved.iter().map(|&at| &self.layout.fabric.switches[at]);
            let unmoved =
                names::list(unmoved.filter(|it| !it.target.is_fixed_function).map(|it| &it.name));
            if !unmoved.is_empty() {
                tracing::warn!(
                    "the paths of {unmoved} must change too, and Quench sets none with `pipeline: \
                     external`; change them with that program's controller"
                );
            }
            self.layout.routes.send_replace(routes.clone());
        }
    }

    /// Gives the pause after a round. A queue gets its weighted share of its port at the least.
    fn flush_time(&self, reason: Reason) -> Duration {
        let limit = match reason {
            Reason::NewFabric => MAX_FLUSH,
            Reason::Planned => MAX_PLANNED_FLUSH,
            Reason::Failure => return Duration::ZERO,
        };
        let revision = self.state.desired().current.clone();
        let is_current = Arc::ptr_eq(&revision.layout, &self.layout);
        let slowest = |switch: usize, port: usize| {
            let port = is_current.then(|| &revision.plan.switches[switch].ports[port])?;
            let queues = port.classes.iter().map(Class::queue_id);
            queues.filter_map(|queue| port.weighted_share(queue)).min()
        };
        limit.min(FLUSH_MARGIN + Duration::from(self.layout.fabric.flush_time(slowest)))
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
        let flush = self.flush_time(routes.change.reason);
        while let Some(needs_flush) = routes.round().map(|round| round.needs_flush) {
            loop {
                let can_be_dropped =
                    routes.is_first_round() && routes.change.reason == Reason::Planned;
                if can_be_dropped && self.goal.avoided != routes.change.avoided {
                    return false;
                }
                let reason = self.reason(routes);
                let is_excused = |switch: usize| {
                    let handle = &self.layout.switches[switch];
                    let hangs = || {
                        handle
                            .unanswered_since
                            .borrow()
                            .is_some_and(|it| it.elapsed() >= HUNG_AFTER)
                    };
                    self.goal.isolated.contains(&switch)
                        || (reason == Reason::Failure && (!handle.device.is_reachable() || hangs()))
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
