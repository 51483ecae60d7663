//! Reads and checks the keys for what a switch does for its hosts: `gateway` and `vlan`.

use std::collections::HashMap;
use std::net::IpAddr;

use quench_yaml::document::Item;

use crate::unique::UniqueValues;
use crate::{Fabric, MAX_GATEWAYS, Mode, Pipeline, Switch, TargetKind, addresses};

/// Where the two keys are written. They are checked once the links and the hosts are known.
#[derive(Default)]
pub struct EdgeKeys<'a> {
    /// Each address, with the index of its switch.
    gateways: Vec<(usize, IpAddr, Item<'a>)>,
    /// Each `vlan`, with the indices of its switch and its port.
    pub vlans: Vec<((usize, usize), Item<'a>)>,
}

impl<'a> EdgeKeys<'a> {
    /// Reads the `gateway` of the switch with this index. Several switches may share an address.
    pub fn read_gateway(&mut self, list: Item<'a>, switch: usize) -> Vec<IpAddr> {
        let mut unique = UniqueValues::default();
        let addresses = list.each_non_empty(|item| {
            let ip = addresses::ip(item, &mut unique)?.to_canonical();
            if ip.is_multicast() || ip.is_unspecified() {
                return item.refuse(format!("{ip} cannot be a gateway"), "write a unicast address");
            }
            self.gateways.push((switch, ip, item));
            Some(ip)
        });
        if addresses.len() > MAX_GATEWAYS {
            let fix = "let its hosts share addresses";
            list.report(format!("a switch holds at most {MAX_GATEWAYS} gateway addresses"), fix);
        }
        addresses
    }

    /// Checks the keys of a `fabric` that is otherwise valid. `kinds` has the kind of each switch.
    pub fn check(self, fabric: &Fabric, kinds: &[&dyn TargetKind]) {
        let obstacle = |at: usize| {
            let Switch { name, pipeline, target, .. } = &fabric.switches[at];
            match (pipeline, kinds[at].has_gateway_and_vlans()) {
                _ if target.is_fixed_function => Some(format!("Quench does not forward on {name}")),
                (Pipeline::External, _) => Some(format!("{name} runs a program of your own")),
                (Pipeline::Quench, false) => Some(format!("{name} is a {}", target.name)),
                (Pipeline::Quench, true) => None,
            }
        };
        let hosts = fabric.hosts.iter().filter(|_| !self.gateways.is_empty());
        let owners: HashMap<_, _> =
            hosts.flat_map(|it| it.ips().map(|ip| (ip, &it.name))).collect();
        for (switch, ip, item) in self.gateways {
            if fabric.forwarding == Mode::Bridged {
                let fix = "write `forwarding: routed`, or remove `gateway`";
                item.report("a switch of a bridged fabric is no gateway", fix);
            } else if let Some(why) = obstacle(switch) {
                let fix = "remove `gateway`, and give its hosts a static neighbor entry";
                item.report(format!("{why}, so it does not answer for {ip}"), fix);
            } else if let Some(host) = owners.get(&ip) {
                item.report(format!("{ip} is an address of {host}"), "change one of the two");
            }
        }
        // In a bridged fabric every switch carries the floods of every VLAN.
        let mut bridged = (0..kinds.len()).filter(|_| fabric.forwarding == Mode::Bridged);
        let in_transit = bridged.find_map(obstacle);
        for ((switch, port), item) in self.vlans {
            if fabric.switches[switch].ports[port].is_trunk() {
                let fix = "remove it, and give one to each port that leads to a host";
                item.report("a link between switches carries every VLAN", fix);
            } else if let Some(why) = obstacle(switch).or_else(|| in_transit.clone()) {
                item.report(format!("{why}, so it keeps no flood within a VLAN"), "remove `vlan`");
            }
        }
    }
}
