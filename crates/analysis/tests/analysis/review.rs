//! Tests the review of policies. The settings come from the papers, so their figures are known.

use quench_analysis::review::{Prediction, Review};
use quench_fabric::Fabric;
use quench_yaml::Source;
use serde_json::{Value, json};

use crate::support::{
    Random, assert_near, assert_rounds_to, assert_within_3_percent, fabric, review,
};

/// Builds a policy whose profile has one key on each line, starting at line 4.
fn policy(keys: &[&str]) -> String {
    let keys = keys.join("\n    ");
    format!("version: 1\nprofiles:\n  p:\n    {keys}\napply: [{{profile: p}}]\n")
}

fn dctcp(k: u64, g: &str) -> String {
    policy(&[&format!("ecn: {{k: {k} pkt}}"), &format!("sender: {{algorithm: dctcp, g: {g}}}")])
}

/// Builds the QCN paper's baseline. 63 steps equal 110 packets, so its gain of 1/128 per packet is
/// 110/(63 x 128) per step.
fn baseline(at: &str, reaction: &str) -> String {
    policy(&[
        &format!("qcn: {{qeq: 22 pkt, w: 2, sampling: 1%, at: {at}}}"),
        &format!("reaction: {{gd: 110/8064, byte_cycle: 150 KB, increase: 5 Mb/s, {reaction}}}"),
    ])
}

#[track_caller]
fn outlook(review: &Review) -> Prediction {
    assert_eq!((review.settings.len(), review.settings[0].outlooks.len()), (1, 1), "{review:#?}");
    review.settings[0].outlooks[0]
}

#[track_caller]
fn warning(review: &Review) -> String {
    let mut all: Vec<_> = review.warnings().collect();
    assert_eq!(all.len(), 1, "{all:#?}");
    assert_eq!(review.deny_findings().unwrap_err().len(), 1);
    all.remove(0)
}

#[test]
fn dctcp_is_checked_at_the_worst_flow_count() {
    let over = |flows| {
        let network = fabric("10 Gb/s", 200, &format!("rtt: 100 us, flows: {flows}"));
        let review = review(&dctcp(65, "1/16"), &network);
        assert!(review.deny_findings().is_ok() && review.notes.is_empty());
        assert_eq!(review.settings[0].ports, "s1 ports 1-2");
        outlook(&review).queue_packets
    };
    for (flows, min, max) in
        [("{min: 2, max: 2}", "51.47", "67.22"), ("{min: 2, max: 10}", "44.18", "76.48")]
    {
        assert_rounds_to(over(flows).min, min);
        assert_rounds_to(over(flows).max, max);
    }
    // The largest undershoot lies inside this range: 0.1425 of the 148.3 packets in flight.
    assert_within_3_percent(65.0 - over("{min: 2, max: 100}").min, 0.1425 * 148.33);
    assert_rounds_to(over("{min: 2, max: 100}").max, "116.7");
}

#[test]
fn a_low_k_is_named_with_its_ports_line_effect_and_remedy() {
    let network = fabric("10 Gb/s", 200, "rtt: {min: 20 us, max: 100 us}");
    assert_eq!(
        warning(&review(&dctcp(5, "1/16"), &network)),
        "p.yaml:4:14: on s1 ports 1-2, with 10 flows at 100 us, K = 5 pkt is below 0.17 of the \
         bandwidth-delay product: expect 94% throughput; use 15 pkt"
    );
    // 0.166 of 83.3 packets is 13.8.
    let [nearly, enough] = [13, 14].map(|k| review(&dctcp(k, "1/16"), &network));
    assert!(nearly.deny_findings().is_ok() && nearly.notes[0].ends_with("link full, use 15 pkt"));
    assert!(enough.deny_findings().is_ok() && enough.notes.is_empty());
}

#[test]
fn a_queue_past_the_buffer_is_a_finding() {
    let found = |buffer, flows| {
        let network = fabric("10 Gb/s", buffer, &format!("rtt: 100 us, flows: {{max: {flows}}}"));
        warning(&review(&dctcp(65, "1/16"), &network))
    };
    assert!(found(70, 10).contains("reach 76.5 pkt, and the buffer is 70 pkt: expect drops"));
    assert!(found(100, 100).ends_with("and a buffer of 117 pkt"));
}

#[test]
fn a_slow_g_is_named_at_its_own_line() {
    // The guideline starts at 5 / 148.3, which is nearest to 1/32.
    let found = warning(&review(&dctcp(65, "1/512"), &fabric("10 Gb/s", 200, "rtt: 100 us")));
    assert!(found.starts_with("p.yaml:5:") && found.ends_with("; use g = 1/32"), "{found}");
}

