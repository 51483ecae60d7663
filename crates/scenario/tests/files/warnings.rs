//! What a scenario warns of before it runs.

use quench_scenario::Scenario;
use quench_yaml::Source;

const STAR: &str = "kind: star, senders: 2, rate: 1 Gb/s, rtt: 1 ms, buffer: 200 pkt";
const CLOS: &str = "kind: leaf-spine, leaves: 3, spines: 2, hosts_per_leaf: 2, rate: 1 Gb/s, \
                    rtt: 10 us, buffer: 200 pkt";
const TCP: &str = "traffic: {kind: tcp, from: h1, to: h3}";
const UDP: &str = "traffic: {kind: udp, from: h1, to: h3}";
const WORKLOAD: &str = "workloads: {sizes: sizes, load: 10%}";
const DCTCP: &str = "ecn: {k: 20 pkt}, sender: dctcp";
const DCQCN: &str = "ecn: {k: 20 pkt}, reaction: dcqcn";
const QCN: &str = "qcn: {qeq: 22 pkt}";

/// `file` is the text of any file that the scenario's `keys` name.
fn warnings(keys: &str, file: &str) -> Vec<String> {
    let source = Source::new("s.yaml", &format!("{{version: 1, {keys}}}"));
    Scenario::parse(&source, &|name| Ok(Source::new(name, file))).expect(keys).warnings()
}

/// `rule` is more keys of the one rule.
fn policy(profile: &str, rule: &str) -> String {
    format!("policy: {{profiles: {{p: {{{profile}}}}}, apply: [{{profile: p, {rule}}}]}}")
}

/// The warning, if there is one, that the policy acts on none of the `traffic`.
fn unused(topology: &str, profile: &str, rule: &str, traffic: &str) -> Option<String> {
    let keys = format!("topology: {{{topology}}}, {}, {traffic}", policy(profile, rule));
    warnings(&keys, "1000 100").into_iter().find(|warning| warning.contains("acts on none"))
}

#[test]
fn a_policy_that_acts_on_none_of_the_traffic_is_told_why() {
    let cubic = "traffic: {kind: tcp, from: h1, to: h3, sender: cubic}";
    for (topology, profile, rule, traffic, reason) in [
        (STAR, DCQCN, "", WORKLOAD, "DCQCN slows only UDP"),
        (STAR, DCQCN, "", TCP, "DCQCN slows only UDP"),
        (STAR, DCQCN, "hosts: h1", UDP, "no flow heeds"),
        (STAR, DCTCP, "", UDP, "no flow heeds"),
        (STAR, DCTCP, "", cubic, "no flow heeds"),
        (STAR, DCTCP, "hosts: h1", TCP, "no flow heeds"),
        (STAR, "ecn: {k: 20 pkt}", "", TCP, "no flow heeds"),
        (STAR, "rcp: {}", "", TCP, "no flow heeds"),
        (STAR, QCN, "hosts: h2", UDP, "no flow heeds"),
        (STAR, DCTCP, "dscp: 26", WORKLOAD, "other DSCPs than the traffic's (0)"),
        (STAR, QCN, "ports: [1, 2]", TCP, "no flow leaves through"),
        (CLOS, QCN, "switch: leaf3", TCP, "no flow leaves through"),
        (CLOS, QCN, "switch: leaf2, ports: [3, 4]", TCP, "no flow leaves through"),
        (STAR, "sender: fast", "", UDP, "it has only a `sender`"),
        (STAR, "qcn: {qeq: 22 pkt}, sender: reno", "dscp: 26", TCP, "apart from its `sender`"),
    ] {
        let warning = unused(topology, profile, rule, traffic).unwrap_or_default();
        assert!(warning.contains(reason), "{profile}, {rule}, {traffic}: {warning}");
    }
}

