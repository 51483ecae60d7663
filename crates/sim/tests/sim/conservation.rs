//! Holds, over random scenarios, that every frame is accounted for.

use proptest::prelude::*;
use proptest::sample::select;

use crate::{policy, scenario};

const PROFILES: &[&str] = &[
    "",
    "sender: reno",
    "ecn: {k: 2 pkt}, sender: dctcp",
    "ecn: {k: 2 pkt}, sender: dctcp-rtt-fair",
    "sender: fast",
    "qcn: {qeq: 2 pkt, sampling: 50%}",
    "qcn: {qeq: 2 pkt}, reaction: {algorithm: qcn-aimd, per: class}",
    "ecn: {min: 1 pkt, max: 3 pkt}, reaction: dcqcn",
    "ecn: {min: 1 pkt, max: 3 pkt, weight: 0.1}, sender: reno-ecn",
    "rem: {gamma: 0.1}, virtual_queue: {capacity: 85%}, sender: tcp-like",
    "rem: {gamma: 0.1}, sender: proportionally-fair",
    "rcp: {update: ap, rtt: 200 us}, sender: rcp",
    "sender: fixed",
];

/// Makes a flow between two of four hosts.
fn flow() -> impl Strategy<Value = String> {
    let size = prop::option::of(1..200_000).prop_map(|size| match size {
        Some(size) => format!(", size: {size} B"),
        None => String::new(),
    });
    (select(&["tcp", "udp"][..]), 0..4, 1..4, 0..2000, size).prop_map(
        |(kind, from, step, start, size)| {
            let (from, to) = (from + 1, (from + step) % 4 + 1);
            format!("{{kind: {kind}, from: h{from}, to: h{to}, start: {start} us{size}}}")
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: prop::test_runner::RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn each_frame_is_delivered_dropped_or_in_flight(
        shape in select(&["star, senders: 3", "leaf-spine, leaves: 2, spines: 2, hosts_per_leaf: 2"][..]),
        (rtt, buffer, packet) in (0..300, 5..60, 300..9000),
        profiles in [select(PROFILES), select(PROFILES)],
        flows in prop::collection::vec(flow(), 1..8),
        (end, seed) in (3000..6000, any::<u64>()),
    ) {
        let links = format!("rate: 1 Gb/s, rtt: {rtt} us, buffer: {buffer} pkt, packet_size: {packet} B");
        let change = format!("{{at: 2 ms, policy: {}}}", policy(profiles[1]));
        let rest = format!("duration: {end} us, tcp: {{min_rto: 500 us}}, changes: [{change}]");
        let scenario = scenario(&format!("kind: {shape}, {links}"), profiles[0], &flows.join(", "), &rest);
        let outcome = quench_sim::run(&scenario, seed, &mut ()).unwrap();
        let frames = outcome.frames.unwrap();
        prop_assert!(frames.delivered > 0);
        prop_assert_eq!(frames.sent, frames.delivered + frames.dropped + frames.in_flight);
        prop_assert_eq!(frames.dropped, outcome.drops + outcome.protection_drops);
        for (flow, result) in scenario.flows.iter().zip(&outcome.flows) {
            prop_assert_eq!(result.completion_s.is_some(), flow.size.is_some_and(|size| size.0 == result.bytes));
        }
    }
}
