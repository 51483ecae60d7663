//! The simulator's topologies, workloads and their files.

use std::collections::HashSet;

use proptest::prelude::*;
use quench_congestion::units::{Bytes, Time};
use quench_policy::scenario::{Arrival, Arrivals, Paths, Sizes};
use quench_policy::{Fabric, Problems, Scenario, Source};

const LINKS: &str = "rate: 10 Gb/s, rtt: 10 us, buffer: 100 pkt";

fn parse(kind: &str, rest: &str, file: &str) -> Result<Scenario, Problems> {
    let text = format!("version: 1\ntopology: {{kind: {kind}, {LINKS}}}\n{rest}");
    Scenario::parse(&Source::new("s.yaml", &text), &|name| Ok(Source::new(name, file)))
}

fn with_sizes(file: &str) -> Result<Sizes, Problems> {
    let mut scenario = parse("star, senders: 2", "workloads: {sizes: f.txt, load: 50%}", file)?;
    let Arrivals::Poisson { sizes, .. } = scenario.workloads.remove(0).arrivals else { panic!() };
    Ok(sizes.value)
}

fn with_trace(file: &str) -> Result<(Vec<Arrival>, Vec<String>), Problems> {
    let scenario = parse("star, senders: 2", "workloads: {trace: f.txt}", file)?;
    let Arrivals::Trace { trace } = &scenario.workloads[0].arrivals else { panic!() };
    Ok((trace.value.arrivals.clone(), scenario.warnings()))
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
        Fabric::parse(&Source::new("f", &serde_json::to_string(&fabric).unwrap())).unwrap();
        let ends: HashSet<_> =
            fabric.ports().map(|(_, port)| port.peer.as_ref().unwrap().to_string()).collect();
        assert_eq!(ends.len(), fabric.ports().count());

        let files = scenario.files();
        let file = |name: &str| Source::new(name, &files.iter().find(|f| f.0 == name).unwrap().1);
        let again = Scenario::parse(&file(Scenario::FILE), &|name| Ok(file(name))).unwrap();
        assert_eq!(
            (again.files(), again.topology.delays()),
            (files.clone(), scenario.topology.delays())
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
fn a_distribution_is_straight_between_its_points_however_it_is_typed() {
    for file in [
        "0 0\n1000 50\n5000 100\n",
        "size,cdf\r\n0,0\r\n1e3,0.5\r\n5000.0,1\r\n\r\n",
        "# Ours.\n 0\t0%\n1000;50%\n5000, 100 # the largest",
    ] {
        let sizes = with_sizes(file).unwrap();
        assert_eq!(sizes.mean(), 0.5 * 500.0 + 0.5 * 3000.0);
        assert_eq!([0.0, 0.25, 0.5, 0.75].map(|part| sizes.quantile(part).0), [1, 500, 1000, 3000]);
    }
    assert_eq!(with_sizes("700 30\n900 100").unwrap().quantile(0.2), Bytes(700));
}

#[test]
fn a_trace_starts_with_its_first_flow_and_ends_at_its_count() {
    let flows = "1 2 3 100 700 2.000001\n0 2 3 100 5000 2\n";
    let first = Arrival { hosts: [0, 2], size: Bytes(5000), start: Time(0) };
    let both = vec![first, Arrival { hosts: [1, 2], size: Bytes(700), start: Time(1000) }];
    for file in [flows.into(), format!("2 \n{flows}\nFirst comes the count.\n...\n")] {
        assert_eq!(with_trace(&file).unwrap(), (both.clone(), vec![]));
    }
    let (read, warnings) = with_trace(&format!("1\n{flows}")).unwrap();
    assert!(read.len() == 1 && warnings[0].starts_with("f.txt:3:1: the flows from here on"));
}

#[test]
fn a_mistake_is_named_at_its_line() {
    let topology = |kind| parse(kind, "", "").err();
    for (problems, said) in [
        (with_sizes("0 0\n10 60\n20 50").err(), "f.txt:3:1: this line is below"),
        (with_sizes("10 0\n20 97").err(), "f.txt:2:1: the distribution ends at 97"),
        (with_sizes("6 1 0.5\n9 1 1").err(), "f.txt:1:1: this line has 3 numbers"),
        (with_sizes("0 0\n10 0,5").err(), "f.txt:2:1: `0,5` is not a number"),
        (with_sizes("").err(), "f.txt: the distribution ends at 0"),
        (with_trace("3\n0 1 3 100 5 0").err(), "f.txt:1:1: only 1 flows follow"),
        (with_trace("0 3 3 100 5 0").err(), "f.txt:1:1: the topology has no host 3"),
        (with_trace("1 1 3 100 5 0").err(), "no path leads from host 1 to host 1"),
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

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn any_file_is_refused_or_gives_sizes_that_rise(file in "(([0-9]{1,2}|1e3|-1|nan|x)[ ,\n]){0,6}(\n[0-9]{3} 100)?") {
        let _ = with_trace(&file);
        if let Ok(sizes) = with_sizes(&file) {
            let drawn = [0.0, 0.1, 0.5, 0.9, 0.999_999].map(|part| sizes.quantile(part).0);
            prop_assert!(drawn.is_sorted() && drawn[0] >= 1 && sizes.mean() <= 1000.0);
        }
    }
}
