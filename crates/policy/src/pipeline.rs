//! The compiled P4 program, and a switch's settings as entries for it.
//!
//! The names and the fixed-point formats here are those of `p4/`. What only Tofino has is in
//! [`tofino`].

mod mechanisms;
mod protection;
mod routes;

use std::ops::RangeInclusive;

pub(crate) use mechanisms::rcp_misfit;
pub use protection::mixed_depth;
use quench_congestion::qcn::MAX_FEEDBACK;
use quench_congestion::units::{Bytes, Fraction, Packets};
use sha2::{Digest, Sha256};

use crate::fabric::{Forwarding, IpNet, MAX_PORT, Switch, Target};
use crate::plan::{Class, CongestionPoint, Marking, PortPlan, SwitchPlan};
use crate::policy::Measured;
use crate::{Place, tofino};

/// p4c's output for bmv2, which the embedded switch runs too.
pub const PROGRAM: &str = include_str!("../../../p4/compiled/quench.json");
pub const P4INFO: &str = include_str!("../../../p4/compiled/quench.p4info.txtpb");

/// The tables that Quench owns. An entry refers only to entries of the tables before its own.
pub const TABLES: [&str; 14] = [
    VIRTUAL_QUEUES,
    AVERAGES,
    REM,
    RCP,
    ECN,
    QCN,
    MONITORS,
    GROUPS,
    CLASSES,
    TRUSTED,
    NEXT_HOPS,
    IPV4,
    IPV6,
    L2,
];
/// Those of the controls that another program can include.
pub const CONTROL_TABLES: [&str; 10] =
    [VIRTUAL_QUEUES, AVERAGES, REM, RCP, ECN, QCN, MONITORS, GROUPS, CLASSES, TRUSTED];
pub const VIRTUAL_QUEUES: &str = "quench_virtual_queues";
pub const AVERAGES: &str = "quench_averages";
pub const REM: &str = "quench_rem";
pub const RCP: &str = "quench_rcp";
pub const ECN: &str = "quench_ecn";
pub const QCN: &str = "quench_qcn";
pub const MONITORS: &str = "quench_monitors";
pub const GROUPS: &str = "quench_groups";
pub const CLASSES: &str = "quench_classes";
pub const TRUSTED: &str = "quench_trusted";
pub(crate) const NEXT_HOPS: &str = "quench_next_hops";
pub(crate) const IPV4: &str = "quench_ipv4";
pub(crate) const IPV6: &str = "quench_ipv6";
pub(crate) const L2: &str = "quench_l2";

/// Three of its counters, whose index is the port.
pub const MARKS: &str = "quench_ecn_marks";
pub const NOTIFICATIONS: &str = "quench_qcn_notifications";
pub const PROTECTION_DROPS: &str = "quench_protection_drops";

/// The multicast group that floods.
pub const FLOOD_GROUP: u32 = 1;
/// The clone sessions that Quench owns. Each leads out of the port one below its id.
pub const CLONE_SESSIONS: RangeInclusive<u32> = 1..=MAX_PORT as u32 + 1;

/// The largest scaled FbMax that the program divides by exactly.
pub(crate) const MAX_FB: u64 = (1 << 28) - 1;
const FB_SCALE_BITS: u32 = 56;
pub(crate) const CERTAIN: u64 = 1 << 31;

/// The SHA-256 of the compiled program and its P4Info.
pub fn program_hash() -> [u8; 32] {
    Sha256::new().chain_update(PROGRAM).chain_update(P4INFO).finalize().into()
}

/// What an entry asks of one key field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    Exact(u64),
    Prefix(IpNet),
    /// The first `length` bits of `value`, whose others are 0.
    Leading {
        value: u64,
        length: u32,
    },
}

impl Match {
    /// Its value, and for a prefix how many of the first bits count.
    pub fn bits(self) -> (u128, Option<u32>) {
        match self {
            Self::Exact(value) => (value.into(), None),
            Self::Leading { value, length } => (value.into(), Some(length)),
            Self::Prefix(IpNet::V4(net)) => {
                (net.addr().to_bits().into(), Some(net.prefix_len().into()))
            }
            Self::Prefix(IpNet::V6(net)) => (net.addr().to_bits(), Some(net.prefix_len().into())),
        }
    }
}

/// An entry of a table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub table: &'static str,
    pub key: Vec<(&'static str, Match)>,
    pub action: &'static str,
    pub parameters: Vec<(&'static str, u64)>,
    /// The rule that asks for it.
    pub rule: Option<Place>,
}

/// An action, and its parameters.
pub(crate) type Call = (&'static str, Vec<(&'static str, u64)>);

impl Entry {
    pub(crate) fn new(table: &'static str, key: Vec<(&'static str, Match)>, call: Call) -> Self {
        Self { table, key, action: call.0, parameters: call.1, rule: None }
    }

    pub(crate) fn of_class(
        table: &'static str,
        port: &PortPlan,
        class: &Class,
        call: Call,
    ) -> Self {
        let key = vec![("port", exact(port.id)), ("class", exact(class.id))];
        Self { rule: Some(class.rule.clone()), ..Self::new(table, key, call) }
    }
}

