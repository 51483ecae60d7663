//! Which rule wins each port and host, on small fabrics and on large ones.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use proptest::collection::{btree_set, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_fabric::Fabric;
use quench_policy::Plan;
use quench_yaml::{Problems, Source};
use serde_json::{Value, json};

/// Switches `s0`.., whose port N is also named `eN`, and hosts `h0`...
fn fabric(switches: usize, ports: usize, hosts: usize) -> Fabric {
    let port = |id| json!({"id": id, "name": format!("e{id}"), "rate": "1 Gb/s"});
    let switch = |n| {
        let ports: Vec<_> = (0..ports).map(port).collect();
        json!({"name": format!("s{n}"), "address": format!("s{n}:1"), "target": "embedded", "ports": ports})
    };
    let host = |n| json!({"name": format!("h{n}"), "mac": format!("02{n:010x}")});
    let file = json!({
        "version": 1,
        "switches": (0..switches).map(switch).collect::<Value>(),
        "hosts": (0..hosts).map(host).collect::<Value>(),
    });
    quench_targets::read_fabric(&Source::new("f.json", &file.to_string())).unwrap()
}

/// Rule N, counted from 0, is on line N + 4.
fn plan(fabric: &Fabric, rules: impl Iterator<Item = String>) -> Result<Plan, Problems> {
    let profiles = "{cubic: {sender: cubic}, reno: {sender: reno}, qcn: {qcn: {qeq: 9 pkt}}}";
    let rules: String = rules.map(|rule| format!("- {{{rule}}}\n")).collect();
    let text = format!("version: 1\nprofiles: {profiles}\napply:\n{rules}");
    quench_targets::read_policy(&Source::new("p.yaml", &text), fabric).map(|(_, plan)| plan)
}

/// 10,000 ports. A thousand passes over them reach the limit.
static LARGE: LazyLock<Fabric> = LazyLock::new(|| fabric(2000, 5, 2000));

#[test]
fn a_rule_for_each_switch_and_each_host_takes_no_pass_over_the_fabric() {
    let hosts = (0..2000).map(|n| format!("profile: reno, hosts: h{n}"));
    let switches = (0..2000).map(|n| format!("profile: qcn, switch: s{n}, dscp: 26"));
    let plan = plan(&LARGE, hosts.chain(switches)).unwrap();
    assert!(plan.hosts.iter().all(|host| host.sender.is_some()));
    let lines: Vec<_> = plan.switches[7].ports[4].classes.iter().map(|c| c.rule.line).collect();
    assert_eq!(lines, [1999 + 4, 2007 + 4]);
}

#[test]
fn a_policy_that_would_take_too_many_passes_is_refused() {
    let rules = (0..1000).map(|n| format!("profile: qcn, hosts: h{n}"));
    let problems = plan(&LARGE, rules).unwrap_err();
    assert!(problems.len() == 1 && problems[0].cause.contains("limit of 10000000"), "{problems}");
}

#[test]
fn among_thousands_of_unknown_names_the_first_get_a_suggestion() {
    let problems = plan(&LARGE, (100..5000).map(|n| format!("profile: reno, hosts: h-{n}")));
    let problems = problems.unwrap_err();
    assert_eq!((problems.len(), &*problems[0].fix), (1000, "did you mean `h100`?"));
}

/// `key: [...]` with `prefix` before each number, or nothing.
fn list(key: &str, prefix: &str, numbers: &Option<BTreeSet<usize>>) -> String {
    let Some(numbers) = numbers else { return String::new() };
    format!(", {key}: {}", numbers.iter().map(|n| format!("{prefix}{n}")).collect::<Value>())
}

fn has(numbers: &Option<BTreeSet<usize>>, number: usize) -> bool {
    numbers.as_ref().is_none_or(|numbers| numbers.contains(&number))
}

fn selector() -> impl Strategy<Value = Option<BTreeSet<usize>>> {
    option::of(btree_set(0..3usize, 1..3))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_last_rule_that_matches_wins(
        rules in vec((selector(), selector(), selector(), any::<bool>()), 1..7),
    ) {
        let written = rules.iter().map(|(switches, ports, dscps, by_name)| {
            let ports = list("ports", if *by_name { "e" } else { "" }, ports);
            format!("profile: qcn{}{ports}{}", list("switch", "s", switches), list("dscp", "", dscps))
        });
        let plan = plan(&fabric(3, 3, 0), written).unwrap();
        for (switch, port, dscp) in (0..36).map(|n| (n % 3, n / 3 % 3, n / 9)) {
            let last = rules.iter().rposition(|r| has(&r.0, switch) && has(&r.1, port) && has(&r.2, dscp));
            let classes = plan.switches[switch].ports[port].classes.iter();
            let winners = classes.filter(|class| class.dscp.contains(dscp as u8));
            let winners: Vec<_> = winners.map(|class| class.rule.line as usize - 4).collect();
            prop_assert_eq!(winners, Vec::from_iter(last));
        }
    }

    #[test]
    fn each_rule_that_gives_a_host_a_second_sender_is_refused(
        rules in vec((selector(), prop::sample::select(&["cubic", "reno"])), 1..5),
    ) {
        let written = rules.iter().map(|(hosts, p)| format!("profile: {p}{}", list("hosts", "h", hosts)));
        let first = |host| rules.iter().find(|rule| has(&rule.0, host)).map(|rule| rule.1);
        let clashes = |n: &usize| (0..3).any(|h| has(&rules[*n].0, h) && first(h) != Some(rules[*n].1));
        let refused = match plan(&fabric(1, 1, 3), written) {
            Ok(plan) => {
                let senders = plan.hosts.iter().map(|host| Some(host.sender?.algorithm()));
                prop_assert!(senders.eq((0..3).map(first)));
                Vec::new()
            }
            Err(problems) => problems.iter().map(|p| p.location.line as usize - 4).collect(),
        };
        prop_assert_eq!(refused, Vec::from_iter((0..rules.len()).filter(clashes)));
    }
}
