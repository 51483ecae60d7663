//! RED's average, REM, the virtual queue and RCP, and the senders that only the simulator has.

use quench_scenario::Scenario;
use quench_yaml::Source;

const FABRIC: &str =
    "{version: 1, rtt: 100 us, hosts: [{name: h, mac: '02:00:00:00:00:01'}], switches: [
  {name: s, address: 'a:1', target: embedded, ports: [{id: 1, rate: 1 Gb/s, peer: h}]}]}";

/// Both profiles are on the one port.
fn refusal(first: &str, second: &str) -> Option<String> {
    let fabric = quench_targets::read_fabric(&Source::new("f.yaml", FABRIC)).unwrap();
    let rules = "[{profile: a}, {profile: b, dscp: ef}]";
    let policy =
        format!("{{version: 1, profiles: {{a: {{{first}}}, b: {{{second}}}}}, apply: {rules}}}");
    quench_targets::read_policy(&Source::new("p.yaml", &policy), &fabric)
        .err()
        .map(|problems| problems.to_string())
}

#[test]
fn the_classes_of_a_port_must_agree_on_the_state_that_they_share() {
    for (key, one, other) in [
        (
            "virtual_queue",
            "rem: {gamma: 0.1}, virtual_queue: {capacity: 80%}",
            "rem: {gamma: 0.1}, virtual_queue: {capacity: 90%}",
        ),
        ("ecn.weight", "ecn: {k: 9 pkt, weight: 0.1}", "ecn: {k: 9 pkt, weight: 0.2}"),
        ("rcp", "rcp: {update: ap}", "rcp: {update: pd}"),
    ] {
        assert!(refusal(one, other).expect(key).contains(&format!("this rule's `{key}`")));
        assert_eq!(refusal(one, one).or(refusal(one, "ecn: {k: 5 pkt}")), None);
    }
    assert_eq!(refusal("rem: {gamma: 0.1}", "rem: {gamma: 0.2}"), None);
}

#[test]
fn real_hosts_get_only_the_senders_that_linux_has() {
    for name in ["proportionally-fair", "tcp-like", "rcp", "fixed"] {
        let refused = refusal(&format!("sender: {name}"), "").expect(name);
        assert!(refused.contains(&format!("Linux has no sender `{name}`")), "{refused}");
    }
    assert_eq!(refusal("ecn: {k: 9 pkt}, sender: reno-ecn", ""), None);
}

#[test]
fn a_resolved_scenario_of_the_most_flows_reads_back() {
    let parse =
        |text: &str| Scenario::parse(&Source::new("s.yaml", text), &|_| unreachable!()).unwrap();
    let scenario = parse(
        "{version: 1, topology: {kind: star, senders: 2, rate: 1 Gb/s, buffer: 9 pkt}, traffic:
          {kind: tcp, from: senders, to: receiver, count: 5000, stagger: 1 ms, sender: tcp-like}}",
    );
    let again = parse(&scenario.files()[0].1);
    assert_eq!((again.flows.len(), again.flows[9999].start.0), (10_000, 9_999_000_000));
}

#[test]
fn rcp_with_no_round_trip_is_refused_even_with_no_gain_on_the_queue() {
    let refused = refusal("rcp: {rtt: 0 us, beta: 0, period: 1 ms}", "").expect("it is refused");
    assert!(refused.contains("`rtt`"), "{refused}");
}