#[test]
fn qcn_has_its_gain_converted_and_every_delay_added() {
    // 22 packets wait for 26.4 us, and the exact margins are 250.9 and 216.3 us.
    for (at, algorithm, reaction_delay, margin) in [
        ("dequeue", "qcn", 0, 250.9 / 226.4),
        ("dequeue", "qcn", 30, 250.9 / 256.4),
        ("enqueue", "qcn", 0, 250.9 / 252.8),
        ("dequeue", "qcn-aimd", 0, 216.3 / 226.84),
    ] {
        let keys = "rtt: {min: 1 us, max: 200 us}, flows: {min: 10, max: 10}";
        let network =
            fabric("10 Gb/s", 200, &format!("{keys}, reaction_delay: {reaction_delay} us"));
        let review = review(&baseline(at, &format!("algorithm: {algorithm}")), &network);
        assert_near(outlook(&review).margin, margin, 1e-3);
        assert_eq!(outlook(&review).model, algorithm);
    }
}

#[test]
fn qcn_warnings_name_the_key_to_change() {
    let network = |rtt| fabric("10 Gb/s", 200, &format!("rtt: {rtt}, flows: {{min: 10, max: 10}}"));
    let late = warning(&review(&baseline("dequeue", "threshold: 5"), &network("1 ms")));
    assert!(late.starts_with("p.yaml:5:"), "{late}");
    assert!(
        late.contains("delay of 1.03 ms is past its margin of 251 us, so the queue osc"),
        "{late}"
    );
    let floor = warning(&review(&baseline("dequeue", "min_rate: 2 Gb/s"), &network("50 us")));
    assert!(
        floor.contains("overloads the port") && floor.contains("min_rate: 500 Mb/s"),
        "{floor}"
    );
}

#[test]
fn the_standards_constants_are_found_unfair_and_slow_to_drain() {
    let found = |flows| {
        let network = fabric("10 Gb/s", 666, &format!("rtt: 50 us, flows: {flows}"));
        warning(&review(&policy(&["qcn: {qeq: 22 pkt}"]), &network))
    };
    let (unfair, overloaded) = (found(20), found(200));
    assert!(
        unfair.contains("unfair shares") && unfair.contains("feedback: fair` in `qcn`"),
        "{unfair}"
    );
    assert!(overloaded.contains("has not drained after 100 ms"), "{overloaded}");
}

#[test]
fn dctcp_is_checked_for_small_windows_and_for_its_start() {
    let network = |rate, keys| fabric(rate, 5000, keys);
    // 417 packets in flight are 2.08 for each flow, and 0.11 (1.4 - 0.06)^2 / sqrt(2.08) is 13.7%.
    let crowded =
        warning(&review(&dctcp(12, "1/16"), &network("100 Gb/s", "rtt: 50 us, flows: 200")));
    assert!(crowded.contains("delayed ACKs: expect 86% throughput"), "{crowded}");
    // Two flows have 2 K + 2 x 1,500 packets in flight on average, of 6,667.
    let slow = warning(&review(&dctcp(65, "1/16"), &network("400 Gb/s", "rtt: 200 us, flows: 2")));
    assert!(slow.contains("expect 46% throughput after 200 ms"), "{slow}");
}

#[test]
fn a_ramp_too_low_for_dctcp_is_a_finding() {
    let network = fabric("10 Gb/s", 200, "rtt: 100 us");
    let ramp = |keys| review(&policy(&[&format!("ecn: {{{keys}}}"), "sender: dctcp"]), &network);
    assert!(warning(&ramp("min: 1 pkt, max: 3 pkt")).ends_with("use a step at K = 15 pkt"));
    assert!(ramp("min: 20 pkt, max: 100 pkt, probability: 50%").deny_findings().is_ok());
}

#[test]
fn fast_is_checked_with_the_joint_model_and_against_the_buffer() {
    let network =
        fabric("120 Mb/s", 99, "rtt: {min: 400 ms, max: 700 ms}, flows: {min: 2, max: 2}");
    let fast = policy(&["sender: {algorithm: fast, gamma: 1/2, alpha: 50 pkt}"]);
    let review = review(&fast, &network);
    // The joint link allows a gamma of 1.681, and the sender's late estimate 1 + 10 ms / 700 ms.
    assert!((outlook(&review).margin - 2.0 * (1.0 + 10.0 / 700.0)).abs() < 1e-3);
    assert!(warning(&review).ends_with("the buffer is 99 pkt: expect drops; use `alpha: 49 pkt`"));
}

