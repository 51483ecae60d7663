//! QCN beside streams of 50 KB flows. `--ignored --nocapture` prints `docs/reference/figures.md`'s table.

use quench_results::Outcome;

use crate::{run, star};

const QCN: &str = "qcn: {qeq: 22 pkt}";

/// The rate, the round trip, and the scenario's keys for time.
type Link = (&'static str, &'static str, &'static str);
const SLOW: Link = ("100 Mb/s", "2 ms", "duration: 14 s, warmup: 4 s");
const FAST: Link = ("10 Gb/s", "100 us", "duration: 400 ms, warmup: 150 ms, tcp: {min_rto: 5 ms}");

/// A long flow leaves h1, and `hosts` others offer `load` percent of the port in short flows. With
/// no such hosts, h1 offers them, and h2 has a long flow too.
fn beside_short_flows((rate, rtt, times): Link, profile: &str, hosts: u64, load: u64) -> Outcome {
    let others = Vec::from_iter((2..hosts + 2).map(|host| format!("h{host}"))).join(", ");
    let (long, short) = if hosts == 0 { ("h1, h2", "h1") } else { ("h1", &*others) };
    let each = load as f64 / hosts.max(1) as f64;
    run(
        &star(hosts.max(1) + 1, rate, rtt, 200),
        profile,
        &format!("{{kind: tcp, from: [{long}], to: receiver}}"),
        &format!(
            "workloads: {{sizes: 50k, load: {each:.3}%, from: [{short}], to: receiver}}, {times}"
        ),
    )
}

/// How a profile did beside short flows.
struct Comparison {
    mean_queue: f64,
    /// The long flow's goodput, as a fraction of its goodput under tail drop.
    long_flow_keeps: f64,
    /// The fraction of the short flows that did not finish.
    unfinished: f64,
}

impl Comparison {
    fn new(link: Link, profile: &str, hosts: u64, load: u64) -> Self {
        let [tail_drop, qcn] = ["", profile].map(|it| beside_short_flows(link, it, hosts, load));
        let [before, long] = [&tail_drop, &qcn].map(|run| run.flows[0].goodput_bps as f64 / 1e6);
        let (queue, short) = (qcn.queue_packets.mean, &qcn.completions.as_ref().unwrap()[0]);
        println!(
            "{}, {profile}, {hosts} hosts, {load}%: queue {queue:.1}, utilization {:.2}, long flow \
             {long:.1} of {before:.1} Mb/s, {} of {} short flows unfinished",
            link.0, qcn.utilization, short.unfinished, short.flows
        );
        let unfinished = short.unfinished as f64 / short.flows as f64;
        Self { mean_queue: queue, long_flow_keeps: long / before, unfinished }
    }

    fn holds_the_queue(&self) -> bool {
        self.mean_queue <= 1.5 * 22.0
    }

    fn meets_both_targets(&self) -> bool {
        self.holds_the_queue() && self.long_flow_keeps >= 0.25
    }
}

#[test]
fn short_flows_neither_escape_qcn_nor_pile_up() {
    let run = Comparison::new((SLOW.0, SLOW.1, "duration: 7 s, warmup: 2 s"), QCN, 1, 75);
    assert!(run.meets_both_targets() && run.unfinished < 0.05);
}

#[test]
#[ignore = "it takes minutes"]
fn at_any_load_from_any_number_of_hosts() {
    for (link, all_hosts) in [(SLOW, &[0, 1, 3, 16][..]), (FAST, &[0, 1, 3])] {
        for &hosts in all_hosts {
            for load in [20, 50, 80] {
                assert!(Comparison::new(link, QCN, hosts, load).meets_both_targets());
            }
        }
    }
    assert!(Comparison::new(FAST, QCN, 16, 20).meets_both_targets());
    assert!(Comparison::new(SLOW, QCN, 3, 120).meets_both_targets());
}

/// At 10 Gb/s the defaults are the standard's, whose timer of 15 ms is too slow for these loads. They
/// hold the queue, but the long flow keeps its quarter only with a shorter timer.
#[test]
#[ignore = "it takes minutes"]
fn many_busy_hosts_at_10_gbps_need_a_shorter_timer() {
    let short_timer = format!("{QCN}, reaction: {{timer: 1 ms}}");
    for load in [50, 80] {
        assert!(Comparison::new(FAST, QCN, 16, load).holds_the_queue());
        assert!(Comparison::new(FAST, &short_timer, 16, load).meets_both_targets());
    }
}

/// Each short flow goes to any of 16 receivers, so only the uplink is common to them.
#[test]
fn short_flows_to_many_destinations_are_slowed_together() {
    let bell =
        "kind: dumbbell, senders: 2, receivers: 16, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt";
    let rest =
        "workloads: {sizes: 50k, load: 80%, from: h2, to: receivers}, duration: 7 s, warmup: 2 s";
    let outcome = run(bell, QCN, "{kind: tcp, from: h1, to: receiver}", rest);
    // The short flows' frames leave 16 Mb/s.
    assert!(outcome.queue_packets.mean <= 33.0 && outcome.flows[0].goodput_bps > 4_000_000);
}

/// h2's short flows and h1's long one congest the port to h3. h2's later flow to h4 shares only
/// h2's link with them. It loses a little while their bursts fill that link.
#[test]
fn a_flow_to_a_free_port_does_not_wait_with_the_short_ones() {
    let flows =
        "{kind: udp, from: h1, to: h3}, {kind: udp, from: h2, to: h4, rate: 40 Mb/s, start: 1 s}";
    let rest = "workloads: {sizes: 50k, load: 50%, from: h2, to: h3}, duration: 4 s, warmup: 2 s";
    let outcome = run(&star(3, "100 Mb/s", "2 ms", 200), QCN, flows, rest);
    assert!(outcome.flows[1].goodput_bps as f64 > 0.8 * 40e6 * 1472.0 / 1514.0);
}
