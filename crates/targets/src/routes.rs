//! Translates a switch's routes into the table entries of `p4/routing.p4`.

use quench_fabric::{NextHop, RouteTarget, Router};
use sha2::{Digest, Sha256};

use crate::entries::{Entry, IPV4, IPV6, L2, Match, NEXT_HOPS};

const GROUP_BITS: u32 = 48;

pub fn entries(router: &Router) -> Vec<Entry> {
    let to = |hop: NextHop| {
        ("quench_next_hop", vec![("port", hop.port.into()), ("mac", hop.mac.to_bits())])
    };
    let mut entries = Vec::new();
    let mut actions = vec![None; router.groups.len()];
    for &(prefix, target) in &router.routes {
        let action = match target {
            RouteTarget::Host(hop) => to(hop),
            RouteTarget::Switches(group) => {
                let action =
                    actions[group].get_or_insert_with(|| match &router.groups[group][..] {
                        &[only] => to(only),
                        hops => {
                            let id = group_id(hops);
                            for (&hop, member) in hops.iter().zip(0..) {
                                let key =
                                    [("group", Match::Exact(id)), ("member", Match::Exact(member))];
                                entries.push(Entry::new(NEXT_HOPS, key.into(), to(hop)));
                            }
                            ("quench_spread", vec![("group", id), ("size", hops.len() as u64)])
                        }
                    });
                action.clone()
            }
        };
        let table = if prefix.addr().is_ipv4() { IPV4 } else { IPV6 };
        entries.push(Entry::new(table, vec![("destination", Match::Prefix(prefix))], action));
    }
    let salt = digest(&router.mac.0, 32) | 1;
    let own = vec![("destination", Match::Exact(router.mac.to_bits()))];
    entries.push(Entry::new(L2, own, ("quench_route", vec![("salt", salt)])));
    entries
}

/// Derives a group's id from its members alone. Every controller then gives a group the same id,
/// and a changed group can exist beside the old one until no route uses the old one.
fn group_id(hops: &[NextHop]) -> u64 {
    let bytes = |hop: &NextHop| hop.port.to_be_bytes().into_iter().chain(hop.mac.0);
    digest(&hops.iter().flat_map(bytes).collect::<Vec<_>>(), GROUP_BITS)
}

/// Gives the first `bits` bits of the SHA-256 of `bytes`.
fn digest(bytes: &[u8], bits: u32) -> u64 {
    let first = Sha256::digest(bytes)[..8].iter().fold(0, |all, &byte| all << 8 | u64::from(byte));
    first >> (64 - bits)
}
