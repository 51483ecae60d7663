//! The limiters that a host's new flows share, under QCN with `per: flow`.
//!
//! A flow of a few dozen packets has ended by the time its own limiter could act, and the next one
//! starts at the link's rate. The long flows of the port then take every decrease. So once a flow
//! has ended soon after a congestion point sampled it, that point's notifications about flows without a
//! limiter go to a limiter that they share. It covers the destinations that the point has sampled,
//! and takes the share of as many flows as wait in it.
//!
//! A flow leaves the shared limiter in one of two ways. If it is sampled often, it is long, and gets
//! a limiter of its own. If it uses up its allowance without being sampled, its path is not the
//! congested one, and it is no longer limited.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use quench_congestion::CongestionControl;
use quench_congestion::flow::{Flow, ICMPV6, Quoted, Scope};
use quench_congestion::qcn::PointId;
use quench_congestion::reaction::{Constants, ReactionPoint};
use quench_units::{Bytes, Fraction, Rate, Time};

use super::{IDLE_TIMEOUT, Limiter, Limiters, RateEnforcer, Slot};
use crate::reactions::{Reactions, Sample};
use crate::traffic::{Class, Traffic};
use crate::validation::ValidNotification;

/// A flow counts as long after this many notifications.
const LONG_FLOW_NOTIFICATIONS: u8 = 16;
/// A new flow's allowance, in byte cycles. The default constants sample a flow at least once in two
/// byte cycles.
const ALLOWANCE_CYCLES: u64 = 16;
/// A flow has ended once it has been silent for as long as the link takes to send this many byte
/// cycles. With the default constants that is over three round trips.
const SILENCE_CYCLES: u64 = 8;
/// Notifications are counted for at most this many flows at a time.
const MAX_COUNTED_FLOWS: usize = 4096;

#[derive(Default)]
pub struct NewFlows {
    /// When each congestion point was last seen to carry short flows of this host.
    seen_at: HashMap<PointId, Time>,
    /// The destinations of each [`Traffic::NewFlowsThrough`].
    destinations: HashMap<Slot, HashSet<Traffic>>,
    destination_count: usize,
    notifications: HashMap<Flow, u8>,
}

/// The keys under which the shared limiters know a notification's flow.
pub struct SharedKeys {
    pub class: Class,
    flow: Flow,
    destination: Traffic,
}

/// Gives `None` for ICMPv6 and for frames that are not IP, which share no limiter.
pub fn keys(reactions: &Reactions, sample: &Sample) -> Option<SharedKeys> {
    let Quoted::Ip { flow, dscp } = sample.quoted else { return None };
    let class = reactions.class(dscp);
    let destination = Traffic::NewFlowsTo(flow.destination, class);
    (flow.protocol != ICMPV6).then_some(SharedKeys { class, flow, destination })
}

pub fn allowance(point: &ReactionPoint) -> Bytes {
    point.constants().byte_cycle * Fraction::new(ALLOWANCE_CYCLES, 1)
}

pub fn silence_limit(point: &ReactionPoint, link_rate: Rate) -> Time {
    link_rate.time_for(point.constants().byte_cycle * Fraction::new(SILENCE_CYCLES, 1))
}

impl NewFlows {
    /// Records that the limiter's congestion point carries short flows, if its flow has fallen silent
    /// within its allowance.
    pub fn detect_short_flow(
        &mut self,
        limiter: &mut Limiter,
        backlog: Bytes,
        link: Rate,
        now: Time,
    ) {
        let Some(point) = limiter.sample.point.filter(|_| limiter.end_check_at.is_some()) else {
            limiter.end_check_at = None;
            return;
        };
        let silent_since = if backlog == Bytes(0) { limiter.active_at } else { now };
        let end_check_at = silent_since + silence_limit(&limiter.point, link);
        let is_short = limiter.sent < allowance(&limiter.point);
        if is_short && now >= end_check_at {
            self.seen_at.insert(point, now);
        }
        limiter.end_check_at = (is_short && now < end_check_at).then_some(end_check_at);
    }

