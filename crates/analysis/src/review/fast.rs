//! Checks a FAST sender over the range of flow counts and RTTs, with the joint link model.

use quench_plot::format::number;
use quench_units::{Fraction, Packets, Rate};

use super::conditions::{Conditions, PortQueue, with_flows};
use super::verdict::{KeyedVerdict, Prediction, Span};
use crate::fast::{Fast, MAX_GAMMA, Setting};
use crate::{Flows, ParameterError, link};

/// The approximate milliseconds that [`check`] takes.
pub const COST: f64 = 20.0;

pub fn check(
    conditions: &Conditions,
    queue: PortQueue,
    gamma: Fraction,
    alpha: Packets,
) -> KeyedVerdict {
    let (critical, flows) = match critical_gamma(conditions, queue.rate, gamma, alpha) {
        Ok(tightest) => tightest,
        Err(error) => return KeyedVerdict::from_error("sender", &error),
    };
    let margin = critical / gamma.as_f64();
    let queue_packets = conditions.flows.map(|count| (count * alpha.0) as f64);
    let throughput = (margin >= 1.0).then_some(1.0);
    let mut verdict =
        KeyedVerdict::of(Prediction { model: "fast", margin, throughput, queue_packets });
    if margin < 1.0 {
        let effect = format!(
            "{}, gamma = {gamma} is past the critical {}: expect the queue to oscillate",
            with_flows(flows),
            number(critical)
        );
        // By Theorem 2, a gamma of 1/2 is stable for any round-trip times.
        verdict.warn("sender.gamma", effect, "use `gamma: 1/2`".into());
    }
    let (max_flows, buffer) = (conditions.flows.max, queue.buffer);
    if max_flows * alpha.0 > buffer.0 {
        let effect = format!(
            "{}, alpha = {alpha} keeps {} queued, and the buffer is {buffer}: expect drops",
            with_flows(max_flows),
            Packets(max_flows * alpha.0)
        );
        let fix = match buffer.0 / max_flows {
            0 => format!("use `alpha: 1 pkt` and a buffer of {}", Packets(max_flows)),
            each => format!("use `alpha: {}`", Packets(each)),
        };
        verdict.warn("sender.alpha", effect, fix);
    }
    verdict
}

/// Returns the lowest critical gamma and its flow count. It tries the smallest and the largest
/// count, each with all flows at the longest RTT and with half of them at the shortest.
fn critical_gamma(
    conditions: &Conditions,
    rate: Rate,
    gamma: Fraction,
    alpha: Packets,
) -> Result<(f64, u64), ParameterError> {
    let Conditions { flows: Span { min, max }, rtt, .. } = *conditions;
    let mut mixes = vec![(min, 0), (max, 0), (min, min / 2), (max, max / 2)];
    mixes.retain(|(_, near)| *near == 0 || rtt.min < rtt.max);
    mixes.sort_unstable();
    mixes.dedup();
    let mut lowest = (MAX_GAMMA, min);
    for (count, near) in mixes {
        let groups = [(count - near, rtt.max), (near, rtt.min)].into_iter().filter(|one| one.0 > 0);
        let flows = groups.map(|(count, rtt)| (Flows { count, rtt }, alpha)).collect();
        let setting = Setting { port: conditions.port(rate), flows, cross_traffic: Rate(0), gamma };
        let model = Fast::new(&setting)?;
        // The sender sees each window's delay one update late. The recurrence x(n+1) = x(n) - a
        // x(n-1), with a = gamma d / (d + q), is stable only for a < 1.
        let late = 1.0 + model.queue_delay().as_secs_f64() / rtt.max.as_secs_f64();
        let critical =
            model.linear.critical_gamma(link::Model::Joint).map_or(late, |it| it.min(late));
        if critical < lowest.0 {
            lowest = (critical, count);
        }
    }
    Ok(lowest)
}
