//! The namespaces and links of a lab.

use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use anyhow::{Context, Result};
use quench_congestion::units::{Bytes, Rate, Time};
use quench_linux::{Link, Namespace, Netlink, VethEnd, offload, process};
use quench_policy::Fabric;
use quench_policy::fabric::{Host, Port, Switch};

use crate::pause::PauseGuard;
use crate::uplink::Uplink;
use crate::wire::{Span, Wire};

pub const HOST_INTERFACE: &str = "eth0";

pub struct Node {
    pub name: String,
    pub namespace: Namespace,
    netlink: Netlink,
}

pub struct HostNode {
    pub node: Node,
    link: Link,
    ip: Ipv4Addr,
    /// The interface at the other end of the host's own, and whether the delay line has it.
    next_hop: (String, bool),
}

pub struct Network {
    guard: Option<PauseGuard>,
    wire: Option<Wire>,
    pub switch: Node,
    pub hosts: Vec<HostNode>,
    /// Where the delay line's interfaces are.
    cables: Node,
}

pub fn port_interface(switch: &Switch, port: &Port) -> String {
    format!("{}-eth{}", switch.name, port.id)
}

impl Node {
    /// A node that only carries frames must send none of its own: bmv2 would take them as input.
    pub fn new(name: &str, silent: bool) -> Result<Self> {
        let namespace = Namespace::create()?;
        let netlink = namespace.run(|| {
            match silent.then(|| fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")) {
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
                _ => Netlink::open(),
            }
        });
        let mut netlink =
            netlink.with_context(|| format!("cannot prepare the namespace of {name}"))?;
        let loopback = netlink.link("lo")?;
        netlink.set_up(&loopback)?;
        Ok(Self { name: name.into(), namespace, netlink })
    }

    fn end<'a>(&'a self, name: &'a str) -> VethEnd<'a> {
        VethEnd { name, namespace: &self.namespace, mac: None }
    }

    fn raise(&mut self, interface: &str) -> Result<Link> {
        self.namespace.run(|| offload::disable(interface))?;
        let link = self.netlink.link(interface)?;
        self.netlink.set_up(&link)?;
        Ok(link)
    }
}

impl HostNode {
    /// Its address in a subnet. Subnet 0 is the fabric's.
    pub fn address(&self, subnet: u8) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.ip.to_bits() + (u32::from(subnet) << 8))
    }

    /// Adds a subnet whose connections use `algorithm`. The agent may change that only in subnet 0.
    pub fn add_subnet(&mut self, subnet: u8, algorithm: &str) -> Result<()> {
        let (address, netlink) = (self.address(subnet).into(), &mut self.node.netlink);
        let before = netlink.routes(&self.link)?;
        netlink.add_address(&self.link, address, 24)?;
        for route in netlink.routes(&self.link)? {
            if !before.iter().any(|old| old.is_same(&route)) {
                let route = if subnet == 0 { route } else { route.locked() };
                netlink.set_congestion_control(&route, Some(algorithm))?;
            }
        }
        Ok(())
    }

    /// The kernel's name of the algorithm that a new connection in subnet 0 gets.
    pub fn algorithm(&mut self) -> Result<String> {
        let routes = self.node.netlink.routes(&self.link)?;
        let named =
            routes.into_iter().filter(|r| !r.is_locked()).find_map(|r| r.congestion_control);
        named
            .with_context(|| format!("the route of {} names no congestion control", self.node.name))
    }
}

impl Network {
    /// `fabric` has one switch. `delays` is what each host's link adds to a round trip.
    pub fn build(fabric: &Fabric, delays: &[Time]) -> Result<Self> {
        let switch = &fabric.switches[0];
        let mut network = Self {
            wire: None,
            guard: None,
            switch: Node::new(&switch.name, true)?,
            hosts: Vec::new(),
            cables: Node::new("the delay line", true)?,
        };
        let (mut spans, mut uplinks) = (Vec::new(), Vec::new());
        for (host, delay) in fabric.hosts.iter().zip(delays) {
            let port = switch.ports.iter().find(|port| port.host() == Some(&host.name));
            let port = port.with_context(|| format!("{} is on no port", host.name))?;
            let ends = ["host", "switch"].map(|side| format!("{}-{side}", host.name));
            let span = (delay.0 != 0).then_some(Span { ends, delay: Time(delay.0 / 2) });
            let interface = port_interface(switch, port);
            let (rate, mtu) = (port.rate, fabric.packet_size);
            uplinks.push(network.attach(host, &interface, span.as_ref(), rate, mtu)?);
            spans.extend(span);
        }
        if !spans.is_empty() {
            let start = || Ok(Wire::start(&spans));
            network.wire = Some(network.cables.namespace.run(start)??);
        }
        network.guard = Some(PauseGuard::start(uplinks));
        Ok(network)
    }

    fn attach(
        &mut self,
        host: &Host,
        port: &str,
        span: Option<&Span>,
        rate: Option<Rate>,
        mtu: Bytes,
    ) -> Result<Uplink> {
        let mut node = Node::new(&host.name, false)?;
        let mut maker = self.cables.namespace.run(Netlink::open)?;
        let own = VethEnd { mac: Some(host.mac), ..node.end(HOST_INTERFACE) };
        if let Some(Span { ends: [near, far], .. }) = span {
            maker.add_veth(&own, &self.cables.end(near), mtu)?;
            maker.add_veth(&self.cables.end(far), &self.switch.end(port), mtu)?;
            self.cables.raise(near)?;
            self.cables.raise(far)?;
        } else {
            maker.add_veth(&own, &self.switch.end(port), mtu)?;
        }
        self.switch.raise(port)?;
        let link = node.raise(HOST_INTERFACE)?;

        let rate = rate.with_context(|| format!("the link of {} has no rate", host.name))?;
        let uplink = node.namespace.run(|| Uplink::new(&link, rate))?;

        let Some(IpAddr::V4(ip)) = host.ip else {
            anyhow::bail!("{} has no IPv4 address", host.name)
        };
        let next_hop = span.map_or((port.into(), false), |span| (span.ends[0].clone(), true));
        let mut host = HostNode { node, link, ip, next_hop };
        host.add_subnet(0, "cubic")?;
        self.hosts.push(host);
        Ok(uplink)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.hosts.iter().map(|host| &host.node).chain([&self.switch])
    }

    /// How long the hosts' links have been held for the machine's own pauses.
    pub fn paused(&self) -> Time {
        self.guard.as_ref().map_or(Time(0), PauseGuard::paused)
    }

    /// The frames that all hosts have put on their links.
    pub fn frames_sent(&mut self) -> Result<u64> {
        let mut frames = 0;
        for HostNode { next_hop: (interface, delayed), .. } in &self.hosts {
            let node = if *delayed { &mut self.cables } else { &mut self.switch };
            frames += node.netlink.link(interface)?.received_packets;
        }
        Ok(frames)
    }
}

/// Ends what `lab exec` left running, which would keep the namespaces alive.
impl Drop for Network {
    fn drop(&mut self) {
        let ours: Vec<u64> = self.nodes().filter_map(|node| node.namespace.id().ok()).collect();
        process::kill_where(|process| {
            fs::metadata(process.join("ns/net")).is_ok_and(|n| ours.contains(&n.ino()))
        });
    }
}