#[test]
fn an_unmodeled_setting_gets_a_note_and_fails_strictly() {
    let network = fabric("10 Gb/s", 200, "rtt: 100 us");
    for (keys, what) in [
        (&["ecn: {k: 1 pkt}"][..], "marks without a DCTCP sender"),
        (&["ecn: {k: 20 pkt, weight: 1/2}", "sender: dctcp"], "an averaged queue"),
        (&["sender: timely"], "TIMELY"),
    ] {
        let review = review(&policy(keys), &network);
        assert!(review.findings.is_empty() && review.settings[0].outlooks.is_empty());
        assert!(review.notes[0].contains(&format!("s1 ports 1-2, no model describes {what};")));
        assert_eq!(review.deny_findings().unwrap_err()[0].fix, "judge it with --simulate");
    }
}

fn with_ports(switches: usize, buffer: impl Fn(usize) -> usize) -> Fabric {
    let switch = |at: usize| {
        let port = |id| {
            let (rate, buffer) = (if id < 48 { 25 } else { 100 }, buffer(64 * at + id));
            format!("{{id: {id}, rate: {rate} Gb/s, buffer: {buffer} pkt}}")
        };
        let ports = (0..64).map(port).collect::<Vec<_>>().join(", ");
        format!("- {{name: s{at}, address: 's{at}:1', target: embedded, ports: [{ports}]}}\n")
    };
    let switches: String = (0..switches).map(switch).collect();
    quench_targets::read_fabric(&Source::new(
        "f.yaml",
        &format!("version: 1\nrtt: 100 us\nswitches:\n{switches}"),
    ))
    .unwrap()
}

#[test]
fn the_work_grows_with_distinct_settings_and_not_with_ports() {
    for switches in [1, 100] {
        let review = review(&dctcp(35, "1/16"), &with_ports(switches, |_| 1000));
        assert_eq!(review.analyses, 2);
        // 0.17 of 826 packets is 140.3, and of 206 it is 35.1.
        let [found] = review.notes.as_slice() else { panic!("{:?}", review.notes) };
        assert!(found.contains("ports 48-63") && found.ends_with("use 141 pkt"), "{found}");
        assert_eq!(review.on_switch(switches - 1).count(), 64);
    }
}

#[test]
fn too_many_settings_are_a_finding() {
    let review = review(&dctcp(300, "1/16"), &with_ports(50, |at| 1000 + at));
    assert!(review.analyses < 3200);
    assert!(review.warnings().any(|found| found.contains("too many distinct settings")));
}

#[test]
fn the_k_that_a_finding_offers_passes() {
    let (mut random, mut offered) = (Random::new(61), 0);
    for _ in 0..60 {
        let ((rate, keys), mut buffer) = (random.network(), random.integer(20, 20_000));
        let (k, g) = (random.integer(1, buffer - 2), format!("1/{}", random.integer(2, 32)));
        let about_k = |k, buffer| {
            let found = review(&dctcp(k, &g), &fabric(&rate, buffer, &keys)).findings;
            found.into_iter().find(|finding| finding.location.line == 4)
        };
        let Some(finding) = about_k(k, buffer) else { continue };
        let numbers: Vec<u64> = finding.fix.split(' ').filter_map(|it| it.parse().ok()).collect();
        buffer = numbers.get(1).copied().unwrap_or(buffer);
        assert_eq!(about_k(numbers[0], buffer), None, "{rate}, {keys}, {g}: {finding:?}");
        offered += 1;
    }
    assert!(offered >= 15, "{offered}");
}

#[test]
fn the_keys_that_a_finding_offers_for_qcn_and_dcqcn_pass() {
    let (mut random, mut offered) = (Random::new(62), 0);
    let ramp = json!({"min": "3 pkt", "max": "133 pkt", "probability": "1%"});
    for round in 0..24 {
        let (rate, keys) = random.datacenter();
        let mut profile = match round % 3 {
            0 => json!({"ecn": ramp, "reaction": {"algorithm": "dcqcn-nic"}}),
            _ => json!({"qcn": {"qeq": format!("{} pkt", random.integer(8, 100))}}),
        };
        let check = |profile: &Value| {
            let text =
                json!({"version": 1, "profiles": {"p": profile}, "apply": [{"profile": "p"}]});
            review(&text.to_string(), &fabric(&rate, 1000, &keys)).findings
        };
        let Some(found) = check(&profile).pop().filter(|it| !it.fix.contains("quench tune")) else {
            continue;
        };
        let quoted = Vec::from_iter(found.fix.split('`').skip(1).step_by(2));
        for offer in quoted.chunks(2) {
            for (key, value) in offer[0].split(", ").filter_map(|it| it.split_once(": ")) {
                profile[offer[1]][key] = value.into();
            }
        }
        assert_eq!(check(&profile), [], "{rate}, {keys}: {profile}");
        offered += 1;
    }
    assert!(offered >= 8, "{offered}");
}
