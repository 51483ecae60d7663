//! Builds the entries that protect responsive traffic from the rest of its port's traffic.
//! `docs/concepts/protection.md` derives each number.

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_mechanisms::Action;
use quench_policy::plan::{Class, PortPlan};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use super::{GROUPS, MONITORS, SoftwareSwitch};
use crate::entries::{Entry, Match};

/// The group of all traffic that no mark or notification slows.
const UNRESPONSIVE: u8 = 127;
/// The key has the 6 bits of a DSCP, and one more for frames that are not IP.
const DSCP_KEY_BITS: u32 = 7;
/// The fixed-point 1 of a group's share of the link, and of the logarithm of a rate cut.
const WHOLE_LINK: u64 = 1 << 30;
const WHOLE_CUT: f64 = (1 << 18) as f64;

/// A TCP window may arrive as one burst, so a group's share is averaged over several round trips.
const ROUND_TRIPS_AVERAGED: u64 = 4;
/// TCP needs some packets of queue, however low the threshold is.
const MIN_EXTRA_DEPTH: Packets = Packets(4);
/// While other traffic is present, unresponsive traffic is kept out of 1/16 of the buffer.
const HEADROOM_DIVISOR: u64 = 16;
const MIN_HEADROOM: Packets = Packets(4);
/// A flow is never flagged as unresponsive below 1/32 of the link's rate, and a source never below
/// 1/256. Neither is flagged below twice `min_rate`.
const SLOW_FLOW_DIVISOR: u64 = 32;
const SLOW_SOURCE_DIVISOR: u64 = 256;
/// The steps of each feedback that do not count against a flow.
const MILD_FEEDBACK: u8 = 8;
/// An agent runs in user space, so it may react late by this time or by the time of this many
/// frames, whichever is longer.
const AGENT_DELAY: Time = Time::from_millis(1);
const AGENT_DELAY_FRAMES: u64 = 500;

/// The depths between which a class keeps its queue when it is alone.
#[derive(Clone, Copy)]
struct QueueRange {
    low: Packets,
    high: Packets,
}

impl QueueRange {
    /// The result is `None` for a class that neither marks nor notifies.
    fn of(class: &Class, buffer: Packets) -> Option<Self> {
        let ranges = class.mechanisms.queue_ranges().map(|range| range.into_inner());
        let (low, high) = ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        // The top of a ramp, and a threshold of a virtual queue, may lie far beyond the real queue.
        let max = Packets(buffer.0 / 3);
        let low = if class.mechanisms.virtual_queue.is_some() { low.min(max) } else { low };
        Some(Self { low, high: high.min(max).max(low) })
    }
}

/// Gives the port's highest threshold, and how far the queue rises above it when two groups share
/// the link evenly.
fn threshold_and_extra(port: &PortPlan) -> Option<(Packets, Packets)> {
    let ranges = port.classes.iter().filter_map(|class| QueueRange::of(class, port.buffer));
    let threshold = ranges.map(|range| range.high).max()?;
    let room = Packets((port.buffer - threshold).0 / 3);
    Some((threshold, threshold.max(MIN_EXTRA_DEPTH).min(room)))
}

/// Estimates the queue's depth when all of the port's groups are busy.
pub fn mixed_depth(port: &PortPlan) -> Option<Packets> {
    let (threshold, extra) = threshold_and_extra(port)?;
    let is_first_of_group = |class: &&Class| {
        QueueRange::of(class, port.buffer).is_some() && group_of(port, class) == class.id
    };
    let responsive = port.classes.iter().filter(is_first_of_group).count() as u64;
    Some(Packets(threshold.0 + extra.0 * responsive + extra.0 / 2).min(port.buffer))
}

/// The parameters that all groups of one port share.
struct SharedParameters {
    threshold: Packets,
    extra: Packets,
    buffer: Packets,
    /// The log2 of the meters' time constant in microseconds.
    window: u32,
    per_frame: u64,
    per_256_bytes: u64,
}

impl SharedParameters {
    /// The result is `None` for a port that has no responsive traffic.
    fn new(port: &PortPlan, target: SoftwareSwitch, frame: Bytes) -> Option<Self> {
        let ((threshold, extra), rate) = (threshold_and_extra(port)?, port.rate?);
        let round_trip = port.loop_delay + rate.time_for(Bytes((threshold + extra).0 * frame.0));
        let window =
            (ROUND_TRIPS_AVERAGED * round_trip.0 / 1000).clamp(1 << 4, 1 << 28).next_power_of_two();
        let in_window = rate.bytes_in(Time::from_micros(window)).0.max(1);
        let cost = |bytes: u64| (WHOLE_LINK * bytes / in_window).clamp(1, u32::MAX.into());
        // bmv2's rate is in frames, whatever their size.
        let (per_frame, per_256_bytes) = match target {
            SoftwareSwitch::Bmv2 => (cost(frame.0), 0),
            SoftwareSwitch::Embedded => (0, cost(256)),
        };
        let (buffer, window) = (port.buffer, window.ilog2());
        Some(Self { threshold, extra, buffer, window, per_frame, per_256_bytes })
    }

