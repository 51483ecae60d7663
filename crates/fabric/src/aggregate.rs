//! Makes a routing table shorter, without changing where any of its addresses go.
//!
//! An address that had no route may get one. It is then passed toward the prefixes nearest to it,
//! and since each switch brings it closer to all of those, it is dropped without a loop.

use std::net::IpAddr;

use ipnet::IpNet;

/// The prefixes in `routes` all differ. Only those whose way `is_shared` are merged.
pub fn aggregate<T: Copy + Eq>(
    mut routes: Vec<(IpNet, T)>,
    is_shared: impl Fn(T) -> bool,
) -> Vec<(IpNet, T)> {
    routes.sort_by_key(|(prefix, _)| (prefix.addr(), prefix.prefix_len()));
    let (ipv4, ipv6) = routes.split_at(routes.partition_point(|(net, _)| net.addr().is_ipv4()));
    let mut shorter = Vec::new();
    for family in [ipv4, ipv6] {
        cover(family, None, &is_shared, &mut shorter);
    }
    shorter
}

/// `routes` are all those within some prefix, in order. `outer` is the way of the route around.
fn cover<T: Copy + Eq>(
    mut routes: &[(IpNet, T)],
    mut outer: Option<T>,
    is_shared: &impl Fn(T) -> bool,
    shorter: &mut Vec<(IpNet, T)>,
) {
    let (Some(&(first, way)), Some(&(last, _))) = (routes.first(), routes.last()) else { return };
    let common = (bits(first.addr()) ^ bits(last.addr())).leading_zeros() as u8;
    let whole = IpNet::new_assert(first.addr(), common.min(first.prefix_len())).trunc();
    if is_shared(way) && routes.iter().all(|route| route.1 == way) {
        if outer == Some(way) {
            return;
        }
        // Within another route, the gaps are that route's.
        if outer.is_none() || fill(routes, whole) {
            return shorter.push((whole, way));
        }
    }
    if first == whole {
        shorter.extend((outer != Some(way)).then_some((whole, way)));
        (routes, outer) = (&routes[1..], Some(way));
    }
    let is_low = |(prefix, _): &(IpNet, T)| bits(prefix.addr()) << whole.prefix_len() >> 127 == 0;
    let (low, high) = routes.split_at(routes.partition_point(is_low));
    cover(low, outer, is_shared, shorter);
    cover(high, outer, is_shared, shorter);
}

/// Whether `routes` leave no address of `whole` out.
fn fill<T>(routes: &[(IpNet, T)], whole: IpNet) -> bool {
    let last =
        |prefix: IpNet| bits(prefix.addr()) | u128::MAX.unbounded_shr(prefix.prefix_len().into());
    let mut next = bits(whole.addr());
    for &(prefix, _) in routes {
        if bits(prefix.addr()) > next {
            break;
        } else if last(prefix) == last(whole) {
            return true;
        }
        next = next.max(last(prefix) + 1);
    }
    false
}

/// An address of either family, from the highest bit down.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}
