//! The compiled P4 program, and a switch's settings as entries for it.
//!
//! The names and the fixed-point formats here are those of `p4/`.

mod routes;

use std::ops::RangeInclusive;

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_congestion::units::{Bytes, Fraction, Packets};
use sha2::{Digest, Sha256};

use crate::Place;
use crate::fabric::{Forwarding, IpNet, MAX_PORT};
use crate::plan::{CongestionPoint, Marking, SwitchPlan};
use crate::policy::Measured;

/// p4c's output for bmv2, which the embedded switch runs too.
pub const PROGRAM: &str = include_str!("../../../p4/compiled/quench.json");
pub const P4INFO: &str = include_str!("../../../p4/compiled/quench.p4info.txtpb");

/// The tables that Quench owns. An entry refers only to entries of the tables before its own.
pub const TABLES: [&str; 8] = [ECN, QCN, CLASSES, TRUSTED, NEXT_HOPS, IPV4, IPV6, L2];
/// Those of the controls that another program can include.
pub const CONTROL_TABLES: [&str; 4] = [ECN, QCN, CLASSES, TRUSTED];
pub const ECN: &str = "quench_ecn";
pub const QCN: &str = "quench_qcn";
pub const CLASSES: &str = "quench_classes";
pub const TRUSTED: &str = "quench_trusted";
const NEXT_HOPS: &str = "quench_next_hops";
const IPV4: &str = "quench_ipv4";
const IPV6: &str = "quench_ipv6";
const L2: &str = "quench_l2";

/// The multicast group that floods.
pub const FLOOD_GROUP: u32 = 1;
/// The clone sessions that Quench owns. Each leads out of the port one below its id.
pub const CLONE_SESSIONS: RangeInclusive<u32> = 1..=MAX_PORT as u32 + 1;

/// The largest scaled FbMax that the program divides by exactly.
pub(crate) const MAX_FB: u64 = (1 << 28) - 1;
const FB_SCALE_BITS: u32 = 56;
const CERTAIN: u64 = 1 << 31;

/// The SHA-256 of the compiled program and its P4Info.
pub fn program_hash() -> [u8; 32] {
    Sha256::new().chain_update(PROGRAM).chain_update(P4INFO).finalize().into()
}

/// What an entry asks of one key field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    Exact(u64),
    Prefix(IpNet),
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
    pub fn new(switch: &SwitchPlan, forwarding: &Forwarding, packet_size: Bytes) -> Self {
        let mut entries = Vec::new();
        for port in &switch.ports {
            for class in &port.classes {
                let entry = |table, key: (&'static str, u8), action, parameters| Entry {
                    table,
                    key: vec![
                        ("port", Match::Exact(port.id.into())),
                        (key.0, Match::Exact(key.1.into())),
                    ],
                    action,
                    parameters,
                    rule: Some(class.rule.clone()),
                };
                let key = ("class", class.id);
                entries.extend(class.ecn.map(|ecn| entry(ECN, key, "quench_mark", marking(ecn))));
                entries.extend(
                    class
                        .qcn
                        .map(|qcn| entry(QCN, key, "quench_sample", sampling(qcn, packet_size))),
                );
                for dscp in class.dscp.iter().filter(|_| class.id != 0) {
                    entries.push(entry(
                        CLASSES,
                        ("dscp", dscp),
                        "quench_set_class",
                        vec![("class", class.id.into())],
                    ));
                }
            }
        }
        entries.extend(forwarding.stations.iter().map(|&(mac, port)| Entry {
            table: L2,
            key: vec![("destination", Match::Exact(mac.to_bits()))],
            action: "quench_forward",
            parameters: vec![("port", port.into())],
            rule: None,
        }));
        entries.extend(forwarding.trusted.iter().map(|&port| Entry {
            table: TRUSTED,
            key: vec![("port", Match::Exact(port.into()))],
            action: "quench_admit",
            parameters: Vec::new(),
            rule: None,
        }));
        entries.extend(forwarding.router.iter().flat_map(routes::entries));
        Self {
            entries,
            flood: forwarding.flood.clone(),
            clone_sessions: switch
                .ports
                .iter()
                .map(|port| (u32::from(port.id) + 1, port.id))
                .collect(),
        }
    }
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

fn sampling(qcn: CongestionPoint, packet_size: Bytes) -> Vec<(&'static str, u64)> {
    let base = qcn.sampling.of(CERTAIN).max(1);
    let step = if qcn.adaptive { 9 * base / u64::from(MAX_FEEDBACK) } else { 0 };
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
