//! Policy files, and what they resolve to on a fabric.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_fabric::Fabric;
use quench_policy::{Plan, Policy};
use quench_targets::entries::PipelineEntries;
use quench_yaml::{Problems, Source};
use serde_json::{Value, json};

const FABRIC: &str = "version: 1
rtt: 2 ms
switches:
  - name: s1
    address: 127.0.0.1:9559
    target: embedded
    mac: 06:00:00:00:00:aa
    ports:
      - {id: 1, rate: 100 Mb/s, buffer: 200 pkt, peer: h1}
      - {id: 5, name: uplink, rate: 10 Gb/s, buffer: 300 KB, peer: h2}
      - {id: 6}
hosts:
  - {name: h1, mac: 02:00:00:00:00:01}
  - {name: h2, mac: 02:00:00:00:00:02}";

const CLEAN: &str = "version: 1
profiles:
  fast:
    ecn: {k: 30 KB}
    sender: {algorithm: dctcp, g: 1/16}
  storage:
    qcn: {qeq: 22 pkt, w: 2}
apply:
  - {profile: fast, ports: [1, 5]}
  - {profile: storage, switch: s1, ports: [5], dscp: [26, 46]}
";

fn parse(text: &str) -> Result<Policy, Problems> {
    Policy::parse(&Source::new("p.yaml", text))
}

fn fabric() -> Fabric {
    quench_targets::read_fabric(&Source::new("f.yaml", FABRIC)).unwrap()
}

fn plan(text: &str) -> Result<Plan, Problems> {
    quench_targets::read_policy(&Source::new("p.yaml", text), &fabric()).map(|(_, plan)| plan)
}

/// A policy whose one profile is on line 3, and whose one rule is on line 5.
fn one(profile: &str, rule: &str) -> String {
    format!("version: 1\nprofiles:\n  p: {{{profile}}}\napply:\n  - {{profile: p, {rule}}}")
}

fn as_json(value: &impl serde::Serialize) -> Value {
    serde_json::to_value(value).unwrap()
}

