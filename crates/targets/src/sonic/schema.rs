//! The names of the tables that Quench reads, and the fields by which one table refers to another.

pub const BUFFER_PG: &str = "BUFFER_PG";
pub const BUFFER_POOL: &str = "BUFFER_POOL";
pub const BUFFER_PROFILE: &str = "BUFFER_PROFILE";
pub const BUFFER_QUEUE: &str = "BUFFER_QUEUE";
pub const CABLE_LENGTH: &str = "CABLE_LENGTH";
pub const DEVICE_METADATA: &str = "DEVICE_METADATA";
pub const LOSSLESS_DEFAULTS: &str = "DEFAULT_LOSSLESS_BUFFER_PARAMETER";
pub const PFC_WD: &str = "PFC_WD";
pub const PORT: &str = "PORT";
pub const PORT_QOS_MAP: &str = "PORT_QOS_MAP";
pub const QUEUE: &str = "QUEUE";
pub const SCHEDULER: &str = "SCHEDULER";
pub const WRED_PROFILE: &str = "WRED_PROFILE";
const INGRESS_PROFILES: &str = "BUFFER_PORT_INGRESS_PROFILE_LIST";
const EGRESS_PROFILES: &str = "BUFFER_PORT_EGRESS_PROFILE_LIST";
const TUNNEL: &str = "TUNNEL";

/// The key of [`PORT_QOS_MAP`] whose DSCP map serves the ports that have none of their own.
pub const GLOBAL: &str = "global";
pub const PFC_ENABLE: &str = "pfc_enable";

/// The tables whose keys begin with a port, or with a list of ports.
pub const PORT_TABLES: [&str; 5] = [PORT_QOS_MAP, QUEUE, BUFFER_PG, BUFFER_QUEUE, PFC_WD];

/// A field of `table` that names an entry of `target`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub table: &'static str,
    pub field: &'static str,
    pub target: &'static str,
}

const fn reference(table: &'static str, field: &'static str, target: &'static str) -> Reference {
    Reference { table, field, target }
}

pub const DSCP_TO_TC: Reference = reference(PORT_QOS_MAP, "dscp_to_tc_map", "DSCP_TO_TC_MAP");
pub const TC_TO_QUEUE: Reference = reference(PORT_QOS_MAP, "tc_to_queue_map", "TC_TO_QUEUE_MAP");
pub const TC_TO_PG: Reference = reference(PORT_QOS_MAP, "tc_to_pg_map", "TC_TO_PRIORITY_GROUP_MAP");
pub const PFC_TO_QUEUE: Reference =
    reference(PORT_QOS_MAP, "pfc_to_queue_map", "MAP_PFC_PRIORITY_TO_QUEUE");
pub const PFC_TO_PG: Reference =
    reference(PORT_QOS_MAP, "pfc_to_pg_map", "PFC_PRIORITY_TO_PRIORITY_GROUP_MAP");
pub const QUEUE_SCHEDULER: Reference = reference(QUEUE, "scheduler", SCHEDULER);
pub const QUEUE_WRED: Reference = reference(QUEUE, "wred_profile", WRED_PROFILE);
pub const PG_PROFILE: Reference = reference(BUFFER_PG, "profile", BUFFER_PROFILE);
pub const QUEUE_PROFILE: Reference = reference(BUFFER_QUEUE, "profile", BUFFER_PROFILE);
pub const PROFILE_POOL: Reference = reference(BUFFER_PROFILE, "pool", BUFFER_POOL);

/// Every field that can name an entry which Quench may change.
pub const REFERENCES: [Reference; 16] = [
    DSCP_TO_TC,
    TC_TO_QUEUE,
    TC_TO_PG,
    PFC_TO_QUEUE,
    PFC_TO_PG,
    QUEUE_SCHEDULER,
    QUEUE_WRED,
    PG_PROFILE,
    QUEUE_PROFILE,
    reference(PORT_QOS_MAP, "scheduler", SCHEDULER),
    reference(INGRESS_PROFILES, "profile_list", BUFFER_PROFILE),
    reference(EGRESS_PROFILES, "profile_list", BUFFER_PROFILE),
    reference(TUNNEL, "decap_dscp_to_tc_map", DSCP_TO_TC.target),
    reference(TUNNEL, "decap_tc_to_pg_map", TC_TO_PG.target),
    reference(TUNNEL, "encap_tc_to_queue_map", TC_TO_QUEUE.target),
    // This is last, because the profiles that the others name bring their pools with them.
    PROFILE_POOL,
];

/// The tables that a translation reads. None of them holds a password or a key.
pub fn qos_tables() -> impl Iterator<Item = &'static str> {
    let linked = REFERENCES.iter().flat_map(|it| [it.table, it.target]);
    let others = [DEVICE_METADATA, PORT, CABLE_LENGTH, LOSSLESS_DEFAULTS, PFC_WD];
    std::collections::BTreeSet::from_iter(linked.chain(others)).into_iter()
}

/// Gives the names in a reference's value. Releases before 202111 write `[TABLE|name]`.
pub fn names(value: &str) -> impl Iterator<Item = &str> {
    value.split(',').map(str::trim).filter(|it| !matches!(*it, "" | "NULL" | "[]")).map(|name| {
        let old =
            name.strip_prefix('[').and_then(|it| it.strip_suffix(']')?.split_once(['|', ':']));
        old.map_or(name, |(_, name)| name)
    })
}
