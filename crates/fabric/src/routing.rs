//! Computes the routes of a routed fabric, which lead over all shortest paths to each host's
//! addresses and subnets.

mod change;
mod destinations;
mod distances;

use std::collections::HashMap;

use ipnet::IpNet;
use quench_units::ethernet::Mac;

pub use self::change::RoutedChange;
use self::destinations::{Destination, Destinations};
use self::distances::Distances;
use super::aggregate::aggregate;
use super::graph::Graph;
use super::{Fabric, FabricView};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub port: u16,
    pub mac: Mac,
}

/// Where a route leads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RouteTarget {
    Host(NextHop),
    /// The index of an equal-cost group in [`Router::groups`].
    Switches(usize),
}

/// One switch's routes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Router {
    /// Frames to this address are routed.
    pub mac: Mac,
    /// The longest prefixes come first.
    pub routes: Vec<(IpNet, RouteTarget)>,
    /// The groups of equal-cost next hops, each in the order of its ports.
    pub groups: Vec<Vec<NextHop>>,
}

pub struct Routing<'a> {
    fabric: &'a Fabric,
    graph: Graph,
    /// For each switch, the routes to its own hosts.
    attached: Vec<Vec<(IpNet, RouteTarget)>>,
    /// The whole fabric's prefixes, aggregated.
    prefixes: Vec<Destination>,
    distances: Distances,
}

/// Gives the *homes*, which are the switches that have a route to a host of their own.
fn homes(attached: &[Vec<(IpNet, RouteTarget)>]) -> impl Iterator<Item = usize> {
    (0..attached.len()).filter(|&switch| !attached[switch].is_empty())
}

impl<'a> Routing<'a> {
    pub fn new(view: FabricView<'a>) -> Self {
        let fabric = view.fabric;
        let hosts: HashMap<_, _> = fabric.hosts.iter().map(|host| (&*host.name, host)).collect();
        let (graph, mut attached, mut prefixes) = (view.graph(), Vec::new(), Vec::new());
        for (home, switch) in fabric.switches.iter().enumerate() {
            let mut own = Vec::new();
            for port in &switch.ports {
                let Some(host) = port.host().and_then(|name| hosts.get(name)) else { continue };
                let target = RouteTarget::Host(NextHop { port: port.id, mac: host.mac });
                let all = host.ips().map(IpNet::from).chain(host.subnets.iter().copied());
                own.extend(all.map(|prefix| (prefix, target)));
            }
            prefixes.extend(own.iter().map(|&(prefix, _)| (prefix, home)));
            attached.push(own);
        }
        let distances = Distances::new(&graph, homes(&attached));
        Self { fabric, graph, attached, prefixes: aggregate(prefixes, |_| true), distances }
    }

    /// Finds the neighbors of `switch` that are closer to `home`.
    fn next_hops(&self, switch: usize, home: usize) -> Vec<NextHop> {
        let distance = self.distances.to(home);
        let own = distance(switch);
        let closer = self.graph.0[switch].iter().filter(|link| distance(link.far) < own);
        let mut hops: Vec<_> = closer
            .map(|link| NextHop { port: link.near_port, mac: self.fabric.switches[link.far].mac })
            .collect();
        hops.sort_unstable();
        hops
    }

    /// Builds the router of each switch, in the fabric's order.
    pub fn routers(&self) -> impl Iterator<Item = Router> {
        let twins = |home| self.distances.twin_set(home);
        let destinations = Destinations::new(homes(&self.attached), &self.prefixes, twins);
        (0..self.attached.len()).map(move |switch| {
            let seen =
                destinations.seen_from(|home| self.distances.distinguishes_twins(switch, home));
            self.router(switch, seen, |home| self.next_hops(switch, home))
        })
    }

    fn router(
        &self,
        switch: usize,
        destinations: impl Iterator<Item = Destination>,
        toward: impl Fn(usize) -> Vec<NextHop>,
    ) -> Router {
        let (mut groups, mut positions) = (Vec::new(), HashMap::new());
        let mut target = |home| {
            let hops = Some(toward(home)).filter(|hops| !hops.is_empty())?;
            Some(RouteTarget::Switches(*positions.entry(hops).or_insert_with_key(|hops| {
                groups.push(hops.clone());
                groups.len() - 1
            })))
        };
        let (mut targets, mut routes) = (HashMap::new(), Vec::new());
        for (prefix, home) in destinations.filter(|(_, home)| *home != switch) {
            routes.extend(
                targets.entry(home).or_insert_with(|| target(home)).map(|target| (prefix, target)),
            );
        }
        routes.extend(&self.attached[switch]);
        let mut routes = aggregate(routes, |target| matches!(target, RouteTarget::Switches(_)));
        routes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
        Router { mac: self.fabric.switches[switch].mac, routes, groups }
    }
}
