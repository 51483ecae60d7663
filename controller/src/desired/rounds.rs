//! Keeps the switches in step while their routes move from one fabric's paths to another's.
//!
//! The move is split into rounds. No switch starts a round before the others have finished the
//! previous one, or have timed out.

use std::collections::BTreeSet;
use std::time::Duration;

use quench_fabric::{Router, Transition};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// How long a round waits for a slow or dead switch, after the last answer from any other.
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct RouteRounds {
    transition: Transition,
    /// Watchers are woken only when the next round opens.
    open: watch::Sender<Round>,
}

/// The round that is open.
#[derive(Debug)]
struct Round {
    number: usize,
    /// The switches that do not have its routes yet.
    pending: BTreeSet<usize>,
    /// The pending switches that are connected and have refused the routes. They still forward by
    /// their old routes, so the round waits for them with no timeout.
    refused: BTreeSet<usize>,
    last_answer: Instant,
}

impl Round {
    fn new(number: usize, pending: BTreeSet<usize>, now: Instant) -> Self {
        Self { number, pending, refused: BTreeSet::new(), last_answer: now }
    }

    fn report(&mut self, switch: usize, is_written: bool, now: Instant) {
        if is_written {
            self.refused.remove(&switch);
            if self.pending.remove(&switch) {
                self.last_answer = now;
            }
        } else if self.pending.contains(&switch) {
            self.refused.insert(switch);
            self.last_answer = now;
        }
    }

    fn is_over(&self, now: Instant) -> bool {
        self.pending.is_empty() || (self.refused.is_empty() && self.last_answer + TIMEOUT <= now)
    }
}

impl RouteRounds {
    pub fn new(transition: Transition) -> Self {
        let first = Round::new(0, transition.changed_switches.clone(), Instant::now());
        Self { open: watch::Sender::new(first), transition }
    }

    pub fn are_over(&self) -> bool {
        self.open.borrow().number >= self.transition.rounds.len()
    }

    /// Gives the round whose routes `switch` should hold, or `None` if it should hold its final
    /// routes.
    pub fn open_to(&self, switch: usize) -> Option<usize> {
        let Transition { rounds, changed_switches, .. } = &self.transition;
        Some(self.open.borrow().number)
            .filter(|&it| it < rounds.len() && changed_switches.contains(&switch))
    }

    pub fn router(&self, round: usize, switch: usize) -> Option<&Router> {
        self.transition.rounds[round][switch].as_ref()
    }

    /// Gives the switches that hold up the open round by refusing its routes.
    pub fn refused_by(&self) -> Vec<usize> {
        self.open.borrow().refused.iter().copied().collect()
    }

    /// Records whether `switch` took the routes of `round`.
    pub fn report(&self, round: usize, switch: usize, is_written: bool) {
        self.update(round, |open, now| open.report(switch, is_written, now));
    }

    /// Records that `switch` has disconnected. If it had refused the routes, it now times out like
    /// any dead switch.
    pub fn disconnect(&self, switch: usize) {
        self.open.send_if_modified(|open| {
            open.refused.remove(&switch);
            false
        });
    }

    /// Waits until `round` is over. The caller has [answered](Self::answer) it.
    pub async fn await_end(&self, round: usize) {
        let mut open = self.open.subscribe();
        loop {
            let due = open.borrow().last_answer + TIMEOUT;
            let deadline = due.max(Instant::now() + TIMEOUT / 10);
            if timeout_at(deadline, open.wait_for(|now| now.number > round)).await.is_ok() {
                return;
            }
            self.update(round, |_, _| {});
        }
    }

    /// Edits `round` if it is the open one, and opens the next round if that has completed it.
    fn update(&self, round: usize, edit: impl FnOnce(&mut Round, Instant)) {
        self.open.send_if_modified(|open| {
            let now = Instant::now();
            if open.number != round {
                return false;
            }
            edit(open, now);
            let is_over = open.is_over(now);
            if is_over {
                *open = Round::new(round + 1, self.transition.changed_switches.clone(), now);
            }
            is_over
        });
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
        assert!(!round.is_over(start + TIMEOUT * 2));
        assert!(round.is_over(start + TIMEOUT * 5 / 2));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_round_never_ends_while_a_switch_has_only_refused_it(
            answers in prop::collection::vec((0..4usize, any::<bool>()), 0..12),
        ) {
            let start = Instant::now();
            let mut round = Round::new(0, (0..4).collect(), start);
            for &(switch, is_written) in &answers {
                round.report(switch, is_written, start);
            }
            let has_written = |switch| answers.contains(&(switch, true));
            let has_only_refused = |switch| answers.contains(&(switch, false)) && !has_written(switch);
            prop_assert_eq!(round.is_over(start), (0..4).all(has_written));
            prop_assert_eq!(round.is_over(start + 1000 * TIMEOUT), !(0..4).any(has_only_refused));
        }
    }
}
