//! Searches the transient model for a loop that works.

use super::{RateLoop, Start};
use crate::review::{Conditions, PortQueue};
use crate::transient::MAX_EVENTS;

/// A search multiplies and divides one key at a time by this.
const FACTOR: f64 = 2.0;

pub struct Search<'a> {
    pub conditions: &'a Conditions,
    pub queue: PortQueue,
    /// The least margin of a QCN loop. DCQCN often works where its fluid model has none.
    pub margin: f64,
    /// The most of any tolerance that a loop may use up, as in `Figures::shortfall`.
    pub shortfall: f64,
    /// The events of the transient model that the search may still spend.
    pub events: u64,
}

/// A loop with its worst start.
#[derive(Debug, Clone, Copy)]
pub struct Found {
    pub rate_loop: RateLoop,
    pub start: Start,
    pub shortfall: f64,
}

impl Search<'_> {
    pub fn accepts(&self, found: &Found) -> bool {
        found.shortfall <= self.shortfall
    }

    /// Returns the better of `best` and the designs with the threshold of `base`. It stops at one that it
    /// accepts. `allows` is a further condition on each loop.
    pub fn among_designs(
        &mut self,
        base: RateLoop,
        mut best: Option<Found>,
        allows: impl Fn(&RateLoop) -> bool,
    ) -> Option<Found> {
        if self.events == 0 {
            return best;
        }
        for design in base.designs(self.conditions, self.margin).into_iter().filter(allows) {
            if best.is_some_and(|best| self.accepts(&best)) {
                break;
            }
            best = self.better(design, best).or(best);
        }
        best
    }

    /// Changes one key of `best` at a time, until the loop is accepted or no change helps.
    pub fn improve(&mut self, mut best: Found, allows: impl Fn(&RateLoop) -> bool) -> Found {
        let knobs = best.rate_loop.knobs().iter();
        let moves = Vec::from_iter(knobs.flat_map(|knob| [(knob, 1.0 / FACTOR), (knob, FACTOR)]));
        let (mut at, mut fruitless) = (0, 0);
        while !self.accepts(&best) && fruitless < moves.len() {
            let next = best.rate_loop.scaled(moves[at].0, moves[at].1);
            let is_new = next != best.rate_loop && allows(&next);
            match is_new.then(|| self.better(next, Some(best))).flatten() {
                Some(better) => (best, fruitless) = (better, 0),
                None => (at, fruitless) = ((at + 1) % moves.len(), fruitless + 1),
            }
        }
        best
    }

    /// Evaluates a loop, and gives up as soon as it is no better than `best`.
    pub fn better(&mut self, rate_loop: RateLoop, best: Option<Found>) -> Option<Found> {
        let has_margin =
            || rate_loop.outlook(self.conditions).is_ok_and(|it| it.margin >= self.margin);
        if self.events == 0 || (rate_loop.qeq().is_some() && !has_margin()) {
            return None;
        }
        let mut counts = self.conditions.starting_flow_counts();
        counts.sort_by_key(|count| best.is_none_or(|best| best.start.flows != *count));
        let mut worst: Option<Found> = None;
        for count in counts {
            let start = rate_loop.start(self.conditions, self.queue, count);
            let spent = start.as_ref().map_or(MAX_EVENTS, |start| start.transient.events);
            self.events = self.events.saturating_sub(spent);
            let start = start.ok()?;
            let shortfall = start.transient.settled.shortfall(rate_loop.qeq());
            if best.is_some_and(|best| shortfall >= best.shortfall) {
                return None;
            }
            worst = worst.filter(|it| it.shortfall > shortfall).or(Some(Found {
                rate_loop,
                start,
                shortfall,
            }));
        }
        worst
    }
}
