//! Reads and checks a fabric file.

use std::cell::LazyCell;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets, QueueSize, Rate, Time};
use quench_yaml::SourceLocation;
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;

use super::edge::EdgeKeys;
use super::keys::{
    FLOW_COUNTS, FabricKeys, FlowKeys, HostKeys, PortKeys, RttKeys, SwitchKeys, TlsKeys,
    is_host_name,
};
use super::links::Links;
use super::unique::UniqueValues;
use super::{
    DEFAULT_BUFFER, DEFAULT_PACKET_SIZE, Fabric, FlowRange, Host, MAX_BUFFER, MAX_PORT,
    PfcWatchdog, Pipeline, Port, PortName, ROUND_TRIPS, SharedBuffer, Switch, Target, TargetKind,
    Tls, addresses, host_links, target,
};

pub fn fabric<'a>(item: Item<'a>, kinds: &'a [&'a dyn TargetKind]) -> Option<Fabric> {
    let (read, is_valid) = item.checked(|| read_keys(item, kinds));
    let (fabric, targets, edge) = read?;
    if is_valid {
        edge.check(&fabric, &Vec::from_iter(targets.iter().map(|(kind, _)| *kind)));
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

fn read_keys<'a>(
    item: Item<'a>,
    kinds: &'a [&'a dyn TargetKind],
) -> Option<(Fabric, SwitchTargets<'a>, EdgeKeys<'a>)> {
    let keys = FabricKeys::open(item)?;
    keys.version().read();
    let packet_size = keys.packet_size().read_or(DEFAULT_PACKET_SIZE);
    let mut reader = Reader { kinds, packet_size, ..Reader::default() };
    let mut fabric = Fabric {
        reaction_delay: keys.reaction_delay().read(),
        flows: keys.flows().item().and_then(flows),
        packet_size: packet_size.unwrap_or(DEFAULT_PACKET_SIZE),
        forwarding: keys.forwarding().read().unwrap_or_default(),
        ..Fabric::default()
    };
    reader.links.has_invalid_host = keys.may_be_misspelled("hosts");
    if let Some(list) = keys.switches().item() {
        list.each_non_empty(|item| {
            let switch = reader.switch(item, fabric.switches.len());
            reader.links.has_invalid_port |= switch.is_none();
            switch.map(|switch| fabric.switches.push(switch))
        });
    }
    if let Some(list) = keys.hosts().item() {
        fabric.hosts = list.each(|item| reader.host(item));
        reader.links.has_invalid_host = fabric.hosts.len() < list.items().len();
    }
    if !reader.links.has_invalid_host {
        host_links::check(&reader.link_owners, &fabric.hosts);
    }
    reader.links.connect(&mut fabric);
    let given = keys.rtt().item().and_then(round_trips);
    fabric.set_round_trips(given.or_else(|| fabric.link_round_trips()));
    fabric.check_round_trip(item);
    Some((fabric, reader.targets, reader.edge))
}

/// Reads `rtt`, which is one time, a range or `{min, max}`.
fn round_trips(item: Item<'_>) -> Option<RangeInclusive<Time>> {
    if !item.is_mapping() {
        return item.range(|end| end.within(ROUND_TRIPS));
    }
    let keys = RttKeys::open(item)?;
    let max = keys.max().read()?;
    Some(keys.min().read_with(max, |item| item.within(Time(0)..=max))?..=max)
}

/// Reads a port's `buffer` and converts it to packets. `packet_size` and `rate` are `None` if they
/// are wrong, and `rate` is `Some(None)` if the port has none. A buffer that depends on a wrong
/// value is not checked.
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

/// Reads `flows`, which is a count, a range or `{min, max}`.
pub fn flows(item: Item<'_>) -> Option<FlowRange> {
    if item.as_text().is_some() {
        let (min, max) = item.range(|end| end.integer(FLOW_COUNTS))?.into_inner();
        return Some(FlowRange { min, max });
    }
    let keys = FlowKeys::open(item)?;
    let min = keys.min().read().unwrap_or(1);
    Some(FlowRange { min, max: keys.max().item()?.integer(min..=*FLOW_COUNTS.end())? })
}

