//! The table of a host's limiters, which decides when each starts, changes its rate and ends.

mod new_flows;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, VecDeque};

use anyhow::Result;
use new_flows::NewFlows;
use quench_congestion::CongestionControl;
use quench_congestion::flow::{Flow, Quoted, Scope};
use quench_congestion::reaction::{Constants, ReactionPoint};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Rate, Time};

use crate::reactions::{Reactions, Sample};
use crate::traffic::Traffic;
use crate::validation::{Outcome, ValidNotification};

pub const DEFAULT_CAPACITY: Slot = 16_384;
/// A limiter's cycles that end within this time are run together.
const TICK: Time = Time::from_micros(100);
/// Timer cycles are merged over this time for each live limiter, which bounds their total cost.
const TICK_PER_LIMITER: Time = Time::from_micros(25);
/// A limiter ends once it has had neither traffic nor a notification for this long.
const IDLE_TIMEOUT: Time = Time::from_secs(10);
/// A limiter that is back at the link's rate waits this long for its queue to empty, so that its
/// release reorders no packets.
const MAX_LINGER: Time = Time::from_secs(1);
/// A queue holds at most what `min_rate` sends in this time, so it drains by then if the agent dies.
const MAX_DRAIN_TIME: Time = Time::from_secs(2);
/// Forwarded packets wait at most this long, which is about what TCP Small Queues allows the host's
/// own. Their senders learn of the limit only from a loss.
const FORWARDED_WAIT: Time = Time::from_millis(12);
/// At any rate, forwarded packets have room for a loss to be followed by three duplicate ACKs.
const MIN_FORWARDED: Bytes = Bytes(6000);
/// At high rates, the forwarded backlog is capped at the larger of these bytes (four GSO packets)
/// and what the limiter sends in this time.
const AMPLE_FORWARDED: (Bytes, Time) = (Bytes(256 << 10), Time::from_millis(2));

/// A limiter's index in its [`RateEnforcer`]. Slots count from 1.
pub type Slot = u16;

/// What a [`RateEnforcer`] must enforce for one limiter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    pub max_backlog: Bytes,
    /// The part of the backlog that packets without a socket may have.
    pub max_forwarded: Bytes,
    /// The count of bytes sent at which to call [`Limiters::on_cycle_end`].
    pub cycle_end: Bytes,
    /// A flow that has sent this much as [`Traffic::NewFlowsTo`] is no longer new.
    pub allowance: Bytes,
}

/// What has passed a limiter, and what waits in it.
#[derive(Debug, Clone, Copy, Default)]
pub struct QueueState {
    pub sent: Bytes,
    pub backlog: Bytes,
    /// The new flows that joined its queue during this round or the one before, whichever are more.
    /// A round is the time in which the queue sends all that it held.
    pub new_flows: u32,
}

/// Queues and paces the limiters' traffic. The agent's data path and a simulated NIC implement it.
pub trait RateEnforcer {
    /// Makes an empty queue, whose count of bytes sent is 0.
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()>;
    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()>;
    /// Sends `traffic`, which is not bound yet, through the queue.
    fn bind(&mut self, traffic: &Traffic, slot: Slot) -> Result<()>;
    fn unbind(&mut self, traffic: &Traffic) -> Result<()>;
    /// Forgets how much of its allowance `flow` has used.
    fn renew_allowance(&mut self, flow: Flow);
    fn queue_state(&mut self, slot: Slot) -> Result<QueueState>;
    /// Frees the slot. Packets that still wait leave under the last limit.
    fn close(&mut self, slot: Slot);
}

/// One live rate limiter: the traffic that it slows, and the reaction point that sets its rate.
#[derive(Debug, Clone)]
pub struct Limiter {
    pub traffic: Traffic,
    pub point: ReactionPoint,
    /// What the latest notification was about.
    pub sample: Sample,
    pub notifications: u64,
    pub sent: Bytes,
    /// Whether the limiter is wider than its rule asks, because the table was nearly full.
    widened: bool,
    /// When to check whether the flow has ended. This is `None` once the flow cannot be a short one.
    end_check_at: Option<Time>,
    limit: Limit,
    active_at: Time,
    /// When the limiter was last seen below the link's rate.
    slowed_at: Time,
    /// The limiter's entry in the schedule.
    due: Time,
}

