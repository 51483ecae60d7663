use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_linux::{Stacking, Tunnel};

use super::*;

const NIC: u32 = 1;
const OTHER: u32 = 2;
const TUNNEL: u32 = 3;
const BRIDGE: u32 = 4;

fn link(index: u32, stacking: Stacking) -> Link {
    Link { index, stacking, ..Link::default() }
}

fn tunnel(remote: Option<&str>, master: Option<u32>) -> Link {
    let tunnel = Some(Tunnel { remote: remote.map(|ip| ip.parse().unwrap()) });
    link(TUNNEL, Stacking { tunnel, master, ..Stacking::default() })
}

fn hop(prefix: &str, interface: u32, gateway: Option<&str>) -> NextHop {
    let gateway = gateway.map(|ip| ip.parse().unwrap());
    NextHop { prefix: prefix.parse().unwrap(), interface, gateway }
}

fn entry(mac: u8, address: &str) -> Neighbor {
    let (mac, address) = (Mac([mac; 6]), address.parse().unwrap());
    Neighbor { interface: TUNNEL, mac, address, underlay: None }
}

/// Returns the `addresses` that are in scope when the fabric is 10.0.0.0/8.
fn in_scope<'a>(network: &HostNetwork, addresses: &[&'a str]) -> Vec<&'a str> {
    let scope = Scope::new(NIC, &["10.0.0.0/8".parse().unwrap()], network);
    addresses.iter().copied().filter(|ip| scope.contains(ip.parse().unwrap())).collect()
}

#[test]
fn the_fabric_is_its_prefixes_and_the_link_but_not_the_host_or_its_other_links() {
    let network = HostNetwork {
        links: vec![link(NIC, Stacking { master: Some(BRIDGE), ..Stacking::default() })],
        addresses: ["192.168.0.1".parse().unwrap()].into(),
        hops: vec![
            hop("0.0.0.0/0", BRIDGE, None),
            hop("192.168.0.0/24", BRIDGE, None),
            hop("172.16.0.0/12", BRIDGE, Some("192.168.0.254")),
            hop("10.1.0.0/16", OTHER, None),
            hop("10.1.1.0/24", BRIDGE, Some("192.168.0.254")),
        ],
        ..HostNetwork::default()
    };
    let inside = ["10.2.0.1", "192.168.0.2", "10.1.1.1"];
    let outside = ["8.8.8.8", "192.168.0.1", "172.16.0.1", "10.1.0.1"];
    assert_eq!(in_scope(&network, &[&inside[..], &outside].concat()), inside);
}

#[test]
fn each_route_into_a_vxlan_is_classified_by_its_own_remote_endpoint() {
    let network = HostNetwork {
        links: vec![tunnel(None, None)],
        hops: vec![
            hop("172.16.1.0/24", TUNNEL, Some("172.16.1.0")),
            hop("172.16.2.0/24", TUNNEL, Some("172.16.2.0")),
            hop("172.16.3.0/24", TUNNEL, None),
        ],
        neighbors: vec![entry(1, "172.16.1.0"), entry(2, "172.16.2.0")],
        endpoints: vec![entry(1, "10.0.0.1"), entry(2, "8.8.8.8")],
        ..HostNetwork::default()
    };
    assert_eq!(in_scope(&network, &["172.16.1.1", "172.16.2.1", "172.16.3.1"]), ["172.16.1.1"]);
}

#[test]
fn a_tunnel_leads_into_the_fabric_if_it_ends_there_but_never_for_a_default_route() {
    let group = |underlay| Neighbor { underlay: Some(underlay), ..entry(0, "239.1.1.1") };
    for (tunnel, endpoints, interface, gateway, expected) in [
        (tunnel(Some("10.0.0.1"), None), vec![], TUNNEL, None, true),
        (tunnel(Some("8.8.8.8"), None), vec![], TUNNEL, Some("10.0.0.1"), false),
        (tunnel(None, None), vec![], TUNNEL, Some("10.0.0.1"), true),
        (tunnel(None, None), vec![], TUNNEL, Some("8.8.8.8"), false),
        (tunnel(None, Some(BRIDGE)), vec![entry(0, "10.0.0.1")], BRIDGE, None, true),
        (tunnel(None, None), vec![group(NIC)], TUNNEL, None, true),
        (tunnel(None, None), vec![group(OTHER)], TUNNEL, None, false),
    ] {
        let hops = ["172.16.0.0/24", "0.0.0.0/0"].map(|to| hop(to, interface, gateway)).into();
        let network =
            HostNetwork { links: vec![tunnel], hops, endpoints, ..HostNetwork::default() };
        let found = in_scope(&network, &["172.16.0.1", "9.9.9.9"]);
        assert_eq!(found, Vec::from_iter(expected.then_some("172.16.0.1")), "{:?}", network.hops);
    }
}

#[test]
fn prefixes_are_decoded_or_refused() {
    let decode = |ipv4: &[u8], ipv6: &[u8]| {
        decode_prefixes(&v1::Prefixes { ipv4: ipv4.into(), ipv6: ipv6.into() }).ok()
    };
    let expected = ["10.1.0.0/16", "fd00::/8"].map(|prefix| prefix.parse().unwrap());
    let ipv6 = [&[0xfd][..], &[0; 15], &[8]].concat();
    assert_eq!(decode(&[10, 1, 0, 0, 16], &ipv6).unwrap(), expected);
    for bad in [&[10, 1][..], &[10, 1, 0, 0], &[10, 1, 0, 0, 33]] {
        assert_eq!(decode(bad, &[]), None);
    }
}

fn prefix() -> impl Strategy<Value = IpNet> {
    (any::<u8>(), 24..=32u8)
        .prop_map(|(last, length)| IpNet::new([10, 0, 0, last].into(), length).unwrap().trunc())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(3168),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_table_agrees_with_a_search_of_all_routes(
        fabric in vec(prefix(), 0..8),
        reaches in vec((prefix(), prop::sample::select(vec![Reach::Outside, Reach::Routed, Reach::Fabric])), 0..8),
    ) {
        let reaches = BTreeMap::from_iter(reaches);
        let scope = Scope { destinations: destinations(&fabric, &reaches), ..Scope::default() };
        for address in (0..=255).map(|last| IpAddr::from([10, 0, 0, last])) {
            let routes = reaches.iter().filter(|(prefix, _)| prefix.contains(&address));
            let expected = match routes.max_by_key(|(prefix, _)| prefix.prefix_len()) {
                None | Some((_, Reach::Routed)) => fabric.iter().any(|one| one.contains(&address)),
                Some((_, reach)) => *reach == Reach::Fabric,
            };
            prop_assert_eq!(scope.contains(address), expected, "{}", address);
        }
    }
}
