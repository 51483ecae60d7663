//! The entries that only Tofino has. The names and the fixed-point formats are those of
//! `p4/tofino/`, where the reasons are.

use std::collections::BTreeSet;

use quench_congestion::qcn::{MAX_FEEDBACK, PointId};
use quench_fabric::{Forwarding, Router, Switch};
use quench_mechanisms::ecn::Marking;
use quench_mechanisms::qcn::CongestionPoint;
use quench_mechanisms::{Action, MeasuredAt, PROBABILITY_ONE};
use quench_policy::plan::SwitchPlan;
use quench_units::Bytes;

use super::arithmetic::{Block, LOG_ONE, logarithm};
use super::{
    ARRIVALS, BINS, Cells, Chip, DEPARTURES, DEPTH_BINS, DEPTH_BITS, ECN, FEEDBACK, HALVINGS,
    MAX_CLASSES, ODDS, POINTS, QCN, QueueAssignment, RAMP, RATIOS, SHARES, slots,
};
use crate::entries::{Entry, Match, PipelineEntries};

/// The number of bits after the leading 1 by which each table distinguishes numbers.
pub const BIN_PRECISION: u32 = 3;
const RAMP_PRECISION: u32 = 7;
const FB_PRECISION: u32 = 6;

/// The program stores Fb multiplied by 2 to this power, and divided by w.
pub const DEPTH_SHIFT: i32 = 5;
const FB_BITS: u32 = 30;
const LOGARITHM_BITS: u32 = 16;
/// These offsets keep the binary logarithms of a probability and of Fb / FbMax positive.
const PROBABILITY_BIAS: i32 = 64;
const RATIO_BIAS: i32 = 8;
const BUCKET_BITS: u32 = 10;

/// Translates one switch's plan and forwarding state.
pub fn translate(
    chip: Chip,
    switch: &Switch,
    plan: &SwitchPlan,
    forwarding: &Forwarding,
    packet_size: Bytes,
) -> PipelineEntries {
    let (mut entries, slots) = (Vec::new(), slots(switch));
    let cells = |packets| chip.to_cells(packets, packet_size);
    for port in &plan.ports {
        let first_point = u64::from(slots[&port.id] - 1) * MAX_CLASSES as u64;
        for class in &port.classes {
            let action =
                class.mechanisms.ecn.map(|ecn| marking(ecn, cells(ecn.min), cells(ecn.max)));
            entries.extend(action.map(|action| Entry::of_class(ECN, port, class, action)));
        }
        entries.extend(QueueAssignment::new(port).entries());
        let sampled = port.classes.iter().filter_map(|class| Some((class, class.mechanisms.qcn?)));
        for ((class, qcn), point) in sampled.zip(first_point..) {
            entries.push(Entry::of_class(QCN, port, class, sampling(qcn, cells(qcn.qeq), point)));
        }
    }
    for (&port, &slot) in &slots {
        entries.extend(of_port(switch, port, slot.into()));
    }
    entries.extend(bins());
    if plan.classes().filter_map(|class| class.mechanisms.ecn).any(|ecn| ecn.min < ecn.max) {
        entries.extend(ramp().chain(halvings()).chain(odds()));
    }
    if plan.classes().any(|class| class.mechanisms.qcn.is_some()) {
        entries.extend(ratios().chain(feedback()));
    }
    entries.extend(forwarding.router.iter().flat_map(shares));
    let sessions = slots.into_iter().map(|(port, slot)| (slot, port)).collect();
    let mut all = PipelineEntries::with_common_entries(entries, sessions, plan, forwarding);
    all.prioritize_own_notifications(plan);
    all.prioritize_forwarded_notifications(plan);
    all
}

fn marking(ecn: Marking, min: Cells, max: Cells) -> Action {
    let slope = match max.0 - min.0 {
        0 => 0,
        width => logarithm(ecn.probability.as_f64() / width as f64 * 2f64.powi(PROBABILITY_BIAS)),
    };
    let action = match ecn.at {
        MeasuredAt::Enqueue => "quench_mark",
        MeasuredAt::Dequeue => "quench_mark_at_dequeue",
    };
    (action, vec![("min", min.0), ("max", max.0), ("slope", slope)])
}

