//! Which host or port each link joins to which.

use std::collections::HashMap;

use quench_dataplane::grow_to;
use quench_fabric::{Fabric, Peer};
use quench_units::ethernet::Mac;
use quench_units::{Rate, Time};

/// The end of a link: a host, or a switch and its port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Host(u32),
    Switch(u32, u16),
}

/// The end of a link, as an observer sees it: a host or a port, by its position in the fabric.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LinkEnd {
    Host(usize),
    Port(usize),
}

/// A host's link to its switch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Uplink {
    pub switch: u32,
    pub port: u16,
    pub router: Mac,
    pub rate: Option<Rate>,
    /// The delay in one direction.
    pub delay: Time,
}

/// The link that leaves a port.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// The port's position among all ports of the fabric.
    pub position: u32,
    pub peer: Option<Endpoint>,
    pub delay: Time,
}

/// The link of a port that the fabric lacks has no position.
impl Default for Link {
    fn default() -> Self {
        Self { position: u32::MAX, peer: None, delay: Time(0) }
    }
}

pub struct Links<'a> {
    /// The position of each host and of each switch, by its name.
    pub hosts: HashMap<&'a str, u32>,
    pub switches: HashMap<&'a str, u32>,
    /// The link of each host. A host that has no link sends nothing.
    pub uplinks: Vec<Uplink>,
    /// The links of each switch, indexed by the ids of its ports.
    pub ports: Vec<Vec<Link>>,
}

impl<'a> Links<'a> {
    pub fn new(fabric: &'a Fabric) -> Self {
        let hosts: HashMap<_, _> = fabric.hosts.iter().map(|it| &*it.name).zip(0..).collect();
        let switches: HashMap<_, _> = fabric.switches.iter().map(|it| &*it.name).zip(0..).collect();
        let mut uplinks = vec![Uplink::default(); hosts.len()];
        let mut ports = vec![Vec::new(); switches.len()];
        for ((described, port), position) in fabric.ports().zip(0..) {
            let (switch, delay) = (switches[&*described.name], port.delay.unwrap_or_default());
            let peer = port.peer.as_ref().map(|peer| match peer {
                Peer::Host(name) => Endpoint::Host(hosts[&**name]),
                Peer::Switch { name, port } => Endpoint::Switch(switches[&**name], *port),
            });
            if let Some(Endpoint::Host(host)) = peer {
                uplinks[host as usize] =
                    Uplink { switch, port: port.id, router: described.mac, rate: port.rate, delay };
            }
            *grow_to(&mut ports[switch as usize], port.id.into()) = Link { position, peer, delay };
        }
        Self { hosts, switches, uplinks, ports }
    }
}
