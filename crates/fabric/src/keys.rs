//! The keys of a fabric file. Each kind of target declares the keys that only it has.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use quench_units::{Bytes, Fraction, Rate, Time};
use quench_yaml::document::Item;
use quench_yaml::keys;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::{BOOLEAN, HasSchema, NamedKind, PATH, VERSION};
use quench_yaml::schema::{
    self, Definitions, Key, Schema, any_of, json, list, named, non_empty_list,
};

use crate::{
    HEADROOMS, MAX_PORT, Mode, PACKET_SIZES, PfcWatchdog, Pipeline, RATES, ROUND_TRIPS,
    SharedBuffer, TargetKind, VLANS, buffers, target,
};

pub const FLOW_COUNTS: RangeInclusive<u32> = 1..=u32::MAX;

keys! {
    /// The switches, ports and hosts that exist.
    pub struct FabricKeys {
        /// The version of the file format.
        version: u32 = VERSION, required "1";
        /// The round-trip time without queueing, or a range such as `20us..100us`, at most 1 s.
        /// Defaults are derived from the longest. Without this key, they follow from the ports'
        /// delays, or else from 200 us.
        rtt = any_of([named("time"), RttKeys::schema()]);
        /// The time that a host takes to react to a notification. It adds to `rtt`.
        reaction_delay: Time = ROUND_TRIPS;
        /// How many long flows may share a port, such as `2..40`. Policies are analyzed over this
        /// range, or else for 2 to 10 flows.
        flows = flows_schema();
        /// The size of an IP packet, from 68 to 9216 B. The default is 1500 B.
        packet_size: Bytes = PACKET_SIZES;
        /// How packets get from one switch to another. The default is `bridged`.
        forwarding: Mode = [("bridged", Mode::Bridged), ("routed", Mode::Routed)];
        /// The switches.
        switches = non_empty_list(named("switch")),
            required "[{name: s1, address: HOST:PORT, target: embedded}]";
        /// The hosts.
        hosts = list(named("host"), None);
    }
}

keys! {
    /// A range of round-trip times.
    pub struct RttKeys {
        /// The shortest round-trip time.
        min = named("time");
        /// The longest round-trip time.
        max: Time = ROUND_TRIPS, required "200 us";
    }
}

keys! {
    /// A range of flow counts.
    pub struct FlowKeys {
        /// The smallest number of flows.
        min: u32 = FLOW_COUNTS;
        /// The largest number of flows.
        max = FLOW_COUNTS, required "40";
    }
}

keys! {
    /// A switch, and how the controller reaches it.
    pub struct SwitchKeys {
        /// The switch's name, which no other switch or host may have.
        name = named("name"), required "s1";
        /// The P4Runtime server, or the gNMI server of a SONiC switch, as HOST:PORT.
        address: String = ADDRESS, required "127.0.0.1:9559";
        /// The P4Runtime device. The default is 0, and 1 on a Tofino.
        device_id: u64 = 0..=u64::MAX;
        /// The kind of switch.
        target = named("target"), required "embedded";
        /// The network namespace from which the controller connects to the switch.
        netns: String = PATH;
        /// The PEM files for P4Runtime or gNMI over TLS. A relative path starts at this file's folder.
        tls = TlsKeys::schema();
        /// The source address of the switch's notifications, and the address of its router. The
        /// default is derived from the switch's name.
        mac = named("mac");
        /// One IPv4 or IPv6 address or a list of them, for which the switch of a routed fabric
        /// answers ARP and neighbor discovery. Its hosts use them as their gateway.
        gateway = non_empty_list(json!({"type": "string"}));
        /// Who pushes the switch's program and fills its forwarding tables. The default is `quench`.
        pipeline: Pipeline = [("quench", Pipeline::Quench), ("external", Pipeline::External)];
        /// One buffer for all ports, which then need no `buffer`.
        shared_buffer = named("shared_buffer");
        /// What the switch does about a lossless queue that stays paused.
        pfc_watchdog = named("pfc_watchdog");
        /// The switch's ports.
        ports = list(named("port"), None);
    }
}

keys! {
    /// How to reach a switch over TLS.
    pub struct TlsKeys {
        /// The certificate of the authority that signed the switch's certificate.
        ca: String = PATH, required "ca.pem";
        /// The controller's certificate.
        cert: String = PATH;
        /// The private key of `cert`.
        key: String = PATH;
        /// The name that the switch's certificate must carry. The default is the host in `address`.
        name = json!({"type": "string"});
    }
    where {"dependencies": {"cert": ["key"], "key": ["cert"]}}
}

