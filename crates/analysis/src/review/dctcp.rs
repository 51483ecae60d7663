//! Checks a profile's K and a DCTCP sender's g, and suggests values that work.

use quench_plot::format::{amount, duration, number};
use quench_units::{Fraction, Packets, Rate};

use super::conditions::{PortQueue, with_flows};
use super::dctcp_model::DctcpEvaluator;
use super::verdict::{KeyedVerdict, Prediction};
use crate::ParameterError;

/// The paper's rule for K, as a fraction of the bandwidth-delay product.
const K_GUIDELINE: f64 = 0.17;

impl DctcpEvaluator {
    pub fn check(&mut self, queue: PortQueue, k: Packets, g: Fraction) -> KeyedVerdict {
        self.try_check(queue, k, g)
            .unwrap_or_else(|error| KeyedVerdict::from_error("ecn.k", &error))
    }

    fn try_check(
        &mut self,
        queue: PortQueue,
        k: Packets,
        g: Fraction,
    ) -> Result<KeyedVerdict, ParameterError> {
        let PortQueue { rate, buffer } = queue;
        let worst_case = self.worst_case(rate, k, g)?;
        let Prediction { margin, throughput, queue_packets, .. } = worst_case.outlook;
        let mut verdict = KeyedVerdict::of(worst_case.outlook);
        if margin < 1.0 {
            let (part, rtt) = (self.guideline(g)?, self.conditions.rtt.max);
            let effect = format!(
                "{} at {rtt}, K = {k} is below {} of the bandwidth-delay product: expect {} throughput",
                with_flows(worst_case.undershoot_flows),
                amount("", part, 2),
                rough_percent(throughput.unwrap_or(1.0)),
            );
            let wanted = self.rule_of_thumb(rate, g)?;
            verdict.warn("ecn.k", effect, self.suggest_fix(queue, g, wanted)?);
        } else if queue_packets.max > buffer.0 as f64 {
            let effect = format!(
                "{}, K = {k} lets the queue reach {} pkt, and the buffer is {buffer}: expect drops",
                with_flows(worst_case.peak_flows),
                number(queue_packets.max),
            );
            let excess = Packets(queue_packets.max.ceil() as u64) - buffer;
            verdict.warn("ecn.k", effect, self.suggest_fix(queue, g, k - excess - Packets(1))?);
        }
        if let Some(better) = self.faster_g(rate, k, g)
            && let Some(slow) = self.convergence(rate, k, g)
            && let Some(fast) = self.convergence(rate, k, better)
        {
            let effect = format!(
                "g = {g} is far below the guideline: expect a new flow to near its share in {}, where {} would do",
                duration(slow),
                duration(fast)
            );
            let min_k = self.min_k(rate, better)?;
            let with_k = if min_k > k { format!(" and K = {min_k}") } else { String::new() };
            verdict.warn("sender.g", effect, format!("use g = {better}{with_k}"));
        }
        Ok(verdict)
    }

    /// Suggests `wanted` if that K works, and otherwise the minimum K with the buffer that it
    /// needs.
    fn suggest_fix(
        &mut self,
        queue: PortQueue,
        g: Fraction,
        wanted: Packets,
    ) -> Result<String, ParameterError> {
        let min_k = self.min_k(queue.rate, g)?;
        let mut buffer = queue.buffer;
        for k in [wanted.max(min_k), min_k] {
            let peak = self.worst_case(queue.rate, k, g)?.outlook.queue_packets.max;
            buffer = Packets(peak.ceil() as u64).max(k + Packets(2));
            if buffer <= queue.buffer {
                return Ok(format!("use {k}"));
            }
        }
        Ok(format!("use {min_k} and a buffer of {buffer}"))
    }

    /// Returns the K that is enough for any flow count, as a fraction of the bandwidth-delay
    /// product.
    fn guideline(&mut self, g: Fraction) -> Result<f64, ParameterError> {
        Ok(self.undershoot(g)?.k_over_bdp().max(K_GUIDELINE))
    }

    fn rule_of_thumb(&mut self, rate: Rate, g: Fraction) -> Result<Packets, ParameterError> {
        let bdp = self.in_flight(rate, self.conditions.rtt.max, Packets(0));
        Ok(Packets((self.guideline(g)? * bdp).ceil() as u64))
    }
}

/// Formats a throughput in whole percent, unless that would hide the loss.
fn rough_percent(part: f64) -> String {
    match 100.0 * part {
        percent @ ..99.0 => format!("{percent:.0}%"),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}
