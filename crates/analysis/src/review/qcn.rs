//! A policy's QCN loop over a range of flows, at the longest round trip.

use quench_congestion::qcn::{Algorithm, Constants, MAX_FEEDBACK};
use quench_mechanisms::qcn::{CongestionPoint, Sampling};
use quench_mechanisms::{MIN_FRACTION, Measured};
use quench_plot::format::{duration, number, round};
use quench_policy::Profile;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use super::conditions::{Conditions, Queue, with_flows};
use super::verdict::{Keyed, Outlook, Span};
use crate::Refusal;
use crate::numerics::solve;
use crate::qcn::{Gain, Qcn, Recovery, Setting};

/// About the milliseconds that [`judge`] takes when it has to look for a remedy.
pub const EFFORT: f64 = 5.0;
/// How many numbers of flows are tried.
const COUNTS: usize = 5;
/// A remedy leaves at least this margin.
const ROOM: f64 = 1.1;
const USUAL_W: u64 = 2;

#[derive(Debug, Clone, Copy)]
pub struct Loop {
    pub rate: Rate,
    pub qeq: Packets,
    pub w: Fraction,
    /// If `adaptive`, the base.
    pub sampling: Fraction,
    pub adaptive: bool,
    pub at: Measured,
    pub constants: Constants,
}

/// The loop with one number of flows.
#[derive(Debug, Clone, Copy)]
pub struct Case {
    pub flows: u64,
    pub queue_packets: f64,
    pub saturated: bool,
    pub delay: Time,
    pub delay_margin: Time,
}

pub struct Forecast {
    pub outlook: Outlook,
    /// The cases with the least margin, and with the longest queue.
    pub tightest: Case,
    pub fullest: Case,
}

impl Case {
    fn margin(&self) -> f64 {
        self.delay_margin.as_secs_f64() / self.delay.as_secs_f64()
    }
}

impl Loop {
    pub fn forecast(&self, conditions: &Conditions) -> Result<Forecast, Refusal> {
        let Span { min, max } = conditions.flows.map(|count| count as f64);
        let mut counts: Vec<_> = solve::geometric(min, max, COUNTS).map(f64::round).collect();
        counts.dedup();
        let cases = counts.into_iter().map(|count| self.case(conditions, count as u64));
        let mut cases = cases.collect::<Result<Vec<_>, _>>()?;
        cases.sort_by(|a, b| a.queue_packets.total_cmp(&b.queue_packets));
        let (emptiest, fullest) = (cases[0], cases[cases.len() - 1]);
        cases.sort_by(|a, b| a.margin().total_cmp(&b.margin()));
        let outlook = Outlook {
            model: self.constants.algorithm.word(),
            margin: cases[0].margin(),
            throughput: (cases[0].margin() >= 1.0).then_some(1.0),
            queue_packets: Span { min: emptiest.queue_packets, max: fullest.queue_packets },
        };
        Ok(Forecast { outlook, tightest: cases[0], fullest })
    }

    /// The model has only a byte counter. A timer that ends a cycle sooner stands in for it.
    pub fn cycle(&self, conditions: &Conditions, flows: u64) -> Bytes {
        let by_timer = Rate(self.rate.0 / flows).bytes_in(self.constants.timer);
        self.constants.byte_cycle.min(by_timer).max(conditions.port(self.rate).packet_size)
    }

    /// The model with these flows. Adaptive sampling is as frequent as at its fixed point.
    pub fn model(&self, conditions: &Conditions, flows: u64) -> Result<Qcn, Refusal> {
        let Self { qeq, w, constants, .. } = *self;
        let averages = constants.algorithm == Algorithm::Qcn;
        let at = |sampling| {
            Qcn::new(Setting {
                recovery: if averages { Recovery::Averaging } else { Recovery::Additive },
                port: conditions.port(self.rate),
                flows,
                qeq,
                w,
                sampling,
                gd: Gain::PerStep(constants.gd),
                increase: constants.increase,
                byte_cycle: self.cycle(conditions, flows),
                threshold: constants.threshold.into(),
            })
        };
        let most = u64::from(MAX_FEEDBACK);
        for step in 0..if self.adaptive { most } else { 0 } {
            let billionths = self.sampling.of(1_000_000_000) * (most + 9 * step) / most;
            let model = at(Fraction::new(billionths, 1_000_000_000))?;
            if model.steady_steps() < (step + 1) as f64 {
                return Ok(model);
            }
        }
        let factor = if self.adaptive { 10 } else { 1 };
        at(Fraction::new(factor * self.sampling.of(1_000_000_000), 1_000_000_000))
    }

    fn case(&self, conditions: &Conditions, flows: u64) -> Result<Case, Refusal> {
        let model = self.model(conditions, flows)?;
        let point = model.fixed_point();
        // The depth that a packet met is as old as its wait when the packet is sampled.
        let waits = if self.at == Measured::Enqueue { 2 } else { 1 };
        let queueing = point.queue_delay * Fraction::new(waits, 1);
        Ok(Case {
            flows,
            queue_packets: point.queue_packets,
            saturated: point.saturated,
            delay: conditions.rtt.max + conditions.reaction_delay + queueing,
            delay_margin: model.margins().exact,
        })
    }

