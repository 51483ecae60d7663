//! The senders: the congestion controls that run inside a connection.
//!
//! Each sender is one module that implements [`SenderAlgorithm`], and one line in the list at the
//! end of this file. A sender that counts its window in segments, as TCP does, gets its
//! [`CongestionControl`] by implementing [`WindowControl`].
//!
//! The senders that the agent also has in eBPF count in fixed point, and a test holds that both
//! forms give the same window after every ACK.

mod alpha;
pub mod cubic;
pub mod dctcp;
pub mod dctcp_rtt_fair;
pub mod fast;
pub mod fixed;
pub mod hpcc;
mod list;
mod primal;
pub mod proportionally_fair;
pub mod rcp;
pub mod reno;
pub mod reno_ecn;
pub mod tcp_like;
pub mod timely;
mod window;

use std::fmt;

use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};
pub use window::{FIXED_ONE, Window, WindowControl};

use crate::CongestionControl;
use crate::spec::{Spec, Value};
use crate::telemetry::Telemetry;

/// A sender algorithm. It is implemented by the type that holds one connection's state.
pub trait SenderAlgorithm: CongestionControl {
    /// A tuple of the fields in the algorithm's line of the list, which are named by its keys.
    type Parameters;

    fn spec() -> Spec<Traits>;

    fn new(parameters: Self::Parameters, connection: &Connection) -> Self;
}

/// What a sender needs from the network and from its host.
#[derive(Debug, Clone, Copy)]
pub struct Traits {
    pub ecn: Ecn,
    /// The header that the sender's packets carry for switches to stamp.
    pub telemetry: Option<Telemetry>,
    pub linux: Linux,
}

/// How a sender's connections use ECN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ecn {
    None,
    /// RFC 8257: every packet has ECT, the SYN too, and each mark is echoed once.
    Dctcp,
    /// RFC 3168: only new data has ECT, and a mark is echoed until the sender has reacted.
    Classic,
}

/// Where a real host gets a sender from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Linux {
    /// Only the simulator has the sender.
    Unsupported,
    /// The kernel has the sender under the same name.
    Kernel,
    /// The agent loads the sender as an eBPF program.
    Ebpf,
    /// The sender belongs in an RDMA NIC. It is for RoCE flows, and leaves the host's TCP as it is.
    Nic,
}

/// What a sender knows of its connection at the start.
#[derive(Debug, Clone, Copy, Default)]
pub struct Connection {
    /// The initial window and slow-start threshold.
    pub window: Window,
    /// The payload of a full packet.
    pub segment: Bytes,
    /// The rate of the host's link, if it has one.
    pub link_rate: Option<Rate>,
    /// The fabric's nominal round trip, with empty queues.
    pub base_rtt: Time,
    /// The round trip that the handshake measured. A simulated connection has no handshake.
    pub handshake_rtt: Option<Time>,
    /// The scenario's `fast_span`: the part of each round trip in which FAST measures the delay.
    pub fast_span: Option<Fraction>,
}

impl Sender {
    /// Each algorithm, with its default parameters.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::specs().map(|spec| {
            let default = |key: &str| Some(spec.parameter(key)?.default);
            Self::from_values(spec.name, default).expect("the list's fields are the spec's keys")
        })
    }

    /// The algorithm's name in a policy.
    pub fn algorithm(self) -> &'static str {
        self.spec().name
    }

    /// The value of the parameter `key`, if the algorithm has one.
    pub fn value(self, key: &str) -> Option<Value> {
        self.values().into_iter().find_map(|(name, value)| (name == key).then_some(value))
    }

    /// Whether the agent can give the sender to a real host.
    pub fn runs_on_linux(self) -> bool {
        matches!(self.spec().traits.linux, Linux::Kernel | Linux::Ebpf)
    }

    pub fn is_for_roce(self) -> bool {
        self.spec().traits.linux == Linux::Nic
    }

    /// Whether the sender works only where switches mark and the receiver runs such a sender too.
    pub fn needs_ecn(self) -> bool {
        self.spec().traits.ecn != Ecn::None
    }

    pub fn telemetry(self) -> Option<Telemetry> {
        self.spec().traits.telemetry
    }

    /// The gain g, if the sender is a form of DCTCP.
    pub fn dctcp_gain(self) -> Option<Fraction> {
        if let Self::Dctcp { g } | Self::DctcpRttFair { g } = self { Some(g) } else { None }
    }
}

/// Prints the form that a policy also accepts, such as `dctcp, g = 1/16`.
impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.algorithm())?;
        self.values().into_iter().try_for_each(|(key, value)| write!(f, ", {key} = {value}"))
    }
}

impl Serialize for Sender {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let values = self.values();
        let mut fields = serializer.serialize_struct("Sender", 1 + values.len())?;
        fields.serialize_field("algorithm", self.algorithm())?;
        values.iter().try_for_each(|(key, value)| fields.serialize_field(key, value))?;
        fields.end()
    }
}

// Diagnostics list the senders in this order. Stored revisions are compared by a hash of the
// serialized policy, so keep the order of each line's fields.
list::senders! {
    Dctcp(dctcp::Dctcp) { g: Fraction },
    DctcpRttFair(dctcp_rtt_fair::DctcpRttFair) { g: Fraction },
    Fast(fast::Fast) { gamma: Fraction, alpha: Packets },
    Cubic(cubic::Cubic),
    Reno(reno::Reno),
    RenoEcn(reno_ecn::RenoEcn),
    ProportionallyFair(proportionally_fair::ProportionallyFair) { gain: Fraction, weight: Fraction },
    TcpLike(tcp_like::TcpLike) { gain: Fraction, weight: Fraction },
    Rcp(rcp::Rcp),
    Fixed(fixed::Fixed) { window: Packets },
    Hpcc(hpcc::Hpcc) { eta: Fraction, max_stage: u32, increase: Rate, min_rate: Rate },
    Timely(timely::Timely) {
        ewma: Fraction, beta: Fraction, t_low: Time, t_high: Time, min_rtt: Time, increase: Rate,
        hyper_increase: Rate, min_rate: Rate
    },
}
