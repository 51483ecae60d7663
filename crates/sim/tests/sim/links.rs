//! Links that fail and return.

use quench_results::Outcome;
use quench_scenario::Scenario;
use quench_yaml::Source;

use crate::{near, run};

/// Ports 2 and 3 of a leaf lead to the spines.
const TOPOLOGY: &str = "kind: leaf-spine, leaves: 2, spines: 2, hosts_per_leaf: 1, rate: 100 Mb/s, \
    link_delay: 10 us, buffer: 100 pkt";
const FLOWS: &str = "{kind: udp, from: h1, to: h2, count: 8, rate: 1 Mb/s}";

fn with(changes: &str, seconds: u64) -> Outcome {
    run(TOPOLOGY, "", FLOWS, &format!("duration: {seconds} s, changes: [{changes}]"))
}

fn crosses_spine1(outcome: &Outcome) -> Vec<bool> {
    outcome
        .flows
        .iter()
        .map(|flow| flow.path.iter().flatten().any(|port| port == "leaf1:2"))
        .collect()
}

#[test]
fn flows_on_a_failed_link_lose_550_ms_and_the_others_nothing() {
    let (whole, down) = (with("", 3), "{at: 1 s, link_down: 'spine1:1'}");
    let (failed, crossed) = (with(down, 3), crosses_spine1(&whole));
    assert!(crossed.contains(&true) && crossed.contains(&false));
    for ((flow, undisturbed), crossed) in failed.flows.iter().zip(&whole.flows).zip(&crossed) {
        let share = if *crossed { (3.0 - 0.55) / 3.0 } else { 1.0 };
        near(flow.goodput_bps as f64, share * undisturbed.goodput_bps as f64, 0.006);
    }
    assert_eq!(crosses_spine1(&failed), [false; 8]);
    assert!(failed.flows.iter().all(|flow| flow.path.iter().flatten().count() == 3));

    let returned = format!("{down}, {{at: 2 s, link_up: 'leaf1:2'}}");
    assert_eq!(crosses_spine1(&with(&returned, 3)), [false; 8], "it is held down for 1 s");
    assert_eq!(crosses_spine1(&with(&returned, 4)), crossed);
}

#[test]
fn a_host_loses_all_that_it_is_sent_while_its_link_is_down() {
    let cut = with("{at: 1 s, link_down: 'leaf2:1'}, {at: 2 s, link_up: 'leaf2:1'}", 4);
    near(cut.flows[0].goodput_bps as f64, 0.75 * with("", 4).flows[0].goodput_bps as f64, 0.006);
}

#[test]
fn a_change_that_cannot_happen_is_refused_and_a_late_one_warned_of() {
    let parse = |changes| {
        let text = format!("{{version: 1, topology: {{{TOPOLOGY}}}, changes: [{changes}]}}");
        Scenario::parse(&Source::new("s.yaml", &text), &|name| Ok(Source::new(name, "")))
    };
    for (changes, problem) in [
        ("{at: 1 s}", "this changes nothing"),
        ("{at: 1 s, link_down: leaf1}", "`leaf1` is a switch, and not a link"),
        ("{at: 1 s, link_down: 'leaf1:9'}", "leaf1 has no port `9`"),
        ("{at: 1 s, link_up: 'leaf1:2'}", "the link at leaf1:2 is already up at 1 s"),
        (
            "{at: 1 s, link_down: 'leaf1:2'}, {at: 2 s, link_down: 'spine1:1'}",
            "already down at 2 s",
        ),
    ] {
        let problems = parse(changes).unwrap_err().to_string();
        assert!(problems.contains(problem), "{problems}");
    }
    let late = parse("{at: 19.9 s, link_down: 'leaf1:2'}").unwrap();
    assert!(late.warnings().concat().contains("the run ends before traffic goes round leaf1:2"));
    assert!(late.files()[0].1.contains("leaf1:2"));
}
