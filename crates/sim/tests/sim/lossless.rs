//! Shared buffers and PFC in whole simulations.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const LOSSLESS: &str = "queue: {id: 3, lossless: true}";

#[test]
fn saturated_queues_each_settle_at_their_dynamic_threshold() {
    for (queues, alpha) in [(1, 0.125), (3, 0.125), (2, 1.0), (5, 2.0)] {
        let topology = format!(
            "kind: star, senders: 14, rate: 1 Gb/s, link_delay: 1 us, shared_buffer: {{size: 2 MB, alpha: {alpha}}}"
        );
        let flows = (1..=queues)
            .map(|at| format!("{{kind: udp, from: [h{}, h{}], to: h{at}}}", at + 5, at + 10));
        let outcome =
            run(&topology, "", &Vec::from_iter(flows).join(", "), "duration: 30 ms, warmup: 20 ms");
        // A frame of 1,514 B takes 19 cells of 80 B.
        let expected = alpha * 2e6 / (1.0 + queues as f64 * alpha);
        for port in &outcome.ports[..queues] {
            near(port.queue_packets.mean * 1520.0, expected, 0.02);
        }
        near(outcome.buffers[0].used_bytes as f64, queues as f64 * expected, 0.02);
    }
}

#[test]
fn a_threshold_in_a_shared_buffer_counts_the_bytes_of_small_packets() {
    let topology =
        "kind: star, senders: 2, rate: 10 Gb/s, link_delay: 1 us, shared_buffer: {size: 4 MB}";
    let marks = |size| {
        let traffic = format!("{{kind: roce, from: senders, to: receiver, size: {size} B}}");
        let profile = "ecn: {k: 30 KB}, reaction: {algorithm: dcqcn-nic, rpg_min_dec_fac: 1, rate_to_set_on_first_cnp: 10 Gb/s}";
        run(topology, profile, &traffic, "roce: {mtu: 256 B}, duration: 1 ms").marks
    };
    // One flow's worth of frames piles up, each in 320 B of cells, and K is 20 packets of 1,520 B.
    assert_eq!(marks(93 * 256), 0);
    assert!(marks(100 * 256) > 0);
}

/// Draws a topology, and bursts of RoCE flows of all sizes under PFC alone.
fn random_scenario(random: &mut Xoshiro256PlusPlus, is_short_of_headroom: bool) -> Scenario {
    let (shape, hosts) = *[
        ("kind: star, senders: 6", 7),
        ("kind: dumbbell, senders: 4, receivers: 2", 6),
        ("kind: parking-lot, switches: 3, hosts_per_switch: 2", 6),
        ("kind: leaf-spine, leaves: 3, spines: 2, hosts_per_leaf: 3", 9),
        ("kind: fat-tree, k: 4", 16),
    ]
    .choose(random)
    .unwrap();
    let [rate, uplink] = [(); 2].map(|()| *[1, 10, 25, 100, 400].choose(random).unwrap());
    let uplink = if hosts == 7 { String::new() } else { format!(", uplink_rate: {uplink} Gb/s") };
    let (delay, packet_size) =
        (random.random_range(0..4000), *[320, 576, 1500, 4200, 9000].choose(random).unwrap());
    let memory = match random.random_range(0..3) {
        0 => "buffer: 8 pkt".into(),
        _ => format!(
            "shared_buffer: {{size: 24 MB, alpha: 1/256, cell: {} B, reserved: {} KB}}",
            [64, 80, 208].choose(random).unwrap(),
            random.random_range(0..9)
        ),
    };
    let headroom =
        is_short_of_headroom.then(|| format!(", headroom: {} KB", random.random_range(0..40)));
    let topology = format!(
        "{shape}, rate: {rate} Gb/s{uplink}, link_delay: {delay} ns, packet_size: {packet_size} B, {memory}{}",
        headroom.unwrap_or_default()
    );
    let flows = (0..4).map(|at| {
        let sink = random.random_range(1..=hosts);
        let sources = Vec::from_iter(
            (1..=hosts)
                .filter(|it| *it != sink && random.random_bool(0.7))
                .map(|it| format!("h{it}")),
        );
        let (size, count) = if at == 0 {
            (random.random_range(1..30), 20)
        } else {
            (random.random_range(1..250_000), 1)
        };
        format!(
            "{{kind: roce, from: [h{}, {}], to: h{sink}, size: {size} B, count: {count}}}",
            sink % hosts + 1,
            sources.join(", ")
        )
    });
    scenario(&topology, LOSSLESS, &Vec::from_iter(flows).join(", "), "duration: 400 ms")
}

