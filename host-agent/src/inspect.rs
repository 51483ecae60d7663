//! The protocol behind `quench agent status` and `quench agent trace`.
//!
//! A client connects to the agent's Unix socket, and sends `status` or `trace` on one line. The
//! agent replies with lines of JSON: one [`Status`], and for a trace an [`Event`] for each change
//! of a limiter.

mod client;
mod server;

use std::time::Duration;

use quench_congestion::flow::Quoted;
use quench_limiter::limiters::{self, Change};
use quench_limiter::reactions::Reactions;
use quench_service::User;
use quench_units::Time;
use serde::{Deserialize, Serialize};
use tokio::net::UnixStream;

pub use self::client::Client;
pub(crate) use self::server::serve;
use crate::Pacer;
pub use crate::interface_lock::interfaces;

const MAX_CLIENTS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

async fn is_trusted(stream: &UnixStream) -> bool {
    let Ok(user) = User::of_unix_peer(stream) else { return false };
    user.is_trusted().await
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub interface: String,
    /// The revision of the settings in force, or 0 if there are none.
    pub revision: u64,
    /// Why the sender or the limiters are not in force.
    pub error: String,
    /// A problem that needs attention although the settings are in force.
    pub warning: String,
    /// The kernel's name of the sender. It is `None` while no sender is in force.
    pub congestion_control: Option<String>,
    /// The pacing qdisc. It is `None` while the policy has no reaction.
    pub pacer: Option<Pacer>,
    pub max_limiters: u16,
    /// How many of the NIC's parameters were changed from outside, and put right.
    #[serde(default)]
    pub nic_repairs: u64,
    /// The active limiters, slowest first.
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
    /// The bytes that the limiter had sent at its latest event.
    pub sent_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Event {
    /// When the change took effect, by `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    pub event: String,
    /// The feedback value, if a QCN notification caused the event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feedback: Option<u8>,
    /// The number of events before this one that were lost because the client read too slowly.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missed: Option<u64>,
    #[serde(flatten)]
    pub limiter: Limiter,
}

impl Limiter {
    pub(crate) fn new(limiter: &limiters::Limiter, reactions: &Reactions) -> Self {
        let limiters::Limiter { traffic, point, sample, .. } = limiter;
        Self {
            traffic: traffic.to_string(),
            per: traffic.scope().name().into(),
            algorithm: point.constants().algorithm.name().into(),
            rate_bps: point.rate().0,
            target_bps: point.target().0,
            phase: point.phase().name().into(),
            point: match (sample.point, sample.quoted) {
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
            Change::Decrease { feedback } => ("cut", Some(feedback)),
            Change::Timer => ("timer", None),
            Change::Bytes => ("bytes", None),
            Change::Recovered => ("recovered", None),
            Change::Expired => ("expired", None),
            Change::Withdrawn => ("withdrawn", None),
        };
        Self {
            time_ns: now.0,
            event: event.into(),
            feedback: feedback.filter(|_| limiter.sample.point.is_some()),
            missed: None,
            limiter: Limiter::new(limiter, reactions),
        }
    }
}
