//! Scenario files.

use quench_congestion::units::{Rate, Time};
use quench_policy::scenario::Transport;
use quench_policy::{Problems, Scenario, Source};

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
    let ends: Vec<_> =
        scenario.flows.iter().map(|flow| format!("{}>{}", flow.from, flow.to)).collect();
    assert_eq!(ends, ["h1>h3", "h1>h3", "h2>h3", "h2>h3", "h3>h1"]);
    assert_eq!(scenario.flows[4].transport, Transport::Udp { rate: Rate::from_mbps(100) });
    assert_eq!(scenario.topology.delays(), [1, 3, 0].map(Time::from_millis));
    assert_eq!(scenario.fabric().rtt, Some(Time::from_millis(3)));
}

#[test]
fn a_scenario_that_is_written_out_stands_alone() {
    let written = serde_saphyr::to_string(&parse(STAR).unwrap()).unwrap();
    let again =
        Scenario::parse(&Source::new("out.yaml", &written), &|name| panic!("it names {name}"));
    assert_eq!(serde_saphyr::to_string(&again.unwrap()).unwrap(), written);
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
        ("300 KB", "30 KB", "p.yaml:2:", "not below the buffer"),
        ("at: 5 s", "at: 20 s", "s.yaml:4:", "not before the end"),
        ("count: 2", "rate: 1 Mb/s", "s.yaml:6:", "belongs to `kind: udp`"),
        ("count: 2", "count: 1000", "s.yaml:6:", "1000 flows"),
        ("from: h3", "from: h4", "s.yaml:7:", "no host `h4`"),
        ("from: h3", "from: h1", "s.yaml:7:", "to itself"),
        ("warmup: 6 s", "warmup: 1 min", "s.yaml:9:", "not before the end"),
    ];
    for (old, new, place, cause) in cases {
        let message = parse(&STAR.replace(old, new)).expect_err(new).to_string();
        assert!(message.starts_with(place) && message.contains(cause), "{message}");
    }
}
