//! Reads and checks a fabric file.

use std::cell::LazyCell;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets, QueueSize, Rate, Time};
use quench_yaml::SourceLocation;
use quench_yaml::document::{Fields, Item};

use super::claims::Claims;
use super::links::Links;
use super::{
    DEFAULT_BUFFER, DEFAULT_PACKET_SIZE, Fabric, Host, MAX_BUFFER, MAX_PORT, Mode, Pipeline, Port,
    RATES, RangeOfFlows, Switch, Target, TargetKind, Tls, addresses, target,
};
use crate::PortName;

pub fn fabric<'a>(item: Item<'a>, kinds: &'a [&'a dyn TargetKind]) -> Option<Fabric> {
    let (read, is_valid) = item.watch(|| parts(item, kinds));
    let (fabric, targets) = read?;
    if is_valid {
        let forwarding = LazyCell::new(|| fabric.forwarding());
        for (at, (kind, location)) in targets.into_iter().enumerate() {
            let name = &fabric.switches[at].name;
            let problems = kind.validate_forwarding(name, &|| &forwarding[at], &location);
            problems.into_iter().for_each(|problem| item.record(problem));
        }
    }
    Some(fabric)
}

/// The kind of target and the location of each switch. It is complete only if the file is valid.
type SwitchTargets<'a> = Vec<(&'a dyn TargetKind, SourceLocation)>;

fn parts<'a>(
    item: Item<'a>,
    kinds: &'a [&'a dyn TargetKind],
) -> Option<(Fabric, SwitchTargets<'a>)> {
    let keys = [
        "version",
        "rtt",
        "reaction_delay",
        "flows",
        "packet_size",
        "forwarding",
        "switches",
        "hosts",
    ];
    let fields = item.fields(&keys)?;
    fields.check_version(true);
    let mode = fields.read_or("forwarding", Mode::default(), |item| {
        item.choice(&[("bridged", Mode::Bridged), ("routed", Mode::Routed)])
    });
    let mut reader = Reader { kinds, packet_size: packet_size(&fields), ..Reader::default() };
    let switches = fields.require("switches", "[{name: s1, address: HOST:PORT, target: embedded}]");
    let mut fabric = Fabric {
        reaction_delay: fields.read("reaction_delay", round_trip),
        flows: fields.read("flows", flows),
        packet_size: reader.packet_size.unwrap_or(DEFAULT_PACKET_SIZE),
        forwarding: mode.unwrap_or_default(),
        ..Fabric::default()
    };
    reader.links.lost_host = fields.may_hide("hosts");
    if let Some(list) = switches {
        list.some(|item| {
            let switch = reader.switch(item, fabric.switches.len());
            reader.links.lost_port |= switch.is_none();
            switch.map(|switch| fabric.switches.push(switch))
        });
    }
    if let Some(list) = fields.get("hosts") {
        fabric.hosts = list.each(|item| reader.host(item));
        reader.links.lost_host = fabric.hosts.len() < list.items().len();
    }
    reader.links.connect(&mut fabric);
    fabric.set_round_trips(fields.read("rtt", round_trips).or_else(|| fabric.link_round_trips()));
    fabric.check_round_trip(item);
    Some((fabric, reader.targets))
}

pub fn round_trip(item: Item<'_>) -> Option<Time> {
    item.within(super::ROUND_TRIPS)
}

/// The shortest and the longest, of one time, of a range or of `{min, max}`.
fn round_trips(item: Item<'_>) -> Option<RangeInclusive<Time>> {
    if !item.is_mapping() {
        return item.range(round_trip);
    }
    let fields = item.fields(&["min", "max"])?;
    let max = fields.require("max", "200 us").and_then(round_trip);
    let min = fields.read_or("min", max?, |item| item.within(Time(0)..=max?));
    Some(min?..=max?)
}

pub fn packet_size(fields: &Fields<'_>) -> Option<Bytes> {
    fields.read_or("packet_size", DEFAULT_PACKET_SIZE, |item| item.within(super::PACKET_SIZES))
}