keys! {
    /// A port of a switch, or with `ids` a group of like ports.
    pub struct PortKeys {
        /// The port's number. On a Tofino it is the device port.
        id: u16 = 0..=MAX_PORT;
        /// In place of `id`, the numbers of several ports that have the same keys.
        ids = non_empty_list((0..=MAX_PORT).schema());
        /// A name by which rules can select the port. It cannot be a number. On SONiC it is the
        /// port's name there, and the default is `Ethernet` and the `id`.
        name = named("name");
        /// The rate of the port's link. On a software switch, a port with no rate has no queue.
        rate: Rate = RATES;
        /// The size of the port's queue, up to 524287 packets. The default is 64 packets, and on a
        /// Tofino the deepest queue that the chip can report. Under a `shared_buffer`, it only caps
        /// each lossy queue.
        buffer = named("queue");
        /// The memory for what arrives in a lossless priority after its pause was sent. The default
        /// is derived from `rate`, `delay` and `packet_size`.
        headroom: Bytes = HEADROOMS;
        /// The `alpha` of this port, in place of the `shared_buffer`'s.
        alpha: Fraction = buffers::alphas();
        /// The one-way delay of the port's link. It may be written at one end or at both.
        delay: Time = ROUND_TRIPS;
        /// The host or the SWITCH:PORT at the other end. A link between switches may be written at
        /// one end or at both.
        peer = json!({"type": ["string", "number", "boolean"]});
        /// With `ids`, the `peer` of each port that has one, by the port's number.
        peers = json!({"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}});
        /// Lets QCN notifications in, although the peer is not a switch of this fabric.
        trusted: bool = BOOLEAN;
        /// The VLAN of a port that leads to hosts. Its floods reach only the ports of that VLAN.
        vlan: u16 = VLANS;
    }
    where {"oneOf": [{"required": ["id"]}, {"required": ["ids"]}]}
}

keys! {
    /// A host.
    pub struct HostKeys {
        /// The host's name, which its agent is given too.
        name = named("name"), required "h1";
        /// Makes this entry a further link of the host that it names. A rule that selects that host
        /// selects this link too.
        link_of = named("name");
        /// The MAC address of the host's interface.
        mac = named("mac"), required "\"02:00:00:00:00:01\"";
        /// One IPv4 or IPv6 address or a list of them, with or without a prefix length.
        ip = non_empty_list(json!({"type": "string"}));
        /// The prefixes behind this host, such as those of its containers. A routed fabric sends
        /// their traffic to the host.
        subnets = list(json!({"type": "string"}), None);
    }
}

impl<'a> SwitchKeys<'a> {
    /// Like `open`, but also accepts the keys of each of these `kinds` of target.
    pub fn open_for(item: Item<'a>, kinds: &[&dyn TargetKind]) -> Option<Self> {
        let of_targets = target::all_keys(kinds).into_iter().map(|key| key.name);
        item.fields(&Self::insert_after_target(Self::NAMES.into(), of_targets)).map(Self)
    }

    fn schema_for(kinds: &[&dyn TargetKind]) -> Schema {
        let of_targets = target::all_keys(kinds).into_iter();
        let of_targets = of_targets.map(|key| {
            let one = named(key.kind.definition);
            Key::new(
                key.name,
                key.description,
                if key.takes_list { non_empty_list(one) } else { one },
            )
        });
        schema::mapping(
            Self::DESCRIPTION,
            Self::insert_after_target(Self::keys(), of_targets),
            None,
        )
    }

    fn insert_after_target<T>(mut keys: Vec<T>, more: impl Iterator<Item = T>) -> Vec<T> {
        let at = Self::NAMES.iter().take_while(|name| **name != "target").count() + 1;
        keys.splice(at..at, more);
        keys
    }
}

/// The JSON Schemas of a fabric and of its parts, for switches of any of these `kinds`.
pub fn schema_definitions(kinds: &[&dyn TargetKind]) -> Definitions {
    vec![
        ("fabric", FabricKeys::schema()),
        ("switch", SwitchKeys::schema_for(kinds)),
        ("target", schema::words(&Vec::from_iter(kinds.iter().map(|kind| kind.name())))),
        ("port", PortKeys::schema()),
        ("shared_buffer", SharedBuffer::schema()),
        ("pfc_watchdog", PfcWatchdog::schema()),
        ("host", HostKeys::schema()),
    ]
}

pub fn flows_schema() -> Schema {
    any_of([
        json!({"type": ["string", "integer"], "minimum": 1, "pattern": r"^\s*[0-9]"}),
        FlowKeys::schema(),
    ])
}

/// The address of a server, as HOST:PORT.
pub const ADDRESS: NamedKind<String> = NamedKind::new("address", address);

pub fn is_host_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn address(item: Item<'_>) -> Option<String> {
    let text = item.text()?;
    let is_host = |host: &str| {
        let ipv6 = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        is_host_name(host) || ipv6.is_some_and(|ip| ip.parse::<IpAddr>().is_ok())
    };
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse().is_ok_and(|port: u16| port != 0) => {
            Some(text.into())
        }
        _ => item.refuse(
            format!("`{text}` is not an address"),
            "write HOST:PORT, such as `127.0.0.1:9559`",
        ),
    }
}
