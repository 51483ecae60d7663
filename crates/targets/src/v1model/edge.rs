//! Translates a switch's gateway addresses and VLANs into the entries of `p4/gateway.p4` and
//! `p4/flooding.p4`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use quench_fabric::{Forwarding, IpNet, VLANS};

use crate::entries::{Entry, Match, PipelineEntries};

const GATEWAYS: &str = "quench_gateways";
const KNOWN_VLANS: &str = "quench_vlans";
const FLOOD_PORTS: &str = "quench_flood_ports";
pub const EDGE_TABLES: [&str; 3] = [GATEWAYS, KNOWN_VLANS, FLOOD_PORTS];

/// The multicast groups of all VLANs.
pub const VLAN_GROUPS: RangeInclusive<u32> = group(*VLANS.start())..=group(*VLANS.end());
/// The instances of the replicas that keep their tag, and that lose it.
const TAGGED: u16 = 1;
const UNTAGGED: u16 = 2;

const fn group(vlan: u16) -> u32 {
    0x7000 + vlan as u32
}

pub fn add_entries(all: &mut PipelineEntries, forwarding: &Forwarding) {
    let Forwarding { vlans, tree, bridged_trunks, gateway, router, .. } = forwarding;
    for (address, router) in gateway.iter().filter_map(|address| Some((address, router.as_ref()?)))
    {
        let mapped = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => *address,
        };
        let key = vec![("address", Match::Prefix(IpNet::V6(mapped.into())))];
        let action = ("quench_answer", vec![("mac", router.mac.to_bits())]);
        all.entries.push(Entry::new(GATEWAYS, key, action));
    }

    let of_port =
        |port: u16, action| Entry::new(FLOOD_PORTS, vec![("port", Match::exact(port))], action);
    for (&vlan, ports) in vlans {
        let key = vec![("vlan", Match::exact(vlan))];
        all.entries.push(Entry::new(KNOWN_VLANS, key, ("quench_in_vlan", vec![])));
        all.entries.extend(
            ports.iter().map(|&it| of_port(it, ("quench_access", vec![("vlan", vlan.into())]))),
        );
        let replicas =
            ports.iter().map(|&it| (it, UNTAGGED)).chain(tree.iter().map(|&it| (it, TAGGED)));
        all.vlan_groups.push((group(vlan), replicas.collect()));
    }
    for &port in bridged_trunks {
        if !tree.contains(&port) {
            all.entries.push(of_port(port, ("quench_block", vec![])));
        } else if !vlans.is_empty() {
            all.entries.push(of_port(port, ("quench_trunk", vec![])));
        }
    }
}