    /// Builds the action that assigns a group to the packets of `class`, or to those in no class.
    fn join(&self, port: &PortPlan, class: Option<&Class>) -> Action {
        let range = class.and_then(|class| QueueRange::of(class, self.buffer));
        let group = class.filter(|_| range.is_some()).map_or(UNRESPONSIVE, |it| group_of(port, it));
        let Self { threshold: Packets(threshold), extra: Packets(extra), buffer, .. } = *self;
        let offset = range.map_or(0, |range| (threshold + extra).wrapping_sub(2 * range.low.0));
        let headroom = Packets(buffer.0 / HEADROOM_DIVISOR).max(MIN_HEADROOM);
        let parameters = vec![
            ("port", port.id.into()),
            ("salt", salt(port, class.map_or(0, |class| class.id))),
            ("group", group.into()),
            ("marks", class.is_some_and(|class| class.mechanisms.marks()).into()),
            ("notifies", class.is_some_and(|class| class.mechanisms.qcn.is_some()).into()),
            ("window", self.window.into()),
            ("offset", offset % (1 << 32)),
            ("per_frame", self.per_frame),
            ("per_byte", self.per_256_bytes),
            ("own_limit", threshold + extra / 2),
            ("others_limit", extra * 3 / 2),
            ("least_waiting", threshold / 4),
            ("most_depth", (buffer - headroom).0),
        ];
        ("quench_join", parameters)
    }
}

/// Classes with the same settings are one group, so their marks and feedback ignore the division.
fn group_of(port: &PortPlan, class: &Class) -> u8 {
    let is_alike = |other: &&Class| other.mechanisms == class.mechanisms;
    port.classes.iter().filter(is_alike).map(|other| other.id).min().unwrap_or(class.id)
}

pub fn entries(port: &PortPlan, target: SoftwareSwitch, packet_size: Bytes) -> Vec<Entry> {
    let frame = frame_size(packet_size);
    let Some(shared) = SharedParameters::new(port, target, frame) else { return Vec::new() };
    let entry = |value: u8, length, action| {
        let dscp = Match::Leading { value: value.into(), length };
        Entry::new(GROUPS, vec![("port", Match::exact(port.id)), ("dscp", dscp)], action)
    };
    let mut entries = Vec::new();
    for class in port.classes.iter().filter(|class| class.id != 0) {
        let action = shared.join(port, Some(class));
        entries.extend(class.dscp.iter().map(|dscp| entry(dscp, DSCP_KEY_BITS, action.clone())));
    }
    entries.push(entry(0, 0, shared.join(port, port.classes.iter().find(|class| class.id == 0))));
    entries.extend(port.classes.iter().filter_map(|class| {
        let action = monitor(port, class, frame)?;
        // The entry names no rule, so that a program without this table can still take the policy.
        Some(Entry { rule: None, ..Entry::of_class(MONITORS, port, class, action) })
    }));
    entries
}

/// Gives the hash salt that separates a source's state on this port and class from its state on
/// others.
fn salt(port: &PortPlan, class: u8) -> u64 {
    // The switch hashes addresses by multiplying with the golden ratio. If the salt used the same
    // constant, the next address would collide with the next class in both cell and tag.
    const ROOT_OF_TWO: u64 = 0x6a09_e667_f3bc_c909;
    (u64::from(port.id) << 7 | u64::from(class)).wrapping_mul(ROOT_OF_TWO)
}

/// Builds the action that detects sources which ignore notifications. The result is `None` for a
/// class that does not notify.
fn monitor(port: &PortPlan, class: &Class, frame: Bytes) -> Option<Action> {
    let (rate, point, reaction) = (port.rate?, class.mechanisms.qcn?, class.reaction.as_ref()?);
    let steps = f64::from(MAX_FEEDBACK);
    let step = reaction.gd.as_f64().min((1.0 - reaction.min_factor.as_f64()) / steps);
    let sampling = (point.sampling.as_f64() * point.max_sampling_factor() as f64).min(1.0);
    // A slow flow may get the maximum feedback for ever without being flagged, so its allowance
    // recovers by the rate cuts that it would get in 256 microseconds.
    let recovery = |divisor: u64, steps: f64| {
        let slow = Rate(rate.0 / divisor).max(reaction.min_rate * Fraction::new(2, 1));
        let cuts = sampling * steps * step * 256e-6 / slow.time_for(frame).as_secs_f64();
        ((cuts * WHOLE_CUT).ceil() as u64).min(u32::MAX.into())
    };
    let lateness = AGENT_DELAY.max(rate.time_for(Bytes(AGENT_DELAY_FRAMES * frame.0)));
    let delay = port.loop_delay + port.loop_delay + lateness;
    let parameters = vec![
        ("port", port.id.into()),
        ("salt", salt(port, class.id)),
        ("mild", MILD_FEEDBACK.into()),
        ("step", (step * WHOLE_CUT) as u64),
        ("recovery", recovery(SLOW_FLOW_DIVISOR, steps - f64::from(MILD_FEEDBACK))),
        // A source's units are 64 times as large as a flow's, and its time step 64 times as long.
        ("source_recovery", recovery(SLOW_SOURCE_DIVISOR, steps)),
        ("delay", (delay.0 / 1000).min((1 << 23) - 1)),
    ];
    Some(("quench_monitor", parameters))
}