/// What happened to a limiter, for the agent's trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Start {
        feedback: u8,
    },
    Decrease {
        feedback: u8,
    },
    /// A timer cycle of recovery has ended.
    Timer,
    /// A byte cycle of recovery has ended.
    Bytes,
    /// The limiter has ended, because it is back at the link's rate.
    Recovered,
    /// The limiter has ended, because it was idle for too long.
    Expired,
    /// The policy no longer asks for the limiter.
    Withdrawn,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub timer_events: u64,
    pub byte_events: u64,
    /// Notifications that found the table nearly full, and so started a limiter for a whole destination.
    pub widened: u64,
    /// Notifications that found the table full.
    pub ignored: u64,
}

/// All limiters of one host.
///
/// The owner reports notifications, the ends of byte cycles and the [`deadline`](Self::deadline).
/// Each of those calls passes the new rates to the owner's [`RateEnforcer`].
#[derive(Default)]
pub struct Limiters {
    pub counts: Counts,
    /// While this is `Some`, each change is appended, with a copy of its limiter at that moment.
    pub changes: Option<Vec<(Change, Limiter)>>,
    reactions: Reactions,
    capacity: Slot,
    /// Whether each cycle is run at its own time.
    is_exact: bool,
    live: HashMap<Slot, Limiter>,
    slots: HashMap<Traffic, Slot>,
    /// Freed slots. The one that was freed first is used first, so that its queue has had time to drain.
    free: VecDeque<Slot>,
    schedule: BTreeSet<(Time, Slot)>,
    new_flows: NewFlows,
}

impl Limiters {
    pub fn new(capacity: Slot) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// Makes a table that runs each cycle at its exact time. In a simulation, a wake-up costs nothing.
    pub fn exact(capacity: Slot) -> Self {
        Self { is_exact: true, ..Self::new(capacity) }
    }

    /// The limiter that a packet passes, as `find_slot` in `bpf/datapath.bpf.c` chooses it.
    /// `is_new` is asked whether the packet is within its flow's allowance in a slot.
    pub fn covering(&self, quoted: Quoted, is_new: impl FnOnce(Slot) -> bool) -> Option<Slot> {
        let sample = Sample { point: None, quoted, sampled_destination: Mac::default() };
        (self.slot_of(&sample, Scope::Flow))
            .or_else(|| self.shared_slot(&sample).filter(|slot| is_new(*slot)))
            .or_else(|| self.slot_of(&sample, Scope::Destination))
            .or_else(|| self.slot_of(&sample, Scope::Class))
    }

    pub fn reactions(&self) -> &Reactions {
        &self.reactions
    }

