//! The simulator's topologies and workloads.

use std::collections::HashSet;

use quench_fabric::Paths;
use quench_scenario::Scenario;
use quench_yaml::{Problems, Source};

const LINKS: &str = "rate: 10 Gb/s, rtt: 10 us, buffer: 100 pkt";

fn parse(kind: &str, rest: &str, file: &str) -> Result<Scenario, Problems> {
    let text = format!("version: 1\ntopology: {{kind: {kind}, {LINKS}}}\n{rest}");
    Scenario::parse(&Source::new("s.yaml", &text), &|name| Ok(Source::new(name, file)))
}

#[test]
fn each_topology_has_its_size_and_its_hops_and_is_written_out_whole() {
    for (kind, switches, hosts, hops) in [
        ("dumbbell, senders: 3", 2, 6, [1, 1, 2]),
        ("parking-lot, switches: 4, hosts_per_switch: 2", 4, 8, [1, 2, 4]),
        ("fat-tree, k: 4", 20, 16, [1, 3, 5]),
        ("fat-tree, k: 16", 320, 1024, [1, 1, 5]),
    ] {
        let scenario = parse(kind, "workloads: {sizes: f.txt, load: 0.3, to: h2}", "9 1").unwrap();
        let fabric = scenario.fabric();
        assert_eq!((fabric.switches.len(), fabric.hosts.len()), (switches, hosts));
        let paths = Paths::new(&fabric);
        assert_eq!(
            [2, 3, hosts].map(|to| paths.shortest("h1", &format!("h{to}")).unwrap().len()),
            hops
        );
        // A fabric file whose links disagree at their two ends is refused.
        quench_targets::read_fabric(&Source::new("f", &serde_json::to_string(&fabric).unwrap()))
            .unwrap();
        let ends: HashSet<_> =
            fabric.ports().map(|(_, port)| port.peer.as_ref().unwrap().to_string()).collect();
        assert_eq!(ends.len(), fabric.ports().count());

        let mut files = scenario.files();
        files.extend(scenario.attached_files().map(|it| (it.name().into(), it.text().into())));
        let file = |name: &str| Source::new(name, &files.iter().find(|f| f.0 == name).unwrap().1);
        let again = Scenario::parse(&file(Scenario::FILE), &|name| Ok(file(name))).unwrap();
        assert_eq!(
            (again.files(), again.topology.delays()),
            (scenario.files(), scenario.topology.delays())
        );
    }
}

#[test]
fn pairs_in_order_go_round_the_sinks() {
    let traffic = "traffic: {kind: tcp, from: senders, to: receivers, pairs: in-order}";
    let flows = parse("dumbbell, senders: 3, receivers: 2", traffic, "").unwrap().flows;
    let ends: Vec<_> = flows.iter().map(|flow| format!("{}>{}", flow.from, flow.to)).collect();
    assert_eq!(ends, ["h1>h4", "h2>h5", "h3>h4"]);
}

#[test]
fn hosts_may_be_listed_as_they_are_printed() {
    let flows =
        parse("star, senders: 3", "traffic: {kind: tcp, from: 'h3,h1', to: h4}", "").unwrap().flows;
    assert!(flows.iter().map(|flow| &flow.from).eq(["h3", "h1"]));
}

#[test]
fn a_mistake_is_named_at_its_line() {
    let topology = |kind| parse(kind, "", "").err();
    for (problems, said) in [
        (topology("fat-tree, k: 5"), "`k` must be even"),
        (topology("star, senders: 2, k: 4"), "belongs to `kind: fat-tree`"),
        (
            parse("star, senders: 1", "workloads: {sizes: f, load: 1, from: h1, to: h1}", "9 1")
                .err(),
            "to itself",
        ),
    ] {
        let problems = problems.unwrap().to_string();
        assert!(problems.contains(said), "{problems}");
    }
}