    /// Counts a notification, and says whether its flow has now proved to be a long one.
    fn is_long(&mut self, flow: Flow) -> bool {
        if self.notifications.len() >= MAX_COUNTED_FLOWS {
            self.notifications.clear();
        }
        let count = self.notifications.entry(flow).or_default();
        *count += 1;
        *count == LONG_FLOW_NOTIFICATIONS && self.notifications.remove(&flow).is_some()
    }
}

impl Limiters {
    /// The limiter that the new flows to a packet's destination share.
    pub(super) fn shared_slot(&self, sample: &Sample) -> Option<Slot> {
        self.slots.get(&keys(&self.reactions, sample)?.destination).copied()
    }

    /// Gives a notification to a shared limiter. Gives false if it is not for one.
    pub(super) fn slow_new_flows(
        &mut self,
        notification: ValidNotification,
        constants: Constants,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<bool> {
        let sample = &notification.sample;
        let (Some(point), Some(keys), None) =
            (sample.point, keys(&self.reactions, sample), self.slot_of(sample, Scope::Flow))
        else {
            return Ok(false);
        };
        let through = Traffic::NewFlowsThrough(point, keys.class);
        match self.slots.get(&keys.destination).copied() {
            Some(slot) if [through, keys.destination].contains(&self.live[&slot].traffic) => {
                self.decrease(slot, notification, constants, now, enforcer)?;
            }
            Some(slot) if self.is_full() => {
                self.decrease(slot, notification, constants, now, enforcer)?
            }
            Some(slot) => self.separate(slot, &keys, notification, constants, now, enforcer)?,
            None => {
                let seen_at = self.new_flows.seen_at.get(&point);
                let has_short_flows = seen_at.is_some_and(|seen_at| now < *seen_at + IDLE_TIMEOUT);
                let has_room = self.new_flows.destination_count < self.capacity.into();
                match self.slots.get(&through).copied() {
                    Some(slot) if has_room => {
                        self.add_destination(slot, keys.destination, enforcer)?;
                        self.decrease(slot, notification, constants, now, enforcer)?;
                    }
                    None if has_room
                        && has_short_flows
                        && notification.starts_limiter
                        && !self.is_full() =>
                    {
                        let first = self.first_decrease(notification, constants, now);
                        let slot = self.start(through, notification, first, now, enforcer)?;
                        self.add_destination(slot, keys.destination, enforcer)?;
                    }
                    _ => return Ok(false),
                }
            }
        }
        self.new_flows.seen_at.insert(point, now);
        enforcer.renew_allowance(keys.flow);
        if self.new_flows.is_long(keys.flow)
            && !self.is_nearly_full()
            && let Some(slot) = self.slots.get(&keys.destination)
        {
            let inherited = self.live[slot].point.for_one_flow();
            self.start_for(notification, Scope::Flow, inherited, now, enforcer)?;
        }
        Ok(true)
    }

    fn add_destination(
        &mut self,
        slot: Slot,
        to: Traffic,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        self.new_flows.destinations.entry(slot).or_default().insert(to);
        self.new_flows.destination_count += 1;
        self.slots.insert(to, slot);
        enforcer.bind(&to, slot)
    }

    /// Gives a destination that a second congestion point has sampled a shared limiter of its own, so
    /// that this point does not slow the first one's other destinations.
    fn separate(
        &mut self,
        from: Slot,
        keys: &SharedKeys,
        notification: ValidNotification,
        constants: Constants,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        let mut point = self.live[&from].point.clone();
        point.set_constants(constants);
        point.on_notification(notification.feedback, now);
        self.new_flows.destinations.entry(from).or_default().remove(&keys.destination);
        self.new_flows.destination_count -= 1;
        let slot = self.start(keys.destination, notification, point, now, enforcer)?;
        enforcer.unbind(&keys.destination)?;
        enforcer.bind(&keys.destination, slot)
    }

    /// Unbinds the destinations of a [`Traffic::NewFlowsThrough`] limiter that ends.
    pub(super) fn release_destinations(
        &mut self,
        slot: Slot,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        for destination in self.new_flows.destinations.remove(&slot).unwrap_or_default() {
            self.new_flows.destination_count -= 1;
            self.slots.remove(&destination);
            enforcer.unbind(&destination)?;
        }
        Ok(())
    }
}
