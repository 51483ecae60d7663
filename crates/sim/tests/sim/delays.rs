//! Round trips, as frames meet them and as a result gives them.

use quench_results::Outcome;
use quench_scenario::Scenario;
use quench_yaml::Source;

use crate::{near, run, scenario};

const CLOS: &str = "leaf-spine, leaves: 2, spines: 1, hosts_per_leaf: 2";
const LOT: &str = "parking-lot, switches: 3, hosts_per_switch: 2";

fn microseconds(seconds: f64) -> u64 {
    (1e6 * seconds).round() as u64
}

/// The round trip of each flow of one small packet, which arrives after half of it.
fn round_trips(outcome: &Outcome) -> Vec<u64> {
    let each = outcome.flows.iter().map(|flow| microseconds(flow.rtt_s.unwrap()));
    let (each, all) = (Vec::from_iter(each), outcome.rtt_s.unwrap());
    assert_eq!(each.iter().min(), Some(&microseconds(all.min)));
    assert_eq!(each.iter().max(), Some(&microseconds(all.max)));
    each
}

#[test]
fn each_topology_puts_its_hosts_as_far_apart_as_its_keys_say() {
    // The round trips of h1 > h2, h1 > receiver, receiver > h1 and h3 > h4, and then the fabric's.
    for (kind, delay, expected, modelled) in [
        (CLOS, "rtt: 100 us", [100; 4], [100, 100]),
        (LOT, "rtt: 100 us", [100; 4], [100, 100]),
        ("fat-tree, k: 4", "rtt: 100 us", [100; 4], [100, 100]),
        ("star, senders: 4", "rtt: 100 us", [200, 100, 100, 200], [100, 100]),
        ("dumbbell, senders: 2", "rtt: 100 us", [200, 100, 100, 0], [100, 100]),
        (CLOS, "rtts: [20 us, 60 us]", [80, 20, 20, 0], [20, 60]),
        ("star, senders: 4", "link_delay: 10 us", [40; 4], [40, 40]),
        ("dumbbell, senders: 2", "link_delay: 10 us", [40, 60, 60, 40], [40, 60]),
        (CLOS, "link_delay: 10 us", [40, 80, 80, 40], [40, 80]),
        (LOT, "link_delay: 10 us", [40, 80, 80, 40], [40, 80]),
        ("fat-tree, k: 4", "link_delay: 10 us", [40, 120, 120, 40], [40, 120]),
    ] {
        let topology = format!("kind: {kind}, rate: 100 Gb/s, {delay}, buffer: 10 pkt");
        let flows = [("h1", "h2"), ("h1", "receiver"), ("receiver", "h1"), ("h3", "h4")]
            .map(|(from, to)| format!("{{kind: tcp, from: {from}, to: {to}, size: 100 B}}"));
        let scenario = scenario(&topology, "", &flows.join(", "), "duration: 1 ms");
        let outcome = quench_sim::run(&scenario, 1, &mut ()).unwrap();
        assert_eq!(round_trips(&outcome), expected, "{topology}");
        let taken = outcome.flows.iter().map(|flow| 2 * microseconds(flow.completion_s.unwrap()));
        assert_eq!(Vec::from_iter(taken), expected, "{topology}");
        let fabric = scenario.fabric();
        let range = [fabric.min_rtt.or(fabric.rtt), fabric.rtt].map(|rtt| rtt.unwrap().0 / 1000);
        assert_eq!(range, modelled, "{topology}");
    }
}

#[test]
fn a_workloads_flows_count_among_the_round_trips() {
    let topology = format!("kind: {CLOS}, rate: 10 Gb/s, link_delay: 1 us, buffer: 100 pkt");
    let outcome = run(&topology, "", "", "workloads: {sizes: sizes, load: 10%}, duration: 1 ms");
    let all = outcome.rtt_s.unwrap();
    assert_eq!([all.min, all.max].map(microseconds), [4, 8]);
}

#[test]
fn a_flow_has_the_delays_of_the_paths_that_it_takes() {
    let fabric = "{version: 1, forwarding: routed, switches: [
        {name: a, address: 'a:1', target: embedded, ports: [{id: 1, peer: h1, rate: 100 Gb/s, delay: 5 us},
            {id: 2, peer: 'near:1', delay: 10 us}, {id: 3, peer: 'far:1'}]},
        {name: b, address: 'b:1', target: embedded,
         ports: [{id: 1, peer: h2}, {id: 2, peer: 'near:2'}, {id: 3, peer: 'far:2'}]},
        {name: near, address: 'c:1', target: embedded, ports: [{id: 1}, {id: 2}]},
        {name: far, address: 'd:1', target: embedded, ports: [{id: 1, delay: 100 us}, {id: 2}]}],
      hosts: [{name: h1, mac: '02:00:00:00:00:01'}, {name: h2, mac: '02:00:00:00:00:02'}]}";
    let text = "{version: 1, topology: {fabric: f}, duration: 1 ms,
                 traffic: {kind: tcp, from: h1, to: h2, count: 40, size: 100 B, stagger: 1 us}}";
    let scenario = Scenario::parse(&Source::new("s", text), &|name| Ok(Source::new(name, fabric)));
    let outcome = quench_sim::run(&scenario.unwrap(), 1, &mut ()).unwrap();
    // Each way takes 15 or 105 us.
    let seen = std::collections::BTreeSet::from_iter(round_trips(&outcome));
    assert_eq!(Vec::from_iter(seen), [30, 120, 210]);
    for flow in &outcome.flows {
        let is_far = flow.path.as_ref().unwrap()[0] == "a:3";
        assert_eq!(microseconds(flow.completion_s.unwrap()), if is_far { 105 } else { 15 });
    }
    near(outcome.completions.unwrap()[0].slowdown.unwrap().p99, 1.0, 0.01);
}
