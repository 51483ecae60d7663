//! What Quench prints is read back with the same meaning.

use proptest::prelude::*;
use quench_fabric::Fabric;
use quench_policy::{DscpSet, Policy};
use quench_units::Time;
use quench_yaml::{Problems, Source, names};
use serde_json::{Value, json};

fn policy(profile: &str, rule: &str) -> Source {
    let [profile, rule] = [profile, rule].map(|lines| lines.replace('\n', "\n    "));
    let text =
        format!("version: 1\nprofiles:\n  p:\n    {profile}\napply:\n  - profile: p\n    {rule}");
    Source::new("p.yaml", &text)
}

fn meaning(profile: &str, rule: &str) -> Result<Value, Problems> {
    Ok(json!(Policy::parse(&policy(profile, rule))?))
}

/// One switch, whose port 3 is called `1-2`.
fn fabric(more: &str) -> Result<Fabric, Problems> {
    let ports = "[{id: 1, rate: 25GbE}, {id: 2, rate: 10GE}, {id: 3, name: 1-2, rate: 1GbE}]";
    let switch = format!("{{name: 'a,b', address: 'a:1', target: embedded, ports: {ports}}}");
    quench_targets::read_fabric(&Source::new(
        "f.yaml",
        &format!("version: 1\nswitches: {switch}\n{more}"),
    ))
}

#[test]
fn a_range_or_a_list_in_one_value_means_its_members() {
    for (printed, listed) in [
        ("ports: 1-3,52", "ports: [1, 2, 3, 52]"),
        ("ports: [2..4, uplink, 3]", "ports: [2, 3, 4, uplink]"),
        ("dscp: 24-27", "dscp: [24, 25, 26, 27]"),
        ("dscp: [af31-af32, ef]", "dscp: [26, 27, 28, 46]"),
        ("dscp: all but 1-62", "dscp: [0, 63]"),
        ("dscp: all", ""),
        ("switch: s1,s2\nhosts: h1, h-2", "switch: [s1, s2]\nhosts: [h1, h-2]"),
    ] {
        assert_eq!(meaning("", printed).unwrap(), meaning("", listed).unwrap(), "{printed}");
    }
}

#[test]
fn a_profile_may_be_written_as_its_settings_are_printed() {
    let printed = "ecn.k: 2 ms (24 pkt)\nqcn.qeq: 22 pkt\necn.at: dequeue\n\
        qcn.sampling: adaptive from 3%\nreaction.gd: 1/64\nsender: fast, gamma = 1/4, alpha = 5 pkt";
    let nested = "ecn: {k: 2 ms, at: dequeue}\nqcn: {qeq: 22 pkt, base: 3%}\nreaction: {gd: 1/64}\n\
        sender: {algorithm: fast, gamma: 1/4, alpha: 5 pkt}";
    assert_eq!(meaning(printed, "").unwrap(), meaning(nested, "").unwrap());
}

#[test]
fn a_name_of_the_fabric_is_no_range_and_no_list() {
    let marked = |rule| {
        let read = quench_targets::read_policy(&policy("ecn.k: 5 pkt", rule), &fabric("").unwrap());
        let ports = read.unwrap().1.switches.remove(0).ports;
        Vec::from_iter(ports.iter().filter(|port| !port.classes.is_empty()).map(|port| port.id))
    };
    assert_eq!(marked("ports: 1-2\nswitch: a,b"), [3]);
    assert_eq!(marked("ports: 1..2"), [1, 2]);
    assert_eq!(marked("ports: 2-3"), [2, 3]);
    assert_eq!(marked("rate: 25 Gb/s"), [1]);
}

#[test]
fn a_fabric_takes_ranges_of_round_trips_and_of_flows() {
    for text in ["rtt: 20us..100us\nflows: 2..40", "rtt: 20 us to 100 us\nflows: 2 to 40"] {
        let fabric = fabric(text).unwrap();
        assert_eq!((fabric.min_rtt, fabric.rtt), (Some(Time(20_000)), Some(Time(100_000))));
        assert_eq!(json!(fabric.flows), json!({"min": 2, "max": 40}));
    }
    assert_eq!(json!(fabric("flows: 8").unwrap().flows), json!({"min": 8, "max": 8}));
}

#[test]
fn a_mistake_in_one_of_these_forms_is_one_problem() {
    let on_fabric =
        |rule| quench_targets::read_policy(&policy("", rule), &fabric("").unwrap()).err();
    for (problems, said) in [
        (on_fabric("ports: 1-48"), "7:12: no switch of this rule has a port `4`"),
        (on_fabric("ports: 3-1"), "has a port `3-1`"),
        (on_fabric("dscp: 31-24"), "the range `31-24` falls"),
        (on_fabric("dscp: 24-64"), "`dscp` cannot be `64`"),
        (on_fabric("dscp: [all but 24, 26]"), "`dscp` cannot be `all but 24`"),
        (on_fabric("dscp: all but 0-63"), "this leaves no DSCP"),
        (meaning("ecn: {k: 1 pkt}\necn.at: dequeue", "").err(), "5:5: `ecn.at` cannot stand"),
        (meaning("sender: reno\necn.at: dequeue", "").err(), "5:5: `ecn` lacks `k`"),
        (meaning("qcn.qeg: 9 pkt", "").err(), "`qcn` has no key `qeg`"),
        (meaning("sender: dctcp, 1/8", "").err(), "`1/8` is not a new setting"),
        (fabric("rtt: 100us..20us").err(), "falls"),
        (fabric("rtt: 20..100us").err(), "`20` has no unit"),
    ] {
        let problems = problems.unwrap();
        assert!(problems.len() == 1 && problems.to_string().contains(said), "{problems}");
    }
}

#[test]
fn ranges_are_refused_once_they_stand_for_too_many_ports() {
    let rule = format!("ports: [{}]", "0-499,".repeat(4002));
    assert!(meaning("", &rule).unwrap_err()[0].cause.contains("pass 2000000 values"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(3), ..Default::default() })]

    #[test]
    fn any_printed_set_of_ports_and_dscps_is_read_back(
        ids in prop::collection::btree_set(0..60u32, 1..50),
        bits in 1..=u64::MAX,
    ) {
        let ids = Vec::from_iter(ids);
        let rule = format!("ports: {}\ndscp: {}", names::ranges(&ids), DscpSet(bits));
        let rule = Policy::parse(&policy("", &rule)).unwrap().rules.remove(0);
        prop_assert_eq!((json!(rule.ports), rule.dscp), (json!(ids), DscpSet(bits)));
    }
}
