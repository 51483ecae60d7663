//! Keeps the switches in step while their routes move from one set of paths to another.
//!
//! The move is split into rounds. The switches' tasks report here when they have written a round,
//! and the `rerouting` task opens the next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quench_fabric::{Fabric, FabricView, Forwarding, LinkSet, Transition};
use tokio::sync::watch;
use tokio::time::Instant;

/// How long a round waits for a slow or dead switch, after the last answer from any other.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Why the routes change, which decides how long a round waits for a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The fabric has changed. A switch that refuses the routes still forwards by its old ones, so
    /// only a switch that does not answer times out.
    NewFabric,
    /// A link is drained, or comes back into use. Traffic flows meanwhile, so nothing times out.
    Planned,
    /// A link that carries traffic has failed, so every switch times out.
    Failure,
}

pub struct RouteChange {
    /// The links that the new routes avoid.
    pub avoided: LinkSet,
    /// The links that the earlier routes avoided.
    avoided_before: LinkSet,
    pub reason: Reason,
    pub transition: Transition,
    pub open: watch::Sender<Round>,
}

/// A change of routes at one of its rounds. It is cheap to clone.
#[derive(Clone)]
pub struct Routes {
    pub change: Arc<RouteChange>,
    round: usize,
}

/// The answers to the round that is open.
#[derive(Debug)]
pub struct Round {
    number: usize,
    /// The switches that do not have its routes yet.
    pub pending: BTreeSet<usize>,
    /// The pending switches that are connected and have refused the routes.
    pub refused: BTreeSet<usize>,
    last_answer: Instant,
}

impl Round {
    fn new(number: usize, pending: BTreeSet<usize>, now: Instant) -> Self {
        Self { number, pending, refused: BTreeSet::new(), last_answer: now }
    }

    fn of(transition: &Transition, number: usize) -> Self {
        let pending = transition.rounds.get(number).map(|round| round.switches.clone());
        Self::new(number, pending.unwrap_or_default(), Instant::now())
    }

    /// Gives true if the answer is news.
    fn report(&mut self, switch: usize, is_written: bool, now: Instant) -> bool {
        let is_news = match is_written {
            true => self.pending.remove(&switch) | self.refused.remove(&switch),
            false => self.pending.contains(&switch) && self.refused.insert(switch),
        };
        if is_news {
            self.last_answer = now;
        }
        is_news
    }

    /// Whether the next round may open. No round waits for a switch that `is_excused`.
    pub fn is_over(
        &self,
        reason: Reason,
        is_excused: impl Fn(usize) -> bool,
        now: Instant,
    ) -> bool {
        let is_late = self.last_answer + TIMEOUT <= now;
        let has_timed_out = |switch| match reason {
            Reason::NewFabric => is_late && !self.refused.contains(switch),
            Reason::Planned => false,
            Reason::Failure => is_late,
        };
        self.pending.iter().all(|switch| has_timed_out(switch) || is_excused(*switch))
    }
}

impl Routes {
    /// Plans the change from `earlier` to the paths of `fabric` without the `avoided` links, and
    /// opens its first round. That is slow in a large fabric, so do it on a blocking thread.
    pub fn new(
        fabric: &Fabric,
        avoided: LinkSet,
        earlier: Option<FabricView<'_>>,
        reason: Reason,
    ) -> Self {
        let transition = fabric.without(&avoided).transition_from(earlier);
        let open = watch::Sender::new(Round::of(&transition, 0));
        let avoided_before = earlier.map(|it| it.avoided().clone()).unwrap_or_default();
        let change = RouteChange { avoided, avoided_before, reason, transition, open };
        Self { change: Arc::new(change), round: 0 }
    }

    /// Gives the links for which some switch may lack its routes.
    pub fn out_of_use(&self) -> LinkSet {
        let RouteChange { avoided, avoided_before, .. } = &*self.change;
        if self.round().is_some() { avoided | avoided_before } else { avoided.clone() }
    }

    /// Gives the round that is open, or `None` once all are over.
    pub fn round(&self) -> Option<&quench_fabric::Round> {
        self.change.transition.rounds.get(self.round)
    }

    /// Whether the switches have been given their final routes.
    pub fn have_arrived(&self) -> bool {
        self.round + 1 >= self.change.transition.rounds.len()
    }

    pub fn is_first_round(&self) -> bool {
        self.round == 0
    }

    pub fn open_next_round(&mut self) {
        self.round += 1;
        self.change.open.send_replace(Round::of(&self.change.transition, self.round));
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.change, &other.change) && self.round == other.round
    }

    pub fn forwarding(&self, switch: usize) -> &Forwarding {
        self.change.transition.forwarding(self.round, switch)
    }

    /// Whether `switch` has the routes of its fabric. The rounds of a drain, a failure or a return
    /// are no part of a revision, and so do not count.
    pub fn is_final(&self, switch: usize) -> bool {
        self.change.reason != Reason::NewFabric
            || self.change.transition.is_final(self.round, switch)
    }

    /// Records whether `switch` took the routes of this round.
    pub fn report(&self, switch: usize, is_written: bool) {
        self.change.open.send_if_modified(|open| {
            open.number == self.round && open.report(switch, is_written, Instant::now())
        });
    }

    /// Records that `switch` has disconnected. If it had refused the routes, it now times out like
    /// any dead switch.
    pub fn disconnect(&self, switch: usize) {
        self.change.open.send_if_modified(|open| open.refused.remove(&switch));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_silent_switch_is_waited_for_until_the_others_have_been_done_for_the_timeout() {
        let start = Instant::now();
        let mut round = Round::new(0, BTreeSet::from([0, 1, 2]), start);
        round.report(0, true, start + TIMEOUT);
        round.report(1, true, start + TIMEOUT * 3 / 2);
        // A sweep repeats the answer.
        round.report(0, true, start + TIMEOUT * 2);
        assert!(!round.is_over(Reason::NewFabric, |_| false, start + TIMEOUT * 2));
        assert!(round.is_over(Reason::NewFabric, |_| false, start + TIMEOUT * 5 / 2));
        assert!(round.is_over(Reason::Planned, |switch| switch == 2, start));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn only_a_failure_ends_a_round_that_a_switch_has_refused(
            answers in prop::collection::vec((0..4usize, any::<bool>()), 0..12),
        ) {
            let start = Instant::now();
            let mut round = Round::new(0, (0..4).collect(), start);
            for &(switch, is_written) in &answers {
                round.report(switch, is_written, start);
            }
            let has_written = |switch| answers.contains(&(switch, true));
            let has_only_refused = |switch| answers.contains(&(switch, false)) && !has_written(switch);
            let is_over = |reason, timeouts| round.is_over(reason, |_| false, start + timeouts * TIMEOUT);
            prop_assert_eq!(is_over(Reason::NewFabric, 0), (0..4).all(has_written));
            prop_assert_eq!(is_over(Reason::NewFabric, 1000), !(0..4).any(has_only_refused));
            prop_assert_eq!(is_over(Reason::Planned, 1000), (0..4).all(has_written));
            prop_assert!(is_over(Reason::Failure, 1));
        }
    }
}
