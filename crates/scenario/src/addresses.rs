//! The addresses that a scenario's flows run between.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use quench_fabric::{Fabric, Host};
use quench_units::Bytes;

use super::Flow;

/// RFC 8200, section 5.
const LEAST_IPV6_PACKET: Bytes = Bytes(1280);

/// The first address of `from` whose family `to` has too, and the first of `to` in that family.
pub fn ends(from: &Host, to: &Host) -> Option<[IpAddr; 2]> {
    from.ips().find_map(|near| Some([near, to.ips().find(|far| far.is_ipv4() == near.is_ipv4())?]))
}

/// 10.0.0.`number`, and on into 10.0.1.0.
pub(super) fn numbered(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + number).into()
}

/// Takes out the addresses that Linux cannot use, with a warning for each. Then a free IPv4 address
/// goes to each host that has no address, or none in the family of a host that it has a flow with.
/// With `any_pair`, that is every other host.
pub(super) fn complete(fabric: &mut Fabric, flows: &[Flow], any_pair: bool) -> Vec<String> {
    let mut warnings = Vec::new();
    for host in &mut fabric.hosts {
        let usable = host.ips().filter(|&ip| {
            let Some(flaw) = flaw(ip, fabric.packet_size) else { return true };
            warnings.push(format!("{} runs without its address {ip}: {flaw}", host.name));
            false
        });
        let usable = usable.collect();
        set(host, usable);
    }

    let named: HashMap<&str, &Host> = fabric.hosts.iter().map(|host| (&*host.name, host)).collect();
    let apart = flows.iter().filter(|flow| ends(named[&*flow.from], named[&*flow.to]).is_none());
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

fn flaw(ip: IpAddr, packet_size: Bytes) -> Option<String> {
    let special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast(),
        IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.to_ipv4_mapped().is_some(),
    };
    if special || ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() {
        return Some("it is not an ordinary unicast address".into());
    }
    (ip.is_ipv6() && packet_size < LEAST_IPV6_PACKET)
        .then(|| format!("IPv6 needs a `packet_size` of at least {LEAST_IPV6_PACKET}"))
}
