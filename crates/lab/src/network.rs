//! Builds the network namespaces of a lab, and the veth pairs between them.

mod host;
mod node;

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
pub use host::HostNode;
use host::Routing;
pub use node::Node;
use quench_fabric::{Fabric, Host, Mode, Peer, Port, Switch};
use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{FrameFilter, PacketSocket, VethEnd, process};
use quench_policy::Plan;
use quench_scenario::Cable;
use quench_units::{Bytes, Time};

use crate::delay_line::{DelayLine, DelayedLink};
use crate::nic::Nic;
use crate::stall_guard::StallGuard;
use crate::uplink::Uplink;

/// The name of every host's one interface.
pub const HOST_INTERFACE: &str = "eth0";
const MAX_INTERFACE_NAME_LENGTH: usize = 15;

/// One end of a veth pair. It is in a switch's namespace, or in the delay line's if `switch` is
/// `None`.
#[derive(Clone)]
struct Endpoint {
    switch: Option<usize>,
    interface: String,
}

pub struct Network {
    stall_guard: Option<StallGuard>,
    delay_line: Option<DelayLine>,
    /// The switches and the hosts are in the fabric's order.
    pub switches: Vec<Node>,
    pub hosts: Vec<HostNode>,
    /// The namespace that holds the delay line's interfaces, and the far ends of hosts and ports
    /// that have no link.
    delay_node: Node,
    /// For each host that has a link, the interface at which its frames arrive.
    host_ports: Vec<Endpoint>,
    /// For each port that leads to a switch, its index in the fabric and the far end of its link.
    trunks: Vec<(usize, Endpoint)>,
    /// For each link that may fail, its two interfaces in the delay line.
    failing: HashMap<Cable, Vec<String>>,
    /// For each host whose link obeys PFC, its switch and its interface in the delay line.
    nics: Vec<(usize, String)>,
    mtu: Bytes,
}

/// Returns whether `name` can be part of the name of an interface or a file.
pub fn is_safe_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter))
}

/// Names the interface of a switch's port.
pub fn port_interface(switch: &str, port: u16) -> String {
    let long = format!("{switch}-eth{port}");
    if is_safe_name(&long) && long.len() <= MAX_INTERFACE_NAME_LENGTH {
        long
    } else {
        format!("eth{port}")
    }
}

