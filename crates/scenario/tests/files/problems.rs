//! Every mistake is reported in one go, and each only once.

use std::ops::Range;

use quench_policy::Policy;
use quench_yaml::Source;
use serde_saphyr::granit_parser::{Event, Parser};

use crate::samples::{ALL, FABRIC, POLICY, SCENARIO, problems};

/// Where each key of `text` is, or else each value.
fn scalars(text: &str, keys: bool) -> Vec<Range<usize>> {
    let events = Parser::new_from_str(text).map(Result::unwrap);
    let scalars = events.filter(|(event, _)| matches!(event, Event::Scalar { .. }));
    let ranges = scalars.map(|(_, span)| span.byte_range().unwrap());
    ranges.filter(|range| text[range.end..].starts_with(':') == keys).collect()
}

/// Replaces `range`, and returns the fix of the one problem that this must cause there.
fn only_fix(kind: &str, text: &str, range: Range<usize>, new: &str) -> String {
    let (before, after) = (&text[..range.start], &text[range.end..]);
    let line = before.split('\n').count() as u32;
    let column = before.rsplit('\n').next().unwrap().len() as u32 + 1;
    let found = problems(kind, &format!("{before}{new}{after}"));
    let locations: Vec<_> = found.iter().map(|p| (p.location.line, p.location.column)).collect();
    assert_eq!(locations, [(line, column)], "{kind}, `{}` as `{new}`: {found:#?}", &text[range]);
    found[0].fix.clone()
}

fn causes(kind: &str, text: &str) -> Vec<String> {
    problems(kind, text).into_iter().map(|problem| problem.cause).collect()
}

#[test]
fn any_wrong_value_is_one_problem_at_its_place() {
    for (kind, text) in ALL {
        assert_eq!(problems(kind, text), []);
        for range in scalars(text, false) {
            only_fix(kind, text, range, "''");
        }
    }
}

#[test]
fn any_misspelt_key_is_one_problem_that_names_the_right_key() {
    let profiles = ["deep", "ramp", "red", "random", "fixed", "storage", "fast"];
    for (kind, text) in ALL {
        for range in scalars(text, true) {
            let key = &text[range.clone()];
            let typos = [key.to_uppercase(), format!("{key}x")];
            for typo in typos.iter().filter(|typo| typo.len() != 2 && !profiles.contains(&key)) {
                let fix = only_fix(kind, text, range.clone(), typo);
                assert_eq!(fix, format!("did you mean `{key}`?"));
            }
        }
    }
}

#[test]
fn a_mistake_does_not_make_right_things_look_wrong() {
    let cases = [
        ("policy", POLICY, "profile: ramp", "profile: rmap", "there is no profile `rmap`"),
        ("policy", POLICY, "profiles:", "classes:", "the file has no key `classes`"),
        ("policy", POLICY, "{k: 150", "{k:150", "`ecn` has no key `k:150 pkt`"),
        ("policy", POLICY, "g: 1/8", "pace: 1/8", "`sender` has no key `pace`"),
        ("policy", POLICY, "dscp: ef", "dscp: 10,12", "`apply` has no key `12`"),
        ("fabric", FABRIC, "name: s2", "name: s1", "the name `s1` is already used on line 8"),
        ("fabric", FABRIC, "name: h2", "name: h1", "the name `h1` is already used on line 26"),
        ("fabric", FABRIC, "hosts:", "servers:", "the file has no key `servers`"),
    ];
    for (kind, text, old, new, cause) in cases {
        assert_eq!(causes(kind, &text.replace(old, new)), [cause]);
    }
}

#[test]
fn a_threshold_that_fits_no_port_is_reported_beside_a_wrong_selector() {
    let text = POLICY.replace("dscp: [26", "dscp: [99").replace("qeq: 22", "qeq: 900");
    let expected =
        ["900 pkt is not below the buffer of s1 port 1, which is 200 pkt", "`dscp` cannot be `99`"];
    assert_eq!(causes("policy", &text), expected);
}

#[test]
fn a_rule_has_all_its_unknown_names_and_a_ramp_both_its_ends_reported() {
    let text = POLICY.replace("uplink]", "down]").replace("h2]", "h3]");
    let text = text.replace("min: 5 pkt, max: 60 KB", "min: 100 pkt, max: 101 pkt");
    let expected = [
        "100 pkt is not below the buffer of s2 port 1, which is 100 pkt",
        "101 pkt is not below the buffer of s2 port 1, which is 100 pkt",
        "no switch of this rule has a port `down`",
        "the fabric has no host `h3`",
    ];
    assert_eq!(causes("policy", &text), expected);
}

#[test]
fn a_scenario_reports_its_topology_its_policy_and_its_traffic_together() {
    let lines = |edits: &[(&str, &str)]| {
        let text =
            edits.iter().fold(SCENARIO.to_owned(), |text, (old, new)| text.replace(old, new));
        problems("scenario", &text).iter().map(|problem| problem.location.line).collect::<Vec<_>>()
    };
    let (policy, traffic) = (("200 pkt", "900 pkt"), ("to: h2", "to: h4"));
    assert_eq!(lines(&[("3 ms", "3"), policy, traffic, ("25 s", "25")]), [7, 11, 17, 26]);
    assert_eq!(lines(&[("100 Mb/s", "100"), traffic]), [6, 17]);
    assert_eq!(lines(&[("kind: star", "kind: ring"), ("count: 2", "count: 0")]), [4, 16]);
}

#[test]
fn an_alias_that_repeats_a_name_is_called_that() {
    let text =
        FABRIC.replace("- {name: h1", "- &h {name: h1") + "  - {<<: *h, name: h3, ip: '::3'}";
    assert_eq!(
        causes("fabric", &text),
        ["the address 02:00:00:00:00:01 is used again by an alias"]
    );
}

#[test]
fn a_thousand_problems_are_all_shown_and_then_reading_stops() {
    let shown = |count| {
        let text = format!("version: 1\napply:\n{}", "- profile: p\n".repeat(count));
        Policy::parse(&Source::new("p.yaml", &text)).unwrap_err().to_string()
    };
    for (count, stops) in [(1000, false), (1001, true)] {
        let shown = shown(count);
        assert_eq!((shown.matches("fix:").count(), shown.contains("and more")), (1000, stops));
    }
}

#[test]
fn only_the_top_of_a_file_takes_keys_for_editors_and_anchors() {
    let text = "$schema: p.json\nversion: 1\nx-k: &k 9 pkt\nprofiles: {p: {ecn: {k: *k}, x-a: 1}}";
    assert_eq!(causes("policy", text), ["`p` has no key `x-a`"]);
}
