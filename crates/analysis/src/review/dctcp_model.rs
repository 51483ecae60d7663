//! Predicts DCTCP's worst case over the range of flow counts and RTTs.
//!
//! The queue is lowest at the longest RTT, with the flow count whose windows are closest to that of
//! [`WorstUndershoot`]. It is highest with the largest flow count.

use std::collections::HashMap;

use quench_units::{Fraction, Packets, Rate, Time};

use super::conditions::Conditions;
use super::verdict::{Corner, Prediction, Span};
use crate::dctcp::{Dctcp, GainRange, MIN_SHARE_PACKETS, Setting, WorstUndershoot};
use crate::{Flows, ParameterError, Step};

/// A limit cycle is slow to integrate if the window times g exceeds this. The model then uses more
/// flows, which only makes both the undershoot and the peak worse.
const MAX_CUT: f64 = 1000.0;
/// A g this many times below the paper's guideline gets a warning.
const SLOW_G_FACTOR: f64 = 4.0;
/// The estimates of small windows and of the start are rough, so this throughput counts as full.
const FULL: f64 = 0.985;

/// Evaluates DCTCP settings under one set of conditions, and caches what they have in common.
pub struct DctcpEvaluator {
    pub(super) conditions: Conditions,
    undershoots: HashMap<Fraction, WorstUndershoot>,
    /// The key ends with the range of flow counts.
    min_k: HashMap<(Rate, Fraction, u64, u64), Packets>,
}

pub struct WorstCase {
    pub outlook: Prediction,
    /// The lowest throughput in the fluid model, less what small windows lose there.
    pub undershoot: Loss,
    /// The flow count that gives the highest queue. `overloaded` says whether each of those flows
    /// has a window of only 2 packets.
    pub peak_flows: u64,
    pub overloaded: bool,
    pub corners: Vec<Corner>,
    /// The worst that small windows do, and the worst that a slow recovery from the start does.
    pub small_windows: Loss,
    pub slow_recovery: Loss,
}

/// The throughput of so many flows.
#[derive(Clone, Copy)]
pub struct Loss {
    pub flows: u64,
    pub throughput: f64,
}

impl DctcpEvaluator {
    pub fn new(conditions: Conditions) -> Self {
        Self { conditions, undershoots: HashMap::new(), min_k: HashMap::new() }
    }

    /// Estimates the milliseconds that [`Self::check`] will take.
    pub fn cost(&self, rate: Rate, k: Packets, g: Fraction) -> f64 {
        let Conditions { flows, rtt, .. } = self.conditions;
        let cut = self.in_flight(rate, rtt.max, k) * g.as_f64() / flows.max as f64;
        let cycles =
            if self.min_k.contains_key(&(rate, g, flows.min, flows.max)) { 5.0 } else { 21.0 };
        let undershoot = if self.undershoots.contains_key(&g) { 0.0 } else { 20.0 };
        undershoot + cycles * (0.5 + cut.min(MAX_CUT) / 20.0)
    }

    /// Returns the lowest K that keeps the link full.
    pub fn min_k(&mut self, rate: Rate, g: Fraction) -> Result<Packets, ParameterError> {
        let key = (rate, g, self.conditions.flows.min, self.conditions.flows.max);
        if let Some(min_k) = self.min_k.get(&key) {
            return Ok(*min_k);
        }
        let (undershoot, rtt) = (self.undershoot(g)?, self.conditions.rtt.max);
        let in_flight = self.in_flight(rate, rtt, Packets(0)) / (1.0 - undershoot.depth);
        let mut min_k = Packets(0);
        for count in self.worst_flow_counts(in_flight, undershoot) {
            min_k = min_k.max(self.at(rate, Flows { count, rtt }, Packets(0), g)?.0.min_k());
        }
        Ok(*self.min_k.entry(key).or_insert(min_k))
    }

