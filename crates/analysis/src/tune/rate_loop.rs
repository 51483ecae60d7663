//! Tunes QCN or DCQCN for one port rate.
//!
//! The search raises the threshold until it finds a loop whose start settles in time. At each
//! threshold it tries the defaults, then designs for the range of flows, and then changes one key at
//! a time.

use std::f64::consts::LN_2;

use quench_congestion::qcn::PointId;
use quench_congestion::reaction::{self, Link, default_sampling};
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::qcn::{CongestionPoint, Feedback};
use quench_units::{Fraction, Packets, Time};

use super::search::{Candidate, Constraint, Gains, ThresholdSearch};
use super::{Algorithm, Goal, Infeasible, TuneRequest, Tuned};
use crate::rate_loop::qcn::QcnLoop;
use crate::rate_loop::{Found, RateLoop, Search};
use crate::review::conditions::with_flows;
use crate::review::{Conditions, PortQueue};
use crate::transient::Signal;
use crate::{network, ramp};

/// The ratio of the peak queue to the mean. In the lab, the queue's 99th percentile is up to twice
/// the mean.
const PEAK_FACTOR: f64 = 2.0;
/// A tuned loop uses up at most this much of a tolerance, so that other seeds and transports pass too.
const MAX_SHORTFALL: f64 = 0.6;
/// If no loop has that much room, the tuner takes the best that has this much.
const LAST_SHORTFALL: f64 = 0.9;
/// The events of the transient model that the search may spend on one threshold.
const EVENTS: u64 = 12_000_000;
const MAX_DOUBLINGS: usize = 7;

pub fn tune(
    conditions: &Conditions,
    queue: PortQueue,
    request: &TuneRequest,
) -> Result<Tuned, Infeasible> {
    let mut thresholds = ThresholdSearch {
        conditions,
        queue,
        request,
        required_threshold: Packets(0),
        max_convergence: request.convergence,
        overload_reason: None,
    };
    let is_timely = |it: &RateLoop| {
        request.convergence.is_none_or(|bound| doubling_time(conditions, it) <= bound)
    };
    let chosen = match lowest(&thresholds, &is_timely) {
        // Without the bound, `check` can say what it would have to be.
        Err(_) if request.convergence.is_some() => lowest(&thresholds, &|_| true)?,
        found => found?,
    };
    thresholds.required_threshold = chosen.rate_loop.threshold();
    let chosen = if request.goal == Goal::FastestConvergence {
        hastened(&thresholds, chosen)
    } else {
        chosen
    };
    // Other thresholds get the same loop, if it works there too.
    thresholds.choose(|threshold| {
        let mut search =
            Search { shortfall: chosen.shortfall.max(MAX_SHORTFALL), ..search(&thresholds) };
        let found = match threshold == chosen.rate_loop.threshold() {
            true => Some(chosen),
            false => search.better(chosen.rate_loop.with_threshold(threshold), None),
        };
        let found = found.filter(|found| search.accepts(found));
        candidate(&thresholds, found.ok_or_else(|| unsettled(&thresholds, None))?)
    })
}

fn search<'a>(thresholds: &ThresholdSearch<'a>) -> Search<'a> {
    let ThresholdSearch { conditions, queue, request, .. } = *thresholds;
    let shortfall = MAX_SHORTFALL * 0.8f64.powi(request.refuted as i32);
    Search { conditions, queue, margin: request.required_margin(), shortfall, events: EVENTS }
}

/// Finds the loop with the lowest threshold that settles. Each refuted answer after the first doubles
/// the threshold at which it begins.
fn lowest(
    thresholds: &ThresholdSearch<'_>,
    allows: &dyn Fn(&RateLoop) -> bool,
) -> Result<Found, Infeasible> {
    let ThresholdSearch { conditions, queue, request, .. } = *thresholds;
    let first =
        request.threshold_floor() * Fraction::new(1 << request.refuted.saturating_sub(1), 1);
    let all = std::iter::successors(Some(first), |it| Some(*it + *it)).take(MAX_DOUBLINGS);
    let fits = |it: &Packets| *it == first || PEAK_FACTOR * it.0 as f64 <= queue.buffer.0 as f64;
    let mut best: Option<Found> = None;
    for threshold in all.take_while(fits) {
        let with = |feedback| defaults(conditions, queue, request.algorithm, threshold, feedback);
        let (mut search, standard) = (search(thresholds), with(Feedback::Standard));
        let fair =
            Some(with(Feedback::Fair)).filter(|it| conditions.has_fair_feedback && *it != standard);
        let mut found = None;
        // The model has no TCP, whose start under standard feedback is the less fair.
        let is_fair_enough = |it: &Found| fair.is_none() || it.start.transient.settled.jain >= 0.97;
        if request.refuted == 0 && allows(&standard) {
            found = search.better(standard, None).filter(is_fair_enough);
        }
        if let Some(fair) =
            fair.filter(|it| allows(it) && !found.is_some_and(|it| search.accepts(&it)))
        {
            found = search.better(fair, None);
        }
        let found = search.among_designs(fair.unwrap_or(standard), found, allows);
        let Some(found) = found.map(|found| search.improve(found, allows)) else { continue };
        if search.accepts(&found) {
            return Ok(found);
        }
        best = best.filter(|best| best.shortfall <= found.shortfall).or(Some(found));
    }
    if best.is_none() {
        // A start that the model cannot compute is an error of its own.
        defaults(conditions, queue, request.algorithm, first, Feedback::Standard)
            .starts(conditions, queue)?;
    }
    best.filter(|best| best.shortfall <= LAST_SHORTFALL).ok_or_else(|| unsettled(thresholds, best))
}