impl Network {
    /// Builds the network, in which the `failing` links can be [set](Self::set_link) down. With
    /// `has_pfc`, the hosts' links obey pauses.
    pub fn build<'a>(
        fabric: &Fabric,
        failing: impl Iterator<Item = &'a Cable>,
        has_pfc: bool,
    ) -> Result<Self> {
        let switches = fabric.switches.iter().map(|switch| Node::new(&switch.name, true));
        let mut network = Self {
            delay_line: None,
            stall_guard: None,
            switches: switches.collect::<Result<_>>()?,
            hosts: Vec::new(),
            delay_node: Node::new("the delay line", true)?,
            host_ports: Vec::new(),
            trunks: Vec::new(),
            failing: failing.map(|cable| (cable.clone(), Vec::new())).collect(),
            nics: Vec::new(),
            mtu: fabric.packet_size,
        };
        let index: HashMap<&str, usize> =
            fabric.switches.iter().map(|s| &*s.name).zip(0..).collect();
        let endpoint = |switch: &str, port| Endpoint {
            switch: Some(index[switch]),
            interface: port_interface(switch, port),
        };

        let (mut attached, mut delayed_links) = (HashMap::new(), Vec::new());
        for (position, (switch, port)) in fabric.ports().enumerate() {
            match &port.peer {
                Some(Peer::Host(host)) => _ = attached.insert(host, (switch, port)),
                Some(Peer::Switch { name, port: far_port }) => {
                    let (near, far) = (endpoint(&switch.name, port.id), endpoint(name, *far_port));
                    if near.switch < far.switch {
                        let end = network.insert_delay(
                            &far,
                            (switch, port),
                            false,
                            &mut delayed_links,
                        )?;
                        network.connect(&near, &end)?;
                    }
                    network.trunks.push((position, far));
                }
                None => {
                    let unconnected =
                        Endpoint { switch: None, interface: format!("port{position}") };
                    network.connect(&endpoint(&switch.name, port.id), &unconnected)?;
                }
            }
        }

        let (mut uplinks, mut nics) = (Vec::new(), Vec::new());
        let without_router = Routing::without_router(fabric);
        for (number, host) in fabric.hosts.iter().enumerate() {
            let Some(&(switch, port)) = attached.get(&host.name) else {
                let unconnected = Endpoint { switch: None, interface: format!("host{number}") };
                network.add_host(host, &unconnected, without_router)?;
                continue;
            };
            let switch_port = endpoint(&switch.name, port.id);
            let has_nic = has_pfc && port.rate.is_some();
            let host_port =
                network.insert_delay(&switch_port, (switch, port), has_nic, &mut delayed_links)?;
            let routed = fabric.forwarding == Mode::Routed;
            let routing = if routed { Routing::Router(switch.mac) } else { without_router };
            let node = &network.add_host(host, &host_port, routing)?.node;
            if let Some(rate) = port.rate {
                let link = node.link(HOST_INTERFACE)?;
                uplinks.push(node.namespace.run(|| Uplink::new(&link, rate))?);
                if has_nic {
                    nics.push((uplinks.len() - 1, rate));
                    network.nics.push((index[&*switch.name], host_port.interface.clone()));
                }
            }
            // The frames that a failed link loses, or that a NIC holds, must not look like an
            // overloaded switch's.
            let may_fail = network.failing.contains_key(&Cable::at(switch, port));
            network.host_ports.push(if may_fail || has_nic { switch_port } else { host_port });
        }
        if !delayed_links.is_empty() {
            let start = || Ok(DelayLine::start(&delayed_links));
            network.delay_line = Some(network.delay_node.namespace.run(start)??);
        }
        let stall_guard = network.stall_guard.insert(StallGuard::start(uplinks));
        for ((uplink, rate), (_, interface)) in nics.into_iter().zip(&network.nics) {
            let add = |line: &DelayLine| {
                line.add_nic(interface, Nic::new(rate, stall_guard.ring_signal(uplink)))
            };
            network.delay_line.iter().try_for_each(add)?;
        }
        Ok(network)
    }

    pub fn has_pfc(&self) -> bool {
        !self.nics.is_empty()
    }

    /// Tells each host's link which DSCPs its switch pauses.
    pub fn set_priorities(&self, plan: &Plan) -> Result<()> {
        let Some(line) = &self.delay_line else { return Ok(()) };
        let set = |(switch, interface): &(usize, String)| {
            line.set_priorities(interface, plan.switches[*switch].priorities())
        };
        self.nics.iter().try_for_each(set)
    }

    fn node(&self, endpoint: &Endpoint) -> &Node {
        endpoint.switch.map_or(&self.delay_node, |switch| &self.switches[switch])
    }

    /// Makes a veth pair from `near` to `far`, and brings `far` up.
    fn add_veth(&self, near: &VethEnd<'_>, far: &Endpoint) -> Result<()> {
        self.delay_node.netlink().add_veth(
            near,
            &self.node(far).veth_end(&far.interface),
            self.mtu,
        )?;
        self.node(far).bring_up(&far.interface).map(drop)
    }

    fn connect(&self, near: &Endpoint, far: &Endpoint) -> Result<()> {
        self.add_veth(&self.node(near).veth_end(&near.interface), far)?;
        self.node(near).bring_up(&near.interface).map(drop)
    }

    /// Returns the interface to which the other end of `port`'s link must connect. Without a delay,
    /// that is `endpoint` itself. With one, `endpoint` is connected to a new link of the delay
    /// line, whose free end is returned. A link that may fail, or that `has_nic`, always goes through the delay line.
    fn insert_delay(
        &mut self,
        endpoint: &Endpoint,
        (switch, port): (&Switch, &Port),
        has_nic: bool,
        delayed_links: &mut Vec<DelayedLink>,
    ) -> Result<Endpoint> {
        let delay = port.delay.unwrap_or_default();
        let ends = ["near", "far"].map(|side| format!("{side}{}", delayed_links.len()));
        match self.failing.get_mut(&Cable::at(switch, port)) {
            Some(interfaces) => *interfaces = ends.to_vec(),
            None if delay == Time(0) && !has_nic => return Ok(endpoint.clone()),
            None => {}
        }
        let [near, far] = ends.clone().map(|interface| Endpoint { switch: None, interface });
        self.connect(&far, endpoint)?;
        delayed_links.push(DelayedLink { ends, delay });
        Ok(near)
    }

    fn add_host(&mut self, host: &Host, far: &Endpoint, routing: Routing) -> Result<&HostNode> {
        let node = Node::new(&host.name, false)?;
        self.add_veth(&VethEnd { mac: Some(host.mac), ..node.veth_end(HOST_INTERFACE) }, far)?;
        let link = node.bring_up(HOST_INTERFACE)?;
        self.hosts.push(HostNode::new(node, link, host, routing)?);
        Ok(self.hosts.last().expect("it was just pushed"))
    }

    /// Fails a link, or mends it. The delay line discards its frames, because bmv2 stops altogether
    /// if one of its own interfaces goes down.
    pub fn set_link(&self, cable: &Cable, works: bool) -> Result<()> {
        let handle = Handle { major: 1, minor: 0 };
        for interface in &self.failing[cable] {
            let (link, mut netlink) = (self.delay_node.link(interface)?, self.delay_node.netlink());
            match works {
                true => netlink.delete_qdisc(&link, Handle::ROOT, handle)?,
                false => netlink.set_qdisc(&link, Handle::ROOT, handle, Qdisc::Blackhole)?,
            }
        }
        Ok(())
    }

    pub fn host(&self, name: &str) -> Result<&HostNode> {
        let found = self.hosts.iter().find(|host| host.node.name == name);
        found.with_context(|| format!("there is no host {name}"))
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.hosts.iter().map(|host| &host.node).chain(&self.switches)
    }

    /// Makes the links of the `chosen` hosts drop frames while the [`StallGuard`] pauses them.
    pub fn drop_while_paused(&self, chosen: impl Fn(&str) -> bool) {
        let hosts = self.hosts.iter().map(|node| &node.host).filter(|host| chosen(&host.name));
        let macs: Vec<_> = hosts.map(|host| host.mac).collect();
        self.stall_guard.iter().for_each(|stall_guard| stall_guard.drop_while_paused(&macs));
    }

    /// Returns how long the hosts' links have been paused because a processor stalled.
    pub fn paused(&self) -> Time {
        self.stall_guard.as_ref().map_or(Time(0), StallGuard::paused)
    }

    /// Counts the frames that hosts and switches have sent to switches.
    pub fn frames_sent(&self) -> Result<u64> {
        let endpoints = self.host_ports.iter().chain(self.trunks.iter().map(|(_, far)| far));
        endpoints
            .map(|endpoint| Ok(self.node(endpoint).link(&endpoint.interface)?.received_packets))
            .sum()
    }

    /// For each port that leads to a switch, returns its index in the fabric and a socket that
    /// captures what it sends.
    pub fn tap_trunks(&self) -> Result<Vec<(usize, PacketSocket)>> {
        let tap = |(position, far): &(usize, Endpoint)| {
            let (node, link) = (self.node(far), self.node(far).link(&far.interface)?);
            Ok((*position, node.namespace.run(|| PacketSocket::open(&link, FrameFilter::All))?))
        };
        self.trunks.iter().map(tap).collect()
    }
}

/// Kills the processes that `lab exec` left running, which would keep the namespaces alive.
impl Drop for Network {
    fn drop(&mut self) {
        let ours: Vec<u64> = self.nodes().filter_map(|node| node.namespace.id().ok()).collect();
        process::kill_where(|process| {
            fs::metadata(process.join("ns/net")).is_ok_and(|n| ours.contains(&n.ino()))
        });
    }
}
