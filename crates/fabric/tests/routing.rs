//! The paths of routed and bridged fabrics, and how they change.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_fabric::{
    Fabric, Forwarding, Host, IpNet, LinkId, LinkSet, Mode, Peer, Port, RouteTarget, Router,
    Switch, Transition,
};
use quench_units::Packets;
use quench_units::ethernet::Mac;

/// Switch N is `sN`, and its port M leads to switch M. Host N is on port 100 + N of its switch.
fn fabric(switches: usize, links: &[(usize, usize)], hosts: &[(usize, IpNet)]) -> Fabric {
    let port = |id: usize, peer| Port::new(id as u16, None, Packets(64), Some(peer));
    let mut fabric = Fabric { forwarding: Mode::Routed, ..Fabric::default() };
    fabric.switches.extend((0..switches).map(|at| Switch::new(format!("s{at}"), Vec::new())));
    let ends = links.iter().filter(|(a, b)| a != b).flat_map(|&(a, b)| [(a, b), (b, a)]);
    for (near, far) in BTreeSet::from_iter(ends) {
        let peer = Peer::Switch { name: format!("s{far}"), port: near as u16 };
        fabric.switches[near].ports.push(port(far, peer));
    }
    for (number, &(switch, prefix)) in hosts.iter().enumerate() {
        let mut host = Host::new(format!("h{number}"), Mac::from_bits(number as u64), []);
        host.subnets.push(prefix);
        fabric.switches[switch].ports.push(port(100 + number, Peer::Host(host.name.clone())));
        fabric.hosts.push(host);
    }
    fabric
}

fn routers(fabric: &Fabric) -> Vec<Router> {
    fabric.forwarding().into_iter().map(|switch| switch.router.unwrap()).collect()
}

fn ports(router: &Router, target: RouteTarget) -> Vec<usize> {
    match target {
        RouteTarget::Host(hop) => vec![hop.port.into()],
        RouteTarget::Switches(group) => {
            router.groups[group].iter().map(|hop| hop.port.into()).collect()
        }
    }
}

fn table(router: &Router) -> Vec<String> {
    router
        .routes
        .iter()
        .map(|(prefix, target)| format!("{prefix} {:?}", ports(router, *target)))
        .collect()
}

/// Leaves 0 to 3 under spines 4 and 5. Leaf N has the hosts 10.0.N.1 to 10.0.N.3.
fn leaf_spine(more: &[(usize, &str)]) -> Fabric {
    let links: Vec<_> = (0..4).flat_map(|leaf| [(leaf, 4), (leaf, 5)]).collect();
    let own = (0..12).map(|at| (at / 3, format!("10.0.{}.{}/32", at / 3, at % 3 + 1)));
    let all = own.chain(more.iter().map(|&(leaf, prefix)| (leaf, prefix.into())));
    fabric(6, &links, &Vec::from_iter(all.map(|(leaf, text)| (leaf, text.parse().unwrap()))))
}

#[test]
fn a_spine_has_a_route_for_each_leaf_and_a_leaf_fewer() {
    let routers = routers(&leaf_spine(&[]));
    let own = ["10.0.0.1/32 [100]", "10.0.0.2/32 [101]", "10.0.0.3/32 [102]"];
    assert_eq!(
        table(&routers[0]),
        [&own[..], &["10.0.1.0/30 [4, 5]", "10.0.2.0/23 [4, 5]"]].concat()
    );
    let leaves = ["10.0.0.0/30 [0]", "10.0.1.0/30 [1]", "10.0.2.0/30 [2]", "10.0.3.0/30 [3]"];
    assert_eq!(table(&routers[4]), leaves);
}

#[test]
fn a_gateway_keeps_the_addresses_that_no_host_has() {
    let routers = routers(&leaf_spine(&[(3, "0.0.0.0/0")]));
    assert_eq!(table(&routers[0])[3..], ["0.0.0.0/0 [4, 5]"]);
    let hosts = ["10.0.0.1/32 [0]", "10.0.1.1/32 [1]", "10.0.2.1/32 [2]"];
    let pairs = ["10.0.0.2/31 [0]", "10.0.1.2/31 [1]", "10.0.2.2/31 [2]"];
    assert_eq!(table(&routers[4]), [&hosts[..], &pairs, &["0.0.0.0/0 [3]"]].concat());
}

