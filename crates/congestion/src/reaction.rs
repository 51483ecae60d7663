//! The reactions: the congestion controls that run in a host's rate limiters.
//!
//! Each reaction is one module that implements [`CongestionControl`] and [`ReactionAlgorithm`], and
//! one line in the list at the end of this file. A limiter runs its reaction in a [`ReactionPoint`].

mod dcqcn;
mod dcqcn_nic;
mod defaults;
mod list;
mod point;
mod qcn;
mod qcn_aimd;
mod state;

pub use defaults::{Link, default_sampling, two_digits};
pub use point::ReactionPoint;
use quench_units::{Bytes, Fraction, Rate, Time};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
pub use state::Phase;
use state::RateState;

use crate::CongestionControl;
use crate::spec::{Kind, Spec, Value};

/// A reaction algorithm. It is implemented by the type that holds one limiter's state.
trait ReactionAlgorithm: CongestionControl {
    fn spec() -> Spec<Traits>;

    /// Derives the constants that a policy leaves out.
    fn defaults(link: Link) -> Constants;

    fn new(state: RateState) -> Self;

    fn state(&self) -> &RateState;

    fn state_mut(&mut self) -> &mut RateState;

    /// The rate that recovery heads for, and how it gets there. Operators see both.
    fn recovery(&self) -> (Rate, Phase);
}

/// What a reaction needs from the network and from its host.
#[derive(Debug, Clone, Copy)]
pub struct Traits {
    pub notifier: Notifier,
    /// Whether a rate recovers halfway to its earlier value in each cycle, as in QCN, or else by a
    /// fixed step. `policy check` chooses its model by this.
    pub recovers_by_averaging: bool,
    pub runs_in: RunsIn,
}

/// What runs a reaction on a real host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RunsIn {
    /// The agent's settings must carry all of the reaction's keys.
    Agent,
    /// An RDMA NIC runs the reaction for its RoCE flows, and nothing else is slowed.
    Nic,
    /// Only the simulator has the reaction.
    Simulator,
}

/// Who sends the notifications to which a reaction reacts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notifier {
    /// A port with `qcn` samples packets, and notifies their sources.
    Switch,
    /// The receiver notifies of marked packets, at most once in `interval` for each flow.
    Receiver,
}

impl Algorithm {
    /// The algorithm's name in a policy.
    pub fn name(self) -> &'static str {
        self.spec().name
    }

    /// Whether the algorithm needs ports that mark, and a receiver that reports the marks.
    pub fn reacts_to_marks(self) -> bool {
        self.spec().traits.notifier == Notifier::Receiver
    }

    pub fn runs_in(self) -> RunsIn {
        self.spec().traits.runs_in
    }

    /// Whether the constant `key` has any effect on the algorithm.
    pub fn uses(self, key: &str) -> bool {
        self.spec().parameter(key).is_some()
    }
}

impl Default for Algorithm {
    /// A profile that has `qcn` and names no reaction gets the first of the list.
    fn default() -> Self {
        Self::ALL[0]
    }
}

impl Serialize for Algorithm {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Constants {
    /// Gives the keys that the algorithm uses, with their values.
    pub fn used(&self) -> impl Iterator<Item = (&'static str, Value)> + use<> {
        let (algorithm, all) = (self.algorithm, Self::KEYS.iter().copied().zip(self.values()));
        all.filter(move |(key, _)| algorithm.uses(key))
    }

    pub fn get(&self, key: &str) -> Option<Value> {
        Some(self.values()[Self::KEYS.iter().position(|known| *known == key)?])
    }

    /// The shortest time between a receiver's notifications about one flow.
    pub fn notification_interval(&self) -> Time {
        if self.algorithm.uses("interval") { self.interval } else { self.min_time_between_cnps }
    }
}

/// Only the constants that the algorithm uses are serialized.
impl Serialize for Constants {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("algorithm", &self.algorithm)?;
        self.used().try_for_each(|(key, value)| map.serialize_entry(key, &value))?;
        map.end()
    }
}

/// The default of the first algorithm that declares `key`.
fn declared_default<T: Kind>(key: &str) -> T {
    let parameter = Algorithm::ALL.iter().find_map(|algorithm| algorithm.spec().parameter(key));
    parameter.and_then(|it| it.default.get()).expect("the list's fields are the specs' keys")
}

// Each line has the keys that no earlier line has. Stored revisions are compared by a hash of the
// serialized policy, so add new lines at the end.
list::reactions! {
    Qcn(qcn::Qcn) {
        gd: Fraction, min_factor: Fraction, byte_cycle: Bytes, timer: Time, threshold: u32,
        increase: Rate, hyper_increase: Rate, min_rate: Rate
    },
    QcnAimd(qcn_aimd::QcnAimd) {},
    Dcqcn(dcqcn::Dcqcn) { g: Fraction, alpha_timer: Time, interval: Time },
    DcqcnNic(dcqcn_nic::DcqcnNic) {
        dce_tcp_g: u32, dce_tcp_rtt: Time, initial_alpha_value: u32, rate_to_set_on_first_cnp: Rate,
        rate_reduce_monitor_period: Time, rpg_gd: u32, rpg_min_dec_fac: Fraction, rpg_min_rate: Rate,
        rpg_max_rate: Rate, clamp_tgt_rate: u32, clamp_tgt_rate_after_time_inc: u32,
        rpg_time_reset: Time, rpg_byte_reset: Bytes, rpg_threshold: u32, rpg_ai_rate: Rate,
        rpg_hai_rate: Rate, min_time_between_cnps: Time, cnp_dscp: u32, cnp_802p_prio: u32
    },
}
