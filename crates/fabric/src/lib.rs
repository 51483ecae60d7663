//! The fabric file, which lists the switches, ports and hosts, the forwarding state that follows
//! from it, and the judgment of which of its links work.

mod addresses;
mod aggregate;
mod bridging;
mod buffers;
mod damping;
mod delays;
mod edge;
mod forwarding;
mod graph;
mod host_links;
mod keys;
mod link_id;
mod links;
mod liveness;
mod paths;
mod port_name;
mod read;
mod routing;
mod target;
mod transition;
mod unique;
mod view;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

pub use buffers::{
    HEADROOMS, PfcWatchdog, SharedBuffer, WatchdogAction, in_worst_case_cells, needed_headroom,
};
pub use damping::{LinkHealth, LinkState};
pub use forwarding::Forwarding;
pub use graph::Components;
pub use ipnet::IpNet;
pub use keys::{ADDRESS, flows_schema, schema_definitions};
pub use link_id::{LinkId, LinkSet, PortId};
pub use liveness::{
    DETECTION_TIME, Evidence, PROBE_PERIOD, PortMonitor, Probe, ProbeCounts, ProbeTiming,
};
pub use paths::{PathTree, Paths};
pub use port_name::PortName;
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use quench_yaml::{FORMAT_VERSION, Problems, Source, document, is_default};
pub use read::{buffer, flows};
pub use routing::{NextHop, RouteTarget, Router};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use sha2::{Digest, Sha256};
pub use target::{Target, TargetKey, TargetKind};
pub use transition::{Round, Transition};
pub use view::FabricView;

pub const RATES: RangeInclusive<Rate> = Rate(1_000)..=Rate(100_000_000_000_000);
pub const ROUND_TRIPS: RangeInclusive<Time> = Time(0)..=Time::from_secs(1);
pub const PACKET_SIZES: RangeInclusive<Bytes> = Bytes(68)..=Bytes(9216);
/// v1model has 9 bits for a port, and 511 drops.
pub const MAX_PORT: u16 = 510;
/// v1model has 19 bits for a queue depth.
pub const MAX_BUFFER: Packets = Packets((1 << 19) - 1);
/// What a bmv2 queue holds until it is told otherwise.
pub const DEFAULT_BUFFER: Packets = Packets(64);
/// IEEE 802.1Q reserves the ids 0 and 4095.
pub const VLANS: RangeInclusive<u16> = 1..=4094;
/// How many `gateway` addresses one switch holds.
pub const MAX_GATEWAYS: usize = 1024;
pub const DEFAULT_PACKET_SIZE: Bytes = Bytes(1500);
/// The round-trip time from which defaults are derived if no `rtt` is given.
pub const ASSUMED_RTT: Time = Time::from_micros(200);

/// A network of switches and hosts. Callers get one from `quench_targets::read_fabric`, which knows
/// the kinds of switch. It serializes to a fabric file.
#[derive(Debug, Clone)]
pub struct Fabric {
    pub version: u32,
    /// The round trip without queueing, or the longest of a range. If the file gives none, it
    /// follows from the ports' delays.
    pub rtt: Option<Time>,
    /// The shortest round trip, if a range is given. It is below `rtt`.
    pub min_rtt: Option<Time>,
    /// The time from a notification's arrival at a host until the new rate is in force. It adds to
    /// `rtt`.
    pub reaction_delay: Option<Time>,
    /// How many long flows may share a port.
    pub flows: Option<FlowRange>,
    /// The size of an IP packet.
    pub packet_size: Bytes,
    pub forwarding: Mode,
    pub switches: Vec<Switch>,
    pub hosts: Vec<Host>,
}

/// How packets get from one switch to another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// The fabric is one Ethernet segment.
    #[default]
    Bridged,
    /// Each switch is a segment of its own, and routes the frames that are addressed to its `mac`.
    Routed,
}