/// Doubles the step of active increase for as long as the loop still settles.
fn hastened(thresholds: &ThresholdSearch<'_>, mut chosen: Found) -> Found {
    let mut search =
        Search { shortfall: chosen.shortfall.max(MAX_SHORTFALL), ..search(thresholds) };
    let increase = chosen.rate_loop.knobs()[0];
    while let Some(faster) = Some(chosen.rate_loop.scaled(increase, 2.0))
        .filter(|faster| *faster != chosen.rate_loop)
        .and_then(|faster| search.better(faster, None))
        .filter(|faster| search.accepts(faster))
    {
        chosen = faster;
    }
    chosen
}

fn defaults(
    conditions: &Conditions,
    queue: PortQueue,
    algorithm: Algorithm,
    threshold: Packets,
    feedback: Feedback,
) -> RateLoop {
    let (rate, has_fair_feedback) = (queue.rate, feedback == Feedback::Fair);
    let link = Link { has_fair_feedback, ..Link::new(rate, conditions.loop_delay) };
    let ramp =
        Signal::Marks(ramp::marking(Packets(threshold.0 / 8), threshold, Fraction::new(1, 50)));
    let (algorithm, signal) = match algorithm {
        Algorithm::Dcqcn => (reaction::Algorithm::Dcqcn, ramp),
        Algorithm::DcqcnNic => (reaction::Algorithm::DcqcnNic, ramp),
        Algorithm::Qcn | Algorithm::Dctcp => {
            let point = CongestionPoint {
                id: PointId(0),
                qeq: threshold,
                w: Fraction::new(2, 1),
                sampling: default_sampling(link),
                adaptive: true,
                at: MeasuredAt::Dequeue,
                feedback,
            };
            (reaction::Algorithm::Qcn, Signal::Qcn(point))
        }
    };
    RateLoop { rate, signal, constants: algorithm.defaults(link) }
}

fn candidate(thresholds: &ThresholdSearch<'_>, found: Found) -> Result<Candidate, Infeasible> {
    let (Found { rate_loop, start, .. }, conditions) = (found, thresholds.conditions);
    let mut outlook = rate_loop.outlook(conditions)?;
    outlook.throughput = Some(start.transient.settled.utilization);
    let mean = outlook.queue_packets.max.max(start.transient.settled.mean_queue_packets);
    let candidate = thresholds.candidate(
        rate_loop.threshold(),
        outlook,
        PEAK_FACTOR * mean,
        Gains::Rate(rate_loop),
    );
    Ok(Candidate {
        convergence: Some(doubling_time(conditions, &rate_loop)),
        start: Some(start),
        ..candidate
    })
}

/// Returns the time that active increase takes to double the rate of one of the fewest flows.
fn doubling_time(conditions: &Conditions, rate_loop: &RateLoop) -> Time {
    let RateLoop { rate, signal, constants } = rate_loop;
    let flows = conditions.flows.min;
    let (cycle, increase) = match *signal {
        Signal::Qcn(point) => {
            (QcnLoop::new(*rate, point, *constants).cycle(conditions, flows), constants.increase)
        }
        Signal::Marks(_) => {
            let is_nic = rate_loop.is_for_nics();
            let (timer, increase) = if is_nic {
                (constants.rpg_time_reset, constants.rpg_ai_rate)
            } else {
                (constants.timer, constants.increase)
            };
            (rate.bytes_in(timer) * Fraction::new(1, flows), increase)
        }
    };
    network::time(LN_2 * 8.0 * cycle.0 as f64 / increase.0 as f64)
}

/// Names what binds, by the `best` loop that was found.
fn unsettled(thresholds: &ThresholdSearch<'_>, best: Option<Found>) -> Infeasible {
    let PortQueue { rate, buffer, .. } = thresholds.queue;
    let Some(Found { rate_loop, start, .. }) = best else {
        let cause =
            format!("the margin binds on ports of {rate}: no sampling and gain leave enough of it");
        let fix = "lower --margin or the round trip, or allow more flows".into();
        return Infeasible { binds: Constraint::Margin, cause, fix };
    };
    let fault =
        rate_loop.fault(&start).map_or("too little room for chance".into(), |it| it.to_string());
    let (name, threshold) = (thresholds.request.algorithm.threshold_name(), rate_loop.threshold());
    let cause = format!(
        "the start at line rate binds on ports of {rate}: {}, the best setting that fits the buffer of {buffer} has {name} = {threshold}, and leaves {fault}",
        with_flows(start.flows),
    );
    Infeasible {
        binds: Constraint::Start,
        cause,
        fix: "raise the buffer, or narrow the range of flows".into(),
    }
}
