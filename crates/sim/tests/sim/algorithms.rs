//! The mechanisms and senders that only the papers have, at equilibria that are worked out by hand.

use crate::{TCP, near, run, star};

/// A frame is 10,000 bits, so the link sends 10,000 a second.
fn link(senders: u64, delays: &str) -> String {
    format!(
        "kind: star, senders: {senders}, rate: 100 Mb/s, {delays}, buffer: 1000 pkt, packet_size: 1236 B"
    )
}

#[test]
fn fair_rates_overflow_a_virtual_queue_by_their_weights() {
    let profile = "ecn: {k: 19 pkt}, virtual_queue: {capacity: 50%, buffer: 20 pkt}, \
                   sender: {algorithm: proportionally-fair, gain: 5, weight: 200}";
    let outcome = run(&link(4, "rtt: 10 ms"), profile, TCP, "duration: 8 s, warmup: 4 s");
    // Each is marked 200 times a second, and the unmarked packets fill half of the link.
    near(outcome.marks as f64, 4.0 * 4.0 * 200.0, 0.03);
    near(outcome.utilization, 0.58, 0.01);
    assert!(outcome.queue_packets.mean < 1.0);
}

#[test]
fn rem_holds_the_queue_at_which_it_marks_enough() {
    let profile =
        "rem: {gamma: 0.001}, sender: {algorithm: proportionally-fair, gain: 5, weight: 250}";
    let outcome = run(&link(4, "rtt: 4 ms"), profile, TCP, "duration: 20 s, warmup: 5 s");
    // A tenth must be marked, which takes -ln(0.9) / gamma packets.
    near(outcome.queue_packets.mean, 105.4, 0.1);
}

#[test]
fn tcp_like_rates_go_by_the_inverse_of_the_round_trip() {
    let profile = "rem: {gamma: 0.002}, virtual_queue: {capacity: 30%}, \
                   sender: {algorithm: tcp-like, gain: 1/16, weight: 16}";
    let outcome =
        run(&link(2, "rtts: [20 ms, 60 ms]"), profile, TCP, "duration: 60 s, warmup: 20 s");
    let [quick, slow] = [0, 1].map(|at| outcome.flows[at].goodput_bps as f64);
    near(quick / slow, 3.0, 0.15);
    // Each has x^2 p = w / r^2, so together they have x^2 p = 16 (50 + 16.7)^2.
    let rate = 1e4 * outcome.utilization;
    near(rate * outcome.marks as f64 / 40.0, 16.0 * (200.0f64 / 3.0).powi(2), 0.15);
}

#[test]
fn rcp_shares_a_link_equally_with_no_queue_in_each_form() {
    for update in ["standard", "ap", "ap2", "pd"] {
        let profile = format!("rcp: {{update: {update}}}, sender: rcp");
        let topology = link(3, "rtts: [2 ms, 5 ms, 10 ms]");
        let outcome = run(&topology, &profile, TCP, "duration: 2 s, warmup: 1.5 s");
        // A frame of 1250 B has 78 B of headers.
        let share = 1e8 / 3.0 * 1172.0 / 1250.0;
        outcome.flows.iter().for_each(|flow| near(flow.goodput_bps as f64, share, 0.03));
        assert!(outcome.queue_packets.mean < 5.0 && outcome.drops == 0, "{update}");
    }
}

#[test]
fn rcp_takes_the_least_offer_of_a_path() {
    let bell = "kind: dumbbell, senders: 2, receivers: 2, rate: 100 Mb/s, uplink_rate: 40 Mb/s, \
                rtt: 10 ms, buffer: 500 pkt";
    let flows =
        "{kind: tcp, from: senders, to: receivers, pairs: in-order}, {kind: tcp, from: h4, to: h3}";
    let outcome = run(bell, "rcp: {}, sender: rcp", flows, "duration: 3 s, warmup: 2 s");
    for (flow, share) in outcome.flows.iter().zip([20e6, 20e6, 80e6]) {
        near(flow.goodput_bps as f64, share * 1436.0 / 1514.0, 0.04);
    }
}

