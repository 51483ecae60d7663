//! Reads one switch: its address, its memory, and what each of its ports does.

mod memory;
mod port;

use std::collections::BTreeSet;

use quench_fabric::{MAX_PORT, PfcWatchdog};
use quench_targets::sonic::schema::*;
use quench_targets::sonic::{Config, Ramp, Sonic, Tables};
use quench_yaml::{Problems, names};

pub use self::memory::Memory;
pub use self::port::{Port, Profile};
use super::files::Group;
use super::remarks::Remarks;
use super::values;

const NEIGHBORS: &str = "DEVICE_NEIGHBOR";
const CHANNELS: &str = "PORTCHANNEL";
const CHANNEL_MEMBERS: &str = "PORTCHANNEL_MEMBER";
const VLAN_MEMBERS: &str = "VLAN_MEMBER";
const MANAGEMENT: &str = "MGMT_INTERFACE";
const SERVERS: [&str; 2] = ["GNMI", "TELEMETRY"];
const TRAFFIC_PATTERN: &str = "LOSSLESS_TRAFFIC_PATTERN";

/// The tables that an import reads beside those of QoS.
pub const TABLES: &[&str] = &[
    NEIGHBORS,
    CHANNELS,
    CHANNEL_MEMBERS,
    VLAN_MEMBERS,
    MANAGEMENT,
    SERVERS[0],
    SERVERS[1],
    TRAFFIC_PATTERN,
];

/// The port of SONiC's gNMI server, unless its table names another.
const DEFAULT_GNMI_PORT: u16 = 8080;

pub struct Switch {
    pub name: String,
    pub hostname: Option<String>,
    pub address: String,
    pub files: Vec<String>,
    pub memory: Memory,
    pub watchdog: Option<PfcWatchdog>,
    /// The ports that are not shut down, in the order of their ids.
    pub ports: Vec<Port>,
}

impl Switch {
    pub fn read(
        Group { name, db, references }: &Group,
        remarks: &mut Remarks,
    ) -> Result<Self, Problems> {
        let config = Config::new(&db.tables);
        values::check(db, &config)?;
        remarks.warnings.extend(values::dangling_references(db).map(|it| it.in_one_line()));
        let mut ports = port::read_all(name, &config, remarks);
        if !number(&mut ports) {
            let cause = format!("it has more than {} ports that are up", MAX_PORT + 1);
            return Err(db
                .location(PORT, "")
                .problem(cause, "leave some of them out of the file")
                .into());
        }
        if ports.is_empty() {
            remarks.warnings.push(format!(
                "{name} has no port that is up and has settings; give its whole config_db.json"
            ));
        }
        if !db.skipped.is_empty() {
            let tables = Vec::from_iter(db.skipped.iter().map(String::as_str)).join(", ");
            remarks.leave_out(name, format!("the tables {tables}"));
        }
        unmodeled_fields(&db.tables).for_each(|text| remarks.leave_out(name, text));
        Ok(Self {
            name: name.clone(),
            hostname: db.tables.metadata("hostname").map(Into::into),
            address: address(name, &db.tables, remarks),
            files: references.clone(),
            memory: Memory::read(name, &config, &mut ports, remarks),
            watchdog: watchdog(name, &config, &ports, remarks),
            ports,
        })
    }
}

/// Gives `EthernetN` the id N, and any other port a free one. The result is false if none is left.
fn number(ports: &mut [Port]) -> bool {
    let own = |port: &Port| {
        let id: u16 = port.name.strip_prefix("Ethernet")?.parse().ok()?;
        (id <= MAX_PORT && port.name == format!("Ethernet{id}")).then_some(id)
    };
    let taken = BTreeSet::from_iter(ports.iter().filter_map(own));
    let mut free = (0..=MAX_PORT).filter(|id| !taken.contains(id));
    for port in ports.iter_mut() {
        let Some(id) = own(port).or_else(|| free.next()) else { return false };
        port.id = id;
    }
    ports.sort_by_key(|port| port.id);
    true
}

fn address(name: &str, tables: &Tables, remarks: &mut Remarks) -> String {
    let port = SERVERS.iter().find_map(|table| tables.field(table, "gnmi", "port")?.parse().ok());
    let port: u16 = port.filter(|port| *port != 0).unwrap_or(DEFAULT_GNMI_PORT);
    let ip = |(key, _): (&str, _)| {
        Some(key.split_once('|')?.1.parse::<quench_fabric::IpNet>().ok()?.addr())
    };
    if let Some(ip) = tables.entries(MANAGEMENT).filter_map(ip).min() {
        return std::net::SocketAddr::new(ip, port).to_string();
    }
    remarks.assume(
        name,
        format!("the gNMI server is at the switch's name, as {MANAGEMENT} has no address"),
    );
    format!(
        "{}:{port}",
        name.replace(|it: char| !it.is_ascii_alphanumeric() && !"._-".contains(it), "-")
    )
}

/// Gives the watchdog if all the lossless ports have the same one.
fn watchdog(
    name: &str,
    config: &Config<'_>,
    ports: &[Port],
    remarks: &mut Remarks,
) -> Option<PfcWatchdog> {
    let lossless = || ports.iter().filter(|port| port.is_lossless()).map(|port| &*port.name);
    let is_polled = |port| config.field(PORT_QOS_MAP, port, 0, "pfcwd_sw_enable").is_some();
    let own =
        |port| config.watchdog(port).filter(|it| is_polled(port) && Sonic::holds_watchdog(*it));
    let first = lossless()
        .next()
        .and_then(own)
        .filter(|first| lossless().all(|port| own(port) == Some(*first)));
    if first.is_none()
        && lossless().any(|port| config.field(PFC_WD, port, 0, "detection_time").is_some())
    {
        remarks.leave_out(
            name,
            format!("{PFC_WD}, as its ports differ, or have a setting that `pfc_watchdog` lacks"),
        );
    }
    first
}

/// Describes the settings that change how packets are treated, and that a policy has no key for.
fn unmodeled_fields(tables: &Tables) -> impl Iterator<Item = String> {
    let with = |table: &'static str, fields: &[&str], what: &str| {
        let found = tables
            .entries(table)
            .filter(|(_, entry)| fields.iter().any(|it| entry.contains_key(*it)));
        (found.count() > 0).then(|| format!("{what} in {table}"))
    };
    let not_marking = tables.entries(WRED_PROFILE).filter(|(_, it)| Ramp::of(it).is_none());
    let not_marking = Vec::from_iter(not_marking.map(|(name, _)| name.to_owned()));
    [
        with(
            WRED_PROFILE,
            &["yellow_min_threshold", "red_min_threshold"],
            "the yellow and red thresholds",
        ),
        with(SCHEDULER, &["cir", "pir"], "the shapers"),
        with(PORT_QOS_MAP, &["scheduler"], "the ports' own schedulers"),
        with(PORT_QOS_MAP, &["dot1p_to_tc_map"], "the classes by VLAN priority"),
        with(PORT_QOS_MAP, &["tc_to_dscp_map"], "the rewriting of DSCPs"),
        with(BUFFER_PROFILE, &["xon", "xon_offset"], "the reserved `size`, `xon` and `xon_offset`"),
        with(BUFFER_PROFILE, &["packet_discard_action"], "the trimming"),
        (!not_marking.is_empty()).then(|| {
            format!(
                "{WRED_PROFILE}|{}, where `ecn` or the thresholds let no green packet be marked",
                names::list(&not_marking)
            )
        }),
    ]
    .into_iter()
    .flatten()
}
