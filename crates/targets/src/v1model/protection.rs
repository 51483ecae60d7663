//! Builds the entries that protect responsive traffic from the rest of its queue's traffic.
//! `docs/concepts/protection.md` derives each number.

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_mechanisms::Action;
use quench_policy::plan::{Class, PortPlan};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Fraction, Packets, QueueId, Rate, Time};

use super::{DSCP_KEY_BITS, GROUPS, MONITORS, SoftwareSwitch, queue_index};
use crate::entries::{Entry, Match, dscp_prefixes};

/// The group of the traffic in queue 0 that no mark or notification slows. Each further queue has
/// the next lower id.
const UNRESPONSIVE: u8 = 127;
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
/// A flow is never flagged as unresponsive below 1/32 of its queue's rate, and a source never below
/// 1/256. Neither is flagged below twice `min_rate`.
const SLOW_FLOW_DIVISOR: u64 = 32;
const SLOW_SOURCE_DIVISOR: u64 = 256;
/// A listed source may add only this fraction of the depth that a responsive group adds, before it
/// is notified. If it does obey, it then stays far from the depth at which a drop renews its listing.
const LISTED_DEPTH_DIVISOR: u64 = 4;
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

/// Gives the queue's highest threshold, and how far the queue rises above it when two groups share
/// it evenly. A lossless queue has no protection, which works by dropping.
fn threshold_and_extra(port: &PortPlan, queue: QueueId) -> Option<(Packets, Packets)> {
    if port.lossless_queues().contains(queue) {
        return None;
    }
    let ranges =
        port.classes_in(queue).filter_map(|class| QueueRange::of(class, port.lossy_buffer));
    let threshold = ranges.map(|range| range.high).max()?;
    let room = Packets((port.lossy_buffer - threshold).0 / 3);
    Some((threshold, threshold.max(MIN_EXTRA_DEPTH).min(room)))
}

/// Estimates the queue's depth when all of its groups are busy.
pub fn mixed_depth(port: &PortPlan, queue: QueueId) -> Option<Packets> {
    let (threshold, extra) = threshold_and_extra(port, queue)?;
    let is_first_of_group = |class: &&Class| {
        QueueRange::of(class, port.lossy_buffer).is_some() && group_of(port, class) == class.id
    };
    let responsive = port.classes_in(queue).filter(is_first_of_group).count() as u64;
    Some(Packets(threshold.0 + extra.0 * responsive + extra.0 / 2).min(port.lossy_buffer))
}

/// The parameters that all groups of one queue share.
struct SharedParameters {
    queue: QueueId,
    threshold: Packets,
    extra: Packets,
    buffer: Packets,
    /// The log2 of the meters' time constant in microseconds.
    window: u32,
    per_frame: u64,
    per_256_bytes: u64,
}

impl SharedParameters {
    /// The result is `None` for a queue that has no responsive traffic.
    fn new(port: &PortPlan, queue: QueueId, target: SoftwareSwitch, frame: Bytes) -> Option<Self> {
        let ((threshold, extra), rate) = (threshold_and_extra(port, queue)?, port.rate?);
        let backlog = Bytes((threshold + extra).0 * frame.0);
        let round_trip = port.loop_delay + port.weighted_share(queue)?.time_for(backlog);
        let window =
            (ROUND_TRIPS_AVERAGED * round_trip.0 / 1000).clamp(1 << 4, 1 << 28).next_power_of_two();
        let in_window = rate.bytes_in(Time::from_micros(window)).0.max(1);
        let cost = |bytes: u64| (WHOLE_LINK * bytes / in_window).clamp(1, u32::MAX.into());
        // bmv2's rate is in frames, whatever their size.
        let (per_frame, per_256_bytes) = match target {
            SoftwareSwitch::Bmv2 => (cost(frame.0), 0),
            SoftwareSwitch::Embedded => (0, cost(256)),
        };
        let (buffer, window) = (port.lossy_buffer, window.ilog2());
        Some(Self { queue, threshold, extra, buffer, window, per_frame, per_256_bytes })
    }

