//! The compiled v1model program, and the names of its tables and counters.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use quench_fabric::MAX_PORT;
use quench_units::QueueId;
use sha2::{Digest, Sha256};

use super::EDGE_TABLES;
use crate::entries::{CLASSES, IPV4, IPV6, L2, NEXT_HOPS, NOTIFICATION_QUEUES, QUEUES, TRUSTED};

/// p4c's output for bmv2, which the embedded switch runs too.
pub const PROGRAM: &str = include_str!("../../../../p4/compiled/quench.json");
pub const P4INFO: &str = include_str!("../../../../p4/compiled/quench.p4info.txtpb");

/// The two tables of the protection for mixed traffic.
pub const MONITORS: &str = "quench_monitors";
pub const GROUPS: &str = "quench_groups";

/// The table of the ports that stamp HPCC's packets.
pub const HPCC: &str = "quench_hpcc";

/// The table that says how often each port samples its flows.
pub const FLOW_SAMPLING: &str = "quench_flow_sampling";

/// Three of the program's counters, each indexed by [`queue_index`].
pub const MARKS: &str = "quench_ecn_marks";
pub const NOTIFICATIONS: &str = "quench_qcn_notifications";
pub const PROTECTION_DROPS: &str = "quench_protection_drops";

/// The counters from which the controller learns what each port has received and sent, and the
/// depths of its queues.
pub const RECEIVED: &str = "quench_port_received";
pub const SENT: &str = "quench_port_sent";
pub const DEPTHS: &str = "quench_queue_depth";

/// Gives the cell of a queue in the program's counters and registers. That of queue 0 is the port.
pub fn queue_index(port: u16, queue: QueueId) -> u32 {
    u32::from(queue.get()) << 9 | u32::from(port)
}

/// Gives the port and the queue that have this [`queue_index`].
pub fn port_and_queue(index: u32) -> Option<(u16, QueueId)> {
    Some((index as u16 & 0x1ff, QueueId::new((index >> 9).into())?))
}

/// The clone sessions that Quench owns. Session N + 1 sends its clones out of port N.
pub const CLONE_SESSIONS: RangeInclusive<u32> = 1..=MAX_PORT as u32 + 1;

/// A control of `p4/include/quench/`, which a user's own program can include.
#[derive(Debug, Clone, Copy)]
pub struct IncludableControl {
    pub name: &'static str,
    pub file: &'static str,
    pub table: &'static str,
}

/// The controls of all mechanisms, and then those of the protection, HPCC, the classifier, the
/// queues and the guard.
pub static CONTROLS: LazyLock<Vec<IncludableControl>> = LazyLock::new(|| {
    let others = [
        ("QuenchSourceMonitor", "unresponsive.p4", MONITORS),
        ("QuenchAdmission", "protection.p4", GROUPS),
        ("QuenchHpcc", "hpcc.p4", HPCC),
        ("QuenchClassifier", "classes.p4", CLASSES),
        ("QuenchQueueSelector", "queues.p4", QUEUES),
        ("QuenchQueueSelector", "queues.p4", NOTIFICATION_QUEUES),
        ("QuenchGuard", "guard.p4", TRUSTED),
    ];
    let mechanisms = quench_mechanisms::all_controls().map(|it| (it.name, it.file, it.table));
    let all = mechanisms.chain(others);
    all.map(|(name, file, table)| IncludableControl { name, file, table }).collect()
});

/// The tables that Quench owns, in the order of writing: an entry refers only to earlier tables.
pub static TABLES: LazyLock<Vec<&str>> = LazyLock::new(|| {
    CONTROLS
        .iter()
        .map(|control| control.table)
        .chain([FLOW_SAMPLING, NEXT_HOPS, IPV4, IPV6, L2])
        .chain(EDGE_TABLES)
        .collect()
});

/// The SHA-256 of the compiled program and its P4Info.
pub fn program_hash() -> [u8; 32] {
    static HASH: LazyLock<[u8; 32]> = LazyLock::new(|| {
        Sha256::new().chain_update(PROGRAM).chain_update(P4INFO).finalize().into()
    });
    *HASH
}
