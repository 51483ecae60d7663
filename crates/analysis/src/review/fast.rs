//! FAST over a range of flows and round trips, on the joint link.

use quench_plot::format::number;
use quench_units::{Fraction, Packets, Rate};

use super::conditions::{Conditions, Queue, with_flows};
use super::verdict::{Keyed, Outlook, Span};
use crate::fast::{Fast, MAX_GAMMA, Setting};
use crate::{Flows, Refusal, link};

/// About the milliseconds that [`judge`] takes.
pub const EFFORT: f64 = 20.0;

pub fn judge(conditions: &Conditions, queue: Queue, gamma: Fraction, alpha: Packets) -> Keyed {
    let (critical, flows) = match critical_gamma(conditions, queue.rate, gamma, alpha) {
        Ok(tightest) => tightest,
        Err(refusal) => return Keyed::refused("sender", &refusal),
    };
    let margin = critical / gamma.as_f64();
    let queue_packets = conditions.flows.map(|count| (count * alpha.0) as f64);
    let throughput = (margin >= 1.0).then_some(1.0);
    let mut verdict = Keyed::of(Outlook { model: "fast", margin, throughput, queue_packets });
    if margin < 1.0 {
        let effect = format!(
            "{}, gamma = {gamma} is past the critical {}: expect the queue to oscillate",
            with_flows(flows),
            number(critical)
        );
        // Theorem 2 makes it stable for any round trips.
        verdict.fault("sender.gamma", effect, "use `gamma: 1/2`".into());
    }
    let (most, buffer) = (conditions.flows.max, queue.buffer);
    if most * alpha.0 > buffer.0 {
        let effect = format!(
            "{}, alpha = {alpha} keeps {} queued, and the buffer is {buffer}: expect drops",
            with_flows(most),
            Packets(most * alpha.0)
        );
        let fix = match buffer.0 / most {
            0 => format!("use `alpha: 1 pkt` and a buffer of {}", Packets(most)),
            each => format!("use `alpha: {}`", Packets(each)),
        };
        verdict.fault("sender.alpha", effect, fix);
    }
    verdict
}

/// The least, and its flows: of the fewest and the most, all far away or half of them near.
fn critical_gamma(
    conditions: &Conditions,
    rate: Rate,
    gamma: Fraction,
    alpha: Packets,
) -> Result<(f64, u64), Refusal> {
    let Conditions { flows: Span { min, max }, rtt, .. } = *conditions;
    let mut mixes = vec![(min, 0), (max, 0), (min, min / 2), (max, max / 2)];
    mixes.retain(|(_, near)| *near == 0 || rtt.min < rtt.max);
    mixes.sort_unstable();
    mixes.dedup();
    let mut least = (MAX_GAMMA, min);
    for (count, near) in mixes {
        let groups = [(count - near, rtt.max), (near, rtt.min)].into_iter().filter(|one| one.0 > 0);
        let flows = groups.map(|(count, rtt)| (Flows { count, rtt }, alpha)).collect();
        let setting = Setting { port: conditions.port(rate), flows, cross_traffic: Rate(0), gamma };
        let model = Fast::new(&setting)?;
        // The sender sees each window's delay one change late: x(n+1) = x(n) - a x(n-1), with
        // a = gamma d / (d + q), is stable only for a < 1.
        let late = 1.0 + model.queue_delay().as_secs_f64() / rtt.max.as_secs_f64();
        let critical =
            model.linear.critical_gamma(link::Model::Joint).map_or(late, |it| it.min(late));
        if critical < least.0 {
            least = (critical, count);
        }
    }
    Ok(least)
}
