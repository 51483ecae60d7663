//! Scenario files.

use quench_fabric::{Host, Mode, Paths, Port, Switch};
use quench_scenario::{Scenario, Transport};
use quench_units::{Rate, Time};
use quench_yaml::{Problems, Source};

const STAR: &str = "version: 1
topology: {kind: star, senders: 2, rate: 100 Mb/s, rtts: [1 ms, 3 ms], buffer: 300 KB}
policy: p.yaml
changes: [{at: 5 s, policy: {}}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 2, sender: dctcp}
  - {kind: udp, from: h3, to: h1, start: 1 s, size: 1 MB, dscp: ef}
duration: 20 s
warmup: 6 s";

fn parse(text: &str) -> Result<Scenario, Problems> {
    let policy = "version: 1\nprofiles: {p: {qcn: {qeq: 150 pkt}}}\napply: [{profile: p}]";
    Scenario::parse(&Source::new("s.yaml", text), &|name| Ok(Source::new(name, policy)))
}

#[test]
fn a_star_has_its_receiver_last_and_no_delay_there() {
    let scenario = parse(STAR).unwrap();
    assert_eq!(ends(&scenario), ["h1>h3", "h1>h3", "h2>h3", "h2>h3", "h3>h1"]);
    assert_eq!(scenario.flows[4].transport, Transport::Udp { rate: Rate::from_mbps(100) });
    assert_eq!(scenario.topology.delays(), [1, 3, 0].map(Time::from_millis));
    assert_eq!(scenario.fabric().rtt, Some(Time::from_millis(3)));
}

#[test]
fn a_scenario_that_is_written_out_stands_alone() {
    let on_file = on_fabric(TRIANGLE, "{kind: udp, from: senders, to: receiver}");
    let per_link = parse(&LEAF_SPINE.replace("rtt: 2", "link_delay: 2"));
    for scenario in [parse(STAR), parse(LEAF_SPINE), per_link, on_file].map(Result::unwrap) {
        let files = scenario.files();
        let file = |name: &str| Source::new(name, &files.iter().find(|f| f.0 == name).unwrap().1);
        let again = Scenario::parse(&file(Scenario::FILE), &|name| Ok(file(name))).unwrap();
        assert_eq!(again.files(), files);
        assert_eq!(again.fabric().switches, scenario.fabric().switches);
    }
}

#[test]
fn without_an_rtt_the_assumption_is_said() {
    assert_eq!(parse(STAR).unwrap().warnings(), [""; 0]);
    let warnings = parse(&STAR.replace(" rtts: [1 ms, 3 ms],", "")).unwrap().warnings();
    assert!(warnings[0].contains("200 us"), "{warnings:?}");
}

#[test]
fn each_mistake_has_its_place_and_its_cause() {
    let cases = [
        ("kind: star", "kind: ring", "s.yaml:2:", "`ring`"),
        ("[1 ms, 3 ms]", "[1 ms]", "s.yaml:2:", "1 values for 2 senders"),
        ("rtts:", "link_delay: 1 us, rtts:", "s.yaml:2:", "cannot stand beside `rtts`"),
        ("rtts: [1 ms, 3 ms]", "rtt: 1 ms, link_delay: 1 us", "s.yaml:2:", "beside `link_delay`"),
        ("rtts: [1 ms, 3 ms]", "link_delay: 300 ms", "s.yaml:2:", "a round trip of 1.2 s"),
        ("300 KB", "30 KB", "p.yaml:2:", "not below the buffer"),
        ("at: 5 s", "at: 20 s", "s.yaml:4:", "not before the end"),
        ("count: 2", "rate: 1 Mb/s", "s.yaml:6:", "belongs to `kind: udp`"),
        ("count: 2", "count: 10000", "s.yaml:6:", "10000 flows"),
        ("from: h3", "from: h4", "s.yaml:7:", "no host `h4`"),
        ("from: h3", "from: h1", "s.yaml:7:", "to itself"),
        ("warmup: 6 s", "warmup: 1 min", "s.yaml:9:", "not before the end"),
    ];
    for (old, new, location, cause) in cases {
        let message = parse(&STAR.replace(old, new)).expect_err(new).to_string();
        assert!(message.starts_with(location) && message.contains(cause), "{message}");
    }
}

const LEAF_SPINE: &str = include_str!("../samples/leaf-spine.yaml");

/// A triangle of switches. `far` is on the third, and `loose` has no link.
const TRIANGLE: &str = "version: 1
rtt: 4 ms
switches:
  - {name: a, address: 'x:1', target: bmv2, thrift: 'x:2', tls: {ca: ca.pem}, pipeline: external,
     ports: [{id: 1, peer: v4, rate: 10 Mb/s}, {id: 2, peer: 'b:1'}, {id: 3, peer: 'c:1'}]}
  - {name: b, address: 'y:1', target: embedded,
     ports: [{id: 1}, {id: 2, peer: 'c:2', rate: 1 Gb/s}, {id: 3, peer: v6}]}
  - {name: c, address: 'z:1', target: embedded, ports: [{id: 1}, {id: 2}, {id: 3, peer: far}]}
hosts:
  - {name: v4, mac: '02:00:00:00:00:01', ip: [127.0.0.1, 10.0.0.1]}
  - {name: v6, mac: '02:00:00:00:00:02', ip: 'fd00::2'}
  - {name: far, mac: '02:00:00:00:00:03'}
  - {name: loose, mac: '02:00:00:00:00:04', ip: 'fd00::4'}";

fn on_fabric(fabric: &str, traffic: &str) -> Result<Scenario, Problems> {
    let text = format!("version: 1\ntopology: {{fabric: f.yaml}}\ntraffic: [{traffic}]");
    Scenario::parse(&Source::new("s.yaml", &text), &|name| Ok(Source::new(name, fabric)))
}

