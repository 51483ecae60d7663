//! Checks a profile's QCN or DCQCN, and suggests values that work.

use quench_plot::format::duration;
use quench_units::{Fraction, Packets, Time};

use super::conditions::{Conditions, PortQueue, with_flows};
use super::verdict::{Corner, Diagnostic, KeyedVerdict};
use crate::criteria::Fault;
use crate::rate_loop::qcn::{QcnLoop, WorstCase, safe_min_rate};
use crate::rate_loop::{RateLoop, Search, Start};
use crate::transient::{MAX_EVENTS, Signal};

/// The transient model takes about a millisecond for this many events.
const EVENTS_PER_MILLISECOND: f64 = 10_000.0;
/// The events that a check may spend, with its search for a fix. It ends a run that it has begun.
const EVENTS: u64 = 4_000_000;
/// A suggested fix leaves at least this margin, and uses at most this much of a tolerance.
const MIN_FIX_MARGIN: f64 = 1.1;
const MAX_FIX_SHORTFALL: f64 = 0.85;

/// The keys whose causes are oscillations, which count only if they cost throughput.
const OSCILLATING: [&str; 2] = ["reaction.gd", "ecn.k"];

/// Returns the verdict, and the approximate milliseconds that it took. `fair` is the loop that the
/// profile would make with `feedback: fair`.
pub fn check(
    conditions: &Conditions,
    queue: PortQueue,
    current: RateLoop,
    fair: Option<RateLoop>,
) -> (KeyedVerdict, f64) {
    let threshold_key = if current.qeq().is_some() { "qcn.qeq" } else { "ecn.k" };
    let mut verdict = predict(conditions, current);
    let starts = match current.starts(conditions, queue) {
        Ok(starts) => starts,
        Err(error) => {
            verdict.diagnostics.extend(KeyedVerdict::from_error(threshold_key, &error).diagnostics);
            return (verdict, MAX_EVENTS as f64 / EVENTS_PER_MILLISECOND);
        }
    };
    let spent: u64 = starts.iter().map(|start| start.transient.events).sum();
    let budget = EVENTS.saturating_sub(spent).max(1);
    let (margin, shortfall) = (MIN_FIX_MARGIN, MAX_FIX_SHORTFALL);
    let mut search = Search { conditions, queue, margin, shortfall, events: budget };
    let worst = current.worst(&starts).expect("a range has a flow count");
    let delay_margin = verdict.outlooks.first().map(|outlook| outlook.margin);
    let cause =
        fluid_cause(conditions, queue, &current).or_else(|| ramp_cause(&current, delay_margin?));
    match (current.fault(&worst), cause) {
        (Some(fault), cause) => {
            let is_oscillation = matches!(fault, Fault::Utilization(_) | Fault::Queue { .. });
            let cause = cause.filter(|(key, _)| !OSCILLATING.contains(key) || is_oscillation);
            let (key, cause) =
                cause.map_or(("reaction", String::new()), |(key, it)| (key, it + ", and "));
            let effect = format!(
                "{}, {cause}{}",
                with_flows(worst.flows),
                describe(conditions.settling_time(queue.rate), &worst, fault)
            );
            verdict.warn(key, effect, suggest_fix(&mut search, current, fair));
        }
        (None, _) if marks_collisions(conditions, &current) => {
            let flows = conditions.flows.max;
            let effect = format!(
                "{}, the ramp is unstable, as it marks packets that merely arrive together, and so \
                 the link is partly idle",
                with_flows(flows)
            );
            let min = Packets(flows.max(10));
            let fix =
                format!("use `min: {min}, max: {}, probability: 20%` in `ecn`", Packets(4 * min.0));
            verdict.warn(threshold_key, effect, fix);
        }
        (None, Some((key, cause))) if OSCILLATING.contains(&key) => {
            let note = format!("{cause}, but too little to lose throughput or packets");
            verdict.diagnostics.push((key, Diagnostic::Note(note)));
        }
        (None, _) => {}
    }
    let utilizations = starts.iter().map(|start| start.transient.settled.utilization);
    let least = utilizations.fold(1.0, f64::min);
    verdict.outlooks.iter_mut().for_each(|outlook| outlook.throughput = Some(least));
    verdict.corners = starts.into_iter().map(Corner::from).collect();
    (verdict, 2.0 + (spent + budget - search.events) as f64 / EVENTS_PER_MILLISECOND)
}

/// Solves only the fluid model.
pub fn predict(conditions: &Conditions, current: RateLoop) -> KeyedVerdict {
    match current.outlook(conditions) {
        Ok(outlook) => KeyedVerdict::of(outlook),
        Err(error) => KeyedVerdict::from_error("reaction", &error),
    }
}

fn describe(settling: Time, Start { transient, .. }: &Start, fault: Fault) -> String {
    let drain = match transient.drain_time {
        Some(time) if time < settling => String::new(),
        Some(time) => format!("takes {} to drain and ", duration(time)),
        None => format!("has not drained after {} and ", duration(settling + settling)),
    };
    format!("a start at line rate {drain}leaves {fault} after {}", duration(settling))
}