fn check_derived_headroom(seeds: std::ops::Range<u64>) {
    let mut paused = 0;
    for seed in seeds.clone() {
        let scenario = random_scenario(&mut Xoshiro256PlusPlus::seed_from_u64(seed), false);
        let outcome = quench_sim::run(&scenario, seed, &mut ()).unwrap();
        let unfinished = outcome.all_completions.unwrap().unfinished;
        assert_eq!((outcome.frames.unwrap().dropped, unfinished), (0, 0), "seed {seed}");
        assert_eq!(outcome.warnings, [""; 0], "seed {seed}");
        paused += u64::from(outcome.pauses > 0);
    }
    assert!(2 * paused > seeds.end - seeds.start, "only {paused} runs paused");
}

fn check_too_little_headroom(seeds: std::ops::Range<u64>) {
    let mut dropped = 0;
    for seed in seeds {
        let mut scenario = random_scenario(&mut Xoshiro256PlusPlus::seed_from_u64(seed), true);
        scenario.duration = quench_units::Time::from_millis(3);
        let fabric = scenario.fabric();
        let findings =
            quench_targets::plan(&scenario.policy, &fabric).unwrap().buffer_findings(&fabric);
        if quench_sim::run(&scenario, seed, &mut ()).unwrap().drops > 0 {
            assert!(
                findings.iter().any(|it| it.problem.cause.contains("`headroom`")),
                "seed {seed}"
            );
            dropped += 1;
        }
    }
    assert!(dropped > 0);
}

#[test]
fn derived_headroom_drops_nothing_and_every_flow_finishes() {
    check_derived_headroom(0..8);
}

#[test]
fn too_little_headroom_drops_and_the_plan_had_said_so() {
    check_too_little_headroom(0..6);
}

#[test]
#[ignore = "slow"]
fn headroom_holds_on_many_more_fabrics() {
    check_derived_headroom(8..400);
    check_too_little_headroom(6..200);
}

/// Five switches in a ring, in which each host sends to the one two switches on.
fn ring(watchdog: &str) -> Outcome {
    let switch = |at: usize| {
        let links = "rate: 10 Gb/s, delay: 1 us";
        format!(
            "{{name: s{at}, address: 'a:1', device_id: {at}, target: embedded, shared_buffer: {{size: 1 MB}}, {watchdog} ports: [\
             {{id: 1, {links}, peer: h{at}}}, {{id: 2, {links}, peer: 's{}:3'}}, {{id: 3, {links}}}]}}",
            (at + 1) % 5
        )
    };
    let host = |at| format!("{{name: h{at}, mac: '02:00:00:00:00:0{at}', ip: 10.0.{at}.1}}");
    let flow = |at| format!("{{kind: roce, from: h{at}, to: h{}, size: 3 MB}}", (at + 2) % 5);
    let list = |of: &dyn Fn(usize) -> String| Vec::from_iter((0..5).map(of)).join(", ");
    let fabric = format!(
        "{{version: 1, forwarding: routed, switches: [{}], hosts: [{}]}}",
        list(&switch),
        list(&host)
    );
    let text = format!(
        "{{version: 1, topology: {{fabric: f}}, policy: {}, traffic: [{}], duration: 20 ms}}",
        policy(LOSSLESS),
        list(&flow)
    );
    let scenario =
        Scenario::parse(&Source::new("s", &text), &|_| Ok(Source::new("f", &fabric))).unwrap();
    quench_sim::run(&scenario, 1, &mut ()).unwrap()
}