    pub fn worst_case(
        &mut self,
        rate: Rate,
        k: Packets,
        g: Fraction,
    ) -> Result<WorstCase, ParameterError> {
        let (min_k, undershoot) = (self.min_k(rate, g)?, self.undershoot(g)?);
        let Conditions { flows, rtt, .. } = self.conditions;
        let worst_counts = self.worst_flow_counts(self.in_flight(rate, rtt.max, k), undershoot);
        let mut corners: Vec<_> =
            worst_counts.iter().map(|&count| Flows { count, rtt: rtt.max }).collect();
        corners.extend([rtt.max, rtt.min].map(|rtt| Flows { count: flows.max, rtt }));
        corners.dedup();
        let steady = |flows| self.at(rate, flows, k, g).map(|(one, n)| (n, one.steady(Step::Full)));
        let all = corners.into_iter().map(steady).collect::<Result<Vec<_>, _>>()?;
        let (mut slowest, mut highest) = (all[0], all[0]);
        for one in &all {
            slowest = if one.1.throughput < slowest.1.throughput { *one } else { slowest };
            highest =
                if one.1.queue_packets.max > highest.1.queue_packets.max { *one } else { highest };
        }
        let queues = all.iter().flat_map(|(_, one)| [one.queue_packets.min, one.queue_packets.max]);
        let (small_windows, slow_recovery) =
            (self.small_windows(rate, k, g)?, self.slow_recovery(rate, k, g)?);
        let (mut corners, mut undershoot) =
            (Vec::new(), Loss { flows: slowest.0, throughput: 1.0 });
        for flows in [flows.min, slowest.0, small_windows.flows, flows.max] {
            if corners.iter().all(|it: &Corner| it.flows != flows) {
                let (model, _) = self.at(rate, Flows { count: flows, rtt: rtt.max }, k, g)?;
                let known = all.iter().find(|(count, _)| *count == flows).map(|it| it.1);
                let steady = known.unwrap_or_else(|| model.steady(Step::Full));
                let recovery =
                    if flows == slow_recovery.flows { slow_recovery.throughput } else { 1.0 };
                let throughput = steady.throughput * model.small_window_throughput();
                if throughput < undershoot.throughput {
                    undershoot = Loss { flows, throughput };
                }
                let utilization = throughput.min(recovery);
                let mean_queue_packets = steady.queue_packets.mean;
                corners.push(Corner { flows, utilization, mean_queue_packets, start: None });
            }
        }
        let losses = [undershoot, small_windows, slow_recovery].map(|it| it.throughput).into_iter();
        let outlook = Prediction {
            model: "dctcp",
            margin: if min_k.0 == 0 { k.0.max(1) as f64 } else { k.0 as f64 / min_k.0 as f64 },
            throughput: Some(losses.filter(|it| *it < FULL).fold(slowest.1.throughput, f64::min)),
            queue_packets: Span::of(queues),
        };
        let overloaded = highest.1.cycle.is_none();
        Ok(WorstCase {
            outlook,
            undershoot,
            peak_flows: highest.0,
            overloaded,
            corners,
            small_windows,
            slow_recovery,
        })
    }

    /// Returns the lowest K at which neither small windows nor the start leave the link idle.
    pub fn min_k_for_packets(&self, rate: Rate, g: Fraction) -> Result<Packets, ParameterError> {
        let in_flight = self.in_flight(rate, self.conditions.rtt.max, Packets(0));
        let (mut too_low, mut enough) = (0, in_flight as u64 + 1);
        while too_low < enough {
            let k = Packets(too_low.midpoint(enough));
            let least = self
                .small_windows(rate, k, g)?
                .throughput
                .min(self.slow_recovery(rate, k, g)?.throughput);
            if least >= FULL { enough = k.0 } else { too_low = k.0 + 1 }
        }
        Ok(Packets(enough))
    }