#[test]
fn mac_tables_and_floods_stay_on_their_switch() {
    let all = leaf_spine(&[]).forwarding();
    assert_eq!((all[1].mac_table.len(), &all[1].flood[..]), (3, &[103, 104, 105][..]));
    assert_eq!((all[4].mac_table.len(), all[4].flood.len()), (0, 0));
    assert_eq!(all[1].trusted, [4, 5]);
}

#[test]
fn a_change_of_hosts_alone_takes_no_rounds() {
    let before = leaf_spine(&[]);
    assert!(transition(&before, &leaf_spine(&[(2, "10.0.0.9/32")])).rounds.is_empty());
}

fn transition(old: &Fabric, new: &Fabric) -> Transition {
    new.without(&LinkSet::new()).transition_from(Some(old.without(&LinkSet::new())))
}

/// Gives the link from switch `near` to switch `far`, if there is one.
fn link(fabric: &Fabric, (near, far): (usize, usize)) -> Option<LinkId> {
    let switch = &fabric.switches[near];
    switch.link(switch.ports.iter().find(|port| usize::from(port.id) == far)?)
}

#[test]
fn a_dead_spine_is_avoided_whole_and_a_dead_leaf_keeps_one_link() {
    let fabric = leaf_spine(&[]);
    let avoided = |pairs: &[(usize, usize)]| {
        let unwanted = Vec::from_iter(pairs.iter().map(|&pair| link(&fabric, pair).unwrap()));
        let avoided = fabric.avoidable(&unwanted);
        Vec::from_iter(unwanted.iter().map(|link| avoided.contains(link)))
    };
    assert_eq!(avoided(&[(0, 4), (1, 4), (2, 4), (3, 4)]), [true; 4]);
    assert_eq!(avoided(&[(0, 5), (0, 4)]), [false, true]);
    assert_eq!(avoided(&[(0, 4), (0, 5), (1, 4), (2, 4), (3, 4)]), [true, false, true, true, true]);
}

#[test]
fn the_leaves_leave_a_failed_link_in_the_first_round() {
    let (fabric, none) = (leaf_spine(&[]), LinkSet::new());
    let failed = LinkSet::from_iter(link(&fabric, (0, 4)));
    let transition = fabric.without(&failed).transition_from(Some(fabric.without(&none)));
    let rounds = Vec::from_iter(transition.rounds.iter().map(|round| round.switches.clone()));
    assert_eq!(rounds, [BTreeSet::from([0, 1, 2, 3]), BTreeSet::from([4])]);
    let routes = table(transition.forwarding(0, 1).router.as_ref().unwrap());
    assert_eq!(routes[3..], ["10.0.0.0/30 [5]", "10.0.2.0/23 [4, 5]"]);
}

const SWITCHES: usize = 6;
/// The random fabrics use the last 32 addresses of a family.
const ADDRESSES: u8 = 32;

fn address(is_ipv6: bool, low: u8) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from_bits(!u128::from(ADDRESSES - 1 - low)).into(),
        false => Ipv4Addr::from_bits(!u32::from(ADDRESSES - 1 - low)).into(),
    }
}

fn addresses() -> impl Iterator<Item = IpAddr> {
    (0..ADDRESSES).flat_map(|low| [address(false, low), address(true, low)])
}

fn hosts() -> impl Strategy<Value = Vec<(usize, IpNet)>> {
    let spare_bits = prop_oneof![16 => Just(0), 4 => 1..=5u8, 1 => Just(128)];
    let prefix = (any::<bool>(), 0..ADDRESSES, spare_bits).prop_map(|(is_ipv6, low, spare)| {
        let host = IpNet::from(address(is_ipv6, low));
        IpNet::new_assert(host.addr(), host.prefix_len().saturating_sub(spare)).trunc()
    });
    let switch = prop_oneof![3 => Just(0), 2 => 0..SWITCHES];
    prop::collection::btree_map(prefix, switch, 1..40)
        .prop_map(|hosts| hosts.into_iter().map(|(prefix, switch)| (switch, prefix)).collect())
}

/// A random tree, and some more links.
fn mesh() -> impl Strategy<Value = Vec<(usize, usize)>> {
    let tree: Vec<_> = (1..SWITCHES).map(|at| (Just(at), 0..at)).collect();
    let more = prop::collection::vec((0..SWITCHES, 0..SWITCHES), 0..5);
    (tree, more).prop_map(|(tree, more)| [tree, more].concat())
}