fn tls(item: Item<'_>) -> Option<Tls> {
    let keys = TlsKeys::open(item)?;
    let ca = keys.ca().read();
    let (cert, key) = match keys.cert().is_given() || keys.key().is_given() {
        true => (
            keys.cert().required("controller.pem").read(),
            keys.key().required("controller.key").read(),
        ),
        false => (None, None),
    };
    let name = keys.name().item().and_then(|item| match item.text()? {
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
    /// The shared buffer of the switch that is being read. It is `None` if that key is wrong.
    shared_buffer: Option<Option<SharedBuffer>>,
    unique: UniqueValues,
    links: Links<'a>,
    /// Each `link_of` that is a valid name.
    link_owners: Vec<Item<'a>>,
    edge: EdgeKeys<'a>,
    kinds: &'a [&'a dyn TargetKind],
    targets: SwitchTargets<'a>,
}

impl<'a> Reader<'a> {
    fn name(&mut self, item: Item<'_>) -> Option<String> {
        item.name().filter(|name| self.unique.insert(item, format_args!("the name `{name}`")))
    }

    fn mac(&mut self, item: Item<'_>) -> Option<Mac> {
        let mac: Mac = item.parse()?;
        if mac.is_group() {
            item.report(format!("{mac} is a multicast address"), "make its first byte even");
        }
        self.unique.insert(item, format_args!("the address {mac}"));
        Some(mac)
    }

    fn host(&mut self, item: Item<'a>) -> Option<Host> {
        let keys = HostKeys::open(item)?;
        let name = keys.name().item().and_then(|item| self.name(item));
        let mac = keys.mac().item().and_then(|item| self.mac(item));
        let link_of =
            keys.link_of().item().and_then(|it| it.name().inspect(|_| self.link_owners.push(it)));
        let unique = &mut self.unique;
        let ips =
            keys.ip().item().map(|list| list.each_non_empty(|item| addresses::ip(item, unique)));
        let subnets =
            keys.subnets().item().map(|list| list.each(|item| addresses::subnet(item, unique)));
        let host = Host::new(name?, mac.unwrap_or_default(), ips.unwrap_or_default());
        Some(Host { link_of, subnets: subnets.unwrap_or_default(), ..host })
    }

    /// Reads the switch that will have this `index`.
    fn switch(&mut self, item: Item<'a>, index: usize) -> Option<Switch> {
        let keys = SwitchKeys::open_for(item, self.kinds)?;
        let name = keys.name().item().and_then(|item| self.name(item));
        self.links.has_invalid_port |= name.is_none() || keys.may_be_misspelled("ports");
        let name = name.unwrap_or_else(|| format!("the switch on line {}", item.location().line));
        let (kind, target) = target::read(&keys, self.kinds).unzip();
        self.targets.extend(kind.map(|kind| (kind, item.location())));
        self.shared_buffer = keys
            .shared_buffer()
            .read_with(None, |it| SharedBuffer::read_for(it, self.packet_size).map(Some));
        let ports = keys.ports().item().map(|list| self.ports(list, index, &name, kind));
        let ports = ports.unwrap_or_default();
        if let Some(kind) = kind.filter(|kind| !kind.has_shared_buffer()) {
            let reason = format!("cannot be set on `target: {}`", kind.name());
            keys.forbid(&["shared_buffer", "pfc_watchdog"], &reason);
        }
        if let Some(kind) = kind {
            kind.validate_switch(&keys, &ports);
        }
        let default_id = kind.map_or(0, TargetKind::default_device_id);
        let device_id = keys.device_id().read_or(default_id);
        let netns = keys.netns().read_optional();
        let address = keys.address().item().and_then(|item| {
            let (address, device_id) = (keys.address().read()?, device_id?);
            let within = netns.as_ref()?.as_ref().map(|path| format!(" in {path}"));
            let within = within.unwrap_or_default();
            self.unique.insert(item, format_args!("device {device_id} at {address}{within}"));
            Some(address)
        });
        Some(Switch {
            address: address.unwrap_or_default(),
            device_id: device_id.unwrap_or_default(),
            target: target.unwrap_or(Target::EMBEDDED),
            netns: netns.flatten().map(Into::into),
            tls: keys.tls().item().and_then(tls),
            mac: keys
                .mac()
                .item()
                .and_then(|item| self.mac(item))
                .unwrap_or(Switch::default_mac(&name)),
            gateway: keys
                .gateway()
                .item()
                .map(|it| self.edge.read_gateway(it, index))
                .unwrap_or_default(),
            pipeline: match kind.is_some_and(TargetKind::is_fixed_function) {
                true => Pipeline::External,
                false => keys.pipeline().read().unwrap_or_default(),
            },
            shared_buffer: self.shared_buffer.flatten(),
            pfc_watchdog: keys.pfc_watchdog().item().and_then(PfcWatchdog::read),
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
        let mut unique = UniqueValues::default();
        let mut ports = Vec::new();
        list.each(|item| {
            let keys = PortKeys::open(item);
            let group = keys
                .as_ref()
                .and_then(|keys| self.port_group(item, keys, switch, kind, &mut unique));
            self.links.has_invalid_port |= group.is_none();
            for (port, peer) in group? {
                if let Some(problem) =
                    kind.and_then(|kind| kind.validate_port(port.id, ports.len(), &item.location()))
                {
                    item.record(problem);
                }
                let at = (index, ports.len());
                self.links.written.extend(peer.map(|peer| (at, peer)));
                self.edge.vlans.extend(keys.as_ref()?.vlan().item().map(|vlan| (at, vlan)));
                ports.push(port);
            }
            Some(())
        });
        ports
    }

    /// Reads one item of `ports`, and gives each of its ports with its `peer`, which is still
    /// unresolved. `unique` has the switch's earlier ports.
    fn port_group(
        &mut self,
        item: Item<'a>,
        keys: &PortKeys<'a>,
        switch: &str,
        kind: Option<&dyn TargetKind>,
        unique: &mut UniqueValues,
    ) -> Option<Vec<(Port, Option<Item<'a>>)>> {
        let rate = keys.rate().read_optional();
        let buffer = keys.buffer().item().and_then(|item| buffer(item, self.packet_size, rate));
        let delay = keys.delay().read();
        let name = keys.name().read_with(None, |item| match PortName::new(&item.name()?) {
            PortName::Id(_) => {
                item.refuse("a port's name cannot be a number", "add a letter, or use only `id`")
            }
            PortName::Name(name) => {
                unique.insert(item, format_args!("port `{name}` of {switch}")).then_some(Some(name))
            }
        });
        self.links.has_invalid_port |= name.is_none();
        let trusted = keys.trusted().read().unwrap_or(false);
        let vlan = keys.vlan().read();
        if self.shared_buffer == Some(None) {
            keys.forbid(&["alpha"], "needs the switch's `shared_buffer`");
        }
        let (headroom, alpha) = (keys.headroom().read(), keys.alpha().read());
        let packet_size = self.packet_size.unwrap_or(DEFAULT_PACKET_SIZE);
        let default_buffer = kind.map_or(DEFAULT_BUFFER, |kind| kind.default_buffer(packet_size));
        let whole = self.shared_buffer.flatten().map(|shared| shared.packets(packet_size));
        let buffer = buffer.into_iter().chain(whole).min().unwrap_or(default_buffer);
        let (name, rate) = (name.flatten(), rate.flatten());
        let port = |GroupMember { id, written_at, peer }| {
            unique.insert(written_at, format_args!("port {id} of {switch}")).then_some(())?;
            let default = kind.filter(|_| name.is_none()).and_then(|it| it.default_port_name(id));
            if let Some(name) = &default {
                unique.insert(written_at, format_args!("port `{name}` of {switch}"));
            }
            let name = name.clone().or(default);
            Some((
                Port { id, name, rate, buffer, headroom, alpha, delay, peer: None, trusted, vlan },
                peer,
            ))
        };
        group_members(item, keys)?.into_iter().map(port).collect()
    }
}

/// One of the ports that an item of `ports` stands for.
struct GroupMember<'a> {
    id: u16,
    written_at: Item<'a>,
    peer: Option<Item<'a>>,
}

/// Reads `id` and `peer`, or else `ids` and `peers`.
fn group_members<'a>(item: Item<'a>, keys: &PortKeys<'a>) -> Option<Vec<GroupMember<'a>>> {
    let Some(ids) = keys.ids().item() else {
        keys.forbid(&["peers"], "belongs to a group of ports, which has `ids`");
        let id = keys.id().required("1").read()?;
        return Some(vec![GroupMember { id, written_at: item, peer: keys.peer().item() }]);
    };
    keys.forbid(&["id", "name", "peer"], "belongs to a single port, and `ids` makes a group");
    let member = |it: Item<'a>| {
        Some(GroupMember { id: it.integer(0..=MAX_PORT)?, written_at: it, peer: None })
    };
    let (mut members, is_valid) = ids.checked(|| ids.each_non_empty(member));
    for (key, peer) in
        keys.peers().item().filter(|_| is_valid).and_then(Item::entries).unwrap_or_default()
    {
        let id = key.integer(0..=MAX_PORT)?;
        match members.iter_mut().find(|member| member.id == id) {
            Some(member) if member.peer.is_none() => member.peer = Some(peer),
            Some(_) => key.report(format!("port {id} has a peer already"), "remove one of the two"),
            None => key.report(format!("port {id} is not among the group's `ids`"), "add it there"),
        }
    }
    is_valid.then_some(members)
}
