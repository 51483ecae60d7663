//! Tunes QCN's constants for one port rate.
//!
//! The search starts from the defaults that a policy derives. If those leave too little margin, it
//! tries lower gains, and the defaults for longer round trips.

use std::f64::consts::LN_2;

use quench_congestion::reaction::{Constants, default_sampling};
use quench_fabric::MAX_BUFFER;
use quench_mechanisms::{MIN_FRACTION, MeasuredAt};
use quench_plot::format::number;
use quench_units::{Fraction, Packets, Rate, Time};

use super::search::{Candidate, Constraint, Gains, ThresholdSearch};
use super::{Goal, Infeasible, TuneRequest, Tuned};
use crate::network;
use crate::review::Conditions;
use crate::review::conditions::PortQueue;
use crate::review::qcn_loop::{QcnLoop, halved, round_rate, safe_min_rate};

/// The ratio of the peak queue to the fixed point. The model has no noise, but in the lab the
/// queue's 99th percentile is up to twice the fixed point.
const PEAK_FACTOR: f64 = 2.0;
/// With the largest flow count, the queue may exceed Qeq by at most this fraction of Qeq, even
/// without averaging.
const MAX_EXCESS_QUEUE: f64 = 0.25;
/// When tuning for convergence, an increase step is at most this fraction of the smallest share.
const MAX_INCREASE_FRACTION: f64 = 0.05;
const MAX_STRETCH: u64 = 1 << 20;
/// Unless the request bounds it, convergence may take this many times as long as with the defaults.
const MAX_SLOWDOWN: u64 = 20;
/// When tuning for convergence, the search compares this many candidates that keep the margin.
const MAX_COMPARED: usize = 16;

pub fn tune(
    conditions: &Conditions,
    queue: PortQueue,
    request: &TuneRequest,
) -> Result<Tuned, Infeasible> {
    let initial = loops_to_try(conditions, queue.rate, request.threshold_floor()).next();
    let default_bound =
        initial.map(|initial| doubling_time(conditions, &initial) * Fraction::new(MAX_SLOWDOWN, 1));
    let max_convergence = request.convergence.or(default_bound);
    let mut search = ThresholdSearch {
        conditions,
        queue,
        request,
        required_threshold: Packets(0),
        max_convergence,
        overload_reason: None,
    };
    search.required_threshold =
        lowest_timely_qeq(&search).or_else(|| fastest_qeq(&search)).unwrap_or_default();
    search.choose(|qeq| best_candidate(&search, qeq))
}

/// Finds the lowest Qeq that converges in time. At a higher Qeq, one step of feedback stands for
/// more packets. The same margin then allows more gain per step, which can balance a larger
/// increase.
fn lowest_timely_qeq(search: &ThresholdSearch<'_>) -> Option<Packets> {
    let holds =
        |qeq| best_candidate(search, qeq).is_ok_and(|candidate| !search.is_slow(&candidate));
    let mut enough = doubling_qeqs(search).find(|qeq| holds(*qeq))?;
    let mut too_low = Packets(enough.0 / 2).max(search.request.threshold_floor());
    // Bisect to within one sixteenth.
    while enough - too_low > Packets(1.max(enough.0 / 16)) {
        let middle = Packets(too_low.0.midpoint(enough.0));
        *(if holds(middle) { &mut enough } else { &mut too_low }) = middle;
    }
    Some(enough)
}

/// Finds the Qeq that converges fastest, among those that violate only the convergence bound.
fn fastest_qeq(search: &ThresholdSearch<'_>) -> Option<Packets> {
    let candidates = doubling_qeqs(search).filter_map(|qeq| best_candidate(search, qeq).ok());
    let fitting = candidates
        .filter(|candidate| search.violated_constraint(candidate) == Some(Constraint::Convergence));
    fitting.min_by_key(|candidate| candidate.convergence).map(|candidate| candidate.threshold)
}

fn doubling_qeqs(search: &ThresholdSearch<'_>) -> impl Iterator<Item = Packets> {
    let all =
        std::iter::successors(Some(search.request.threshold_floor()), |qeq| Some(*qeq + *qeq));
    all.take_while(|qeq| *qeq <= MAX_BUFFER)
}

