//! The namespaces and links of a lab.

mod host;
mod node;

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
pub use host::HostNode;
use host::Reach;
pub use node::Node;
use quench_fabric::{Fabric, Host, Mode, Peer, Port};
use quench_linux::{Frames, PacketSocket, VethEnd, process};
use quench_units::{Bytes, Time};

use crate::pause::PauseGuard;
use crate::uplink::Uplink;
use crate::wire::{Span, Wire};

pub const HOST_INTERFACE: &str = "eth0";
const MAX_INTERFACE_LETTERS: usize = 15;

/// An interface of a switch, or with no switch, of the delay line.
#[derive(Clone)]
struct Jack {
    switch: Option<usize>,
    interface: String,
}

pub struct Network {
    guard: Option<PauseGuard>,
    wire: Option<Wire>,
    /// In the order of the fabric, as are the hosts.
    pub switches: Vec<Node>,
    pub hosts: Vec<HostNode>,
    /// Where the delay line's interfaces are, and the loose ends of hosts that have no link.
    cables: Node,
    /// Where the frames of each host that has a link come in.
    inlets: Vec<Jack>,
    /// For each port that leads to a switch, its position in the fabric, and its far end.
    trunks: Vec<(usize, Jack)>,
    mtu: Bytes,
}

/// Whether `name` can be part of the name of an interface or a file.
pub fn is_plain(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter))
}

/// Only a port that has a peer has an interface.
pub fn port_interface(switch: &str, port: u16) -> String {
    let long = format!("{switch}-eth{port}");
    if is_plain(&long) && long.len() <= MAX_INTERFACE_LETTERS { long } else { format!("eth{port}") }
}

impl Network {
    pub fn build(fabric: &Fabric) -> Result<Self> {
        let switches = fabric.switches.iter().map(|switch| Node::new(&switch.name, true));
        let mut network = Self {
            wire: None,
            guard: None,
            switches: switches.collect::<Result<_>>()?,
            hosts: Vec::new(),
            cables: Node::new("the delay line", true)?,
            inlets: Vec::new(),
            trunks: Vec::new(),
            mtu: fabric.packet_size,
        };
        let index: HashMap<&str, usize> =
            fabric.switches.iter().map(|s| &*s.name).zip(0..).collect();
        let jack = |switch: &str, port| Jack {
            switch: Some(index[switch]),
            interface: port_interface(switch, port),
        };

        let (mut attached, mut spans) = (HashMap::new(), Vec::new());
        for (position, (switch, port)) in fabric.ports().enumerate() {
            match &port.peer {
                Some(Peer::Host(host)) => _ = attached.insert(host, (switch, port)),
                Some(Peer::Switch { name, port: far_port }) => {
                    let (near, far) = (jack(&switch.name, port.id), jack(name, *far_port));
                    if near.switch < far.switch {
                        let end = network.behind_delay(&far, port, &mut spans)?;
                        network.join(&near, &end)?;
                    }
                    network.trunks.push((position, far));
                }
                None => {}
            }
        }

        let mut uplinks = Vec::new();
        let without_router = Reach::without_router(fabric);
        for (number, host) in fabric.hosts.iter().enumerate() {
            let Some(&(switch, port)) = attached.get(&host.name) else {
                let loose = Jack { switch: None, interface: format!("host{number}") };
                network.add_host(host, &loose, without_router)?;
                continue;
            };
            let inlet = network.behind_delay(&jack(&switch.name, port.id), port, &mut spans)?;
            let routed = fabric.forwarding == Mode::Routed;
            let reach = if routed { Reach::Router(switch.mac) } else { without_router };
            let node = &network.add_host(host, &inlet, reach)?.node;
            if let Some(rate) = port.rate {
                let link = node.link(HOST_INTERFACE)?;
                uplinks.push(node.namespace.run(|| Uplink::new(&link, rate))?);
            }
            network.inlets.push(inlet);
        }
        if !spans.is_empty() {
            let start = || Ok(Wire::start(&spans));
            network.wire = Some(network.cables.namespace.run(start)??);
        }
        network.guard = Some(PauseGuard::start(uplinks));
        Ok(network)
    }

    fn node(&self, jack: &Jack) -> &Node {
        jack.switch.map_or(&self.cables, |switch| &self.switches[switch])
    }

    /// Makes a veth from `near` to `far`, and brings `far` up.
    fn plug(&self, near: &VethEnd<'_>, far: &Jack) -> Result<()> {
        self.cables.netlink().add_veth(near, &self.node(far).end(&far.interface), self.mtu)?;
        self.node(far).raise(&far.interface).map(drop)
    }

    fn join(&self, near: &Jack, far: &Jack) -> Result<()> {
        self.plug(&self.node(near).end(&near.interface), far)?;
        self.node(near).raise(&near.interface).map(drop)
    }

    /// Where to plug in the other end of the link of `port`, whose one end is `jack`. If the link has
    /// a delay, `jack` is joined to a new span of the delay line, and that is the span's free end.
    fn behind_delay(&self, jack: &Jack, port: &Port, spans: &mut Vec<Span>) -> Result<Jack> {
        let Some(delay) = port.delay.filter(|delay| delay.0 != 0) else { return Ok(jack.clone()) };
        let ends = ["near", "far"].map(|side| format!("{side}{}", spans.len()));
        let [near, far] = ends.clone().map(|interface| Jack { switch: None, interface });
        self.join(&far, jack)?;
        spans.push(Span { ends, delay });
        Ok(near)
    }

    fn add_host(&mut self, host: &Host, far: &Jack, reach: Reach) -> Result<&HostNode> {
        let node = Node::new(&host.name, false)?;
        self.plug(&VethEnd { mac: Some(host.mac), ..node.end(HOST_INTERFACE) }, far)?;
        let link = node.raise(HOST_INTERFACE)?;
        self.hosts.push(HostNode::new(node, link, host, reach)?);
        Ok(self.hosts.last().expect("it was just pushed"))
    }

    pub fn host(&self, name: &str) -> Result<&HostNode> {
        let found = self.hosts.iter().find(|host| host.node.name == name);
        found.with_context(|| format!("there is no host {name}"))
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.hosts.iter().map(|host| &host.node).chain(&self.switches)
    }

    /// Lets the links of the `chosen` hosts lose frames during a pause of the machine.
    pub fn lose_while_held(&self, chosen: impl Fn(&str) -> bool) {
        let hosts = self.hosts.iter().map(|node| &node.host).filter(|host| chosen(&host.name));
        let macs: Vec<_> = hosts.map(|host| host.mac).collect();
        self.guard.iter().for_each(|guard| guard.lose_while_held(&macs));
    }

    /// How long the hosts' links have been held for the machine's own pauses.
    pub fn paused(&self) -> Time {
        self.guard.as_ref().map_or(Time(0), PauseGuard::paused)
    }

    /// The frames that hosts and switches have sent to switches.
    pub fn frames_sent(&self) -> Result<u64> {
        let jacks = self.inlets.iter().chain(self.trunks.iter().map(|(_, far)| far));
        jacks.map(|jack| Ok(self.node(jack).link(&jack.interface)?.received_packets)).sum()
    }

    /// For each port that leads to a switch, its position in the fabric and a copy of what it sends.
    pub fn tap_trunks(&self) -> Result<Vec<(usize, PacketSocket)>> {
        let tap = |(position, far): &(usize, Jack)| {
            let (node, link) = (self.node(far), self.node(far).link(&far.interface)?);
            Ok((*position, node.namespace.run(|| PacketSocket::open(&link, Frames::All))?))
        };
        self.trunks.iter().map(tap).collect()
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
