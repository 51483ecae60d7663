//! Scenarios whose switches run a user's own P4 program.

use std::path::Path;

use quench_targets::v1model::{P4INFO, PROGRAM};

use super::*;

/// Runs the example of a marker, after replacing `old` by `new` in each of its files.
fn marker(edits: &[(&str, &str)]) -> Result<Outcome, String> {
    let read = |path: &Path| {
        let source = Source::open(path)?;
        Ok(Source::new(
            source.name(),
            &edits.iter().fold(source.text().to_owned(), |text, (old, new)| text.replace(old, new)),
        ))
    };
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/own-marker/scenario.yaml");
    let scenario = Scenario::read_through(path.as_ref(), &[], read).map_err(|it| it.to_string())?;
    quench_sim::run(&scenario, 1, &mut ()).map_err(|it| format!("{it:#}"))
}

const SHORT: [(&str, &str); 2] =
    [("duration: 20 ms", "duration: 4 ms"), ("warmup: 5 ms", "warmup: 2 ms")];

#[test]
fn a_marker_of_one_s_own_holds_the_queue_at_its_threshold_and_is_recorded() {
    let outcome = marker(&SHORT).unwrap();
    // A packet is marked once it has waited for about 8.5 us, in which 70 frames leave.
    assert!((55.0..72.0).contains(&outcome.queue_packets.mean) && outcome.utilization > 0.99);
    assert_eq!((outcome.marks, outcome.drops, &outcome.warnings[..]), (0, 0, &[][..]));
    let late = outcome
        .series
        .iter()
        .flat_map(|it| &it.cells)
        .filter(|it| it.name.ends_with("late_packets"));
    let counts = Vec::from_iter(late.map(|it| (it.value, it.bytes.unwrap())));
    assert!(
        counts.len() > 500
            && counts.is_sorted()
            && counts.iter().all(|(packets, bytes)| *bytes == 1514 * packets)
    );
    assert_eq!(outcome.cells[0].value, counts[counts.len() - 1].0);
}

#[test]
fn the_policy_fills_the_tables_that_the_program_has_and_refuses_the_rest() {
    let outcome = marker(&[SHORT[0], SHORT[1], ("{sender", "{ecn: {k: 40 pkt}, sender")]).unwrap();
    assert!(outcome.marks > 0 && (25.0..44.0).contains(&outcome.queue_packets.mean));
    assert!(outcome.warnings[0].contains("apply QuenchAdmission"));
    let error = marker(&[("{sender: dctcp}", "{qcn: {qeq: 22 pkt}}")]).unwrap_err();
    assert!(
        error.contains("on s1, its program has no table quench_qcn")
            && error.contains("scenario.yaml:9:"),
        "{error}"
    );
}

#[test]
fn a_host_drops_what_linux_would_drop_and_the_run_says_why() {
    // This makes the marker's update of the checksum wrong.
    let outcome = marker(&[SHORT[0], SHORT[1], ("\"0xffff\"", "\"0xfff0\"")]).unwrap();
    assert!(
        outcome.warnings.iter().any(|it| it.contains("wrong IPv4 checksum")),
        "{:?}",
        outcome.warnings
    );
    let frames = outcome.frames.unwrap();
    assert_eq!(frames.sent, frames.delivered + frames.dropped + frames.in_flight);
}

#[test]
fn a_copy_of_quench_s_program_gets_its_routes_and_gives_the_same_result() {
    let run = |programs: &str| {
        let text = format!(
            "{{version: 1, topology: {{kind: fat-tree, k: 4, rate: 10 Gb/s, link_delay: 1 us, buffer: 100 pkt}}, \
             policy: {}, traffic: {TCP}, duration: 2 ms, {programs}}}",
            policy("ecn: {k: 20 pkt}, sender: dctcp")
        );
        let load = |name: &str| Ok(Source::new(name, if name == "j" { PROGRAM } else { P4INFO }));
        let outcome =
            quench_sim::run(&Scenario::parse(&Source::new("s", &text), &load).unwrap(), 1, &mut ())
                .unwrap();
        assert!(outcome.marks > 100);
        serde_json::to_string(&outcome).unwrap()
    };
    let expected = run("");
    assert_eq!(run("programs: {bmv2_json: j, p4info: i}"), expected);
    assert_eq!(run("programs: {bmv2_json: j, p4info: i, switches: [edge8, core1]}"), expected);
}

#[test]
fn the_packets_that_entries_lose_are_reported() {
    let edits = [
        SHORT[0],
        SHORT[1],
        ("00:00:01\"", "00:00:09\""),
        ("\"port\": 2}", "\"port\": 9}"),
        ("last_wait:5", "last_wait:7"),
    ];
    let warnings = marker(&edits).unwrap().warnings.concat();
    for part in [
        "the program of s1 dropped",
        "sent packets to port 9, which s1 lacks",
        "cells of last_wait were 0",
    ] {
        assert!(warnings.contains(part), "{warnings}");
    }
}