    pub fn get(&self, slot: Slot) -> Option<&Limiter> {
        self.live.get(&slot)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Limiter> {
        self.live.values()
    }

    /// Drops all limiters without telling the enforcer, for when the kernel has lost them.
    pub fn forget(&mut self) {
        let (counts, reactions) = (self.counts, std::mem::take(&mut self.reactions));
        *self = Self { counts, reactions, is_exact: self.is_exact, ..Self::new(self.capacity) };
    }

    /// Changes the rules. Each limiter goes on under its rule's new constants, or ends if no rule
    /// asks for it any more.
    pub fn set_reactions(
        &mut self,
        reactions: Reactions,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        let same_link = self.reactions.link_rate == reactions.link_rate;
        let (mut changed, mut withdrawn) = (Vec::new(), Vec::new());
        for (&slot, limiter) in &mut self.live {
            let rule = reactions.rule(&limiter.sample).filter(|rule| {
                let scope = if limiter.widened { Scope::Destination } else { rule.scope };
                let wanted = match limiter.traffic {
                    Traffic::NewFlowsTo(_, class) | Traffic::NewFlowsThrough(_, class) => {
                        let shared = new_flows::keys(&reactions, &limiter.sample);
                        scope == Scope::Flow && shared.is_some_and(|keys| keys.class == class)
                    }
                    traffic => reactions.traffic(&limiter.sample, scope) == traffic,
                };
                same_link && wanted
            });
            match rule {
                Some(rule) if rule.constants != *limiter.point.constants() => {
                    limiter.point.set_constants(rule.constants);
                    limiter.point.raise_to_min_rate();
                    limiter.limit = limit(&limiter.point, limiter.sent, self.is_exact);
                    changed.push((slot, limiter.limit));
                }
                Some(_) => {}
                None => withdrawn.push(slot),
            }
        }
        // The order in which slots are freed must not depend on a hash, or a simulation would not repeat.
        withdrawn.sort_unstable();
        let ended =
            withdrawn.into_iter().try_for_each(|slot| self.end(slot, Change::Withdrawn, enforcer));
        self.reactions = reactions;
        ended?;
        changed.into_iter().try_for_each(|(slot, limit)| enforcer.set(slot, limit))
    }

    /// Lowers the rate of the limiter that covers the quoted packet, or starts one. Under
    /// `per: flow`, the limiter that new flows share may take the notification instead.
    pub fn on_notification(
        &mut self,
        notification: ValidNotification,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<Outcome> {
        let ValidNotification { sample, feedback, starts_limiter } = notification;
        let Some(rule) = self.reactions.rule(&sample) else { return Ok(Outcome::Unmatched) };
        let (scope, constants) = (rule.scope, rule.constants);
        if feedback == 0
            || scope == Scope::Flow
                && self.slow_new_flows(notification, constants, now, enforcer)?
        {
            return Ok(Outcome::Accepted);
        }
        match self.find(&sample, scope) {
            Some(slot) => self.decrease(slot, notification, constants, now, enforcer)?,
            None if starts_limiter => {
                let point = self.first_decrease(notification, constants, now);
                self.start_for(notification, scope, point, now, enforcer)?;
            }
            None => {}
        }
        Ok(Outcome::Accepted)
    }

    pub fn on_cycle_end(
        &mut self,
        slot: Slot,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        self.counts.byte_events += 1;
        self.update(slot, Change::Bytes, now, enforcer, |_| ())
    }

    /// When to call [`on_timer`](Self::on_timer).
    pub fn deadline(&self) -> Option<Time> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Updates one limiter that is due. Gives false if there is none.
    pub fn on_timer(&mut self, now: Time, enforcer: &mut impl RateEnforcer) -> Result<bool> {
        let Some(&(_, slot)) = self.schedule.first().filter(|(due, _)| *due <= now) else {
            return Ok(false);
        };
        self.counts.timer_events += 1;
        self.update(slot, Change::Timer, now, enforcer, |_| ()).map(|()| true)
    }

    fn slot_of(&self, sample: &Sample, scope: Scope) -> Option<Slot> {
        self.slots.get(&self.reactions.traffic(sample, scope)).copied()
    }

    /// Finds the narrowest limiter that covers the packet, as the kernel does. It gives `None` if
    /// that limiter is wider than `scope`, unless it was widened because the table was nearly full.
    fn find(&self, sample: &Sample, scope: Scope) -> Option<Slot> {
        let slot = Scope::ALL.into_iter().find_map(|wider| self.slot_of(sample, wider))?;
        let limiter = &self.live[&slot];
        (limiter.widened || limiter.traffic.scope() as u8 <= scope as u8).then_some(slot)
    }

    /// Makes a reaction point that was at the link's rate until this notification.
    fn first_decrease(
        &self,
        notification: ValidNotification,
        constants: Constants,
        now: Time,
    ) -> ReactionPoint {
        let seed = now.0 ^ notification.sample.sampled_destination.to_bits();
        let mut point = ReactionPoint::new(constants, self.reactions.link_rate, seed, now);
        point.on_notification(notification.feedback, now);
        point
    }

    fn decrease(
        &mut self,
        slot: Slot,
        ValidNotification { sample, feedback, .. }: ValidNotification,
        constants: Constants,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        self.update(slot, Change::Decrease { feedback }, now, enforcer, |limiter| {
            (limiter.sample, limiter.active_at) = (sample, now);
            limiter.notifications += 1;
            limiter.point.set_constants(constants);
            limiter.point.on_notification(feedback, now);
        })
    }

    /// Whether the table is down to its last eighth, which is for limiters that cover many flows.
    fn is_nearly_full(&self) -> bool {
        self.live.len() >= usize::from(self.capacity - self.capacity / 8)
    }

    /// Starts the limiter of `scope` that a notification calls for, as far as the table has room.
    fn start_for(
        &mut self,
        notification: ValidNotification,
        scope: Scope,
        point: ReactionPoint,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<()> {
        if self.is_full() {
            self.counts.ignored += 1;
            return Ok(());
        }
        let wide = self.reactions.traffic(&notification.sample, Scope::Destination);
        let widened = scope == Scope::Flow
            && self.is_nearly_full()
            && wide.scope() == Scope::Destination
            && !self.slots.contains_key(&wide);
        self.counts.widened += u64::from(widened);
        let traffic =
            if widened { wide } else { self.reactions.traffic(&notification.sample, scope) };
        let slot = self.start(traffic, notification, point, now, enforcer)?;
        self.live.entry(slot).and_modify(|limiter| limiter.widened = widened);
        enforcer.bind(&traffic, slot)
    }

    fn is_full(&self) -> bool {
        self.live.len() == usize::from(self.capacity)
    }

    /// Opens a limiter, but binds no traffic to its slot. The table must have room.
    fn start(
        &mut self,
        traffic: Traffic,
        notification: ValidNotification,
        point: ReactionPoint,
        now: Time,
        enforcer: &mut impl RateEnforcer,
    ) -> Result<Slot> {
        let (slot, sent) = (self.free.pop_front().unwrap_or(self.live.len() as Slot + 1), Bytes(0));
        let end_check_at = matches!(traffic, Traffic::Flow(_))
            .then(|| now + new_flows::silence_limit(&point, self.reactions.link_rate));
        let limit = limit(&point, sent, self.is_exact);
        let due = self.next_update(
            &point,
            end_check_at.unwrap_or(now + IDLE_TIMEOUT).min(now + IDLE_TIMEOUT),
            now,
        );
        enforcer.open(slot, limit)?;
        let limiter = Limiter {
            traffic,
            point,
            sample: notification.sample,
            notifications: 1,
            sent,
            widened: false,
            end_check_at,
            limit,
            active_at: now,
            slowed_at: now,
            due,
        };
        record(&mut self.changes, Change::Start { feedback: notification.feedback }, &limiter);
        self.slots.insert(traffic, slot);
        self.schedule.insert((due, slot));
        self.live.insert(slot, limiter);
        Ok(slot)
    }

    /// Tells a limiter of the bytes sent and the time, and then applies `change_point` to it. The
    /// limiter then either ends, or has its new rate enforced and its next update scheduled.
    fn update(
        &mut self,
        slot: Slot,
        change: Change,
        now: Time,
        enforcer: &mut impl RateEnforcer,
        change_point: impl FnOnce(&mut Limiter),
    ) -> Result<()> {
        let Some(limiter) = self.live.get_mut(&slot) else { return Ok(()) };
        let QueueState { sent, backlog, new_flows } = enforcer.queue_state(slot)?;
        if sent > limiter.sent {
            limiter.point.on_sent(sent - limiter.sent);
            (limiter.sent, limiter.active_at) = (sent, now);
        }
        // A mere check of whether the flow has ended is not traced.
        let is_event = change != Change::Timer || now >= limiter.point.deadline();
        limiter.point.on_time(now);
        limiter.point.set_weight(new_flows);
        change_point(limiter);
        self.new_flows.detect_short_flow(limiter, backlog, self.reactions.link_rate, now);

        let is_recovered = limiter.point.may_release(Bytes(0));
        if !is_recovered || limiter.limit.rate != limiter.point.rate() {
            limiter.slowed_at = now;
        }
        let ends_at = if is_recovered {
            limiter.slowed_at + MAX_LINGER
        } else {
            limiter.active_at + IDLE_TIMEOUT
        };
        if limiter.point.may_release(backlog) || now >= ends_at {
            return self.end(
                slot,
                if is_recovered { Change::Recovered } else { Change::Expired },
                enforcer,
            );
        }
        let limit = limit(&limiter.point, limiter.sent, self.is_exact);
        if std::mem::replace(&mut limiter.limit, limit) != limit {
            enforcer.set(slot, limit)?;
        }
        let limiter = &self.live[&slot];
        let latest = limiter.end_check_at.map_or(ends_at, |end_check_at| end_check_at.min(ends_at));
        let due = self.next_update(&limiter.point, latest, now);
        self.schedule.remove(&(limiter.due, slot));
        self.schedule.insert((due, slot));
        if is_event {
            record(&mut self.changes, change, limiter);
        }
        self.live.entry(slot).and_modify(|limiter| limiter.due = due);
        Ok(())
    }

    fn next_update(&self, point: &ReactionPoint, latest: Time, now: Time) -> Time {
        if self.is_exact {
            return point.deadline().min(latest);
        }
        let merged = TICK.max(Time(TICK_PER_LIMITER.0 * self.live.len() as u64));
        // Limiters that are due at nearly the same time share one wake-up.
        let grid = Time(merged.0 / 64).clamp(TICK, Time::from_micros(500));
        Time(point.deadline().min(latest).max(now + merged).0.next_multiple_of(grid.0))
    }

    fn end(&mut self, slot: Slot, reason: Change, enforcer: &mut impl RateEnforcer) -> Result<()> {
        let Some(limiter) = self.live.remove(&slot) else { return Ok(()) };
        self.slots.remove(&limiter.traffic);
        self.schedule.remove(&(limiter.due, slot));
        self.free.push_back(slot);
        let rate = self.reactions.link_rate;
        enforcer.set(slot, Limit { rate, cycle_end: Bytes(u64::MAX), ..limiter.limit })?;
        match limiter.traffic {
            Traffic::NewFlowsThrough(..) => self.release_destinations(slot, enforcer)?,
            traffic => enforcer.unbind(&traffic)?,
        }
        enforcer.close(slot);
        record(&mut self.changes, reason, &limiter);
        Ok(())
    }
}

fn record(changes: &mut Option<Vec<(Change, Limiter)>>, change: Change, limiter: &Limiter) {
    if let Some(changes) = changes {
        changes.push((change, limiter.clone()));
    }
}

/// Translates a reaction point's state into what the enforcer needs, after `sent` bytes in all.
fn limit(point: &ReactionPoint, sent: Bytes, is_exact: bool) -> Limit {
    let rate = point.rate();
    // The rate is below `min_rate` if another port's rule, with a lower minimum, took it there.
    let min_rate = rate.min(point.constants().min_rate);
    let ample = AMPLE_FORWARDED.0.max(rate.bytes_in(AMPLE_FORWARDED.1));
    Limit {
        rate,
        max_forwarded: rate.bytes_in(FORWARDED_WAIT).clamp(MIN_FORWARDED, ample),
        max_backlog: min_rate.bytes_in(MAX_DRAIN_TIME).clamp(Bytes(4 << 10), Bytes(16 << 20)),
        cycle_end: sent
            + point.bytes_left().max(rate.bytes_in(if is_exact { Time(0) } else { TICK })),
        allowance: new_flows::allowance(point),
    }
}
