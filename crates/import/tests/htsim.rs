//! Imports small experiments of htsim. The expected values are worked out by hand from its source.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_import::htsim::{Inputs, StartUnit, import};
use quench_yaml::Source;

const TOPOLOGY: &str = "Nodes 8\nTiers 3\nPodsize 4\n\nTier 0\nDownlink_speed_Gbps 200\nRadix_Down 2\nRadix_Up 2\n\
    Downlink_Latency_ns 1000\nSwitch_Latency_ns 200\nTier 1\nDownlink_speed_Gbps 200\nRadix_Down 2\nRadix_Up 4\n\
    Downlink_Latency_ns 500\nTier 2\nDownlink_speed_Gbps 100\nRadix_Down 4\nDownlink_Latency_ns 700\nBundle 2\n";
const MATRIX: &str = "Nodes 8\nConnections 5\nTriggers 2\n0->5 id 1 start 1.5 size 9000 send_done_trigger 1\n\
    1->5 id 2 start 0 size 100 recv_done_trigger 1 send_done_trigger 2\n2->3 id 3 trigger 1 size 7\n\
    3->2 id 4 trigger 1 size 8 send_done_trigger 2\n4->7 id 5 trigger 2 size 9\ntrigger id 1 multishot\ntrigger id 2 barrier count 2\n";

/// Gives all files and warnings in one text.
fn run(
    matrix: &str,
    topology: Option<&str>,
    start_unit: Option<StartUnit>,
) -> Result<String, String> {
    let topology = topology.map(|text| Source::new("t", text));
    let imported = import(Inputs {
        matrix: &Source::new("m", matrix),
        topology: topology.as_ref(),
        start_unit,
    })
    .map_err(|it| it.to_string())?;
    Ok(imported
        .files
        .into_iter()
        .map(|(_, text)| text)
        .chain(imported.warnings)
        .chain([imported.summary])
        .collect())
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part} is not in\n{text}"));
}

#[test]
fn triggers_become_waits_and_tiers_become_links() {
    let parts = [
        "from: h0, to: h5, size: 9000 B, start: 1.5 us, name: [trigger1]}",
        "name: [trigger1, trigger2]}",
        "size: 7 B, after: trigger1, after_flows: 1}",
        "size: 8 B, after: trigger1, after_flows: 2,",
        "size: 9 B, after: trigger2, after_flows: 2}",
        // Half of the rack switch's latency goes on each of its links.
        "{id: 2, rate: 200 Gb/s, delay: 1.1 us, buffer: 2 MB, peer: h7}",
        "{id: 4, rate: 200 Gb/s, delay: 600 ns, buffer: 2 MB, peer: \"agg3:2\"}",
        // The second switch of the second pod has two links each to the cores 1 and 3.
        "{id: 6, rate: 100 Gb/s, delay: 700 ns, buffer: 1 MB, peer: \"core3:4\"}",
        "Imported 8 hosts, 12 switches and 5 flows.",
    ];
    assert_has(&run(MATRIX, Some(TOPOLOGY), None).unwrap(), &parts);
    assert_has(&run(MATRIX, None, None).unwrap(), &["Imported 16 hosts, 20 switches"]);
}

#[test]
fn messages_merge_a_failed_link_is_left_out_and_a_wrong_count_is_reported() {
    let matrix = "Nodes 8\nConnections 3\n0->1 id 1 msg start 0 size 600\n0->1 id 1 msg 2 start 0 size 400\n\
                  failure switch_type AGG switch_id 3 link_id 3\n";
    let text = run(matrix, Some(TOPOLOGY), None).unwrap();
    assert_has(
        &text,
        &["size: 1000 B", "and 1 flow.", "says that it has 3 connections, and has 2", "core3:3"],
    );
    assert!(!text.contains("core3:4"));
}

#[test]
fn a_late_start_needs_its_unit() {
    let matrix = "Nodes 2\n0->1 start 4000000 size 1\n";
    assert_has(&run(matrix, None, None).unwrap_err(), &["m:2:", "--start-unit"]);
    assert_has(&run(matrix, None, Some(StartUnit::Picoseconds)).unwrap(), &["start: 4 us"]);
    assert_has(&run(matrix, None, Some(StartUnit::Microseconds)).unwrap(), &["start: 4 s"]);
}

#[test]
fn a_mistake_is_refused_at_its_line() {
    for (old, new, expected) in [
        ("4->7", "4->8", "m:8:1: node 8 is not among"),
        ("size 7", "sise 7", "m:6:1: this line cannot have `sise`"),
        ("count 2", "count 3", "m:8:1: this connection can never start: it needs 3"),
        ("2->3", "2->2", "m:6:1: this connection leads from a node to itself"),
        ("Bundle 2", "Bundle 1", "t:16:1: a switch of this tier has 4 ports down"),
        ("Nodes 8\nConn", "Nodes 9\nConn", "the topology only 8"),
    ] {
        let error =
            run(&MATRIX.replace(old, new), Some(&TOPOLOGY.replace(old, new)), None).unwrap_err();
        assert_has(&error, &[expected]);
    }
}

#[test]
fn the_duration_covers_a_chain_in_any_order_of_lines() {
    let link = |at: u32| {
        format!(
            "{}->{} trigger {at} size 12500000 send_done_trigger {}\n",
            at % 16,
            (at + 1) % 16,
            at + 1
        )
    };
    let chain = String::from_iter((1..100).rev().map(link));
    let text = run(
        &format!("Nodes 16\n{chain}0->1 start 0 size 12500000 send_done_trigger 1\n"),
        None,
        None,
    )
    .unwrap();
    // Each of 100 flows takes 1 ms and a round trip of 14 us. The import allows 8 times that, and 50 ms.
    assert_has(&text, &["duration: 861 ms"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 200, ..Default::default() })]

    #[test]
    fn a_damaged_file_is_imported_or_refused(which in 0..2usize, at in 0..200usize, cut in 0..5usize, text in "[-0-9> \n]{0,3}") {
        let mut files = [MATRIX, TOPOLOGY].map(String::from);
        files[which].replace_range(at..at + cut, &text);
        if let Err(error) = run(&files[0], Some(&files[1]), None) {
            prop_assert!(error.contains("fix: "), "{}", error);
        }
    }
}
