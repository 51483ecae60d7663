//! Reads and checks a fabric file.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::net::IpAddr;
use std::path::PathBuf;

use quench_congestion::ethernet::Mac;
use quench_congestion::units::{Bytes, Packets, QueueSize, Rate, Time};

use super::{
    DEFAULT_BUFFER, DEFAULT_PACKET_SIZE, Fabric, Host, MAX_BUFFER, MAX_PORT, Peer, Port, RATES,
    RangeOfFlows, Switch, Target, Tls,
};
use crate::document::{Fields, Item};
use crate::policy::PortName;
use crate::problem::suggest;

pub fn fabric(item: Item<'_>) -> Option<Fabric> {
    let keys = ["version", "rtt", "reaction_delay", "flows", "packet_size", "switches", "hosts"];
    let fields = item.fields(&keys)?;
    fields.check_version(true);
    let mut reader = Reader { packet_size: packet_size(&fields), ..Reader::default() };
    let switches = fields.require("switches", "[{name: s1, address: HOST:PORT, target: embedded}]");
    let mut fabric = Fabric {
        rtt: fields.read("rtt", round_trip),
        reaction_delay: fields.read("reaction_delay", round_trip),
        flows: fields.read("flows", flows),
        packet_size: reader.packet_size,
        switches: switches.map_or(Vec::new(), |list| list.some(|item| reader.switch(item))),
        hosts: fields.get("hosts").map_or(Vec::new(), |list| list.each(|item| reader.host(item))),
        ..Fabric::default()
    };
    reader.connect(&mut fabric);
    Some(fabric)
}

pub fn round_trip(item: Item<'_>) -> Option<Time> {
    item.within(Time(0)..=Time::from_secs(1))
}

pub fn packet_size(fields: &Fields<'_>) -> Bytes {
    let size = fields.read("packet_size", |item| item.within(Bytes(68)..=Bytes(9216)));
    size.unwrap_or(DEFAULT_PACKET_SIZE)
}

