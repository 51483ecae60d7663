//! Checks a profile's K and a DCTCP sender's g, and suggests values that work.

use quench_mechanisms::ecn::Marking;
use quench_plot::format::{amount, duration, number};
use quench_units::{Fraction, Packets};

use super::conditions::{PortQueue, with_flows};
use super::dctcp_model::DctcpEvaluator;
use super::verdict::{Diagnostic, KeyedVerdict, Prediction, Span};
use crate::criteria::MIN_UTILIZATION;
use crate::dctcp::ramp::DctcpRamp;
use crate::{Flows, ParameterError};

/// The paper's rule for K, as a fraction of the bandwidth-delay product.
const K_GUIDELINE: f64 = 0.17;

impl DctcpEvaluator {
    pub fn check(&mut self, queue: PortQueue, marking: Marking, g: Fraction) -> KeyedVerdict {
        let verdict = match marking.min == marking.max {
            true => self.try_check_step(queue, marking.min, g, None),
            false => self.check_ramp(queue, marking, g),
        };
        verdict.unwrap_or_else(|error| KeyedVerdict::from_error("ecn.k", &error))
    }

    /// A ramp whose fixed point is unstable, or above its top, is judged as a step at that depth. A stable
    /// one is judged for what whole packets and the buffer do.
    fn check_ramp(
        &mut self,
        queue: PortQueue,
        marking: Marking,
        g: Fraction,
    ) -> Result<KeyedVerdict, ParameterError> {
        let (conditions, mut verdict) = (self.conditions, KeyedVerdict::default());
        let mut outlooks = Vec::new();
        for count in conditions.flow_counts(3) {
            let flows = Flows { count, rtt: conditions.rtt.max };
            let model = DctcpRamp::new(conditions.port(queue.rate), flows, marking, g)?;
            let point = model.fixed_point();
            let depth =
                point.map_or(marking.max, |point| Packets(point.queue_packets.ceil() as u64));
            let margin = point
                .zip(model.delay_margin())
                .map(|(it, borne)| borne.as_secs_f64() / it.delay.as_secs_f64());
            self.conditions.flows = Span { min: count, max: count };
            let as_step = self.try_check_step(queue, depth, g, margin.filter(|it| *it >= 1.0));
            self.conditions = conditions;
            let as_step = as_step?;
            outlooks.extend(as_step.outlooks);
            verdict.corners.extend(as_step.corners);
            if verdict.diagnostics.iter().all(|(_, it)| !it.is_warning())
                && as_step.diagnostics.iter().any(|(_, it)| it.is_warning())
            {
                verdict.diagnostics = as_step.diagnostics;
            }
        }
        // One K must work for the whole range.
        let fix = self.suggest_guideline(queue, g)?.replacen("use ", "use a step at K = ", 1);
        for (_, diagnostic) in verdict.diagnostics.iter_mut().filter(|(key, _)| *key == "ecn.k") {
            if let Diagnostic::Warning { effect, .. } = diagnostic {
                let effect = format!("the ramp acts as a step at K, and {effect}");
                *diagnostic = Diagnostic::Warning { effect, fix: fix.clone() };
            }
        }
        verdict.outlooks.extend(outlooks.into_iter().reduce(Prediction::worse));
        Ok(verdict)
    }

    /// `ramp_margin` is the margin of a stable ramp that holds the queue at `k`.
    fn try_check_step(
        &mut self,
        queue: PortQueue,
        k: Packets,
        g: Fraction,
        ramp_margin: Option<f64>,
    ) -> Result<KeyedVerdict, ParameterError> {
        let PortQueue { rate, buffer, is_lossless, .. } = queue;
        let mut worst_case = self.worst_case(rate, k, g)?;
        let (small, slow, rtt) =
            (worst_case.small_windows, worst_case.slow_recovery, self.conditions.rtt.max);
        if let Some(margin) = ramp_margin {
            let (throughput, min) = (Some(small.throughput.min(slow.throughput)), k.0 as f64);
            let queue_packets = Span { min, ..worst_case.outlook.queue_packets };
            worst_case.outlook =
                Prediction { margin, throughput, queue_packets, ..worst_case.outlook };
        }
        let Prediction { margin, queue_packets, .. } = worst_case.outlook;
        let mut verdict =
            KeyedVerdict { corners: worst_case.corners, ..KeyedVerdict::of(worst_case.outlook) };
        let undershoot = worst_case.undershoot.throughput;
        let expect = |throughput| format!("expect {} throughput", rough_percent(throughput));
        let below = format!(
            "{} at {rtt}, K = {k} is below {} of the bandwidth-delay product",
            with_flows(worst_case.undershoot.flows),
            amount("", self.guideline(g)?, 2),
        );
        let idle = if slow.throughput < MIN_UTILIZATION {
            let settling = duration(self.conditions.settling_time(rate));
            let (flows, expect) = (with_flows(slow.flows), expect(slow.throughput));
            Some(format!(
                "{flows} at {rtt}, K = {k} ends slow start early, and windows grow slowly: {expect} after {settling}"
            ))
        } else if margin < 1.0 && undershoot < MIN_UTILIZATION {
            Some(format!("{below}: {}", expect(undershoot)))
        } else {
            let (flows, expect) = (with_flows(small.flows), expect(small.throughput));
            let effect = format!(
                "{flows}, K = {k} has too little room for whole packets and delayed ACKs: {expect}"
            );
            (small.throughput < MIN_UTILIZATION).then_some(effect)
        };
        if let Some(effect) = idle {
            verdict.warn("ecn.k", effect, self.suggest_guideline(queue, g)?);
        } else if queue_packets.max > buffer.0 as f64 && !is_lossless {
            let effect = format!(
                "{}, K = {k} lets the queue reach {} pkt, and the buffer is {buffer}: expect drops",
                with_flows(worst_case.peak_flows),
                number(queue_packets.max),
            );
            let excess = Packets(queue_packets.max.ceil() as u64) - buffer;
            verdict.warn("ecn.k", effect, self.suggest_fix(queue, g, k - excess - Packets(1))?);
        } else if margin < 1.0 {
            let fix = self.suggest_guideline(queue, g)?;
            let note = format!("{below}: {}; to keep the link full, {fix}", expect(undershoot));
            verdict.diagnostics.push(("ecn.k", Diagnostic::Note(note)));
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
            let min_k = self.min_k(rate, better)?.max(self.min_k_for_packets(rate, better)?);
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
        let min_k = self.min_k(queue.rate, g)?.max(self.min_k_for_packets(queue.rate, g)?);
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

    /// Suggests the K of the guideline, as [`Self::suggest_fix`] does.
    fn suggest_guideline(
        &mut self,
        queue: PortQueue,
        g: Fraction,
    ) -> Result<String, ParameterError> {
        let bdp = self.in_flight(queue.rate, self.conditions.rtt.max, Packets(0));
        let wanted = Packets((self.guideline(g)? * bdp).ceil() as u64);
        self.suggest_fix(queue, g, wanted)
    }
}

/// Rounds a throughput down to whole percent, unless that would hide the loss.
fn rough_percent(part: f64) -> String {
    match 100.0 * part {
        percent @ ..99.0 => format!("{}%", percent.floor()),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}