#[test]
fn a_deadlock_is_reported_with_its_cycle_and_a_watchdog_that_drops_ends_it() {
    let stuck = ring("");
    assert_eq!(stuck.deadlocks.len(), 1);
    assert_eq!(stuck.deadlocks[0].ports, ["s0:2", "s1:2", "s2:2", "s3:2", "s4:2"]);
    assert!(stuck.warnings.iter().any(|it| it.contains("deadlocked queue 3 on s0:2 > s1:2")));
    assert_eq!((stuck.drops, stuck.all_completions.unwrap().unfinished), (0, 5));

    let freed = ring("pfc_watchdog: {action: drop, detection: 2 ms, restoration: 1 ms},");
    assert_eq!(
        (&freed.deadlocks, freed.buffers.iter().map(|it| it.used_bytes).sum()),
        (&stuck.deadlocks, 0u64)
    );
    let frames = freed.frames.unwrap();
    assert!(freed.drops > 0 && frames.sent == frames.delivered + frames.dropped + frames.in_flight);
}

/// Four flows share h7's link. The victim shares only the trunk with them, which has room for all.
#[test]
fn a_victim_flow_is_slowed_by_pfc_alone_and_not_once_dcqcn_has_settled() {
    let topology = "kind: dumbbell, senders: 5, receivers: 2, rate: 10 Gb/s, uplink_rate: 40 Gb/s, link_delay: 1 us, \
                    shared_buffer: {size: 4 MB}";
    let traffic = "{kind: roce, from: h5, to: h6}, {kind: roce, from: [h1, h2, h3, h4], to: h7}";
    let victim = |profile: &str| {
        let outcome = run(
            topology,
            &format!("{LOSSLESS}, {profile}"),
            traffic,
            "duration: 14 ms, warmup: 10 ms, roce: {ack_every: 8}",
        );
        assert_eq!(outcome.drops + outcome.warmup_drops.unwrap(), 0);
        (outcome.flows[0].goodput_bps as f64 / (10e9 * 1024.0 / 1082.0), outcome.pauses)
    };
    let (share, pauses) = victim("");
    assert!(share < 0.4 && pauses > 10, "{share} with {pauses} pauses");
    let (share, pauses) =
        victim("ecn: {min: 20 KB, max: 200 KB, probability: 5%}, reaction: dcqcn-nic");
    assert!(share > 0.97 && pauses == 0, "{share} with {pauses} pauses");
}

#[test]
fn the_protection_drops_nothing_in_a_lossless_queue_and_a_pause_lets_other_classes_pass() {
    let text = "{version: 1, topology: {kind: star, senders: 3, rate: 1 Gb/s, link_delay: 5 us, buffer: 50 pkt},
        policy: {profiles: {p: {queue: {id: 3, lossless: true}, ecn: {k: 10 pkt}, sender: dctcp}}, apply: [{profile: p, dscp: 26}]},
        traffic: [{kind: udp, from: h1, to: h3, rate: 300 Mb/s}, {kind: udp, from: [h1, h2], to: h4, dscp: 26},
                  {kind: tcp, from: h3, to: h4, dscp: 26}], duration: 30 ms, warmup: 10 ms}";
    let scenario = Scenario::parse(&Source::new("s", text), &|_| unreachable!()).unwrap();
    let outcome = quench_sim::run(&scenario, 1, &mut ()).unwrap();
    assert_eq!((outcome.frames.unwrap().dropped, outcome.utilization > 0.99), (0, true));
    assert!(outcome.ports[0].pfc.as_ref().unwrap().pausing_share > 0.2);
    near(outcome.flows[0].goodput_bps as f64, 300e6 * 1472.0 / 1514.0, 0.01);
}

#[test]
fn a_policy_may_turn_pfc_off_while_a_trunk_is_paused() {
    let topology = "kind: dumbbell, senders: 3, receivers: 1, rate: 10 Gb/s, uplink_rate: 40 Gb/s, link_delay: 1 us, buffer: 50 pkt";
    let rest = "duration: 2 ms, warmup: 1.5 ms, changes: [{at: 1 ms, policy: {}}]";
    let outcome = run(topology, LOSSLESS, "{kind: udp, from: senders, to: receiver}", rest);
    assert!(outcome.pauses == 0 && outcome.drops > 0 && outcome.utilization > 0.99);
    assert!(!outcome.warnings.iter().any(|it| it.contains("lossless")), "{:?}", outcome.warnings);
}