fn ends(scenario: &Scenario) -> Vec<String> {
    scenario.flows.iter().map(|flow| format!("{}>{}", flow.from, flow.to)).collect()
}

fn addresses(scenario: &Scenario) -> Vec<String> {
    let list = |host: &Host| Vec::from_iter(host.ips().map(|ip| ip.to_string())).join(" ");
    scenario.fabric().hosts.iter().map(list).collect()
}

#[test]
fn a_leaf_spine_is_routed_and_its_senders_are_under_the_other_leaves() {
    let scenario = parse(LEAF_SPINE).unwrap();
    assert_eq!(ends(&scenario), ["h1>h6", "h2>h6", "h3>h6", "h4>h6"]);
    assert_eq!(scenario.topology.delays(), [Time::from_millis(1); 6]);
    let fabric = scenario.fabric();
    assert_eq!(fabric.forwarding, Mode::Routed);
    let ports = |switch: usize| {
        let port = |p: &Port| format!("{} {} {}", p.id, p.peer.as_ref().unwrap(), p.buffer.0);
        Vec::from_iter(fabric.switches[switch].ports.iter().map(port))
    };
    // 12 ms hold 100 frames of 1500 B at 100 Mb/s, and 400 at 400 Mb/s.
    assert_eq!(ports(1), ["1 h3 100", "2 h4 100", "3 spine1:2 400", "4 spine2:2 400"]);
    assert_eq!(ports(4), ["1 leaf1:4 400", "2 leaf2:4 400", "3 leaf3:4 400"]);
    quench_targets::read_fabric(&Source::new("f", &serde_saphyr::to_string(&fabric).unwrap()))
        .unwrap();
}

#[test]
fn a_fabric_file_has_its_last_linked_host_as_receiver_and_no_way_to_real_switches() {
    let scenario = on_fabric(TRIANGLE, "{kind: udp, from: senders, to: receiver}").unwrap();
    assert_eq!(ends(&scenario), ["v4>far", "v6>far"]);
    // The link of v6 has no rate, so it offers that of the fastest port.
    let offers = [10, 1000].map(|mbps| Transport::Udp { rate: Rate::from_mbps(mbps) });
    assert_eq!(Vec::from_iter(scenario.flows.iter().map(|flow| flow.transport)), offers);
    assert_eq!(scenario.topology.delays(), [2, 2, 2, 0].map(Time::from_millis));
    let first = &scenario.fabric().switches[0];
    assert_eq!(*first, Switch::new("a", first.ports.clone()));
}

#[test]
fn hosts_get_only_the_addresses_that_their_flows_lack() {
    let idle = on_fabric(TRIANGLE, "").unwrap();
    assert_eq!(addresses(&idle), ["10.0.0.1", "fd00::2", "10.0.0.2", "fd00::4"]);
    assert!(idle.warnings()[1].starts_with("v4 runs without its address 127.0.0.1"));
    let mixed = on_fabric(TRIANGLE, "{kind: tcp, from: v4, to: v6}").unwrap();
    assert_eq!(addresses(&mixed), ["10.0.0.1", "fd00::2 10.0.0.2", "10.0.0.3", "fd00::4"]);
    let small = on_fabric(&format!("{TRIANGLE}\npacket_size: 1279 B"), "").unwrap();
    assert_eq!(addresses(&small), ["10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4"]);
}

#[test]
fn a_path_is_the_shortest_over_the_open_ports() {
    let fabric = on_fabric(TRIANGLE, "").unwrap().fabric();
    let paths = Paths::new(&fabric);
    // The ports of a are 0 to 2, those of b 3 to 5, and those of c 6 to 8.
    assert_eq!(paths.shortest("v4", "far"), Some(vec![2, 8]));
    assert_eq!(paths.shortest_over("v4", "far", |port| port != 2), Some(vec![1, 4, 8]));
    assert_eq!(paths.shortest_over("v4", "far", |port| port == 1), None);
}

#[test]
fn a_mistake_in_a_topology_has_its_place_and_its_cause() {
    let clos = |old, new| parse(&LEAF_SPINE.replace(old, new));
    let no_rates = TRIANGLE.replace(", rate: 10 Mb/s", "").replace(", rate: 1 Gb/s", "");
    let no_links =
        "{version: 1, switches: {name: a, address: 'x:1', target: bmv2, ports: {id: 1}}}";
    let cases = [
        (clos("leaves: 3", "leaves: 3\n  senders: 3"), "s.yaml:6:", "belongs to `kind: star`"),
        (clos("400 Mb/s", "1 kb/s"), "s.yaml:11:", "holds 0 pkt"),
        (
            parse("version: 1\ntopology: {fabric: f, rtt: 1 ms}"),
            "f:",
            "`rtt` cannot stand beside `fabric`",
        ),
        (on_fabric(TRIANGLE, "{kind: tcp, from: v4, to: loose}"), "s.yaml:3:", "no path leads"),
        (
            on_fabric(&no_rates, "{kind: udp, from: v4, to: far}"),
            "s.yaml:3:",
            "no port has a `rate`",
        ),
        (on_fabric(no_links, "{kind: tcp, from: senders, to: a}"), "s.yaml:3:", "two hosts have"),
        (on_fabric(&no_links.replace("{id: 1}", "[]"), ""), "s.yaml:2:", "has no port"),
    ];
    for (outcome, location, cause) in cases {
        let message = outcome.expect_err(cause).to_string();
        assert!(message.starts_with(location) && message.contains(cause), "{message}");
    }
}
