//! DCTCP over a range of flows and round trips.
//!
//! The queue dips deepest at the longest round trip, and at the number of flows whose windows are
//! nearest to [`WorstDip`]'s. It is highest with the most flows.

use std::collections::HashMap;

use quench_plot::format::{amount, duration, number};
use quench_units::{Fraction, Packets, Rate, Time};

use super::conditions::{Conditions, Queue, with_flows};
use super::verdict::{Keyed, Outlook, Span};
use crate::dctcp::{Dctcp, GainRange, Setting, WorstDip};
use crate::{Flows, Refusal, Step};

/// The paper's rule for K, as a part of the bandwidth-delay product.
const GUIDELINE: f64 = 0.17;
/// A cycle takes long to follow if a window times g is larger. More flows are then analyzed, which
/// only makes both the dip and the peak worse.
const MAX_CUT: f64 = 1000.0;
/// A g is a fault if it is this many times below the paper's guideline.
const TOO_SLOW: f64 = 4.0;

/// It remembers what settings have in common.
pub struct Model {
    conditions: Conditions,
    dips: HashMap<Fraction, WorstDip>,
    least: HashMap<(Rate, Fraction), Packets>,
}

pub struct Forecast {
    pub outlook: Outlook,
    /// The flows with which the queue dips deepest.
    dip_flows: u64,
    /// Those with which it is highest, and whether each then has a window of only 2 packets.
    pub peak_flows: u64,
    pub overloaded: bool,
}

impl Model {
    pub fn new(conditions: Conditions) -> Self {
        Self { conditions, dips: HashMap::new(), least: HashMap::new() }
    }

    /// About the milliseconds that [`Self::judge`] will take.
    pub fn effort(&self, rate: Rate, k: Packets, g: Fraction) -> f64 {
        let Conditions { flows, rtt, .. } = self.conditions;
        let cut = self.in_flight(rate, rtt.max, k) * g.as_f64() / flows.max as f64;
        let cycles = if self.least.contains_key(&(rate, g)) { 4.0 } else { 20.0 };
        let dip = if self.dips.contains_key(&g) { 0.0 } else { 20.0 };
        dip + cycles * (0.5 + cut.min(MAX_CUT) / 20.0)
    }

    /// The least K that keeps the link full.
    pub fn least_k(&mut self, rate: Rate, g: Fraction) -> Result<Packets, Refusal> {
        if let Some(least) = self.least.get(&(rate, g)) {
            return Ok(*least);
        }
        let (dip, rtt) = (self.dip(g)?, self.conditions.rtt.max);
        let in_flight = self.in_flight(rate, rtt, Packets(0)) / (1.0 - dip.depth);
        let mut least = Packets(0);
        for count in self.deepest(in_flight, dip) {
            least = least.max(self.at(rate, Flows { count, rtt }, Packets(0), g)?.0.least_k());
        }
        Ok(*self.least.entry((rate, g)).or_insert(least))
    }

    pub fn forecast(&mut self, rate: Rate, k: Packets, g: Fraction) -> Result<Forecast, Refusal> {
        let (least, dip) = (self.least_k(rate, g)?, self.dip(g)?);
        let Conditions { flows, rtt, .. } = self.conditions;
        let dips = self.deepest(self.in_flight(rate, rtt.max, k), dip);
        let mut corners: Vec<_> = dips.iter().map(|&count| Flows { count, rtt: rtt.max }).collect();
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
        let outlook = Outlook {
            model: "dctcp",
            margin: if least.0 == 0 { k.0.max(1) as f64 } else { k.0 as f64 / least.0 as f64 },
            throughput: Some(slowest.1.throughput),
            queue_packets: Span::of(queues),
        };
        let overloaded = highest.1.cycle.is_none();
        Ok(Forecast { outlook, dip_flows: slowest.0, peak_flows: highest.0, overloaded })
    }

    /// The paper's guideline for g, at the longest round trip.
    pub fn gain_range(&self, rate: Rate, k: Packets) -> Result<GainRange, Refusal> {
        let flows = Flows { count: self.conditions.flows.max, rtt: self.conditions.rtt.max };
        Ok(self.at(rate, flows, k, Fraction::new(1, 16))?.0.gain_range())
    }

    /// How long a new flow takes to near its share, among the fewest and at the longest round trip.
    pub fn convergence(&self, rate: Rate, k: Packets, g: Fraction) -> Option<Time> {
        let flows = Flows { count: self.conditions.flows.min, rtt: self.conditions.rtt.max };
        let model = Dctcp::new(Setting { port: self.conditions.port(rate), flows, k, g }).ok()?;
        model.convergence().map(|convergence| convergence.time)
    }

    /// A g within the guideline, if this one is far below it.
    pub fn quicker_g(&self, rate: Rate, k: Packets, g: Fraction) -> Option<Fraction> {
        let range = self.gain_range(rate, k).ok().filter(|range| range.min <= range.max)?;
        let better = Fraction::new(1, 1 << (-range.min.log2()).round() as u32);
        (g.as_f64() < range.min / TOO_SLOW).then_some(better)
    }