#[test]
fn reno_with_ecn_halves_its_window_at_the_threshold() {
    let bell = "kind: dumbbell, senders: 1, receivers: 1, rate: 1 Gb/s, uplink_rate: 100 Mb/s, \
                rtt: 2 ms, buffer: 500 pkt, packet_size: 1236 B";
    let outcome =
        run(bell, "ecn: {k: 100 pkt}, sender: reno-ecn", TCP, "duration: 6 s, warmup: 1 s");
    // The window climbs from 61 to 122, of which 21 are on the way, and has a packet at each size.
    near(outcome.queue_packets.mean, (122.0 * 7.0 / 9.0) - 21.0, 0.08);
    assert_eq!(outcome.drops, 0);
}

#[test]
fn a_fixed_window_queues_what_the_path_cannot_hold() {
    let flows = "{kind: tcp, from: h1, to: h3, sender: {algorithm: fixed, window: 100 pkt}}, \
                 {kind: tcp, from: h2, to: h3, sender: {algorithm: fixed, window: 100 pkt}, \
                  steps: [{at: 1 s, window: 300 pkt}]}";
    let outcome = run(&link(2, "rtt: 10 ms"), "", flows, "duration: 2 s, tcp: {ack_every: 1}");
    for (time, queued) in [(0.9, 200.0 - 102.5), (1.9, 400.0 - 102.5)] {
        let interval = outcome.series.iter().find(|interval| interval.end_s >= time).unwrap();
        near(interval.ports[2].queue_packets.mean, queued, 0.03);
    }
}

#[test]
fn on_off_udp_sends_for_its_part_of_the_time() {
    let flows =
        "{kind: udp, from: h1, to: h2, count: 20, rate: 1 Mb/s, burst: 50 ms, pause: 150 ms}";
    let outcome = run(&star(1, "100 Mb/s", "1 ms", 100), "", flows, "duration: 20 s");
    // A burst of 50 ms has 4.1 frames' time, and begins with a frame.
    near(outcome.utilization, 0.05 * 4.6 / 4.1, 0.1);
    let idle = outcome.series.iter().filter(|interval| interval.goodput_bps[0] == 0).count();
    assert!((500..800).contains(&idle), "{idle}");
}

#[test]
fn flows_that_join_converge_in_the_time_of_their_equation() {
    let profile = "rem: {gamma: 0.02}, virtual_queue: {capacity: 50%}, \
                   sender: {algorithm: proportionally-fair, gain: 2, weight: 500}";
    let flows = "{kind: tcp, from: senders, to: receiver, stagger: 7 s}";
    let rest = "duration: 15 s, tcp: {initial_window: 1 pkt}";
    let outcome = run(&link(2, "rtt: 2 ms"), profile, flows, rest);
    // The rates differ by 4,500 at first, and by a tenth of 5,000 at the end. That difference decays
    // at the gain times the marked share, which is 1/5.
    near(outcome.convergence_s.unwrap(), 9f64.ln() * 2.5, 0.2);
}

#[test]
fn fast_oscillates_past_a_gamma_of_one_unless_it_measures_its_newest_window() {
    let is_steady = |gamma: f64, span: &str| {
        let topology = "kind: dumbbell, senders: 1, rate: 1 Gb/s, uplink_rate: 24 Mb/s, rtt: 100 ms, buffer: 1000 pkt";
        let profile = format!("sender: {{algorithm: fast, gamma: {gamma}, alpha: 10 pkt}}");
        let rest = format!("duration: 20 s, warmup: 15 s, tcp: {{ack_every: 1{span}}}");
        run(topology, &profile, TCP, &rest).queue_packets.p99 < 16
    };
    // A late estimate allows 1 + q/d = 1.05, and a fresh one twice that.
    assert!(is_steady(0.8, "") && !is_steady(1.4, ""));
    assert!(is_steady(1.4, ", fast_span: 10%"));
}