/// `packet_size` is `None` if it is wrong. `rate` is `None` if it is wrong, and `Some(None)` if
/// there is none. A buffer that depends on a wrong value is not checked.
pub fn buffer(
    item: Item<'_>,
    packet_size: Option<Bytes>,
    rate: Option<Option<Rate>>,
) -> Option<Packets> {
    let packets = match item.parse()? {
        QueueSize::Packets(packets) => Some(packets),
        size @ QueueSize::Bytes(_) => size.in_packets(packet_size?, None),
        size @ QueueSize::Time(_) => size.in_packets(packet_size?, rate?),
    };
    match packets {
        Some(packets) if (Packets(1)..=MAX_BUFFER).contains(&packets) => Some(packets),
        Some(packets) => {
            item.refuse(format!("the buffer holds {packets}"), format!("make it 1 to {MAX_BUFFER}"))
        }
        None => item.refuse(
            "a buffer given as a time needs a `rate`",
            "add one, or write the buffer in packets",
        ),
    }
}

fn flows(item: Item<'_>) -> Option<RangeOfFlows> {
    if item.as_text().is_some() {
        let (min, max) = item.range(|end| end.integer(1..=u32::MAX))?.into_inner();
        return Some(RangeOfFlows { min, max });
    }
    let fields = item.fields(&["min", "max"])?;
    let min = fields.read("min", |item| item.integer(1..=u32::MAX)).unwrap_or(1);
    Some(RangeOfFlows { min, max: fields.require("max", "40")?.integer(min..=u32::MAX)? })
}

fn is_host_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

pub fn address(item: Item<'_>) -> Option<String> {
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

pub fn path(item: Item<'_>) -> Option<String> {
    match item.text()? {
        "" => item.refuse("the path is empty", "name a file"),
        path => Some(path.into()),
    }
}

fn tls(item: Item<'_>) -> Option<Tls> {
    let fields = item.fields(&["ca", "cert", "key", "name"])?;
    let ca = fields.require("ca", "ca.pem").and_then(path);
    let mutual = fields.get("cert").or(fields.get("key")).is_some();
    let [cert, key] = [("cert", "controller.pem"), ("key", "controller.key")]
        .map(|(key, example)| mutual.then(|| path(fields.require(key, example)?)).flatten());
    let name = fields.read("name", |item| match item.text()? {
        name if is_host_name(name) || name.parse::<IpAddr>().is_ok() => Some(name.to_owned()),
        name => item.refuse(
            format!("`{name}` is not a host name"),
            "write the name in the switch's certificate, with no port",
        ),
    });
    Some(Tls { ca: ca?.into(), cert: cert.map(Into::into), key: key.map(Into::into), name })
}

#[derive(Default)]
struct Reader<'a> {
    packet_size: Option<Bytes>,
    claims: Claims,
    links: Links<'a>,
    kinds: &'a [&'a dyn TargetKind],
    targets: SwitchTargets<'a>,
}

impl<'a> Reader<'a> {
    fn name(&mut self, fields: &Fields<'_>, example: &str) -> Option<String> {
        let item = fields.require("name", example)?;
        item.name().filter(|name| self.claims.claim(item, format_args!("the name `{name}`")))
    }

    fn mac(&mut self, item: Item<'_>) -> Option<Mac> {
        let mac: Mac = item.parse()?;
        if mac.is_group() {
            item.report(format!("{mac} is a multicast address"), "make its first byte even");
        }
        self.claims.claim(item, format_args!("the address {mac}"));
        Some(mac)
    }

    fn host(&mut self, item: Item<'_>) -> Option<Host> {
        let fields = item.fields(&["name", "mac", "ip", "subnets"])?;
        let name = self.name(&fields, "h1");
        let mac = fields.require("mac", "\"02:00:00:00:00:01\"").and_then(|item| self.mac(item));
        let claims = &mut self.claims;
        let ips = fields.read("ip", |list| Some(list.some(|item| addresses::ip(item, claims))));
        let subnets =
            fields.read("subnets", |list| Some(list.each(|item| addresses::subnet(item, claims))));
        let host = Host::new(name?, mac.unwrap_or_default(), ips.unwrap_or_default());
        Some(Host { subnets: subnets.unwrap_or_default(), ..host })
    }