    /// The loss is greatest with the most flows whose least windows do not fill the queue by themselves.
    fn small_windows(&self, rate: Rate, k: Packets, g: Fraction) -> Result<Loss, ParameterError> {
        let Conditions { flows, rtt, .. } = self.conditions;
        let fitting =
            self.conditions.drain_time(rate, MIN_SHARE_PACKETS * flows.max as f64) + Time(1);
        let rtt = fitting.clamp(rtt.min, rtt.max);
        let most = self.in_flight(rate, rtt, Packets(0)) / MIN_SHARE_PACKETS;
        let (model, flows) =
            self.at(rate, Flows { count: (most as u64).clamp(flows.min, flows.max), rtt }, k, g)?;
        Ok(Loss { flows, throughput: model.small_window_throughput() })
    }

    fn slow_recovery(&self, rate: Rate, k: Packets, g: Fraction) -> Result<Loss, ParameterError> {
        // One flow alone is not marked, as its own link is no faster than the port.
        let (count, rtt) = (self.conditions.flows.min.max(2), self.conditions.rtt.max);
        let setting =
            Setting { port: self.conditions.port(rate), flows: Flows { count, rtt }, k, g };
        let throughput = Dctcp::unchecked(setting)?
            .recovery_throughput(self.conditions.settling_time(rate).as_secs_f64());
        Ok(Loss { flows: count, throughput })
    }

    /// Returns the paper's guideline for g at the longest RTT.
    pub fn gain_range(&self, rate: Rate, k: Packets) -> Result<GainRange, ParameterError> {
        let flows = Flows { count: self.conditions.flows.max, rtt: self.conditions.rtt.max };
        Ok(self.at(rate, flows, k, Fraction::new(1, 16))?.0.gain_range())
    }

    /// Returns the time that a new flow takes to near its share, with the fewest flows and the
    /// longest RTT.
    pub fn convergence(&self, rate: Rate, k: Packets, g: Fraction) -> Option<Time> {
        let flows = Flows { count: self.conditions.flows.min, rtt: self.conditions.rtt.max };
        let model = Dctcp::new(Setting { port: self.conditions.port(rate), flows, k, g }).ok()?;
        model.convergence().map(|convergence| convergence.time)
    }

    /// Returns a g within the guideline, if this one is far below it.
    pub fn faster_g(&self, rate: Rate, k: Packets, g: Fraction) -> Option<Fraction> {
        let range = self.gain_range(rate, k).ok().filter(|range| range.min <= range.max)?;
        let better = Fraction::new(1, 1 << (-range.min.log2()).round() as u32);
        (g.as_f64() < range.min / SLOW_G_FACTOR).then_some(better)
    }

    pub(super) fn undershoot(&mut self, g: Fraction) -> Result<WorstUndershoot, ParameterError> {
        if let Some(undershoot) = self.undershoots.get(&g) {
            return Ok(*undershoot);
        }
        let undershoot = WorstUndershoot::new(g)?;
        Ok(*self.undershoots.entry(g).or_insert(undershoot))
    }

    /// Returns the one or two flow counts in the range that come closest to the worst undershoot.
    fn worst_flow_counts(&self, in_flight: f64, undershoot: WorstUndershoot) -> Vec<u64> {
        let (worst, flows) = (in_flight / undershoot.window_packets, self.conditions.flows);
        let nearest = [worst.floor(), worst.ceil()];
        let mut counts = Vec::from(nearest.map(|count| (count as u64).clamp(flows.min, flows.max)));
        counts.dedup();
        counts
    }

    pub(super) fn in_flight(&self, rate: Rate, rtt: Time, k: Packets) -> f64 {
        self.conditions.port(rate).packets_per_second(rate) * rtt.as_secs_f64() + k.0 as f64
    }

    /// Builds the model, and returns it with the flow count that it actually uses.
    fn at(
        &self,
        rate: Rate,
        flows: Flows,
        k: Packets,
        g: Fraction,
    ) -> Result<(Dctcp, u64), ParameterError> {
        let enough = self.in_flight(rate, flows.rtt, k) * g.as_f64() / MAX_CUT;
        let flows = Flows { count: flows.count.max(enough.ceil() as u64), ..flows };
        Ok((Dctcp::new(Setting { port: self.conditions.port(rate), flows, k, g })?, flows.count))
    }
}
