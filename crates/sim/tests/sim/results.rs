//! What a result claims, and what it warns of.

use crate::{TCP, UDP, near, run, star};

#[test]
fn flows_that_start_in_step_and_drift_apart_have_not_converged() {
    let links = "kind: star, senders: 2, rate: 1 Gb/s, rtts: [100 us, 200 us], buffer: 500 pkt";
    let flows = "{kind: tcp, from: h1, to: h3, sender: {algorithm: fixed, window: 20 pkt}, \
                  steps: {at: 20 ms, window: 200 pkt}}, \
                 {kind: tcp, from: h2, to: h3, sender: {algorithm: fixed, window: 26 pkt}}";
    let outcome = run(links, "", flows, "duration: 50 ms");
    assert!(outcome.series.iter().any(|interval| interval.jain > Some(0.99)));
    assert_eq!(outcome.convergence_s, None);
}

#[test]
fn drops_in_the_warm_up_are_counted_apart() {
    let outcome = run(&star(3, "1 Gb/s", "10 us", 50), "", UDP, "duration: 40 ms, warmup: 30 ms");
    // Two links' worth of frames of 12.112 us, less those that fill the queue.
    near(outcome.warmup_drops.unwrap() as f64, 2.0 * 30e3 / 12.112 - 50.0, 0.002);
    assert_eq!(outcome.warmup_drops.unwrap() + outcome.drops, outcome.frames.unwrap().dropped);
}

#[test]
fn a_link_is_never_more_than_full_in_a_reading_shorter_than_a_frame() {
    // A reading takes 10 us and a frame 12.112, so whole frames would make it 121% or nothing.
    let outcome = run(&star(2, "1 Gb/s", "10 us", 50), "", UDP, "duration: 10 ms");
    for port in outcome.series[10..].iter().map(|interval| &interval.ports[2]) {
        near(port.throughput_bps as f64, 1e9, 0.001);
        assert!(port.utilization <= 1.0);
    }
}

#[test]
fn flows_that_are_in_no_figure_are_counted_in_a_warning() {
    let link = star(2, "1 Gb/s", "100 us", 200);
    let sized = "{kind: tcp, from: senders, to: receiver, size: 1 KB, stagger: 2 ms}";
    let last = "{kind: tcp, from: h2, to: h3, start: 9.99 ms}";
    // Two flows of the trace start at once, and the third after 50 ms.
    for (traffic, rest, start) in [
        ("", "", "the scenario has no flows"),
        (sized, "warmup: 1 ms", "1 of 2 flows (the first is h1 > h3) ended during the warm-up"),
        (last, "", "1 of 1 flows (the first is h2 > h3) delivered nothing"),
        ("", "workloads: {trace: trace}", "workload 1: 1 of the trace's flows would start after"),
        ("", "workloads: {trace: trace, stop: 5 ms}, warmup: 1 ms", "workload 1 began no flow"),
    ] {
        let warnings = run(&link, "", traffic, &format!("duration: 10 ms, {rest}")).warnings;
        assert!(warnings.len() == 1 && warnings[0].starts_with(start), "{warnings:?}");
    }
    let rest = "workloads: [{trace: trace, stop: 5 ms}, {sizes: sizes, load: 5%}], duration: 10 ms";
    assert_eq!(run(&link, "", TCP, rest).warnings, [""; 0]);
}