    /// With `increase` halved until the most flows come to rest below `packets`.
    fn calmed(mut self, conditions: &Conditions, packets: f64) -> Option<Self> {
        loop {
            let point = self.model(conditions, conditions.flows.max).ok()?.fixed_point();
            if !point.saturated && point.queue_packets < packets {
                return Some(self);
            }
            self.constants.increase = round_rate(self.constants.increase.0 as f64 / 2.0)
                .min(self.constants.increase - Rate(1));
        }
    }

    /// The keys that differ from `before`, as a policy writes them.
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

/// To two digits.
pub fn round_rate(bits_per_second: f64) -> Rate {
    Rate(round(bits_per_second, 2) as u64)
}

/// The floor at which the most flows take half of the link.
pub fn safe_min_rate(conditions: &Conditions, rate: Rate) -> Rate {
    round_rate(rate.0 as f64 / (2 * conditions.flows.max) as f64).max(Rate(1))
}

pub fn halved(value: Fraction, times: u32) -> Option<Fraction> {
    let half = Fraction::new(value.numerator(), value.denominator().checked_mul(1 << times)?);
    (half >= MIN_FRACTION).then_some(half)
}

pub fn judge(
    conditions: &Conditions,
    queue: Queue,
    point: CongestionPoint,
    profile: &Profile,
) -> Keyed {
    let CongestionPoint { qeq, w, sampling, adaptive, at, .. } = point;
    let Queue { rate, buffer } = queue;
    let derive = |profile: &Profile| {
        profile.constants(rate, conditions.loop_delay).expect("`qcn` implies a reaction")
    };
    let own = Loop { rate, qeq, w, sampling, adaptive, at, constants: derive(profile) };
    let Forecast { outlook, tightest, fullest } = match own.forecast(conditions) {
        Ok(forecast) => forecast,
        Err(refusal) => return Keyed::refused("qcn.qeq", &refusal),
    };
    // The constants that a policy leaves out follow its sampling.
    let resampled = |sampling| {
        let mut profile = profile.clone();
        match profile.mechanisms.qcn.as_mut() {
            Some(qcn) if adaptive => qcn.base = Some(sampling),
            Some(qcn) => qcn.sampling = Sampling::Fixed(sampling),
            None => {}
        }
        Loop { sampling, constants: derive(&profile), ..own }
    };
    let fix = || match remedy(conditions, buffer, &own, resampled) {
        Some(better) => format!("use {}", better.changes(&own)),
        None => "no nearby value works, so run `quench tune`".into(),
    };

    let mut verdict = Keyed::of(outlook);
    let Constants { increase, min_rate, .. } = own.constants;
    if fullest.saturated || fullest.queue_packets >= buffer.0 as f64 {
        let effect = format!(
            "{}, an increase of {increase} outruns the feedback: expect a full buffer and drops",
            with_flows(fullest.flows)
        );
        verdict.fault("reaction.increase", effect, fix());
    } else if outlook.margin < 1.0 {
        let effect = format!(
            "{}, the loop's delay of {} is past its margin of {}: expect the queue to oscillate around {} pkt",
            with_flows(tightest.flows),
            duration(tightest.delay),
            duration(tightest.delay_margin),
            number(tightest.queue_packets),
        );
        verdict.fault("reaction.gd", effect, fix());
    }
    if min_rate.0.saturating_mul(conditions.flows.max) > rate.0 {
        let effect = format!(
            "{}, a `min_rate` of {min_rate} overloads the port: expect a full buffer and drops",
            with_flows(conditions.flows.max)
        );
        let fix = format!("use `min_rate: {}`", safe_min_rate(conditions, rate));
        verdict.fault("reaction.min_rate", effect, fix);
    }
    verdict
}

/// A loop near `own` that works. Less gain comes first, and then fewer samples: as the gain falls,
/// the margin rises only to a few times the time between them.
fn remedy(
    conditions: &Conditions,
    buffer: Packets,
    own: &Loop,
    resampled: impl Fn(Fraction) -> Loop,
) -> Option<Loop> {
    let room = own.qeq.0 as f64 + (buffer - own.qeq).min(own.qeq).0 as f64 / 2.0;
    let mut weights = vec![own.w, Fraction::new(USUAL_W, 1)];
    weights.dedup();
    for thinner in 0..20 {
        let base = if thinner == 0 { *own } else { resampled(halved(own.sampling, thinner)?) };
        for &w in &weights {
            for gd in (0..thinner + 5).map_while(|times| halved(base.constants.gd, times)) {
                let mut candidate = Loop { w, ..base };
                candidate.constants.gd = gd;
                let Some(candidate) = candidate.calmed(conditions, room) else { continue };
                let holds = |case: Case| case.margin() >= ROOM;
                if candidate.case(conditions, conditions.flows.min).is_ok_and(holds)
                    && candidate.forecast(conditions).is_ok_and(|all| holds(all.tightest))
                {
                    return Some(candidate);
                }
            }
        }
    }
    None
}
