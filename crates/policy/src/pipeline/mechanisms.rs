//! Entries for the averaged queue, the virtual queue, REM and RCP.

use quench_congestion::averaging::Controller;
use quench_congestion::ethernet::frame_size;
use quench_congestion::rcp;
use quench_congestion::units::{Bytes, Packets, Rate};

use super::{AVERAGES, CERTAIN, Call, Entry, RCP, REM, VIRTUAL_QUEUES, exact};
use crate::plan::{Average, Drain, Mechanisms, Offering, PortPlan};
use crate::policy::Measured;

/// The fixed-point 1 of a virtual queue's packets, and of RCP's share of its link.
const WHOLE: u64 = 1 << 32;
/// That of RCP's gains.
const GAIN_ONE: f64 = (1u64 << 44) as f64;
/// The largest change in a period that leaves room in 64 bits for frames above the usual size.
const MAX_CHANGE: f64 = 8192.0;
/// The offer never falls below a frame in so many periods, so that a sender hears of its rise.
const LEAST_OFFER_PERIODS: u64 = 8;

/// The bits of `quench_uses_t`.
pub fn uses(all: &Mechanisms) -> u64 {
    let bits =
        [all.virtual_queue.is_some(), all.average.is_some(), all.rem.is_some(), all.rcp.is_some()];
    bits.into_iter().zip(0..).map(|(is_used, bit)| u64::from(is_used) << bit).sum()
}

pub fn entries(port: &PortPlan, packet_size: Bytes) -> Vec<Entry> {
    let (rate, frame) = (port.rate.unwrap_or_default(), frame_size(packet_size));
    let mut entries: Vec<Entry> = Vec::new();
    for class in &port.classes {
        let Some(all) = &class.mechanisms else { continue };
        let of_port = [
            (VIRTUAL_QUEUES, all.virtual_queue.map(|queue| drain(queue, rate, frame))),
            (AVERAGES, all.average.map(fold)),
            (RCP, all.rcp.map(|law| offer(law, rate, frame))),
        ];
        for (table, call) in of_port {
            if let Some(call) = call.filter(|_| entries.iter().all(|entry| entry.table != table)) {
                let entry = Entry::new(table, vec![("port", exact(port.id))], call);
                entries.push(Entry { rule: Some(class.rule.clone()), ..entry });
            }
        }
        entries.extend(all.rem.map(|rem| {
            let halvings = rem.gamma.as_f64() * std::f64::consts::LOG2_E * CERTAIN as f64;
            let call = ("quench_price", vec![("halvings", halvings.round() as u64)]);
            Entry::of_class(REM, port, class, call)
        }));
    }
    entries
}

fn fold(Average { weight, at }: Average) -> Call {
    let at_dequeue = (at == Measured::Dequeue).into();
    ("quench_fold", vec![("weight", weight.of(1 << 24)), ("at_dequeue", at_dequeue)])
}

fn drain(Drain { capacity, buffer }: Drain, rate: Rate, frame: Bytes) -> Call {
    // Rounded up, so that a full frame is a whole packet.
    let per_byte = WHOLE.div_ceil(frame.0);
    let per_microsecond = u128::from((rate * capacity).0) * u128::from(per_byte) / 8_000_000;
    let per_microsecond = (per_microsecond as u64).max(1);
    // The last frame to join may be of any size.
    let most = buffer.0 * WHOLE + u64::from(u16::MAX) * per_byte;
    let parameters = vec![
        ("per_byte", per_byte),
        ("per_microsecond", per_microsecond),
        ("longest", most.div_ceil(per_microsecond).min(u32::MAX.into())),
        ("buffer", buffer.0),
    ];
    ("quench_drain", parameters)
}

/// The bytes of a period, and the part of the rate that each spare byte adds and each queued packet
/// takes away.
fn gains(law: Offering, rate: Rate, frame: Bytes) -> (Bytes, f64, f64) {
    let capacity = rate.bytes_in(law.period);
    let pace = law.period.as_secs_f64() / law.rtt.as_secs_f64();
    let per_byte = |gain: f64| gain / capacity.0 as f64;
    let per_packet = per_byte(law.beta.as_f64() * pace * pace) * frame.0 as f64;
    (capacity, per_byte(law.alpha.as_f64() * pace), per_packet)
}

/// Why the switch's arithmetic cannot follow this law, and the fix.
pub fn rcp_misfit(
    law: Offering,
    rate: Rate,
    buffer: Packets,
    frame: Bytes,
) -> Option<(&'static str, &'static str)> {
    let (capacity, per_byte, per_packet) = gains(law, rate, frame);
    let queued = buffer.0 as f64 * (per_packet + per_byte * frame.0 as f64);
    if rate > rcp::MAX_RATE {
        Some(("RCP's header holds at most 4.29 Tb/s", "leave the port out of the rule"))
    } else if capacity < frame {
        Some(("`period` is shorter than one packet", "raise it"))
    } else if law.rtt.0 == 0 {
        Some(("`rtt` is 0", "raise it"))
    } else if per_byte * GAIN_ONE < 64.0 {
        Some(("`alpha` is too small for the switch's arithmetic", "raise it, or lower `rtt`"))
    } else if per_byte * capacity.0 as f64 + queued > MAX_CHANGE {
        let fix = "raise `rtt`, or lower `period`, the gains or the buffer";
        Some(("a full buffer would overflow the switch's arithmetic", fix))
    } else {
        None
    }
}

fn offer(law: Offering, rate: Rate, frame: Bytes) -> Call {
    let (capacity, per_byte, per_packet) = gains(law, rate, frame);
    let (period, parts) = (law.period.0 / 1000, law.update.pulse().0.len() as u64);
    let link_rate = rate.0 / rcp::UNIT.0;
    let least = WHOLE * frame.0 / (LEAST_OFFER_PERIODS * capacity.0).max(1);
    let least = least.max(WHOLE.div_ceil(link_rate.max(1))).min(WHOLE);
    let parameters = vec![
        ("period", period),
        ("part", period / parts),
        ("halvings", parts - 1),
        ("derivative", (law.update == Controller::Pd).into()),
        ("capacity", capacity.0),
        ("frame_size", frame.0),
        ("per_byte", (per_byte * GAIN_ONE).round() as u64),
        ("per_packet", (per_packet * GAIN_ONE).round() as u64),
        ("initial", law.initial.of(WHOLE).max(least)),
        ("least", least),
        ("link_rate", link_rate),
    ];
    ("quench_offer", parameters)
}