fn sampling(qcn: CongestionPoint, qeq: Cells, point: u64) -> Action {
    let shift = DEPTH_SHIFT - qcn.w.log2().expect("w is a power of two");
    let fb_max = qeq.0 * ((2 << DEPTH_SHIFT) + (1 << shift));
    let (random_range, base) =
        (fb_max.next_power_of_two(), qcn.sampling.of(PROBABILITY_ONE).max(1));
    let rise = if qcn.adaptive { 9 * base * random_range / fb_max } else { 0 };
    let divisor = logarithm(fb_max as f64).wrapping_sub(RATIO_BIAS as u64 * LOG_ONE);
    let action = match qcn.at {
        MeasuredAt::Enqueue => "quench_sample",
        MeasuredAt::Dequeue => "quench_sample_at_dequeue",
    };
    let parameters = vec![
        ("qeq", qeq.0),
        ("sampling", base - 1),
        ("candidates", base + rise - 1),
        ("offset_shift", shift as u64),
        ("fb_mask", random_range - 1),
        ("fb_last", fb_max - 1),
        ("fb_least", fb_max.div_ceil(MAX_FEEDBACK.into())),
        ("fb_max", divisor % (1 << LOGARITHM_BITS)),
        ("point", point),
    ];
    (action, parameters)
}

fn of_port(switch: &Switch, port: u16, slot: u64) -> [Entry; 3] {
    let entry =
        |table, action| Entry::new(table, vec![("port", Match::Exact(port.into()))], action);
    let (mac, first_bin) = (("mac", switch.mac.to_bits()), (slot - 1) * u64::from(BINS));
    [
        entry(ARRIVALS, ("quench_arrive", vec![("slot", slot)])),
        entry(DEPARTURES, ("quench_depart", vec![("slot", slot), ("first_bin", first_bin), mac])),
        entry(POINTS, ("quench_sign", vec![("cpid", PointId::new(switch.mac, port).0), mac])),
    ]
}

fn bins() -> impl Iterator<Item = Entry> {
    Block::logarithmic(DEPTH_BITS, BIN_PRECISION).zip(0..).map(|(block, bin)| {
        let key = vec![("depth", block.of_field(DEPTH_BITS))];
        Entry::new(DEPTH_BINS, key, ("quench_bin", vec![("bin", bin)]))
    })
}

/// The key is min - depth, which is depth - min - 1 with every bit inverted.
fn ramp() -> impl Iterator<Item = Entry> {
    Block::logarithmic(DEPTH_BITS, RAMP_PRECISION).map(|block| {
        let key = vec![("below_min", block.inverted(DEPTH_BITS).of_field(DEPTH_BITS))];
        Entry::new(
            RAMP,
            key,
            ("quench_climb", vec![("logarithm", logarithm(block.middle() + 1.0))]),
        )
    })
}

fn halvings() -> impl Iterator<Item = Entry> {
    (0..32).map(|times| {
        let key = vec![("whole", Match::Exact(PROBABILITY_BIAS as u64 - 1 - times))];
        Entry::new(HALVINGS, key, ("quench_halve", vec![("mask", (1 << times) - 1)]))
    })
}

fn odds() -> impl Iterator<Item = Entry> {
    (0..LOG_ONE).map(|fraction| {
        let odds = (14.0 + fraction as f64 / LOG_ONE as f64).exp2().round() as u64;
        let key = vec![("fraction", Match::Exact(fraction))];
        Entry::new(ODDS, key, ("quench_bet", vec![("odds", odds - 1)]))
    })
}

fn ratios() -> impl Iterator<Item = Entry> {
    Block::logarithmic(FB_BITS, FB_PRECISION).skip(1).map(|block| {
        let action = ("quench_divide", vec![("logarithm", logarithm(block.middle()))]);
        Entry::new(RATIOS, vec![("fb", block.of_field(FB_BITS))], action)
    })
}

/// No copy is made for a feedback of 0, and the table's default is the highest.
fn feedback() -> impl Iterator<Item = Entry> {
    let min_ratio = |step: u8| match step {
        1 => 0,
        _ => logarithm(f64::from(step) / f64::from(MAX_FEEDBACK) * 2f64.powi(RATIO_BIAS)),
    };
    (1..MAX_FEEDBACK).flat_map(move |step| {
        Block::covering(min_ratio(step)..min_ratio(step + 1)).map(move |block| {
            let action = ("quench_quantize", vec![("feedback", step.into())]);
            Entry::new(FEEDBACK, vec![("ratio", block.of_field(LOGARITHM_BITS))], action)
        })
    })
}

/// Gives the entries that assign hash buckets to the members of an equal-cost group, for each group
/// size in use.
pub fn shares(router: &Router) -> impl Iterator<Item = Entry> + use<> {
    let sizes: BTreeSet<_> = router.groups.iter().map(|hops| hops.len() as u64).collect();
    let members = sizes.into_iter().flat_map(|size| (1..size).map(move |member| (size, member)));
    // The table's default is member 0.
    members.flat_map(|(size, member)| {
        let first = |member: u64| (member << BUCKET_BITS) / size;
        Block::covering(first(member)..first(member + 1)).map(move |block| {
            let key = vec![("size", Match::Exact(size)), ("bucket", block.of_field(BUCKET_BITS))];
            Entry::new(SHARES, key, ("quench_pick", vec![("member", member)]))
        })
    })
}