    pub fn judge(&mut self, queue: Queue, k: Packets, g: Fraction) -> Keyed {
        self.find_faults(queue, k, g).unwrap_or_else(|refusal| Keyed::refused("ecn.k", &refusal))
    }

    fn find_faults(&mut self, queue: Queue, k: Packets, g: Fraction) -> Result<Keyed, Refusal> {
        let Queue { rate, buffer } = queue;
        let forecast = self.forecast(rate, k, g)?;
        let Outlook { margin, throughput, queue_packets, .. } = forecast.outlook;
        let mut verdict = Keyed::of(forecast.outlook);
        if margin < 1.0 {
            let (part, rtt) = (self.guideline(g)?, self.conditions.rtt.max);
            let effect = format!(
                "{} at {rtt}, K = {k} is below {} of the bandwidth-delay product: expect {} throughput",
                with_flows(forecast.dip_flows),
                amount("", part, 2),
                rough_percent(throughput.unwrap_or(1.0)),
            );
            let wanted = self.rule_of_thumb(rate, g)?;
            verdict.fault("ecn.k", effect, self.remedy(queue, g, wanted)?);
        } else if queue_packets.max > buffer.0 as f64 {
            let effect = format!(
                "{}, K = {k} lets the queue reach {} pkt, and the buffer is {buffer}: expect drops",
                with_flows(forecast.peak_flows),
                number(queue_packets.max),
            );
            let excess = Packets(queue_packets.max.ceil() as u64) - buffer;
            verdict.fault("ecn.k", effect, self.remedy(queue, g, k - excess - Packets(1))?);
        }
        if let Some(better) = self.quicker_g(rate, k, g)
            && let Some(slow) = self.convergence(rate, k, g)
            && let Some(quick) = self.convergence(rate, k, better)
        {
            let effect = format!(
                "g = {g} is far below the guideline: expect a new flow to near its share in {}, where {} would do",
                duration(slow),
                duration(quick)
            );
            let least = self.least_k(rate, better)?;
            let with_k = if least > k { format!(" and K = {least}") } else { String::new() };
            verdict.fault("sender.g", effect, format!("use g = {better}{with_k}"));
        }
        Ok(verdict)
    }

    /// `wanted` if it works, or else the least K, with the buffer that it needs.
    fn remedy(&mut self, queue: Queue, g: Fraction, wanted: Packets) -> Result<String, Refusal> {
        let least = self.least_k(queue.rate, g)?;
        let mut buffer = queue.buffer;
        for k in [wanted.max(least), least] {
            let peak = self.forecast(queue.rate, k, g)?.outlook.queue_packets.max;
            buffer = Packets(peak.ceil() as u64).max(k + Packets(2));
            if buffer <= queue.buffer {
                return Ok(format!("use {k}"));
            }
        }
        Ok(format!("use {least} and a buffer of {buffer}"))
    }

    /// The K for any number of flows, as a part of the bandwidth-delay product.
    fn guideline(&mut self, g: Fraction) -> Result<f64, Refusal> {
        Ok(self.dip(g)?.k_over_pipe().max(GUIDELINE))
    }

    fn rule_of_thumb(&mut self, rate: Rate, g: Fraction) -> Result<Packets, Refusal> {
        let pipe = self.in_flight(rate, self.conditions.rtt.max, Packets(0));
        Ok(Packets((self.guideline(g)? * pipe).ceil() as u64))
    }

    fn dip(&mut self, g: Fraction) -> Result<WorstDip, Refusal> {
        if let Some(dip) = self.dips.get(&g) {
            return Ok(*dip);
        }
        let dip = WorstDip::new(g)?;
        Ok(*self.dips.entry(g).or_insert(dip))
    }

    /// The one or two numbers of flows in the range that are nearest to the worst.
    fn deepest(&self, in_flight: f64, dip: WorstDip) -> Vec<u64> {
        let (worst, flows) = (in_flight / dip.window_packets, self.conditions.flows);
        let nearest = [worst.floor(), worst.ceil()];
        let mut counts = Vec::from(nearest.map(|count| (count as u64).clamp(flows.min, flows.max)));
        counts.dedup();
        counts
    }

    fn in_flight(&self, rate: Rate, rtt: Time, k: Packets) -> f64 {
        self.conditions.port(rate).packets_per_second(rate) * rtt.as_secs_f64() + k.0 as f64
    }

    /// The model, and the flows that it has.
    fn at(
        &self,
        rate: Rate,
        flows: Flows,
        k: Packets,
        g: Fraction,
    ) -> Result<(Dctcp, u64), Refusal> {
        let enough = self.in_flight(rate, flows.rtt, k) * g.as_f64() / MAX_CUT;
        let flows = Flows { count: flows.count.max(enough.ceil() as u64), ..flows };
        Ok((Dctcp::new(Setting { port: self.conditions.port(rate), flows, k, g })?, flows.count))
    }
}

/// In whole percent, unless that would hide the loss.
fn rough_percent(part: f64) -> String {
    match 100.0 * part {
        percent @ ..99.0 => format!("{percent:.0}%"),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}
