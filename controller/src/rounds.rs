//! Keeps the switches in step while their routes move from one fabric's paths to another's.

use std::collections::BTreeSet;
use std::time::Duration;

use quench_policy::fabric::{Router, Transition};
use tokio::sync::watch;

/// For how long a switch that is slow or dead holds up a round.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Rounds {
    transition: Transition,
    /// The round that is open, and the switches that have yet to end it.
    state: watch::Sender<(usize, BTreeSet<usize>)>,
}

impl Rounds {
    pub fn new(transition: Transition) -> Self {
        Self { state: watch::Sender::new((0, transition.movers.clone())), transition }
    }

    /// The round that `switch` is to make. With none, it takes its final routes.
    pub fn open_to(&self, switch: usize) -> Option<usize> {
        let Transition { rounds, movers, .. } = &self.transition;
        Some(self.state.borrow().0).filter(|&open| open < rounds.len() && movers.contains(&switch))
    }

    pub fn router(&self, round: usize, switch: usize) -> Option<&Router> {
        self.transition.rounds[round][switch].as_ref()
    }

    /// Waits until the others have ended `round` too.
    pub async fn end(&self, round: usize, switch: usize) {
        self.change(round, |pending| _ = pending.remove(&switch));
        let mut state = self.state.subscribe();
        if tokio::time::timeout(PATIENCE, state.wait_for(|now| now.0 > round)).await.is_err() {
            self.change(round, BTreeSet::clear);
        }
    }

    fn change(&self, round: usize, edit: impl FnOnce(&mut BTreeSet<usize>)) {
        self.state.send_if_modified(|(open, pending)| {
            if *open == round {
                edit(pending);
            }
            let is_over = pending.is_empty();
            if is_over {
                (*open, *pending) = (round + 1, self.transition.movers.clone());
            }
            is_over
        });
    }
}