/// Returns the time that active increase takes to double a flow's rate.
fn doubling_time(conditions: &Conditions, tuned: &QcnLoop) -> Time {
    let cycle = 8.0 * tuned.cycle(conditions, conditions.flows.min).0 as f64;
    network::time(LN_2 * cycle / tuned.constants.increase.0 as f64)
}

/// Returns the first setting for `qeq` that keeps the margin and converges in time, or else the one
/// that converges fastest.
fn best_candidate(search: &ThresholdSearch<'_>, qeq: Packets) -> Result<Candidate, Infeasible> {
    let ThresholdSearch { conditions, queue: PortQueue { rate, .. }, request, .. } = *search;
    let (mut best_margin, mut stable) = (0f64, Vec::new());
    for qcn_loop in loops_to_try(conditions, rate, qeq) {
        let tuned = fit_increase(conditions, qcn_loop, request.goal)?;
        let worst_case = tuned.worst_case(conditions)?;
        let outlook = worst_case.outlook;
        best_margin = best_margin.max(outlook.margin);
        if outlook.margin < request.required_margin() || worst_case.fullest.saturated {
            continue;
        }
        let candidate = search.candidate(
            qeq,
            outlook,
            PEAK_FACTOR * outlook.queue_packets.max,
            Gains::Qcn(tuned),
        );
        let candidate =
            Candidate { convergence: Some(doubling_time(conditions, &tuned)), ..candidate };
        if request.goal != Goal::FastestConvergence && !search.is_slow(&candidate) {
            return Ok(candidate);
        }
        stable.push(candidate);
        if stable.len() == MAX_COMPARED {
            break;
        }
    }
    stable.into_iter().min_by_key(|candidate| candidate.convergence).ok_or_else(|| Infeasible {
        binds: Constraint::Margin,
        cause: format!(
            "the margin binds on ports of {rate}: the least sampling and gain leave only {}",
            number(best_margin)
        ),
        fix: "lower --margin or the round trip, or allow more flows".into(),
    })
}

/// Lists the loops to try, from the most aggressive to the most conservative.
fn loops_to_try(
    conditions: &Conditions,
    rate: Rate,
    qeq: Packets,
) -> impl Iterator<Item = QcnLoop> {
    let stretches = std::iter::successors(Some(1), |n| Some(n + 1.max(n / 3)));
    // A delay of 0 could not be scaled up, so start from at least the queue's drain time.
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
        let (w, at, initial) = (Fraction::new(2, 1), MeasuredAt::Dequeue, constants.gd);
        (0..4).map_while(move |times| {
            constants.gd = halved(initial, times)?;
            Some(QcnLoop { rate, qeq, w, sampling, adaptive: true, at, constants })
        })
    })
}

/// Adjusts the increase steps and the minimum rate to suit the largest flow count.
fn fit_increase(
    conditions: &Conditions,
    mut tuned: QcnLoop,
    goal: Goal,
) -> Result<QcnLoop, Infeasible> {
    let (initial, flows) = (tuned.constants, conditions.flows.max);
    let mut additive = QcnLoop { adaptive: false, ..tuned };
    additive.constants.algorithm = quench_congestion::reaction::Algorithm::QcnAimd;
    let qeq = tuned.qeq.0 as f64;
    let excess = additive.model(conditions, flows)?.fixed_point().queue_packets - qeq;
    // The excess queue is proportional to the increase step.
    let max_increase =
        initial.increase.0 as f64 * MAX_EXCESS_QUEUE * qeq / excess.max(f64::MIN_POSITIVE);
    let wanted = match goal {
        Goal::FastestConvergence => MAX_INCREASE_FRACTION * (tuned.rate.0 / flows) as f64,
        _ => 0.0,
    };
    let increase = round_rate(max_increase.min(wanted.max(initial.increase.0 as f64))).max(Rate(1));
    let faster = Fraction::new(increase.0, initial.increase.0);
    tuned.constants.increase = increase;
    tuned.constants.hyper_increase = round_rate((initial.hyper_increase * faster).0 as f64);
    tuned.constants.min_rate = initial.min_rate.min(safe_min_rate(conditions, tuned.rate));
    Ok(tuned)
}
