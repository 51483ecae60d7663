//! The table of limiters: when each starts, changes its rate and ends. It has no clock and no I/O.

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
/// A limiter ends once it has had neither traffic nor a notification for so long.
const IDLE: Time = Time::from_secs(10);
/// At the link's rate, it waits this long for its queue to empty, so as to reorder nothing.
const LINGER: Time = Time::from_secs(1);
/// A queue is limited to what the least rate sends in this time, so a dead agent's drains by then.
const DRAIN: Time = Time::from_secs(2);
/// Forwarded packets wait at most this long, which is about what TCP Small Queues allows the host's
/// own. Their senders learn of the limit only from a loss.
const FORWARDED_WAIT: Time = Time::from_millis(12);
/// At any rate they have room for a loss to be followed by three duplicate ACKs.
const LEAST_FORWARDED: Bytes = Bytes(6000);
/// Once that wait holds four GSO packets, it shrinks as the rate grows, down to the second of these.
const AMPLE_FORWARDED: (Bytes, Time) = (Bytes(256 << 10), Time::from_millis(2));

/// A limiter's place in the kernel, from 1.
pub type Slot = u16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    pub max_backlog: Bytes,
    /// The part of the backlog that packets without a socket may have.
    pub max_forwarded: Bytes,
    /// The count of bytes sent at which to call [`Limiters::on_cycle_end`].
    pub cycle_end: Bytes,
    /// A flow that has sent so much as [`Traffic::NewFlowsTo`] is no longer new.
    pub allowance: Bytes,
}

/// What has passed a limiter, and what waits in it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Load {
    pub sent: Bytes,
    pub backlog: Bytes,
    /// The new flows that joined its queue during this round or the one before, whichever are more.
    /// A round is the time in which the queue sends all that it held.
    pub new_flows: u32,
}

/// What enforces the limits.
pub trait RateEnforcer {
    /// Makes an empty queue, with a count of 0.
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()>;
    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()>;
    /// Sends `traffic`, which is not bound yet, through the queue.
    fn bind(&mut self, traffic: &Traffic, slot: Slot) -> Result<()>;
    fn unbind(&mut self, traffic: &Traffic) -> Result<()>;
    /// Forgets how much of its allowance `flow` has used.
    fn renew_allowance(&mut self, flow: Flow);
    fn load(&mut self, slot: Slot) -> Result<Load>;
    /// What still waits leaves under the last limit.
    fn close(&mut self, slot: Slot);
}

#[derive(Debug, Clone)]
pub struct Limiter {
    pub traffic: Traffic,
    pub point: ReactionPoint,
    /// That of the latest notification.
    pub cause: Sample,
    pub notifications: u64,
    pub sent: Bytes,
    /// It is wider than its rule asks, because the table was nearly full.
    widened: bool,
    /// When to see whether its flow has ended, for as long as that may be a short one.
    quiet_at: Option<Time>,
    limit: Limit,
    active_at: Time,
    /// When it was last seen below the link's rate.
    slowed_at: Time,
    due: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Start {
        feedback: u8,
    },
    Cut {
        feedback: u8,
    },
    Timer,
    Bytes,
    Recovered,
    Expired,
    /// The policy no longer asks for it.
    Withdrawn,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub timer_events: u64,
    pub byte_events: u64,
    /// Notifications that met a nearly full table, and started a limiter for a whole destination.
    pub widened: u64,
    /// Those that met a full one.
    pub ignored: u64,
}

#[derive(Default)]
pub struct Limiters {
    pub counts: Counts,
    /// While it is `Some`, each change is added, with its limiter as that then is.
    pub changes: Option<Vec<(Change, Limiter)>>,
    reactions: Reactions,
    capacity: Slot,
    /// Whether each cycle is run at its own time.
    is_exact: bool,
    live: HashMap<Slot, Limiter>,
    slots: HashMap<Traffic, Slot>,
    /// The one that was freed first is used first, so that its queue has had time to drain.
    free: VecDeque<Slot>,
    agenda: BTreeSet<(Time, Slot)>,
    new_flows: NewFlows,
}

impl Limiters {
    pub fn new(capacity: Slot) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// For virtual time, in which a wake-up costs nothing.
    pub fn exact(capacity: Slot) -> Self {
        Self { is_exact: true, ..Self::new(capacity) }
    }