#[test]
fn a_trace_is_judged_by_the_hosts_that_it_has() {
    let policy = policy(QCN, "ports: 1");
    let keys = format!("topology: {{{STAR}}}, {policy}, workloads: {{trace: f}}");
    let is_unused = |file| warnings(&keys, file).iter().any(|it| it.contains("no flow leaves"));
    assert!(is_unused("h1 h3 3 5000 0\nh2 h3 3 5000 0"));
    assert!(!is_unused("h1 h3 3 5000 0\nh2 h1 3 5000 0"));
    assert!(!is_unused("0"));
}

#[test]
fn a_policy_that_may_act_on_one_flow_gets_no_warning() {
    let both = "traffic: [{kind: tcp, from: h1, to: h3}, {kind: udp, from: h2, to: h3, dscp: 26}]";
    let own = "traffic: {kind: tcp, from: h1, to: h3, sender: dctcp}";
    for (topology, profile, rule, traffic) in [
        (STAR, DCTCP, "", WORKLOAD),
        (STAR, DCQCN, "dscp: 26", both),
        (STAR, "ecn: {k: 20 pkt}", "ports: 3", own),
        (STAR, "rcp: {}, sender: rcp", "", TCP),
        (STAR, "sender: fast", "", TCP),
        (STAR, "", "", TCP),
        (STAR, QCN, "", ""),
        (CLOS, QCN, "switch: spine1", UDP),
        (CLOS, QCN, "switch: spine2", UDP),
    ] {
        assert_eq!(unused(topology, profile, rule, traffic), None, "{profile}, {rule}");
    }
}

#[test]
fn a_policy_that_takes_over_is_judged_too() {
    let change = format!("changes: {{at: 1 s, {}}}", policy(DCQCN, ""));
    let said = warnings(&format!("topology: {{{STAR}}}, {}, {TCP}, {change}", policy(QCN, "")), "");
    let reason = "DCQCN slows only UDP and RoCE, and every flow is TCP";
    assert_eq!(said, [format!("the policy at 1 s acts on none of the traffic: {reason}")]);
}

#[test]
fn each_key_that_a_run_ignores_is_named() {
    let on_fabric = |top: &str, switch: &str, port: &str| {
        let fabric = format!(
            "{{version: 1, {top} hosts: [{{name: h1, mac: '02:00:00:00:00:01'}}, {{name: h3, mac: '02:00:00:00:00:03'}}],
              switches: {{name: s1, address: 'a:1', {switch}, ports: [{{id: 1, peer: h1, {port}}}, {{id: 2, peer: h3}}]}}}}"
        );
        warnings(&format!("topology: {{fabric: f}}, {TCP}"), &fabric).join("\n")
    };
    let on_star = |keys: &str| warnings(&format!("topology: {{{STAR}}}, {keys}"), "").join("\n");
    let plain = "target: embedded";
    let late_step = "traffic: {kind: tcp, from: h1, to: h3, sender: fixed, stop: 1 s, \
                     steps: {at: 2 s, window: 5 pkt}}";
    for (said, start) in [
        (
            on_fabric("", "target: bmv2, pipeline: external", ""),
            "`pipeline: external` is ignored on s1",
        ),
        (on_fabric("", "target: tofino2", ""), "the Tofino `target` is ignored on s1"),
        (on_fabric("rtt: {min: 1 us, max: 9 us},", plain, ""), "the `min` of `rtt` is ignored"),
        (
            on_fabric("rtt: 9 us,", plain, "delay: 2 us"),
            "`rtt` is 9 us, but the ports' delays put hosts at most 4 us",
        ),
        (on_star(&format!("{UDP}, tcp: {{ack_every: 1}}")), "`tcp` is ignored"),
        (on_star(&format!("{TCP}, tcp: {{fast_span: 10%}}")), "`fast_span` is ignored"),
        (on_star(late_step), "the `steps` that come after"),
    ] {
        assert!(said.starts_with(start) && said.lines().count() == 1, "{said}");
    }
    assert_eq!(on_fabric("rtt: 4 us,", plain, "delay: 2 us"), "");
    assert_eq!(on_fabric("rtt: 9 us,", plain, ""), "");
}