pub fn buffer(item: Item<'_>, packet_size: Bytes, rate: Option<Rate>) -> Option<Packets> {
    let size: QueueSize = item.parse()?;
    match size.in_packets(packet_size, rate) {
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
    let fields = item.fields(&["min", "max"])?;
    let min = fields.read("min", |item| item.integer(1..=u32::MAX)).unwrap_or(1);
    Some(RangeOfFlows { min, max: fields.require("max", "40")?.integer(min..=u32::MAX)? })
}

fn is_host_name(text: &str) -> bool {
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

fn path(item: Item<'_>) -> Option<PathBuf> {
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
    Some(Tls { ca: ca?, cert, key, name })
}

/// An address, with or without the prefix length that `ip address` shows.
fn ip(item: Item<'_>) -> Option<IpAddr> {
    let text = item.text()?;
    let bare = text.split_once('/').filter(|(_, prefix)| prefix.parse::<u8>().is_ok());
    bare.map_or(text, |(address, _)| address).parse().ok().or_else(|| {
        item.refuse(
            format!("`{text}` is not an IP address"),
            "write one such as `10.0.0.1` or `fd00::1`",
        )
    })
}

#[derive(Default)]
struct Reader<'a> {
    packet_size: Bytes,
    /// The line on which each thing that must be unique was first used.
    taken: HashMap<String, u32>,
    /// Each `peer`, with its own switch and port. Peers are resolved once all names are known.
    peers: Vec<(String, u16, Item<'a>)>,
}

impl<'a> Reader<'a> {
    fn claim(&mut self, item: Item<'_>, thing: impl Display) -> bool {
        let earlier = self.taken.insert(thing.to_string(), item.place().line);
        if let Some(line) = earlier {
            item.report(format!("{thing} is already used on line {line}"), "change one of the two");
        }
        earlier.is_none()
    }

    fn name(&mut self, fields: &Fields<'_>, example: &str) -> Option<String> {
        let item = fields.require("name", example)?;
        let name = item.name()?;
        self.claim(item, format_args!("the name `{name}`"));
        Some(name)
    }

    fn mac(&mut self, item: Item<'_>) -> Option<Mac> {
        let mac: Mac = item.parse()?;
        if mac.is_group() {
            item.report(format!("{mac} is a multicast address"), "make its first byte even");
        }
        self.claim(item, format_args!("the address {mac}"));
        Some(mac)
    }

    fn host(&mut self, item: Item<'_>) -> Option<Host> {
        let fields = item.fields(&["name", "mac", "ip"])?;
        let name = self.name(&fields, "h1");
        let mac = fields.require("mac", "\"02:00:00:00:00:01\"").and_then(|item| self.mac(item));
        let ip = fields.read("ip", |item| {
            ip(item).filter(|ip| self.claim(item, format_args!("the address {ip}")))
        });
        Some(Host { name: name?, mac: mac.unwrap_or_default(), ip })
    }

    fn switch(&mut self, item: Item<'a>) -> Option<Switch> {
        let fields = item.fields(&[
            "name",
            "address",
            "device_id",
            "target",
            "thrift",
            "netns",
            "tls",
            "mac",
            "ports",
        ])?;
        let name = self.name(&fields, "s1").unwrap_or_default();
        let ports =
            fields.get("ports").map_or(Vec::new(), |list| list.each(|item| self.port(item, &name)));
        let device_id = fields.read("device_id", |item| item.integer(0..=u64::MAX)).unwrap_or(0);
        let netns = fields.read("netns", Item::text);
        let address = fields.require("address", "127.0.0.1:9559").and_then(|item| {
            let (address, within) = (address(item)?, netns.map(|path| format!(" in {path}")));
            self.claim(
                item,
                format_args!("device {device_id} at {address}{}", within.unwrap_or_default()),
            );
            Some(address)
        });
        Some(Switch {
            address: address.unwrap_or_default(),
            device_id,
            target: target(&fields, &ports).unwrap_or(Target::Embedded),
            netns: netns.map(Into::into),
            tls: fields.read("tls", tls),
            mac: fields.read("mac", |item| self.mac(item)).unwrap_or(Switch::default_mac(&name)),
            name,
            ports,
        })
    }

    fn port(&mut self, item: Item<'a>, switch: &str) -> Option<Port> {
        let fields = item.fields(&["id", "name", "rate", "buffer", "peer"])?;
        let rate = fields.read("rate", |item| item.within(RATES));
        let buffer = fields.read("buffer", |item| buffer(item, self.packet_size, rate));
        let name = fields.read("name", |item| match PortName::new(&item.name()?) {
            PortName::Id(_) => {
                item.refuse("a port's name cannot be a number", "add a letter, or use only `id`")
            }
            PortName::Name(name) => {
                self.claim(item, format_args!("port `{name}` of {switch}")).then_some(name)
            }
        });
        let id = fields.require("id", "1")?.integer(0..=MAX_PORT)?;
        if self.claim(item, format_args!("port {id} of {switch}")) {
            self.peers.extend(fields.get("peer").map(|peer| (switch.to_owned(), id, peer)));
        }
        Some(Port { id, name, rate, buffer: buffer.unwrap_or(DEFAULT_BUFFER), peer: None })
    }

    /// Resolves the peers. A link between switches may be written at one end or at both.
    fn connect(mut self, fabric: &mut Fabric) {
        let hosts: HashSet<&str> = fabric.hosts.iter().map(|host| &*host.name).collect();
        let switches: HashMap<&str, &Switch> =
            fabric.switches.iter().map(|s| (&*s.name, s)).collect();
        let mut links: HashMap<(String, u16), Peer> = HashMap::new();
        let mut link = |item: Item<'_>, from: (String, u16), peer: Peer| {
            if let Some(other) =
                links.insert(from.clone(), peer.clone()).filter(|other| *other != peer)
            {
                let cause = format!("{}:{} is linked to both {other} and {peer}", from.0, from.1);
                item.report(cause, "make the two ends of each link name each other");
            }
        };
        for (switch, port, item) in std::mem::take(&mut self.peers) {
            let Some(text) = item.text() else { continue };
            if hosts.contains(text) {
                self.claim(item, format_args!("the one link of host `{text}`"));
                link(item, (switch, port), Peer::Host(text.into()));
                continue;
            }
            let far = text.rsplit_once(':').and_then(|(name, port)| {
                let far = switches.get(name)?.port(&PortName::new(port))?;
                Some((name.to_owned(), far.id))
            });
            let Some(far) = far.filter(|(name, _)| *name != switch) else {
                let fix = match switches.contains_key(text) || text.contains(':') {
                    true => "write SWITCH:PORT, for a port that another switch lists".into(),
                    false => suggest(text, fabric.hosts.iter().map(|host| &*host.name)),
                };
                item.report(
                    format!("`{text}` is neither a host nor a port of another switch"),
                    fix,
                );
                continue;
            };
            let near = (switch, port);
            for (from, (name, port)) in [(near.clone(), far.clone()), (far, near)] {
                link(item, from, Peer::Switch { name, port });
            }
        }
        for switch in &mut fabric.switches {
            for port in &mut switch.ports {
                port.peer = links.remove(&(switch.name.clone(), port.id));
            }
        }
    }
}

fn target(fields: &Fields<'_>, ports: &[Port]) -> Option<Target> {
    let item = fields.require("target", "embedded")?;
    if !item.choice(&[("embedded", false), ("bmv2", true)])? {
        fields.forbid(&["thrift"], "belongs to `target: bmv2`");
        return Some(Target::Embedded);
    }
    let has_queues = ports.iter().any(|port| port.rate.is_some() || port.buffer != DEFAULT_BUFFER);
    if has_queues && fields.get("thrift").is_none() {
        item.report(
            "bmv2 takes port rates and buffers only over Thrift",
            "add `thrift: 127.0.0.1:9090`",
        );
    }
    Some(Target::Bmv2 { thrift: fields.read("thrift", address) })
}