    /// The limiter that a packet passes, as `find_slot` in `bpf/datapath.bpf.c` chooses it.
    /// `is_new` is asked whether the packet is within its flow's allowance in a slot.
    pub fn covering(&self, quoted: Quoted, is_new: impl FnOnce(Slot) -> bool) -> Option<Slot> {
        let cause = Sample { point: None, quoted, sampled_destination: Mac::default() };
        (self.slot_of(&cause, Scope::Flow))
            .or_else(|| self.shared_slot(&cause).filter(|slot| is_new(*slot)))
            .or_else(|| self.slot_of(&cause, Scope::Destination))
            .or_else(|| self.slot_of(&cause, Scope::Class))
    }

    pub fn reactions(&self) -> &Reactions {
        &self.reactions
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Limiter> {
        self.live.values()
    }

    /// For when the kernel has lost them.
    pub fn forget(&mut self) {
        let (counts, reactions) = (self.counts, std::mem::take(&mut self.reactions));
        *self = Self { counts, reactions, is_exact: self.is_exact, ..Self::new(self.capacity) };
    }

    /// A limiter goes on under its rule's new constants. It ends if that no longer asks for it.
    pub fn set_reactions(
        &mut self,
        reactions: Reactions,
        kernel: &mut impl RateEnforcer,
    ) -> Result<()> {
        let same_link = self.reactions.link_rate == reactions.link_rate;
        let (mut changed, mut withdrawn) = (Vec::new(), Vec::new());
        for (&slot, limiter) in &mut self.live {
            let rule = reactions.rule(&limiter.cause).filter(|rule| {
                let scope = if limiter.widened { Scope::Destination } else { rule.scope };
                let wanted = match limiter.traffic {
                    Traffic::NewFlowsTo(_, class) | Traffic::NewFlowsThrough(_, class) => {
                        let shared = new_flows::keys(&reactions, &limiter.cause);
                        scope == Scope::Flow && shared.is_some_and(|keys| keys.class == class)
                    }
                    traffic => reactions.traffic(&limiter.cause, scope) == traffic,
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
        // The order in which slots are freed must not be that of a hash.
        withdrawn.sort_unstable();
        let ended =
            withdrawn.into_iter().try_for_each(|slot| self.end(slot, Change::Withdrawn, kernel));
        self.reactions = reactions;
        ended?;
        changed.into_iter().try_for_each(|(slot, limit)| kernel.set(slot, limit))
    }

    pub fn on_notification(
        &mut self,
        notification: ValidNotification,
        now: Time,
        kernel: &mut impl RateEnforcer,
    ) -> Result<Outcome> {
        let ValidNotification { cause, feedback, starts_limiter } = notification;
        let Some(rule) = self.reactions.rule(&cause) else { return Ok(Outcome::Unmatched) };
        let (scope, constants) = (rule.scope, rule.constants);
        if feedback == 0
            || scope == Scope::Flow && self.slow_new_flows(notification, constants, now, kernel)?
        {
            return Ok(Outcome::Accepted);
        }
        match self.find(&cause, scope) {
            Some(slot) => self.cut(slot, notification, constants, now, kernel)?,
            None if starts_limiter => {
                let point = self.first_cut(notification, constants, now);
                self.start_for(notification, scope, point, now, kernel)?;
            }
            None => {}
        }
        Ok(Outcome::Accepted)
    }

    pub fn on_cycle_end(
        &mut self,
        slot: Slot,
        now: Time,
        kernel: &mut impl RateEnforcer,
    ) -> Result<()> {
        self.counts.byte_events += 1;
        self.visit(slot, Change::Bytes, now, kernel, |_| ())
    }

    /// When to call [`on_timer`](Self::on_timer).
    pub fn deadline(&self) -> Option<Time> {
        self.agenda.first().map(|(due, _)| *due)
    }

    /// Looks at one limiter that is due. Gives false if there is none.
    pub fn on_timer(&mut self, now: Time, kernel: &mut impl RateEnforcer) -> Result<bool> {
        let Some(&(_, slot)) = self.agenda.first().filter(|(due, _)| *due <= now) else {
            return Ok(false);
        };
        self.counts.timer_events += 1;
        self.visit(slot, Change::Timer, now, kernel, |_| ()).map(|()| true)
    }

    fn slot_of(&self, cause: &Sample, scope: Scope) -> Option<Slot> {
        self.slots.get(&self.reactions.traffic(cause, scope)).copied()
    }

    /// The narrowest limiter over the packet, as in the kernel, unless it is wider than `scope`.
    fn find(&self, cause: &Sample, scope: Scope) -> Option<Slot> {
        let slot = Scope::ALL.into_iter().find_map(|wider| self.slot_of(cause, wider))?;
        let limiter = &self.live[&slot];
        (limiter.widened || limiter.traffic.scope() as u8 <= scope as u8).then_some(slot)
    }

    /// A reaction point that was at the link's rate until this notification.
    fn first_cut(
        &self,
        notification: ValidNotification,
        constants: Constants,
        now: Time,
    ) -> ReactionPoint {
        let seed = now.0 ^ notification.cause.sampled_destination.to_bits();
        let mut point = ReactionPoint::new(constants, self.reactions.link_rate, seed, now);
        point.on_notification(notification.feedback, now);
        point
    }

    fn cut(
        &mut self,
        slot: Slot,
        ValidNotification { cause, feedback, .. }: ValidNotification,
        constants: Constants,
        now: Time,
        kernel: &mut impl RateEnforcer,
    ) -> Result<()> {
        self.visit(slot, Change::Cut { feedback }, now, kernel, |limiter| {
            (limiter.cause, limiter.active_at) = (cause, now);
            limiter.notifications += 1;
            limiter.point.set_constants(constants);
            limiter.point.on_notification(feedback, now);
        })
    }

    /// Whether the table is down to its last eighth, which is for limiters that cover many flows.
    fn is_crowded(&self) -> bool {
        self.live.len() >= usize::from(self.capacity - self.capacity / 8)
    }

    /// Starts the limiter of `scope` that a notification calls for, as far as the table has room.
    fn start_for(
        &mut self,
        notification: ValidNotification,
        scope: Scope,
        point: ReactionPoint,
        now: Time,
        kernel: &mut impl RateEnforcer,
    ) -> Result<()> {
        if self.is_full() {
            self.counts.ignored += 1;
            return Ok(());
        }
        let wide = self.reactions.traffic(&notification.cause, Scope::Destination);
        let widened = scope == Scope::Flow
            && self.is_crowded()
            && wide.scope() == Scope::Destination
            && !self.slots.contains_key(&wide);
        self.counts.widened += u64::from(widened);
        let traffic =
            if widened { wide } else { self.reactions.traffic(&notification.cause, scope) };
        let slot = self.start(traffic, notification, point, now, kernel)?;
        self.live.entry(slot).and_modify(|limiter| limiter.widened = widened);
        kernel.bind(&traffic, slot)
    }

    fn is_full(&self) -> bool {
        self.live.len() == usize::from(self.capacity)
    }

    /// The table must have room. No traffic is bound to the slot yet.
    fn start(
        &mut self,
        traffic: Traffic,
        notification: ValidNotification,
        point: ReactionPoint,
        now: Time,
        kernel: &mut impl RateEnforcer,
    ) -> Result<Slot> {
        let (slot, sent) = (self.free.pop_front().unwrap_or(self.live.len() as Slot + 1), Bytes(0));
        let quiet_at = matches!(traffic, Traffic::Flow(_))
            .then(|| now + new_flows::quiet_time(&point, self.reactions.link_rate));
        let limit = limit(&point, sent, self.is_exact);
        let due = self.next_visit(&point, quiet_at.unwrap_or(now + IDLE).min(now + IDLE), now);
        kernel.open(slot, limit)?;
        let limiter = Limiter {
            traffic,
            point,
            cause: notification.cause,
            notifications: 1,
            sent,
            widened: false,
            quiet_at,
            limit,
            active_at: now,
            slowed_at: now,
            due,
        };
        note(&mut self.changes, Change::Start { feedback: notification.feedback }, &limiter);
        self.slots.insert(traffic, slot);
        self.agenda.insert((due, slot));
        self.live.insert(slot, limiter);
        Ok(slot)
    }

    /// Brings a limiter up to date with its bytes and the time, lets `act` change it, and enforces it.
    fn visit(
        &mut self,
        slot: Slot,
        change: Change,
        now: Time,
        kernel: &mut impl RateEnforcer,
        act: impl FnOnce(&mut Limiter),
    ) -> Result<()> {
        let Some(limiter) = self.live.get_mut(&slot) else { return Ok(()) };
        let Load { sent, backlog, new_flows } = kernel.load(slot)?;
        if sent > limiter.sent {
            limiter.point.on_sent(sent - limiter.sent);
            (limiter.sent, limiter.active_at) = (sent, now);
        }
        // A look at whether a flow has ended is no event.
        let is_event = change != Change::Timer || now >= limiter.point.deadline();
        limiter.point.on_time(now);
        limiter.point.set_weight(new_flows);
        act(limiter);
        self.new_flows.watch_for_end(limiter, backlog, self.reactions.link_rate, now);

        let is_recovered = limiter.point.may_release(Bytes(0));
        if !is_recovered || limiter.limit.rate != limiter.point.rate() {
            limiter.slowed_at = now;
        }
        let ends_at =
            if is_recovered { limiter.slowed_at + LINGER } else { limiter.active_at + IDLE };
        if limiter.point.may_release(backlog) || now >= ends_at {
            return self.end(
                slot,
                if is_recovered { Change::Recovered } else { Change::Expired },
                kernel,
            );
        }
        let limit = limit(&limiter.point, limiter.sent, self.is_exact);
        if std::mem::replace(&mut limiter.limit, limit) != limit {
            kernel.set(slot, limit)?;
        }
        let limiter = &self.live[&slot];
        let latest = limiter.quiet_at.map_or(ends_at, |quiet_at| quiet_at.min(ends_at));
        let due = self.next_visit(&limiter.point, latest, now);
        self.agenda.remove(&(limiter.due, slot));
        self.agenda.insert((due, slot));
        if is_event {
            note(&mut self.changes, change, limiter);
        }
        self.live.entry(slot).and_modify(|limiter| limiter.due = due);
        Ok(())
    }

    fn next_visit(&self, point: &ReactionPoint, latest: Time, now: Time) -> Time {
        if self.is_exact {
            return point.deadline().min(latest);
        }
        let merged = TICK.max(Time(TICK_PER_LIMITER.0 * self.live.len() as u64));
        // Limiters that are due at nearly the same time share one wake-up.
        let grid = Time(merged.0 / 64).clamp(TICK, Time::from_micros(500));
        Time(point.deadline().min(latest).max(now + merged).0.next_multiple_of(grid.0))
    }

    fn end(&mut self, slot: Slot, why: Change, kernel: &mut impl RateEnforcer) -> Result<()> {
        let Some(limiter) = self.live.remove(&slot) else { return Ok(()) };
        self.slots.remove(&limiter.traffic);
        self.agenda.remove(&(limiter.due, slot));
        self.free.push_back(slot);
        let rate = self.reactions.link_rate;
        kernel.set(slot, Limit { rate, cycle_end: Bytes(u64::MAX), ..limiter.limit })?;
        match limiter.traffic {
            Traffic::NewFlowsThrough(..) => self.release_destinations(slot, kernel)?,
            traffic => kernel.unbind(&traffic)?,
        }
        kernel.close(slot);
        note(&mut self.changes, why, &limiter);
        Ok(())
    }
}

fn note(changes: &mut Option<Vec<(Change, Limiter)>>, change: Change, limiter: &Limiter) {
    if let Some(changes) = changes {
        changes.push((change, limiter.clone()));
    }
}

fn limit(point: &ReactionPoint, sent: Bytes, is_exact: bool) -> Limit {
    let rate = point.rate();
    // The rate is below the floor if another port's rule, with a lower one, took it there.
    let least = rate.min(point.constants().min_rate);
    let ample = AMPLE_FORWARDED.0.max(rate.bytes_in(AMPLE_FORWARDED.1));
    Limit {
        rate,
        max_forwarded: rate.bytes_in(FORWARDED_WAIT).clamp(LEAST_FORWARDED, ample),
        max_backlog: least.bytes_in(DRAIN).clamp(Bytes(4 << 10), Bytes(16 << 20)),
        cycle_end: sent
            + point.bytes_left().max(rate.bytes_in(if is_exact { Time(0) } else { TICK })),
        allowance: new_flows::allowance(point),
    }
}
