//! `--nocapture` prints the figures of `docs/reference/figures.md`.

use quench_analysis::dctcp::{Dctcp, Setting};
use quench_analysis::{Flows, Port, Step};
use quench_results::Outcome;
use quench_units::{Bytes, Fraction, Packets, Time};

use crate::{TCP, UDP, near, run, scenario, star};

fn shown(title: &str, expected: f64, outcome: Outcome) -> Outcome {
    let Outcome { utilization, queue_packets: queue, drops, jain, .. } = &outcome;
    println!(
        "{title}: mean {:.1} for {expected:.1}, p99 {}, utilization {utilization:.3}, drops {drops}, jain {:.3}",
        queue.mean,
        queue.p99,
        jain.unwrap()
    );
    outcome
}

fn follows_the_fluid_model(rate: &str, k: u64, count: u64) {
    let port = Port { rate: rate.parse().unwrap(), packet_size: Bytes(1514) };
    let flows = Flows { count, rtt: Time::from_micros(100) };
    let model = Dctcp::new(Setting { port, flows, k: Packets(k), g: Fraction::new(1, 16) });
    let expected = model.unwrap().steady(Step::Full).queue_packets.mean;
    let profile = format!("ecn: {{k: {k} pkt}}, sender: dctcp");
    let outcome =
        run(&star(count, rate, "100 us", 4000), &profile, TCP, "duration: 100 ms, warmup: 50 ms");
    let outcome = shown(&format!("DCTCP, {rate}, K = {k}, N = {count}"), expected, outcome);
    near(outcome.queue_packets.mean, expected, 0.15);
    assert!(outcome.utilization >= 0.98);
}

#[test]
fn dctcp_at_the_papers_figure_2() {
    [2, 10, 100].into_iter().for_each(|flows| follows_the_fluid_model("10 Gb/s", 65, flows));
}

#[test]
#[ignore = "make test-full runs it"]
fn dctcp_at_25_and_100_gbps() {
    for (rate, k) in [("25 Gb/s", 103), ("100 Gb/s", 413)] {
        [2, 10, 40].into_iter().for_each(|flows| follows_the_fluid_model(rate, k, flows));
    }
}

#[test]
fn qcn_at_the_papers_baseline() {
    // The paper's gain is for each packet, and 63 steps are 110 packets.
    let profile = "qcn: {qeq: 22 pkt, w: 2, sampling: 1%}, reaction: {gd: 110/8064, byte_cycle: 150 KB, increase: 5 Mb/s}";
    let times = "duration: 300 ms, warmup: 200 ms";
    let scenario = scenario(&star(10, "10 Gb/s", "50 us", 100), profile, UDP, times);
    // About one seed in twenty gets a source listed as unresponsive during the first overload, which
    // lengthens the queue (docs/concepts/protection.md#limits). So the median of three is judged.
    let mut means = [1, 2, 3].map(|seed| {
        let outcome = shown("QCN", 22.0, quench_sim::run(&scenario, seed, &mut ()).unwrap());
        assert!(outcome.utilization >= 0.98);
        outcome.queue_packets.mean
    });
    means.sort_by(f64::total_cmp);
    near(means[1], 22.0, 0.3);
}

#[test]
#[ignore = "make test-full runs it"]
fn four_senders_at_100_mbps_do_as_on_bmv2() {
    for (profile, traffic, mean, utilization) in [
        ("", TCP, 174.7, 1.0),
        ("ecn: {k: 20 pkt}, sender: dctcp", TCP, 17.4, 0.996),
        ("qcn: {qeq: 22 pkt}", UDP, 23.5, 1.0),
        ("qcn: {qeq: 22 pkt}", TCP, 23.7, 0.999),
        ("ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}, reaction: dcqcn", UDP, 5.9, 0.998),
    ] {
        let outcome =
            run(&star(4, "100 Mb/s", "2 ms", 200), profile, traffic, "duration: 20 s, warmup: 6 s");
        let outcome = shown(profile, mean, outcome);
        near(outcome.queue_packets.mean, mean, 0.25);
        near(outcome.utilization, utilization, 0.03);
    }
}