/// Switches 0 to 3 each have some of 4 and 5 above them, so many have the same neighbors.
fn two_tiers() -> impl Strategy<Value = Vec<(usize, usize)>> {
    let uplinks = prop_oneof![3 => Just(vec![4, 5]), 1 => Just(vec![4]), 1 => Just(vec![5])];
    prop::collection::vec(uplinks, 3).prop_map(|others| {
        let all = [vec![4, 5]].into_iter().chain(others).enumerate();
        all.flat_map(|(leaf, spines)| spines.into_iter().map(move |spine| (leaf, spine))).collect()
    })
}

fn links() -> impl Strategy<Value = Vec<(usize, usize)>> {
    prop_oneof![mesh(), two_tiers()]
}

fn longest<T: Copy>(routes: impl Iterator<Item = (IpNet, T)>, address: IpAddr) -> Option<T> {
    let matches = routes.filter(|(prefix, _)| prefix.contains(&address));
    matches.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, target)| target)
}

/// The ports of every path that a packet may take. A path that is dropped ends in no host's port.
fn paths(
    choices: &[Vec<&Router>],
    at: usize,
    to: IpAddr,
    so_far: &[usize],
) -> BTreeSet<Vec<usize>> {
    assert!(so_far.len() < 2 * SWITCHES, "{to} loops: {so_far:?}");
    let mut all = BTreeSet::new();
    for router in &choices[at] {
        let Some(target) = longest(router.routes.iter().copied(), to) else {
            all.insert(so_far.to_vec());
            continue;
        };
        for port in ports(router, target) {
            let path = [so_far, &[port]].concat();
            all.extend(if port < SWITCHES {
                paths(choices, port, to, &path)
            } else {
                [path].into()
            });
        }
    }
    all
}

/// By trying every walk of one hop, then of two, and so on.
fn shortest(links: &[(usize, usize)], from: usize, to: usize) -> Vec<Vec<usize>> {
    let mut walks = vec![vec![from]];
    while !walks.iter().any(|walk| walk.ends_with(&[to])) {
        let ends = || links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        let longer = |walk: &Vec<usize>| {
            let next = ends().filter(|(near, far)| walk.ends_with(&[*near]) && !walk.contains(far));
            Vec::from_iter(next.map(|(_, far)| [&walk[..], &[far]].concat()))
        };
        walks = walks.iter().flat_map(longer).collect();
    }
    walks.into_iter().filter(|walk| walk.ends_with(&[to])).map(|walk| walk[1..].to_vec()).collect()
}

fn owner(hosts: &[(usize, IpNet)], address: IpAddr) -> Option<usize> {
    longest(hosts.iter().map(|host| host.1).zip(0..), address)
}

/// Gives, for each round, the two states that each switch may have while that round is open.
fn mixtures<'a>(
    first: &'a [Forwarding],
    transition: &'a Transition,
) -> impl Iterator<Item = Vec<[&'a Forwarding; 2]>> {
    (0..=transition.rounds.len()).map(move |round| {
        let before = |switch: usize| match round {
            0 => &first[switch],
            _ => transition.forwarding(round - 1, switch),
        };
        (0..SWITCHES).map(|at| [before(at), transition.forwarding(round, at)]).collect()
    })
}

/// Checks that a packet for any host reaches it from each of `sources`, whichever of its two states
/// each switch has.
fn check_delivery(fabric: &Fabric, states: &[[&Forwarding; 2]], sources: &[usize]) {
    fn bridge(states: &[[&Forwarding; 2]], at: usize, host: usize, hops: usize) {
        assert!(hops < 2 * SWITCHES, "a frame for h{host} loops");
        for state in states[at] {
            let entry = state.mac_table.iter().find(|(mac, _)| mac.to_bits() == host as u64);
            match usize::from(entry.expect("every host has an entry").1) {
                next @ ..SWITCHES => bridge(states, next, host, hops + 1),
                port => assert_eq!(port, 100 + host),
            }
        }
    }
    if fabric.forwarding == Mode::Bridged {
        for host in 0..fabric.hosts.len().min(8) {
            sources.iter().for_each(|&from| bridge(states, from, host, 0));
        }
        return;
    }
    let choices = states.iter().map(|pair| pair.iter().flat_map(|it| &it.router).collect());
    let choices: Vec<Vec<&Router>> = choices.collect();
    for to in addresses().step_by(3) {
        let prefixes = fabric.hosts.iter().map(|host| host.subnets[0]);
        let Some(host) = longest(prefixes.zip(0..), to) else { continue };
        for path in sources.iter().flat_map(|&from| paths(&choices, from, to, &[])) {
            assert_eq!(path.last(), Some(&(100 + host)));
        }
    }
}