#[test]
fn files_that_mean_the_same_give_the_same_bytes() {
    let expected = serde_json::to_string(&parse(CLEAN).unwrap()).unwrap();
    let typed = "\u{feff}---\r
# Ours.\r
apply:\r
- profile: fast\r
  ports: [5, 1, 1]\r
- {dscp: [EF, af31], ports: 5, switch: [s1], profile: \"storage\"}\r
profiles:\r
  storage: {qcn: {qeq: 22\u{a0}packets, sampling: Adaptive}, reaction: qcn}\r
  fast: {ecn: {min: 30000B, max: 30 kB, at: enqueue}, sender: {algorithm: DCTCP, g: 6.25%}}\r
version: 1";
    for text in [typed, &expected, &serde_saphyr::to_string(&parse(CLEAN).unwrap()).unwrap()] {
        assert_eq!(serde_json::to_string(&parse(text).unwrap()).unwrap(), expected);
    }
}

#[test]
fn each_mistake_has_its_line_its_cause_and_its_fix() {
    let cases = [
        (one("ecn: {k: 20}", "ports: 1"), 3, "unit", "pkt"),
        (one("enc: {k: 20 pkt}", "ports: 1"), 3, "`enc`", "`ecn`"),
        (one("ecn: {k: 1 pkt, k: 2 pkt}", "ports: 1"), 3, "`k`", ""),
        (one("ecn: {k: 1 pkt, max: 2 pkt}", "ports: 1"), 3, "ramp", ""),
        (one("ecn: {min: 9 pkt, max: 3 KB}", "ports: 1"), 3, "above `max`", "lower `min`"),
        (one("ecn: {k: 200 pkt}", "ports: 1"), 3, "buffer of s1 port 1", "raise"),
        (one("qcn: {qeq: 300 KB}", "ports: 1"), 3, "200 pkt of 1500 B", "lower"),
        (one("qcn: {qeq: 1 KB}", "ports: 1"), 3, "too small", "1 pkt"),
        (one("qcn: {qeq: 9 pkt, w: 3}", "ports: 1"), 3, "power of two", "1/2, 1, 2, 4"),
        (one("qcn: {qeq: 9 pkt, sampling: 101%}", "ports: 1"), 3, "101%", ""),
        (one("sender: dctpc", "ports: 1"), 3, "`dctpc`", "`dctcp`"),
        (one("sender: {algorithm: cubic, g: 1/2}", "ports: 1"), 3, "belongs to", ""),
        (one("ecn: {k: 9 pkt}", "ports: 6"), 5, "port 6 has no `rate`", "give the port"),
        (one("", "ports: uplnik"), 5, "`uplnik`", "`uplink`"),
        (one("", "switch: s2"), 5, "no switch `s2`", "`s1`"),
        (one("", "rate: 1 Gb/s"), 5, "matches no port", "compare"),
        (one("", "dscp: 64"), 5, "64", "63"),
        (one("", "ports: []"), 5, "empty", ""),
        ("version: 1\napply: [{profile: p}]".into(), 2, "no profile `p`", "define"),
        ("version: 2".into(), 1, "2", ""),
        ("version: 1\nprofiles:\n\tp: {}".into(), 3, "tab", "space"),
    ];
    for (text, line, cause, fix) in cases {
        let problems = plan(&text).expect_err(&text);
        let [problem] = &problems[..] else { panic!("{text}\n{problems}") };
        assert_eq!((&*problem.location.file, problem.location.line), ("p.yaml", line), "{problem}");
        assert!(problem.cause.contains(cause) && problem.fix.contains(fix), "{problem}");
        assert!(!problem.fix.is_empty(), "{problem}");
    }
}

#[test]
fn problems_of_the_file_and_with_the_fabric_come_together() {
    let text = "version: 1
profiles:
  a: {ecn: {k: 20}}
  b: {ecn: {k: 500 pkt}}
apply:
  - {profile: b, ports: 1}
  - {profile: c, switch: s2}";
    let problems = plan(text).unwrap_err();
    let locations: Vec<_> = problems.iter().map(|p| (p.location.line, p.location.column)).collect();
    assert_eq!(locations, [(3, 16), (4, 16), (7, 15), (7, 26)], "{problems}");
    assert_eq!(problems.clone().merge(parse(text).unwrap_err()), problems);
}

#[test]
fn a_threshold_that_no_queue_exceeds_gets_a_warning() {
    let warnings = |k| {
        let plan = plan(&one(&format!("ecn: {{k: {k} pkt}}"), "ports: 1")).unwrap();
        quench_targets::warnings(&plan, &fabric()).len()
    };
    assert_eq!([warnings(198), warnings(199)], [0, 1]);
}

#[test]
fn two_senders_for_one_host_name_both_rules() {
    let text = "version: 1
profiles: {a: {sender: dctcp}, b: {sender: cubic}}
apply:
  - {profile: a}
  - {profile: b, hosts: [h2]}";
    let message = plan(text).unwrap_err().to_string();
    assert!(
        message.starts_with("p.yaml:5:5: host h2") && message.contains("p.yaml:4:5"),
        "{message}"
    );
}

#[test]
fn the_last_matching_rule_alone_applies_to_each_dscp() {
    let plan = as_json(&plan(CLEAN).unwrap());
    let classes = &plan["switches"][0]["ports"][1]["classes"];
    assert_eq!(classes[0]["dscp"].as_array().unwrap().len(), 62);
    assert_eq!((&classes[0]["ecn"]["min"], &classes[0]["qcn"]), (&json!("20 pkt"), &Value::Null));
    assert_eq!(classes[1]["dscp"], json!([26, 46]));
    assert_eq!((&classes[1]["ecn"], &classes[1]["qcn"]["qeq"]), (&Value::Null, &json!("22 pkt")));
    assert_eq!(plan["switches"][0]["ports"][2]["classes"], json!([]));
}

#[test]
fn a_drain_time_and_the_constants_follow_each_port() {
    let plan = plan(&one(
        "ecn: {k: 130 us}, qcn: {qeq: 9 pkt}, reaction: {gd: 1/64}",
        "ports: [1, uplink]",
    ));
    let plan = as_json(&plan.unwrap());
    // 130 us hold 1,625 B at 100 Mb/s and 162,500 B at 10 Gb/s, in frames of 1,514 B.
    let k = |port: usize| plan["switches"][0]["ports"][port]["classes"][0]["ecn"]["min"].clone();
    assert_eq!([k(0), k(1)], ["1 pkt", "107 pkt"]);
    // At 10 Gb/s, the timer is 12 round trips of 2 ms.
    let reaction = |at: usize| ["gd", "timer"].map(|key| plan["reactions"][at][key].clone());
    assert_eq!([reaction(0), reaction(1)], [["1/64", "28 ms"], ["1/64", "24 ms"]]);
}

#[test]
fn entries_hold_the_fixed_point_forms_of_the_program() {
    let profile =
        "ecn: {min: 10 pkt, max: 42 pkt, probability: 50%}, qcn: {qeq: 21 pkt, w: 1, base: 1/16}";
    let (plan, fabric) = (plan(&one(profile, "ports: 5")).unwrap(), fabric());
    let contents = PipelineEntries::new(
        &fabric.switches[0],
        &plan.switches[0],
        &fabric.forwarding()[0],
        fabric.packet_size,
    );
    let value = |name| {
        let mut all = contents.entries.iter().flat_map(|entry| &entry.parameters);
        all.find(|(parameter, _)| *parameter == name).unwrap().1
    };
    // Half of 2^31, over 32 packets.
    assert_eq!(value("slope"), 1 << 25);
    // 63 steps add nine times the base.
    assert_eq!((value("sampling"), value("sampling_step")), (1 << 27, (1 << 27) / 7));
    assert_eq!((value("fb_max"), value("fb_scale")), (63, 1 << 56));
    assert_eq!(value("cpid"), 0x0600_0000_00aa_0005);
    assert_eq!(contents.clone_sessions, [(2, 1), (6, 5), (7, 6)]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn an_edited_policy_is_refused_at_a_line_or_survives_a_round_trip(
        at in 0..CLEAN.len(), cut in 0..4usize, insert in "[ -~\n\t]{0,3}",
    ) {
        let text = format!("{}{insert}{}", &CLEAN[..at], &CLEAN[(at + cut).min(CLEAN.len())..]);
        match parse(&text) {
            Ok(policy) => {
                let again = parse(&serde_saphyr::to_string(&policy).unwrap()).unwrap();
                prop_assert_eq!(as_json(&again), as_json(&policy));
            }
            Err(problems) => {
                let lines = 1..=text.lines().count() as u32 + 1;
                prop_assert!(problems.iter().all(|p| lines.contains(&p.location.line)), "{}", problems);
            }
        }
    }

    #[test]
    fn the_scale_divides_exactly(qeq in 1..200u64, shift in -10..=10i32, part in 0.0..1.0f64) {
        let w = if shift < 0 { format!("1/{}", 1 << -shift) } else { (1 << shift).to_string() };
        let (plan, fabric) = (plan(&one(&format!("qcn: {{qeq: {qeq} pkt, w: {w}}}"), "ports: 1")).unwrap(), fabric());
        let contents = PipelineEntries::new(&fabric.switches[0], &plan.switches[0], &fabric.forwarding()[0], fabric.packet_size);
        let value = |name| contents.entries[0].parameters.iter().find(|(p, _)| *p == name).unwrap().1;
        let fb = (value("fb_max") as f64 * part) as u64;
        prop_assert_eq!((fb * value("fb_scale")) >> 56, 63 * fb / value("fb_max"));
    }
}
