//! Tests links, queues, timers and seeds in small cases that can be worked out by hand.

use crate::{TCP, UDP, near, policy, run, scenario, star};

#[test]
fn one_segment_takes_two_frame_times_and_the_delay() {
    let flow = "{kind: tcp, from: h1, to: h2, size: 1448 B, start: 1 ms}";
    let outcome = run(&star(1, "1 Gb/s", "100 us", 10), "", flow, "duration: 2 ms");
    // A frame of 1514 B takes 12.112 us, and the jitter is at most one more.
    let microseconds = 1e6 * outcome.flows[0].completion_s.unwrap();
    assert!((74.224..=86.336).contains(&microseconds), "{microseconds}");
}

#[test]
fn a_first_window_of_one_segment_doubles_without_waiting_for_a_delayed_ack() {
    let flow = "{kind: tcp, from: h1, to: h2, size: 14480 B}";
    let rest = "duration: 1 ms, tcp: {initial_window: 1 pkt}";
    let outcome = run(&star(1, "100 Gb/s", "10 us", 100), "", flow, rest);
    // Ten segments leave in rounds of 1, 2, 4 and 3, and the last round needs only one way.
    near(outcome.flows[0].completion_s.unwrap(), 35e-6, 0.08);
}

#[test]
fn rates_are_exact_where_a_frame_takes_under_a_nanosecond() {
    let tiny = format!("{}, packet_size: 68 B", star(1, "800 Gb/s", "1 us", 100));
    for (offered, utilization) in [("800 Gb/s", 1.0), ("700 Gb/s", 0.875)] {
        let flow = format!("{{kind: udp, from: h1, to: h2, rate: {offered}}}");
        let outcome = run(&tiny, "", &flow, "duration: 22 us, warmup: 2 us");
        near(outcome.utilization, utilization, 0.001);
        near(outcome.flows[0].goodput_bps as f64, 800e9 * utilization * 40.0 / 82.0, 0.001);
    }
}

#[test]
fn an_overloaded_port_drops_the_excess_from_all_senders_alike() {
    let outcome = run(&star(3, "1 Gb/s", "10 us", 50), "", UDP, "duration: 110 ms, warmup: 10 ms");
    // Two links' worth of 100 ms, in frames of 12.112 us.
    near(outcome.drops as f64, 2.0 * 100e3 / 12.112, 0.001);
    assert_eq!((&*outcome.port, outcome.queue_packets.max), ("s1:4", 49));
    assert!(outcome.jain > Some(0.99), "{:?}", outcome.jain);
}

#[test]
fn a_lone_flow_fills_its_link_and_queues_nothing() {
    let outcome = run(&star(1, "10 Gb/s", "50 us", 10), "", TCP, "duration: 10 ms, warmup: 2 ms");
    near(outcome.flows[0].goodput_bps as f64, 10e9 * 1448.0 / 1514.0, 0.001);
    assert!(outcome.drops == 0 && outcome.queue_packets.max <= 1);
}

#[test]
fn an_incast_that_loses_its_tail_waits_for_the_timeout() {
    let flows = "{kind: tcp, from: senders, to: receiver, size: 14 KB}";
    for (tcp, timeout) in [("", 0.2), ("tcp: {min_rto: 2 ms}", 0.002)] {
        let outcome =
            run(&star(8, "10 Gb/s", "20 us", 20), "", flows, &format!("duration: 2 s, {tcp}"));
        let last = outcome.flows.iter().map(|flow| flow.completion_s.unwrap()).fold(0.0, f64::max);
        assert!((timeout..4.0 * timeout).contains(&last), "{last}");
    }
}

#[test]
fn a_policy_takes_over_in_mid_run() {
    let change = policy("ecn: {k: 20 pkt}, sender: dctcp");
    let rest = format!("duration: 2 s, warmup: 1.5 s, changes: [{{at: 1 s, policy: {change}}}]");
    let outcome = run(&star(4, "100 Mb/s", "2 ms", 200), "", TCP, &rest);
    let before = outcome.series.iter().rfind(|interval| interval.end_s <= 1.0).unwrap();
    assert!(before.ports[4].queue_packets.mean > 100.0 && outcome.queue_packets.mean < 25.0);
    assert_eq!(outcome.flows[0].sender.as_deref(), Some("dctcp"));
}

#[test]
fn the_seed_alone_decides_the_result_and_the_paths() {
    let clos = "kind: leaf-spine, leaves: 3, spines: 4, hosts_per_leaf: 2, rate: 1 Gb/s, rtt: 50 us, buffer: 100 pkt";
    let scenario = scenario(clos, "qcn: {qeq: 22 pkt}", TCP, "duration: 30 ms");
    let [first, again, other] = [1, 1, 2].map(|seed| {
        let outcome = quench_sim::run(&scenario, seed, &mut ()).unwrap();
        let paths: Vec<_> = outcome.flows.iter().map(|flow| flow.path.clone().unwrap()).collect();
        assert!(paths.iter().all(|path| path.len() == 3 && path[2] == "leaf3:2"), "{paths:?}");
        assert!(outcome.notifications > 0);
        (serde_json::to_string(&outcome).unwrap(), paths)
    });
    assert_eq!(first, again);
    assert_ne!(first.1, other.1);
}

/// Threads can split the nodes among them only if no node's results depend on unrelated work.
#[test]
fn traffic_between_other_hosts_changes_nothing() {
    let own = "{kind: tcp, from: [h1, h2, h3], to: h4, size: 300 KB, count: 2}";
    let others = "{kind: udp, from: [h5, h6], to: h7}, {kind: tcp, from: h7, to: h5}";
    let [alone, beside] = [own.into(), format!("{own}, {others}")].map(|traffic: String| {
        let rest = "duration: 50 ms, tcp: {min_rto: 1 ms}";
        let outcome = run(&star(6, "1 Gb/s", "20 us", 20), "", &traffic, rest);
        Vec::from_iter(outcome.flows[..6].iter().map(|flow| flow.completion_s.unwrap()))
    });
    assert_eq!(alone, beside);
}

/// The counts are recorded, and say nothing of what is right. They hold every machine and every speed-up to
/// one result, and change only with the model.
#[test]
fn a_seed_gives_the_recorded_counts() {
    let clos = "kind: leaf-spine, leaves: 3, spines: 2, hosts_per_leaf: 2, rate: 10 Gb/s, \
                rtts: [50 us, 50 us, 50 us, 50 us], buffer: 60 pkt";
    let cases = [
        ("", TCP, [25946, 255, 0, 0, 10710856]),
        ("ecn: {k: 20 pkt}, sender: dctcp", TCP, [25283, 15, 3569, 0, 5545840]),
        ("qcn: {qeq: 22 pkt}", UDP, [17318, 661, 0, 141, 8868800]),
        ("ecn: {min: 5 pkt, max: 40 pkt}, reaction: dcqcn", UDP, [18274, 2855, 3724, 0, 9553280]),
        ("rem: {gamma: 0.01}, sender: tcp-like", TCP, [19558, 0, 348, 0, 4597400]),
    ];
    let counts = cases.map(|(profile, traffic, _)| {
        let it = run(clos, profile, traffic, "duration: 20 ms, tcp: {min_rto: 1 ms}");
        [it.frames.unwrap().sent, it.drops, it.marks, it.notifications, it.flows[0].bytes]
    });
    assert_eq!(counts, cases.map(|(_, _, recorded)| recorded));
}