    /// Builds the action that assigns a group to the packets of `class`, or to those in no class.
    fn join(&self, port: &PortPlan, class: Option<&Class>) -> Action {
        let range = class.and_then(|class| QueueRange::of(class, self.buffer));
        let unresponsive = UNRESPONSIVE - self.queue.get();
        let group = class.filter(|_| range.is_some()).map_or(unresponsive, |it| group_of(port, it));
        let depth = |packets: Packets| packets.0 * port.depth_per_packet;
        let (threshold, extra, buffer) = (depth(self.threshold), depth(self.extra), self.buffer);
        // The switch wants the depth that a group may add less its threshold, in two's complement.
        let offset = |divisor: u64| {
            let of = |low: u64| ((threshold + extra - low) / divisor).wrapping_sub(low);
            range.map_or(0, |range| of(depth(range.low))) % (1 << 32)
        };
        let headroom = Packets(buffer.0 / HEADROOM_DIVISOR).max(MIN_HEADROOM);
        let parameters = vec![
            ("queue_index", queue_index(port.id, self.queue).into()),
            ("salt", salt(port, class.map_or(0, |class| class.id))),
            ("group", group.into()),
            ("unresponsive", unresponsive.into()),
            ("marks", class.is_some_and(|class| class.mechanisms.marks()).into()),
            ("notifies", class.is_some_and(|class| class.mechanisms.qcn.is_some()).into()),
            ("shares_link", port.has_several_queues().into()),
            ("window", self.window.into()),
            ("offset", offset(1)),
            ("listed_offset", offset(LISTED_DEPTH_DIVISOR)),
            ("per_frame", self.per_frame),
            ("per_byte", self.per_256_bytes),
            ("own_limit", threshold + extra / 2),
            ("others_limit", extra * 3 / 2),
            ("least_waiting", threshold / 4),
            ("most_depth", depth(buffer - headroom)),
        ];
        ("quench_join", parameters)
    }
}

/// Classes with the same settings are one group, so their marks and feedback ignore the division.
fn group_of(port: &PortPlan, class: &Class) -> u8 {
    let is_alike = |other: &&Class| other.mechanisms == class.mechanisms;
    port.classes_in(class.queue_id())
        .filter(is_alike)
        .map(|other| other.id)
        .min()
        .unwrap_or(class.id)
}

pub fn entries(port: &PortPlan, target: SoftwareSwitch, packet_size: Bytes) -> Vec<Entry> {
    let frame = frame_size(packet_size);
    let protected = |queue| SharedParameters::new(port, queue, target, frame);
    let protected = Vec::from_iter(port.data_queues().filter_map(protected));
    if protected.is_empty() {
        return Vec::new();
    }
    let mut entries = Vec::new();
    for (prefixes, class) in dscp_prefixes(port, DSCP_KEY_BITS) {
        let queue = class.map(Class::queue_id).unwrap_or_default();
        let shared = protected.iter().find(|shared| shared.queue == queue);
        let action = shared.map_or(("quench_unprotected", Vec::new()), |it| it.join(port, class));
        entries.extend(prefixes.into_iter().map(|dscp| {
            let key = vec![("port", Match::exact(port.id)), ("dscp", dscp)];
            Entry::new(GROUPS, key, action.clone())
        }));
    }
    entries.extend(port.classes.iter().filter(|class| !class.is_lossless()).filter_map(|class| {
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
    let share = port.weighted_share(class.queue_id())?;
    let steps = f64::from(MAX_FEEDBACK);
    let step = reaction.gd.as_f64().min((1.0 - reaction.min_factor.as_f64()) / steps);
    let sampling = (point.sampling.as_f64() * point.max_sampling_factor() as f64).min(1.0);
    // A slow flow may get the maximum feedback for ever without being flagged, so its allowance
    // recovers by the rate cuts that it would get in 256 microseconds.
    let recovery = |divisor: u64, steps: f64| {
        let slow = Rate(share.0 / divisor).max(reaction.min_rate * Fraction::new(2, 1));
        let cuts = sampling * steps * step * 256e-6 / slow.time_for(frame).as_secs_f64();
        ((cuts * WHOLE_CUT).ceil() as u64).min(u32::MAX.into())
    };
    let lateness = AGENT_DELAY.max(rate.time_for(Bytes(AGENT_DELAY_FRAMES * frame.0)));
    let delay = port.loop_delay + port.loop_delay + lateness;
    let parameters = vec![
        ("queue_index", queue_index(port.id, class.queue_id()).into()),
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
