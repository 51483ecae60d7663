//! Tunes DCTCP's K for each port rate, and the single g that all hosts share.

use quench_units::{Fraction, Packets, Time};

use super::search::{Candidate, Gains, ThresholdSearch};
use super::{Goal, Infeasible, TuneRequest, Tuned};
use crate::review::Conditions;
use crate::review::conditions::PortQueue;
use crate::review::dctcp_model::DctcpEvaluator;

/// RFC 8257 recommends g = 2^-4. The smallest g that a policy allows is 2^-10.
const DEFAULT_G_EXPONENT: u32 = 4;

struct Tuner<'a> {
    model: DctcpEvaluator,
    conditions: &'a Conditions,
    request: &'a TuneRequest,
}

pub fn tune(
    conditions: &Conditions,
    queues: &[PortQueue],
    request: &TuneRequest,
) -> Result<Vec<Tuned>, Infeasible> {
    let mut tuner = Tuner { model: DctcpEvaluator::new(*conditions), conditions, request };
    let g = tuner.choose_g(queues)?;
    let tune_queue = |&queue| {
        let search = tuner.search(queue, g)?;
        search.choose(|k| tuner.candidate(&search, k, g))
    };
    queues.iter().map(tune_queue).collect()
}

impl<'a> Tuner<'a> {
    /// Chooses the first feasible g in order of preference. When tuning for convergence, it chooses
    /// the g that converges fastest on the slowest port.
    fn choose_g(&mut self, queues: &[PortQueue]) -> Result<Fraction, Infeasible> {
        let (mut best, mut infeasible) = (None::<(Time, Fraction)>, None);
        for g in self.gains_by_preference(queues)? {
            let lowest = queues.iter().map(|&queue| {
                let search = self.search(queue, g)?;
                search.check(self.candidate(&search, search.lowest(), g)?)
            });
            let candidates = match lowest.collect::<Result<Vec<_>, _>>() {
                Ok(candidates) => candidates,
                Err(found) => {
                    infeasible.get_or_insert(found);
                    continue;
                }
            };
            let is_slow = |(queue, candidate): (&PortQueue, &Candidate)| {
                self.model.faster_g(queue.rate, candidate.threshold, g).is_some()
            };
            let time = candidates
                .iter()
                .filter_map(|candidate| candidate.convergence)
                .max()
                .unwrap_or_default();
            if !queues.iter().zip(&candidates).any(is_slow)
                && best.is_none_or(|(fastest, _)| time < fastest)
            {
                best = Some((time, g));
            }
            if best.is_some() && self.request.goal != Goal::FastestConvergence {
                break;
            }
        }
        best.map(|(_, g)| g).ok_or_else(|| infeasible.expect("a g of 1/2 is never too slow"))
    }

    /// Lists the powers of two for g, ordered by how far they lie outside the paper's guideline,
    /// and then by their distance from the default.
    fn gains_by_preference(&mut self, queues: &[PortQueue]) -> Result<Vec<Fraction>, Infeasible> {
        let mut ranges = Vec::new();
        for &queue in queues {
            let k = self.search(queue, Fraction::new(1, 1 << DEFAULT_G_EXPONENT))?.lowest();
            ranges.push(self.model.gain_range(queue.rate, k)?);
        }
        // With fewer than 25 packets in flight, the guideline's range is empty.
        ranges.retain(|range| range.min <= range.max);
        let rank = |power: &u32| {
            let g = 0.5f64.powi(*power as i32);
            let outside = ranges.iter().map(|range| (range.min / g).max(g / range.max).log2());
            // Round to whole doublings, because the guideline is no more precise than that.
            (outside.fold(0.0, f64::max).round() as u32, power.abs_diff(DEFAULT_G_EXPONENT))
        };
        let mut powers: Vec<_> = (1..=10).collect();
        powers.sort_by_key(rank);
        Ok(powers.into_iter().map(|power| Fraction::new(1, 1 << power)).collect())
    }

    fn search(&mut self, queue: PortQueue, g: Fraction) -> Result<ThresholdSearch<'a>, Infeasible> {
        let (conditions, request) = (self.conditions, self.request);
        let min_k = self.model.min_k(queue.rate, g)?;
        let with_margin = Packets((min_k.0 as f64 * request.required_margin()).ceil() as u64);
        let needed = with_margin.max(self.model.min_k_for_packets(queue.rate, g)?);
        // Each refuted answer raises K by half.
        let raised =
            needed.max(request.threshold_floor()).0 as f64 * 1.5f64.powi(request.refuted as i32);
        let required_threshold = if request.refuted == 0 { needed } else { Packets(raised as u64) };
        let max_convergence = request.convergence;
        let mut search = ThresholdSearch {
            conditions,
            queue,
            request,
            required_threshold,
            max_convergence,
            overload_reason: None,
        };
        let worst_case = self.model.worst_case(queue.rate, search.lowest(), g)?;
        search.overload_reason = worst_case.overloaded.then(|| {
            format!(
                "each of {} flows keeps 2 packets in flight whatever K is",
                worst_case.peak_flows
            )
        });
        Ok(search)
    }

    fn candidate(
        &mut self,
        search: &ThresholdSearch<'_>,
        k: Packets,
        g: Fraction,
    ) -> Result<Candidate, Infeasible> {
        let rate = search.queue.rate;
        let outlook = self.model.worst_case(rate, k, g)?.outlook;
        let candidate = search.candidate(k, outlook, outlook.queue_packets.max, Gains::Dctcp { g });
        Ok(Candidate { convergence: self.model.convergence(rate, k, g), ..candidate })
    }
}
