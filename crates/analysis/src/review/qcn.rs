//! Checks a profile's QCN settings, and suggests values that work.

use quench_congestion::reaction::Constants;
use quench_mechanisms::qcn::{CongestionPoint, Sampling};
use quench_plot::format::{duration, number};
use quench_policy::Profile;
use quench_units::{Fraction, Packets, Rate};

use super::conditions::{Conditions, PortQueue, with_flows};
use super::qcn_loop::{OperatingPoint, QcnLoop, WorstCase, halved, round_rate, safe_min_rate};
use super::verdict::KeyedVerdict;

/// The approximate milliseconds that [`check`] takes when it has to search for a fix.
pub const COST: f64 = 5.0;
/// A suggested fix leaves at least this margin.
const MIN_FIX_MARGIN: f64 = 1.1;
const DEFAULT_W: u64 = 2;

pub fn check(
    conditions: &Conditions,
    queue: PortQueue,
    point: CongestionPoint,
    profile: &Profile,
) -> KeyedVerdict {
    let CongestionPoint { qeq, w, sampling, adaptive, at, .. } = point;
    let PortQueue { rate, buffer } = queue;
    let derive = |profile: &Profile| {
        profile.constants(rate, conditions.loop_delay).expect("`qcn` implies a reaction")
    };
    let current = QcnLoop { rate, qeq, w, sampling, adaptive, at, constants: derive(profile) };
    let WorstCase { outlook, tightest, fullest } = match current.worst_case(conditions) {
        Ok(worst_case) => worst_case,
        Err(error) => return KeyedVerdict::from_error("qcn.qeq", &error),
    };
    // The constants that a policy omits are derived from its sampling, so derive them again.
    let resampled = |sampling| {
        let mut profile = profile.clone();
        match profile.mechanisms.qcn.as_mut() {
            Some(qcn) if adaptive => qcn.base = Some(sampling),
            Some(qcn) => qcn.sampling = Sampling::Fixed(sampling),
            None => {}
        }
        QcnLoop { sampling, constants: derive(&profile), ..current }
    };
    let fix = || match suggest_fix(conditions, buffer, &current, resampled) {
        Some(better) => format!("use {}", better.changes(&current)),
        None => "no nearby value works, so run `quench tune`".into(),
    };

    let mut verdict = KeyedVerdict::of(outlook);
    let Constants { increase, min_rate, .. } = current.constants;
    if fullest.saturated || fullest.queue_packets >= buffer.0 as f64 {
        let effect = format!(
            "{}, an increase of {increase} outruns the feedback: expect a full buffer and drops",
            with_flows(fullest.flows)
        );
        verdict.warn("reaction.increase", effect, fix());
    } else if outlook.margin < 1.0 {
        let effect = format!(
            "{}, the loop's delay of {} is past its margin of {}: expect the queue to oscillate around {} pkt",
            with_flows(tightest.flows),
            duration(tightest.delay),
            duration(tightest.delay_margin),
            number(tightest.queue_packets),
        );
        verdict.warn("reaction.gd", effect, fix());
    }
    if min_rate.0.saturating_mul(conditions.flows.max) > rate.0 {
        let effect = format!(
            "{}, a `min_rate` of {min_rate} overloads the port: expect a full buffer and drops",
            with_flows(conditions.flows.max)
        );
        let fix = format!("use `min_rate: {}`", safe_min_rate(conditions, rate));
        verdict.warn("reaction.min_rate", effect, fix);
    }
    verdict
}

/// Searches for a working loop close to `current`. It tries less gain first, and then less
/// sampling, because lowering the gain raises the delay margin only to a few times the interval
/// between samples.
fn suggest_fix(
    conditions: &Conditions,
    buffer: Packets,
    current: &QcnLoop,
    resampled: impl Fn(Fraction) -> QcnLoop,
) -> Option<QcnLoop> {
    let max_queue = current.qeq.0 as f64 + (buffer - current.qeq).min(current.qeq).0 as f64 / 2.0;
    let mut weights = vec![current.w, Fraction::new(DEFAULT_W, 1)];
    weights.dedup();
    for halvings in 0..20 {
        let base =
            if halvings == 0 { *current } else { resampled(halved(current.sampling, halvings)?) };
        for &w in &weights {
            for gd in (0..halvings + 5).map_while(|times| halved(base.constants.gd, times)) {
                let mut candidate = QcnLoop { w, ..base };
                candidate.constants.gd = gd;
                let Some(candidate) = candidate.with_lower_increase(conditions, max_queue) else {
                    continue;
                };
                let holds = |point: OperatingPoint| point.margin() >= MIN_FIX_MARGIN;
                if candidate.operating_point(conditions, conditions.flows.min).is_ok_and(holds)
                    && candidate.worst_case(conditions).is_ok_and(|all| holds(all.tightest))
                {
                    return Some(candidate);
                }
            }
        }
    }
    None
}

impl QcnLoop {
    /// Halves `increase` until the queue settles below `packets` with the largest flow count.
    fn with_lower_increase(mut self, conditions: &Conditions, packets: f64) -> Option<Self> {
        loop {
            let point = self.model(conditions, conditions.flows.max).ok()?.fixed_point();
            if !point.saturated && point.queue_packets < packets {
                return Some(self);
            }
            self.constants.increase = round_rate(self.constants.increase.0 as f64 / 2.0)
                .min(self.constants.increase - Rate(1));
        }
    }

    /// Lists the keys that differ from `before`, as they are written in a policy.
    fn changes(&self, before: &Self) -> String {
        let keys = |one: &Self| {
            let sampling = if one.adaptive { "base" } else { "sampling" };
            let Constants { gd, increase, .. } = one.constants;
            [
                format!("`w: {}`", one.w),
                format!("`{sampling}: {}`", one.sampling),
                format!("`gd: {gd}`"),
                format!("`increase: {increase}`"),
            ]
        };
        let changed = keys(self).into_iter().zip(keys(before)).filter(|(new, old)| new != old);
        changed.map(|(new, _)| new).collect::<Vec<_>>().join(" and ")
    }
}
