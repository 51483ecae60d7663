//! QCN's constants for one rate.
//!
//! They start as the defaults that a policy derives. Where those leave too little margin, they are
//! the defaults for a longer round trip, or have less gain.

use std::f64::consts::LN_2;

use quench_congestion::qcn::{self, Constants, default_sampling};
use quench_fabric::MAX_BUFFER;
use quench_mechanisms::{MIN_FRACTION, Measured};
use quench_plot::format::number;
use quench_units::{Fraction, Packets, Rate, Time};

use super::ladder::{Constraint, Gains, Ladder, Rung};
use super::{Goal, Impasse, Tuned, Wish};
use crate::network;
use crate::review::Conditions;
use crate::review::conditions::Queue;
use crate::review::qcn::{Loop, halved, round_rate, safe_min_rate};

/// The model has no noise. In the lab, the queue's p99 is up to twice its fixed point.
const PEAK: f64 = 2.0;
/// Even without averaging, the most flows may hold the queue only this part of Qeq above it.
const EXCESS: f64 = 0.25;
/// For the fastest convergence, a step of increase is at most this part of the least share.
const MAX_STEP: f64 = 0.05;
const MAX_STRETCH: u64 = 1 << 20;
/// Unless it is bounded otherwise, convergence takes at most this many times as long as by default.
const PATIENCE: u64 = 20;
/// For the fastest convergence, this many of the candidates that keep the margin are compared.
const COMPARED: usize = 16;

pub fn tune(conditions: &Conditions, queue: Queue, wish: &Wish) -> Result<Tuned, Impasse> {
    let usual = candidates(conditions, queue.rate, wish.floor()).next();
    let by_default = usual.map(|usual| doubling(conditions, &usual) * Fraction::new(PATIENCE, 1));
    let patience = wish.convergence.or(by_default);
    let mut ladder =
        Ladder { conditions, queue, wish, needed: Packets(0), patience, crowding: None };
    ladder.needed = quick_enough(&ladder).or_else(|| quickest(&ladder)).unwrap_or_default();
    ladder.climb(|qeq| rung(&ladder, qeq))
}

/// The least Qeq that converges in time. A step of feedback stands for more packets at a higher
/// Qeq, so the same margin allows more gain for each step, and that holds down a greater increase.
fn quick_enough(ladder: &Ladder<'_>) -> Option<Packets> {
    let holds = |qeq| rung(ladder, qeq).is_ok_and(|rung| !ladder.is_slow(&rung));
    let mut enough = doubled(ladder).find(|qeq| holds(*qeq))?;
    let mut too_low = Packets(enough.0 / 2).max(ladder.wish.floor());
    // To within a sixteenth.
    while enough - too_low > Packets(1.max(enough.0 / 16)) {
        let middle = Packets(too_low.0.midpoint(enough.0));
        *(if holds(middle) { &mut enough } else { &mut too_low }) = middle;
    }
    Some(enough)
}

/// Of those that fit, though all are too slow.
fn quickest(ladder: &Ladder<'_>) -> Option<Packets> {
    let rungs = doubled(ladder).filter_map(|qeq| rung(ladder, qeq).ok());
    let fitting = rungs.filter(|rung| ladder.passed(rung) == Some(Constraint::Convergence));
    fitting.min_by_key(|rung| rung.convergence).map(|rung| rung.threshold)
}

fn doubled(ladder: &Ladder<'_>) -> impl Iterator<Item = Packets> {
    let all = std::iter::successors(Some(ladder.wish.floor()), |qeq| Some(*qeq + *qeq));
    all.take_while(|qeq| *qeq <= MAX_BUFFER)
}

/// How long active increase takes to double a flow's rate.
fn doubling(conditions: &Conditions, tuned: &Loop) -> Time {
    let cycle = 8.0 * tuned.cycle(conditions, conditions.flows.min).0 as f64;
    network::time(LN_2 * cycle / tuned.constants.increase.0 as f64)
}

