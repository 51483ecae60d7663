//! Chooses the IP addresses between which a scenario's flows run.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use quench_fabric::{Fabric, Host};
use quench_units::Bytes;

use super::Flow;

/// The minimum MTU of IPv6 (RFC 8200, section 5).
const MIN_IPV6_PACKET: Bytes = Bytes(1280);

/// Chooses a flow's source and destination address: the first address of `from` whose family `to`
/// has too, and the first address of `to` in that family.
pub fn flow_addresses(from: &Host, to: &Host) -> Option<[IpAddr; 2]> {
    from.ips().find_map(|near| Some([near, to.ips().find(|far| far.is_ipv4() == near.is_ipv4())?]))
}

/// Gives the address that lies `number` above 10.0.0.0.
pub(super) fn numbered(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + number).into()
}

/// Removes the addresses that Linux cannot use, and returns a warning for each. Then it gives a
/// free IPv4 address to each host that has no address, or that shares no family with a host that it
/// has a flow with. With `any_pair`, any two hosts may have a flow.
pub(super) fn complete(fabric: &mut Fabric, flows: &[Flow], any_pair: bool) -> Vec<String> {
    let mut warnings = Vec::new();
    for host in &mut fabric.hosts {
        let usable = host.ips().filter(|&ip| {
            let Some(why_unusable) = why_unusable(ip, fabric.packet_size) else { return true };
            warnings.push(format!("{} runs without its address {ip}: {why_unusable}", host.name));
            false
        });
        let usable = usable.collect();
        set(host, usable);
    }

    let named: HashMap<&str, &Host> = fabric.hosts.iter().map(|host| (&*host.name, host)).collect();
    let apart =
        flows.iter().filter(|flow| flow_addresses(named[&*flow.from], named[&*flow.to]).is_none());
    let apart: HashSet<&String> = apart.flat_map(|flow| [&flow.from, &flow.to]).collect();
    let any_pair = any_pair && fabric.hosts.iter().any(|host| host.ips().all(|ip| ip.is_ipv4()));
    let subnets = fabric.hosts.iter().flat_map(|host| &host.subnets).map(|subnet| subnet.addr());
    let taken: HashSet<IpAddr> = fabric.hosts.iter().flat_map(Host::ips).chain(subnets).collect();
    let mut free = (1..).map(numbered).filter(|ip| !taken.contains(ip));
    for host in &mut fabric.hosts {
        if host.ip.is_none()
            || (any_pair || apart.contains(&host.name)) && host.ips().all(|ip| ip.is_ipv6())
        {
            set(host, host.ips().chain(free.next()).collect());
        }
    }
    warnings
}

fn set(host: &mut Host, ips: Vec<IpAddr>) {
    let mut ips = ips.into_iter();
    (host.ip, host.more_ips) = (ips.next(), ips.collect());
}

fn why_unusable(ip: IpAddr, packet_size: Bytes) -> Option<String> {
    let special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast(),
        IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.to_ipv4_mapped().is_some(),
    };
    if special || ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() {
        return Some("it is not an ordinary unicast address".into());
    }
    (ip.is_ipv6() && packet_size < MIN_IPV6_PACKET)
        .then(|| format!("IPv6 needs a `packet_size` of at least {MIN_IPV6_PACKET}"))
}
