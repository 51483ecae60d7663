//! What `quench agent status` and `quench agent trace` show.

mod claim;
mod socket;

pub use claim::interfaces;
pub(crate) use claim::{claim, claim_port, try_claim};
use quench_congestion::flow::Quoted;
use quench_units::Time;
use serde::{Deserialize, Serialize};
pub use socket::Client;
pub(crate) use socket::serve;

use quench_limiter::limiters::{self, Change};
use quench_limiter::reactions::Reactions;

use crate::Pacer;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub interface: String,
    /// That of the settings in force, or 0.
    pub revision: u64,
    /// Why the sender or the limiters are not in force.
    pub error: String,
    /// What needs attention although they are.
    #[serde(default)]
    pub warning: String,
    /// The kernel's name of the sender. It is `None` while no sender is in force.
    #[serde(default)]
    pub congestion_control: Option<String>,
    /// `None` while the policy has no reaction.
    pub pacer: Option<Pacer>,
    pub max_limiters: u16,
    /// The slowest comes first.
    pub limiters: Vec<Limiter>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Limiter {
    pub traffic: String,
    pub per: String,
    pub algorithm: String,
    pub rate_bps: u64,
    pub target_bps: u64,
    pub phase: String,
    /// Where the latest notification came from: `SWITCH:PORT`, or under DCQCN the receiver.
    pub point: String,
    pub notifications: u64,
    /// As of its latest event.
    pub sent_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Event {
    /// When the change was in force, by `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    pub event: String,
    /// That of a QCN notification.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub feedback: Option<u8>,
    /// The events before this one that the reader was too slow for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missed: Option<u64>,
    #[serde(flatten)]
    pub limiter: Limiter,
}

impl Limiter {
    pub(crate) fn new(limiter: &limiters::Limiter, reactions: &Reactions) -> Self {
        let limiters::Limiter { traffic, point, cause, .. } = limiter;
        Self {
            traffic: traffic.to_string(),
            per: traffic.scope().word().into(),
            algorithm: point.constants().algorithm.word().into(),
            rate_bps: point.rate().0,
            target_bps: point.target().0,
            phase: point.phase().word().into(),
            point: match (cause.point, cause.quoted) {
                (Some(point), _) => reactions.name(point),
                (None, Quoted::Ip { flow, .. }) => flow.destination.to_string(),
                (None, Quoted::Other { .. }) => String::new(),
            },
            notifications: limiter.notifications,
            sent_bytes: limiter.sent.0,
        }
    }
}

impl Event {
    pub(crate) fn new(
        now: Time,
        change: Change,
        limiter: &limiters::Limiter,
        reactions: &Reactions,
    ) -> Self {
        let (event, feedback) = match change {
            Change::Start { feedback } => ("start", Some(feedback)),
            Change::Cut { feedback } => ("cut", Some(feedback)),
            Change::Timer => ("timer", None),
            Change::Bytes => ("bytes", None),
            Change::Recovered => ("recovered", None),
            Change::Expired => ("expired", None),
            Change::Withdrawn => ("withdrawn", None),
        };
        Self {
            time_ns: now.0,
            event: event.into(),
            feedback: feedback.filter(|_| limiter.cause.point.is_some()),
            missed: None,
            limiter: Limiter::new(limiter, reactions),
        }
    }
}
