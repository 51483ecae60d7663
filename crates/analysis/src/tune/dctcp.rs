//! DCTCP's K for each rate, and the one g that all hosts have.

use quench_units::{Fraction, Packets, Time};

use super::ladder::{Gains, Ladder, Rung};
use super::{Goal, Impasse, Tuned, Wish};
use crate::review::Conditions;
use crate::review::conditions::Queue;
use crate::review::dctcp::Model;

/// RFC 8257's g is 2 to the minus this. A policy's least is 2 to the minus 10.
const USUAL: u32 = 4;

struct Tuner<'a> {
    model: Model,
    conditions: &'a Conditions,
    wish: &'a Wish,
}

pub fn tune(conditions: &Conditions, queues: &[Queue], wish: &Wish) -> Result<Vec<Tuned>, Impasse> {
    let mut tuner = Tuner { model: Model::new(*conditions), conditions, wish };
    let g = tuner.gain(queues)?;
    let each = |&queue| {
        let ladder = tuner.ladder(queue, g)?;
        ladder.climb(|k| tuner.rung(&ladder, k, g))
    };
    queues.iter().map(each).collect()
}

impl<'a> Tuner<'a> {
    /// The first in order that fits, or for the fastest convergence the quickest on the slowest port.
    fn gain(&mut self, queues: &[Queue]) -> Result<Fraction, Impasse> {
        let (mut best, mut impasse) = (None::<(Time, Fraction)>, None);
        for g in self.in_order(queues)? {
            let lowest = queues.iter().map(|&queue| {
                let ladder = self.ladder(queue, g)?;
                ladder.check(self.rung(&ladder, ladder.lowest(), g)?)
            });
            let rungs = match lowest.collect::<Result<Vec<_>, _>>() {
                Ok(rungs) => rungs,
                Err(found) => {
                    impasse.get_or_insert(found);
                    continue;
                }
            };
            let is_slow = |(queue, rung): (&Queue, &Rung)| {
                self.model.quicker_g(queue.rate, rung.threshold, g).is_some()
            };
            let time = rungs.iter().filter_map(|rung| rung.convergence).max().unwrap_or_default();
            if !queues.iter().zip(&rungs).any(is_slow) && best.is_none_or(|(least, _)| time < least)
            {
                best = Some((time, g));
            }
            if best.is_some() && self.wish.goal != Goal::FastestConvergence {
                break;
            }
        }
        best.map(|(_, g)| g).ok_or_else(|| impasse.expect("a g of 1/2 is never too slow"))
    }

    /// Powers of two, by how far they are outside the paper's guideline and then from the usual g.
    fn in_order(&mut self, queues: &[Queue]) -> Result<Vec<Fraction>, Impasse> {
        let mut ranges = Vec::new();
        for &queue in queues {
            let k = self.ladder(queue, Fraction::new(1, 1 << USUAL))?.lowest();
            ranges.push(self.model.gain_range(queue.rate, k)?);
        }
        // With under 25 packets in flight there is no guideline.
        ranges.retain(|range| range.min <= range.max);
        let rank = |power: &u32| {
            let g = 0.5f64.powi(*power as i32);
            let outside = ranges.iter().map(|range| (range.min / g).max(g / range.max).log2());
            // To the nearest doubling, since the guideline is no sharper.
            (outside.fold(0.0, f64::max).round() as u32, power.abs_diff(USUAL))
        };
        let mut powers: Vec<_> = (1..=10).collect();
        powers.sort_by_key(rank);
        Ok(powers.into_iter().map(|power| Fraction::new(1, 1 << power)).collect())
    }

    fn ladder(&mut self, queue: Queue, g: Fraction) -> Result<Ladder<'a>, Impasse> {
        let (conditions, wish) = (self.conditions, self.wish);
        let least = self.model.least_k(queue.rate, g)?;
        let needed = Packets((least.0 as f64 * wish.least_margin()).ceil() as u64);
        let patience = wish.convergence;
        let mut ladder = Ladder { conditions, queue, wish, needed, patience, crowding: None };
        let forecast = self.model.forecast(queue.rate, ladder.lowest(), g)?;
        ladder.crowding = forecast.overloaded.then(|| {
            format!("each of {} flows keeps 2 packets in flight whatever K is", forecast.peak_flows)
        });
        Ok(ladder)
    }

    fn rung(&mut self, ladder: &Ladder<'_>, k: Packets, g: Fraction) -> Result<Rung, Impasse> {
        let rate = ladder.queue.rate;
        let outlook = self.model.forecast(rate, k, g)?.outlook;
        let rung = ladder.rung(k, outlook, outlook.queue_packets.max, Gains::Dctcp { g });
        Ok(Rung { convergence: self.model.convergence(rate, k, g), ..rung })
    }
}