/// A NIC's loop is past its delay margin under nearly every ramp, so only one that has no margin at all
/// is called unstable.
fn ramp_cause(current: &RateLoop, margin: f64) -> Option<(&'static str, String)> {
    let cause = "the ramp is unstable, since it acts as a step, so the queue oscillates";
    (current.is_for_nics() && margin < 0.01).then(|| ("ecn.k", cause.into()))
}

/// Whether the NICs' paced packets are marked when they only meet by chance, which the transient
/// model's fluid cannot show. N flows make queues of about the root of N. The bound is fitted to the
/// simulator.
fn marks_collisions(conditions: &Conditions, current: &RateLoop) -> bool {
    let Signal::Marks(marking) = current.signal else { return false };
    current.is_for_nics() && marking.probability_at((conditions.flows.max as f64).sqrt()) >= 0.3
}

/// Finds what the fluid model has against a QCN loop, with the key that is at fault.
fn fluid_cause(
    conditions: &Conditions,
    queue: PortQueue,
    current: &RateLoop,
) -> Option<(&'static str, String)> {
    let RateLoop { rate, signal, constants } = *current;
    if is_overloaded_at_min_rate(conditions, current) {
        return Some((
            "reaction.min_rate",
            format!("a `min_rate` of {} overloads the port", constants.min_rate),
        ));
    }
    let Signal::Qcn(point) = signal else { return None };
    let WorstCase { outlook, tightest, fullest } =
        QcnLoop::new(rate, point, constants).worst_case(conditions).ok()?;
    if fullest.saturated || fullest.queue_packets >= queue.buffer.0 as f64 {
        return Some((
            "reaction.increase",
            format!("an increase of {} outruns the feedback", constants.increase),
        ));
    }
    let cause = format!(
        "the loop's delay of {} is past its margin of {}, so the queue oscillates",
        duration(tightest.delay),
        duration(tightest.delay_margin),
    );
    (outlook.margin < 1.0).then_some(("reaction.gd", cause))
}

/// Tries the smallest changes first, then other constants, and then a higher threshold.
fn suggest_fix(search: &mut Search<'_>, current: RateLoop, fair: Option<RateLoop>) -> String {
    let (conditions, mut base) = (search.conditions, current);
    if is_overloaded_at_min_rate(conditions, &current) {
        base.constants.min_rate = safe_min_rate(conditions, base.rate);
    }
    // A small change is judged by its starts alone, as the policy itself is.
    let margin = std::mem::take(&mut search.margin);
    let mut works = |one: RateLoop| {
        one != current && search.better(one, None).is_some_and(|it| search.accepts(&it))
    };
    if works(base) {
        return changes(&current, &base);
    }
    if base == current && fair.is_some_and(works) {
        return "use `feedback: fair` in `qcn`".into();
    }
    search.margin = margin;

    let highest = Packets(search.queue.buffer.0 / 3).max(current.threshold());
    let thresholds = [1, 2, 4].map(|times| current.threshold() * Fraction::new(times, 1));
    let mut best = None;
    for threshold in thresholds.into_iter().filter(|it| *it <= highest) {
        best = search.among_designs(fair.unwrap_or(base).with_threshold(threshold), best, |_| true);
    }
    let best = best.map(|best| search.improve(best, |_| true)).filter(|best| search.accepts(best));
    best.map_or("no nearby value works, so run `quench tune`".into(), |it| {
        changes(&current, &it.rate_loop)
    })
}

fn is_overloaded_at_min_rate(conditions: &Conditions, current: &RateLoop) -> bool {
    let RateLoop { rate, constants, .. } = current;
    constants.algorithm.uses("min_rate")
        && constants.min_rate.0.saturating_mul(conditions.flows.max) > rate.0
}

/// Lists the keys that differ, as they are written in a policy.
fn changes(before: &RateLoop, after: &RateLoop) -> String {
    let old = before.keys();
    // The defaults follow the sampling and the feedback, so a change of those lists all that is derived.
    let keys = after.keys();
    let is_resampled =
        keys.iter().any(|it| matches!(&*it.0, "qcn.base" | "qcn.feedback") && !old.contains(it));
    let spec = after.constants.algorithm.spec();
    let is_derived = |key: &str| {
        let parameter = key.strip_prefix("reaction.").and_then(|key| spec.parameter(key));
        key == "qcn.base" || parameter.is_some_and(|it| it.is_derived)
    };
    let changed = keys.iter().filter(|it| !old.contains(it) || (is_resampled && is_derived(&it.0)));
    let changed =
        Vec::from_iter(changed.filter_map(|(key, value)| Some((key.split_once('.')?, value))));
    let sections = changed.chunk_by(|a, b| a.0.0 == b.0.0).map(|keys| {
        let written =
            Vec::from_iter(keys.iter().map(|((_, key), value)| format!("{key}: {value}")));
        format!("`{}` in `{}`", written.join(", "), keys[0].0.0)
    });
    format!("use {}", Vec::from_iter(sections).join(" and "))
}