fn exact(value: impl Into<u64>) -> Match {
    Match::Exact(value.into())
}

/// All that one switch's pipeline must hold.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// Within a table, a longer prefix comes before a shorter one.
    pub entries: Vec<Entry>,
    /// The ports of [`FLOOD_GROUP`].
    pub flood: Vec<u16>,
    /// Each clone session's id, and the port that it leads out of.
    pub clone_sessions: Vec<(u32, u16)>,
}

impl Contents {
    /// For the program of the switch's target.
    pub fn new(
        switch: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> Self {
        let mut contents = Self { flood: forwarding.flood.clone(), ..Self::default() };
        let router = forwarding.router.as_ref();
        match switch.target.chip() {
            Some(chip) => tofino::add_to(&mut contents, chip, switch, plan, router, packet_size),
            None => contents.add_v1model(plan, &switch.target, packet_size),
        }
        contents.entries.extend(plan.ports.iter().flat_map(class_entries));
        contents.entries.extend(forwarding_entries(forwarding));
        contents
    }

    fn add_v1model(&mut self, plan: &SwitchPlan, target: &Target, packet_size: Bytes) {
        for port in &plan.ports {
            for class in &port.classes {
                let entry = |table, call| Entry::of_class(table, port, class, call);
                let mark = |ecn| entry(ECN, ("quench_mark", marking(ecn)));
                let sample = |qcn| entry(QCN, ("quench_sample", sampling(qcn, packet_size)));
                self.entries.extend(class.ecn.map(mark).into_iter().chain(class.qcn.map(sample)));
            }
            self.entries.extend(mechanisms::entries(port, packet_size));
            self.entries.extend(protection::entries(port, target, packet_size));
            self.clone_sessions.push((u32::from(port.id) + 1, port.id));
        }
    }
}

fn class_entries(port: &PortPlan) -> impl Iterator<Item = Entry> {
    port.classes.iter().filter(|class| class.id != 0 || class.mechanisms.is_some()).flat_map(
        |class| {
            class.dscp.iter().map(|dscp| {
                let key = vec![("port", exact(port.id)), ("dscp", exact(dscp))];
                let id = ("class", class.id.into());
                let call = match &class.mechanisms {
                    None => ("quench_set_class", vec![id]),
                    Some(all) => {
                        ("quench_set_class_using", vec![id, ("uses", mechanisms::uses(all))])
                    }
                };
                Entry { rule: Some(class.rule.clone()), ..Entry::new(CLASSES, key, call) }
            })
        },
    )
}

pub(crate) fn forwarding_entries(forwarding: &Forwarding) -> Vec<Entry> {
    let stations = forwarding.stations.iter().map(|&(mac, port)| {
        let call = ("quench_forward", vec![("port", port.into())]);
        Entry::new(L2, vec![("destination", exact(mac.to_bits()))], call)
    });
    let trusted = forwarding
        .trusted
        .iter()
        .map(|&port| Entry::new(TRUSTED, vec![("port", exact(port))], ("quench_admit", vec![])));
    stations.chain(trusted).chain(forwarding.router.iter().flat_map(routes::entries)).collect()
}

fn marking(ecn: Marking) -> Vec<(&'static str, u64)> {
    let slope = ecn.probability.of(CERTAIN).checked_div((ecn.max - ecn.min).0).unwrap_or(0);
    vec![
        ("min", ecn.min.0),
        ("max", ecn.max.0),
        ("slope", slope),
        ("at_dequeue", (ecn.at == Measured::Dequeue).into()),
    ]
}

/// How many times as often a congestion point samples at the greatest feedback as at none.
fn most_sampling_factor(qcn: CongestionPoint) -> u64 {
    if qcn.adaptive { 10 } else { 1 }
}

fn sampling(qcn: CongestionPoint, packet_size: Bytes) -> Vec<(&'static str, u64)> {
    let base = qcn.sampling.of(CERTAIN).max(1);
    let step = (most_sampling_factor(qcn) - 1) * base / u64::from(MAX_FEEDBACK);
    let fb_max = scaled_fb_max(qcn.qeq, qcn.w);
    vec![
        ("cpid", qcn.id.0),
        ("qeq", qcn.qeq.0),
        ("at_dequeue", (qcn.at == Measured::Dequeue).into()),
        ("sampling", base),
        ("sampling_step", step),
        ("offset_shift", qcn.w.denominator().ilog2().into()),
        ("delta_shift", qcn.w.numerator().ilog2().into()),
        ("fb_max", fb_max),
        ("fb_scale", (u64::from(MAX_FEEDBACK) << FB_SCALE_BITS).div_ceil(fb_max)),
        ("packet_size", packet_size.0),
    ]
}

/// Qeq (2w + 1), times the denominator of `w`.
pub(crate) fn scaled_fb_max(qeq: Packets, w: Fraction) -> u64 {
    qeq.0 * (2 * w.numerator() + w.denominator())
}
