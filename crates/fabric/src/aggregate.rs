//! Makes a routing table shorter, without changing where any of its addresses go.
//!
//! An address that had no route may get one. Its packets then travel toward the prefixes nearest to
//! it. Each switch brings them closer to all of those prefixes, so they are dropped without a loop.

use std::net::IpAddr;

use ipnet::IpNet;

/// Merges neighboring routes that have the same next hop, if that hop `is_shared`. The prefixes in
/// `routes` must be distinct.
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

/// Appends to `shorter` a cover of `routes`, which are sorted and are all the routes within some
/// prefix. `outer` is the next hop of the enclosing route.
fn cover<T: Copy + Eq>(
    mut routes: &[(IpNet, T)],
    mut outer: Option<T>,
    is_shared: &impl Fn(T) -> bool,
    shorter: &mut Vec<(IpNet, T)>,
) {
    let (Some(&(first, target)), Some(&(last, _))) = (routes.first(), routes.last()) else {
        return;
    };
    let common = (bits(first.addr()) ^ bits(last.addr())).leading_zeros() as u8;
    let whole = IpNet::new_assert(first.addr(), common.min(first.prefix_len())).trunc();
    if is_shared(target) && routes.iter().all(|route| route.1 == target) {
        if outer == Some(target) {
            return;
        }
        // Inside an enclosing route, the gaps belong to that route, so merging must leave none.
        if outer.is_none() || covers_all(routes, whole) {
            return shorter.push((whole, target));
        }
    }
    if first == whole {
        shorter.extend((outer != Some(target)).then_some((whole, target)));
        (routes, outer) = (&routes[1..], Some(target));
    }
    let is_low = |(prefix, _): &(IpNet, T)| bits(prefix.addr()) << whole.prefix_len() >> 127 == 0;
    let (low, high) = routes.split_at(routes.partition_point(is_low));
    cover(low, outer, is_shared, shorter);
    cover(high, outer, is_shared, shorter);
}

/// Whether `routes` cover every address of `whole`.
fn covers_all<T>(routes: &[(IpNet, T)], whole: IpNet) -> bool {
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

/// Gives the bits of an IPv4 or IPv6 address, aligned to the most significant bit.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}