/// The first candidate that keeps the margin and converges in time, or else the quickest.
fn rung(ladder: &Ladder<'_>, qeq: Packets) -> Result<Rung, Impasse> {
    let Ladder { conditions, queue: Queue { rate, .. }, wish, .. } = *ladder;
    let (mut widest, mut stable) = (0f64, Vec::new());
    for candidate in candidates(conditions, rate, qeq) {
        let tuned = paced(conditions, candidate, wish.goal)?;
        let forecast = tuned.forecast(conditions)?;
        let outlook = forecast.outlook;
        widest = widest.max(outlook.margin);
        if outlook.margin < wish.least_margin() || forecast.fullest.saturated {
            continue;
        }
        let rung = ladder.rung(qeq, outlook, PEAK * outlook.queue_packets.max, Gains::Qcn(tuned));
        let rung = Rung { convergence: Some(doubling(conditions, &tuned)), ..rung };
        if wish.goal != Goal::FastestConvergence && !ladder.is_slow(&rung) {
            return Ok(rung);
        }
        stable.push(rung);
        if stable.len() == COMPARED {
            break;
        }
    }
    stable.into_iter().min_by_key(|rung| rung.convergence).ok_or_else(|| Impasse {
        binds: Constraint::Margin,
        cause: format!(
            "the margin binds on ports of {rate}: the least sampling and gain leave only {}",
            number(widest)
        ),
        fix: "lower --margin or the round trip, or allow more flows".into(),
    })
}

/// From the quickest loop to the calmest.
fn candidates(conditions: &Conditions, rate: Rate, qeq: Packets) -> impl Iterator<Item = Loop> {
    let stretches = std::iter::successors(Some(1), |n| Some(n + 1.max(n / 3)));
    // A round trip of 0 would not grow.
    let delay = conditions.loop_delay.max(conditions.drain_time(rate, qeq.0 as f64));
    let delays =
        stretches.take_while(|n| *n < MAX_STRETCH).map(move |n| delay * Fraction::new(n, 1));
    let defaults = [conditions.loop_delay]
        .into_iter()
        .chain(delays)
        .map(move |delay| (default_sampling(rate, delay), Constants::derive(rate, delay, None)));
    let mut defaults: Vec<_> = defaults.filter(|(base, _)| *base >= MIN_FRACTION).collect();
    defaults.dedup();
    defaults.into_iter().flat_map(move |(sampling, mut constants)| {
        let (w, at, usual) = (Fraction::new(2, 1), Measured::Dequeue, constants.gd);
        (0..4).map_while(move |times| {
            constants.gd = halved(usual, times)?;
            Some(Loop { rate, qeq, w, sampling, adaptive: true, at, constants })
        })
    })
}

/// With the steps of increase and the floor made to suit the most flows.
fn paced(conditions: &Conditions, mut tuned: Loop, goal: Goal) -> Result<Loop, Impasse> {
    let (usual, flows) = (tuned.constants, conditions.flows.max);
    let mut additive = Loop { adaptive: false, ..tuned };
    additive.constants.algorithm = qcn::Algorithm::QcnAimd;
    let qeq = tuned.qeq.0 as f64;
    let excess = additive.model(conditions, flows)?.fixed_point().queue_packets - qeq;
    // That excess is in proportion to the step.
    let most = usual.increase.0 as f64 * EXCESS * qeq / excess.max(f64::MIN_POSITIVE);
    let wanted = match goal {
        Goal::FastestConvergence => MAX_STEP * (tuned.rate.0 / flows) as f64,
        _ => 0.0,
    };
    let increase = round_rate(most.min(wanted.max(usual.increase.0 as f64))).max(Rate(1));
    let faster = Fraction::new(increase.0, usual.increase.0);
    tuned.constants.increase = increase;
    tuned.constants.hyper_increase = round_rate((usual.hyper_increase * faster).0 as f64);
    tuned.constants.min_rate = usual.min_rate.min(safe_min_rate(conditions, tuned.rate));
    Ok(tuned)
}