/// Who pushes a switch's program and fills its forwarding tables.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Pipeline {
    #[default]
    Quench,
    /// Another controller, whose program includes Quench's controls, or the operating system of a
    /// fixed-function switch.
    External,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct FlowRange {
    pub min: u32,
    pub max: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Switch {
    pub name: String,
    /// The P4Runtime or gNMI server, as HOST:PORT.
    pub address: String,
    pub device_id: u64,
    #[serde(flatten)]
    pub target: Target,
    /// The network namespace in which the addresses are dialed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub netns: Option<PathBuf>,
    /// Without this, P4Runtime runs in plaintext.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The source address of the switch's notifications, the first part of each of its congestion
    /// point ids, and the address of its router.
    pub mac: Mac,
    /// The addresses for which its router answers ARP and neighbor discovery.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gateway: Vec<IpAddr>,
    #[serde(skip_serializing_if = "is_default")]
    pub pipeline: Pipeline,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared_buffer: Option<SharedBuffer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pfc_watchdog: Option<PfcWatchdog>,
    pub ports: Vec<Port>,
}

/// How to reach a switch over TLS. The paths are of PEM files, and are kept as written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Tls {
    /// The authority that signed the switch's certificate.
    pub ca: PathBuf,
    /// The controller's certificate. It comes with `key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cert: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<PathBuf>,
    /// The name that the switch's certificate must carry. `None` is the host in its address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Port {
    pub id: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A software switch with no rate has no queue.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    pub buffer: Packets,
    /// The headroom of each lossless priority, if it is not to be derived.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headroom: Option<Bytes>,
    /// The port's own `alpha`, in place of the shared buffer's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alpha: Option<Fraction>,
    /// The one-way delay of the port's link. Both ends of a link have the same value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<Peer>,
    /// Whether QCN notifications may come in, though its peer is not a switch of the fabric.
    #[serde(skip_serializing_if = "is_default")]
    pub trusted: bool,
    /// The VLAN within which its floods stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Peer {
    Host(String),
    Switch { name: String, port: u16 },
}

/// A host, or a further link of one. Each link has its own addresses, rate and agent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    /// The host of which this is a further link.
    pub link_of: Option<String>,
    pub mac: Mac,
    /// The host's first IP address.
    pub ip: Option<IpAddr>,
    /// The host's other addresses, IPv4 or IPv6.
    pub more_ips: Vec<IpAddr>,
    /// The prefixes behind the host, such as those of its containers. A routed fabric sends their
    /// traffic to the host.
    pub subnets: Vec<IpNet>,
}

impl Default for Fabric {
    fn default() -> Self {
        Self {
            version: FORMAT_VERSION,
            rtt: None,
            min_rtt: None,
            reaction_delay: None,
            flows: None,
            packet_size: DEFAULT_PACKET_SIZE,
            forwarding: Mode::default(),
            switches: Vec::new(),
            hosts: Vec::new(),
        }
    }
}

impl Fabric {
    /// Reads a fabric file whose switches may be of any of these `kinds`.
    pub fn parse(source: &Source, kinds: &[&dyn TargetKind]) -> Result<Self, Problems> {
        document::read(source, |root| read::fabric(root, kinds))
    }

    /// The delay around the control loop, from which defaults are derived.
    pub fn loop_delay(&self) -> Time {
        self.rtt.unwrap_or(ASSUMED_RTT) + self.reaction_delay.unwrap_or_default()
    }

    /// Gives the link rate of each host whose link has one.
    pub fn link_rates(&self) -> HashMap<&str, Rate> {
        self.ports().filter_map(|(_, port)| port.host().zip(port.rate)).collect()
    }

    /// Gives the highest rate of any port, which is assumed for a host whose link has no rate.
    pub fn max_port_rate(&self) -> Option<Rate> {
        self.ports().filter_map(|(_, port)| port.rate).max()
    }

    /// Every port of every switch.
    pub fn ports(&self) -> impl Iterator<Item = (&Switch, &Port)> {
        self.switches.iter().flat_map(|switch| switch.ports.iter().map(move |port| (switch, port)))
    }
}