/// Gives the switches that a flood from `at` reaches if each floods on the ports of both its states.
fn flood(states: &[[&Forwarding; 2]], at: usize, so_far: &[usize]) -> BTreeSet<usize> {
    assert!(!so_far.contains(&at), "a flood loops: {so_far:?}");
    let ports =
        BTreeSet::from_iter(states[at].iter().flat_map(|it| &it.flood).map(|&it| it.into()));
    let onward = ports.into_iter().filter(|next| *next < SWITCHES && so_far.last() != Some(next));
    onward.flat_map(|next| flood(states, next, &[so_far, &[at]].concat())).chain([at]).collect()
}

fn modes() -> impl Strategy<Value = Mode> {
    prop_oneof![Just(Mode::Routed), Just(Mode::Bridged)]
}

fn failures() -> impl Strategy<Value = Vec<(usize, usize)>> {
    prop::collection::vec((0..SWITCHES, 0..SWITCHES), 0..14)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 200, ..Default::default() })]

    #[test]
    fn an_address_takes_all_shortest_paths_to_its_host_or_reaches_none(links in links(), hosts in hosts()) {
        let routers = routers(&fabric(SWITCHES, &links, &hosts));
        let choices = Vec::from_iter(routers.iter().map(|router| vec![router]));
        for (to, from) in addresses().flat_map(|to| (0..SWITCHES).map(move |from| (to, from))) {
            let taken = paths(&choices, from, to, &[]);
            let Some(host) = owner(&hosts, to) else {
                prop_assert!(taken.iter().flatten().all(|&port| port < SWITCHES), "{to}: {taken:?}");
                continue;
            };
            let all = shortest(&links, from, hosts[host].0).into_iter();
            prop_assert_eq!(taken, all.map(|path| [path, vec![100 + host]].concat()).collect());
        }
    }

    #[test]
    fn in_every_round_of_a_transition_every_path_arrives(
        old in links(), new in links(), hosts in hosts(), forwarding in modes(),
    ) {
        let [old, new] = [old, new].map(|it| Fabric { forwarding, ..fabric(SWITCHES, &it, &hosts) });
        for states in mixtures(&old.forwarding(), &transition(&old, &new)) {
            check_delivery(&new, &states, &Vec::from_iter(0..SWITCHES));
            (0..SWITCHES).for_each(|from| drop(flood(&states, from, &[])));
        }
    }

    /// The links still deliver here, as they do in a drain or after a wrong verdict.
    #[test]
    fn no_set_of_unwanted_links_cuts_a_host_off_in_any_round(
        links in links(), hosts in hosts(), forwarding in modes(), old in failures(), new in failures(),
    ) {
        let fabric = Fabric { forwarding, ..fabric(SWITCHES, &links, &hosts) };
        let [old, new] = [old, new].map(|pairs| {
            fabric.avoidable(&Vec::from_iter(pairs.into_iter().filter_map(|it| link(&fabric, it))))
        });
        let homes = Vec::from_iter(BTreeSet::from_iter(hosts.iter().map(|host| host.0)));
        let transition = fabric.without(&new).transition_from(Some(fabric.without(&old)));
        let first = fabric.without(&old).forwarding();
        for states in mixtures(&first, &transition) {
            check_delivery(&fabric, &states, &homes);
            homes.iter().for_each(|&from| drop(flood(&states, from, &[])));
        }

        let last = mixtures(&first, &transition).last().unwrap();
        for (at, [state, _]) in last.iter().enumerate() {
            let routed = state.router.iter().flat_map(|it| it.groups.concat()).map(|hop| hop.port);
            let bridged = state.mac_table.iter().map(|(_, port)| *port).chain(state.flood.clone());
            let mut used = routed.chain(bridged).filter_map(|port| link(&fabric, (at, port.into())));
            prop_assert!(used.all(|link| !new.contains(&link)));
        }
        let reached = flood(&last, homes[0], &[]);
        prop_assert!(forwarding == Mode::Routed || homes.iter().all(|home| reached.contains(home)));
    }
}