    /// Reads the switch that will have this `index`.
    fn switch(&mut self, item: Item<'a>, index: usize) -> Option<Switch> {
        let mut keys = vec!["name", "address", "device_id", "target"];
        keys.extend(target::all_keys(self.kinds).into_iter().map(|(key, _)| key));
        keys.extend(["netns", "tls", "mac", "pipeline", "ports"]);
        let fields = item.fields(&keys)?;
        let name = self.name(&fields, "s1");
        self.links.lost_port |= name.is_none() || fields.may_hide("ports");
        let name = name.unwrap_or_else(|| format!("the switch on line {}", item.location().line));
        let (kind, target) = target::read(&fields, self.kinds).unzip();
        self.targets.extend(kind.map(|kind| (kind, item.location())));
        let ports = fields.get("ports").map(|list| self.ports(list, index, &name, kind));
        let ports = ports.unwrap_or_default();
        if let Some(kind) = kind {
            kind.validate_switch(&fields, &ports);
        }
        let default_id = kind.map_or(0, TargetKind::default_device_id);
        let device_id = fields.read_or("device_id", default_id, |item| item.integer(0..=u64::MAX));
        let netns = fields.read_or("netns", None, |item| path(item).map(Some));
        let address = fields.require("address", "127.0.0.1:9559").and_then(|item| {
            let (address, device_id) = (address(item)?, device_id?);
            let within = netns.as_ref()?.as_ref().map(|path| format!(" in {path}"));
            let within = within.unwrap_or_default();
            self.claims.claim(item, format_args!("device {device_id} at {address}{within}"));
            Some(address)
        });
        Some(Switch {
            address: address.unwrap_or_default(),
            device_id: device_id.unwrap_or_default(),
            target: target.unwrap_or(Target::EMBEDDED),
            netns: netns.flatten().map(Into::into),
            tls: fields.read("tls", tls),
            mac: fields.read("mac", |item| self.mac(item)).unwrap_or(Switch::default_mac(&name)),
            pipeline: fields.read("pipeline", pipeline).unwrap_or_default(),
            name,
            ports,
        })
    }

    fn ports(
        &mut self,
        list: Item<'a>,
        index: usize,
        switch: &str,
        kind: Option<&dyn TargetKind>,
    ) -> Vec<Port> {
        let mut claims = Claims::default();
        let mut ports = Vec::new();
        list.each(|item| {
            let read = self.port(item, switch, kind, &mut claims);
            self.links.lost_port |= read.is_none();
            let (port, peer) = read?;
            if let Some(problem) =
                kind.and_then(|kind| kind.validate_port(port.id, ports.len(), &item.location()))
            {
                item.record(problem);
            }
            self.links.written.extend(peer.map(|peer| ((index, ports.len()), peer)));
            ports.push(port);
            Some(())
        });
        ports
    }

    /// A port, and its `peer` as written. `claims` are those of its switch.
    fn port(
        &mut self,
        item: Item<'a>,
        switch: &str,
        kind: Option<&dyn TargetKind>,
        claims: &mut Claims,
    ) -> Option<(Port, Option<Item<'a>>)> {
        let fields = item.fields(&["id", "name", "rate", "buffer", "delay", "peer", "trusted"])?;
        let rate = fields.read_or("rate", None, |item| item.within(RATES).map(Some));
        let buffer = fields.read("buffer", |item| buffer(item, self.packet_size, rate));
        let delay = fields.read("delay", round_trip);
        let name = fields.read_or("name", None, |item| match PortName::new(&item.name()?) {
            PortName::Id(_) => {
                item.refuse("a port's name cannot be a number", "add a letter, or use only `id`")
            }
            PortName::Name(name) => {
                claims.claim(item, format_args!("port `{name}` of {switch}")).then_some(Some(name))
            }
        });
        self.links.lost_port |= name.is_none();
        let trusted =
            fields.read("trusted", |item| item.choice(&[("true", true), ("false", false)]));
        let id = fields.require("id", "1")?.integer(0..=MAX_PORT)?;
        let packet_size = self.packet_size.unwrap_or(DEFAULT_PACKET_SIZE);
        let usual = kind.map_or(DEFAULT_BUFFER, |kind| kind.default_buffer(packet_size));
        let (name, rate, buffer) = (name.flatten(), rate.flatten(), buffer.unwrap_or(usual));
        let trusted = trusted == Some(true);
        let port = Port { id, name, rate, buffer, delay, peer: None, trusted };
        claims
            .claim(item, format_args!("port {id} of {switch}"))
            .then(|| (port, fields.get("peer")))
    }
}

fn pipeline(item: Item<'_>) -> Option<Pipeline> {
    item.choice(&[("quench", Pipeline::Quench), ("external", Pipeline::External)])
}