impl Switch {
    /// Makes an embedded switch at the default address, as device 1.
    pub fn new(name: impl Into<String>, ports: Vec<Port>) -> Self {
        let name = name.into();
        Self {
            address: "127.0.0.1:9559".into(),
            device_id: 1,
            target: Target::EMBEDDED,
            netns: None,
            tls: None,
            mac: Self::default_mac(&name),
            gateway: Vec::new(),
            pipeline: Pipeline::default(),
            shared_buffer: None,
            pfc_watchdog: None,
            name,
            ports,
        }
    }

    /// Gives the ports that lead to other switches.
    pub fn trunks(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| port.is_trunk())
    }

    /// Derives a locally administered address from the switch's name, so that it is stable.
    pub fn default_mac(name: &str) -> Mac {
        let hash = Sha256::digest(name);
        Mac([0x06, hash[0], hash[1], hash[2], hash[3], hash[4]])
    }
}

impl Port {
    pub fn new(id: u16, rate: Option<Rate>, buffer: Packets, peer: Option<Peer>) -> Self {
        let (name, headroom, alpha, delay, trusted, vlan) = Default::default();
        Self { id, name, rate, buffer, headroom, alpha, delay, peer, trusted, vlan }
    }

    /// Whether QCN notifications that arrive here are forwarded.
    pub fn admits_notifications(&self) -> bool {
        self.trusted || self.is_trunk()
    }

    /// Whether the port leads to another switch.
    pub fn is_trunk(&self) -> bool {
        matches!(self.peer, Some(Peer::Switch { .. }))
    }

    pub fn is(&self, name: &PortName) -> bool {
        match name {
            PortName::Id(id) => self.id == *id,
            PortName::Name(name) => self.name.as_ref() == Some(name),
        }
    }

    /// The host at the other end, if it is one.
    pub fn host(&self) -> Option<&str> {
        match self.peer.as_ref()? {
            Peer::Host(name) => Some(name),
            Peer::Switch { .. } => None,
        }
    }
}

impl Host {
    pub fn new(name: impl Into<String>, mac: Mac, ips: impl IntoIterator<Item = IpAddr>) -> Self {
        let mut ips = ips.into_iter();
        let (ip, more_ips) = (ips.next(), ips.collect());
        Self { name: name.into(), link_of: None, mac, ip, more_ips, subnets: vec![] }
    }

    /// Gives all of the host's IP addresses.
    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        self.ip.iter().chain(&self.more_ips).copied()
    }
}

impl Serialize for Fabric {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("version", &self.version)?;
        match (self.min_rtt, self.rtt) {
            (_, None) => {}
            (None, Some(rtt)) => map.serialize_entry("rtt", &rtt)?,
            (Some(min), Some(max)) => {
                map.serialize_entry("rtt", &BTreeMap::from([("min", min), ("max", max)]))?
            }
        }
        if let Some(delay) = self.reaction_delay {
            map.serialize_entry("reaction_delay", &delay)?;
        }
        if let Some(flows) = self.flows {
            map.serialize_entry("flows", &flows)?;
        }
        map.serialize_entry("packet_size", &self.packet_size)?;
        if !is_default(&self.forwarding) {
            map.serialize_entry("forwarding", &self.forwarding)?;
        }
        map.serialize_entry("switches", &self.switches)?;
        map.serialize_entry("hosts", &self.hosts)?;
        map.end()
    }
}

impl Serialize for Host {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("name", &self.name)?;
        if let Some(host) = &self.link_of {
            map.serialize_entry("link_of", host)?;
        }
        map.serialize_entry("mac", &self.mac)?;
        match &self.ips().collect::<Vec<_>>()[..] {
            [] => {}
            [ip] => map.serialize_entry("ip", ip)?,
            ips => map.serialize_entry("ip", ips)?,
        }
        if !self.subnets.is_empty() {
            map.serialize_entry("subnets", &self.subnets)?;
        }
        map.end()
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(name) => f.write_str(name),
            Self::Switch { name, port } => write!(f, "{name}:{port}"),
        }
    }
}

impl Serialize for Peer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
