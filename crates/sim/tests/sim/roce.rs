//! RoCE flows, and their congestion controls.

use quench_results::Completion;
use quench_sim::{Observer, Wanted};

use super::*;

const RACK: &str =
    "kind: star, senders: 8, rate: 25 Gb/s, link_delay: 1 us, shared_buffer: {size: 16 MB}";
const LOSSLESS: &str = "queue: {id: 3, lossless: true}";
const LONG: &str = "{kind: roce, from: senders, to: receiver}";

/// Each flow's workload, delivered bytes, timeouts and retransmissions, and whether it finished.
#[derive(Default)]
struct Rows(Vec<(String, u64, u64, u64, bool)>);

impl Observer for Rows {
    fn completion(&mut self, it: &Completion<'_>) {
        self.0.push((
            it.workload.into(),
            it.delivered_bytes,
            it.timeouts,
            it.retransmissions,
            it.completion_s.is_some(),
        ));
    }

    fn wanted(&self) -> Wanted {
        Wanted { traces: vec![0], ..Wanted::default() }
    }
}

fn observe(scenario: &Scenario) -> (Outcome, Rows) {
    let mut rows = Rows::default();
    (quench_sim::run(scenario, 1, &mut rows).unwrap(), rows)
}

#[test]
fn a_lone_flow_takes_the_time_of_its_frames() {
    let outcome =
        run(RACK, "", "{kind: roce, from: h1, to: receiver, size: 1024000 B}", "duration: 1 ms");
    // 1,001 times 1,082 B at 25 Gb/s, and two links. A host adds up to one frame of jitter.
    near(outcome.flows[0].completion_s.unwrap(), 348.59e-6, 0.0015);
    assert_eq!(outcome.frames.unwrap().sent, 2000);
}

#[test]
fn go_back_n_recovers_every_loss_by_a_nak_or_a_timeout() {
    let topology = "kind: star, senders: 4, rate: 10 Gb/s, link_delay: 1 us, buffer: 20 pkt";
    let traffic = "{kind: roce, from: senders, to: receiver, size: 100001 B}";
    for roce in ["{}", "{ack_every: 16, window: bdp}"] {
        let (outcome, Rows(rows)) =
            observe(&scenario(topology, "", traffic, &format!("duration: 50 ms, roce: {roce}")));
        assert!(rows.len() == 4 && rows.iter().all(|row| row.1 == 100_001 && row.4), "{rows:?}");
        let again: u64 = rows.iter().map(|row| row.3).sum();
        assert!(outcome.drops > 0 && again >= outcome.drops, "{again} for {} drops", outcome.drops);
    }
}

#[test]
fn a_flow_whose_link_is_down_times_out_and_is_listed_as_unfinished() {
    let rest = "duration: 10 ms, roce: {timeout: 1 ms}, changes: [{at: 0 s, link_down: 's1:9'}]";
    let (_, Rows(rows)) =
        observe(&scenario(RACK, "", "{kind: roce, from: h1, to: receiver, size: 2048 B}", rest));
    assert_eq!(rows, [("traffic".into(), 0, 9, 18, false)]);
}

#[test]
fn hpcc_holds_the_link_near_eta_with_almost_no_queue() {
    let own = "{kind: roce, from: senders, to: receiver, sender: hpcc}";
    for (profile, traffic) in [("sender: hpcc", LONG), ("", own)] {
        // The path holds many packets, so that the few in the queue add little to HPCC's measure.
        let outcome =
            run(&RACK.replace("1 us", "5 us"), profile, traffic, "duration: 3 ms, warmup: 2 ms");
        // The paper's fixed point is eta plus the flows' additive increases: 0.95 + 8 * 40 / 25,000.
        near(outcome.utilization, 0.963, 0.03);
        assert!(
            outcome.queue_packets.mean < 3.0 && outcome.jain.unwrap() > 0.9,
            "{:?}",
            outcome.queue_packets
        );
        assert_eq!(outcome.flows[0].sender.as_deref(), Some("hpcc"));
    }
}

#[test]
fn each_congestion_control_ends_the_pauses_of_an_incast() {
    let ecn = "ecn: {min: 20 KB, max: 200 KB, probability: 5%}";
    let controls = [
        format!("{ecn}, reaction: dcqcn"),
        format!("{ecn}, reaction: dcqcn-nic"),
        "qcn: {qeq: 22 pkt}".into(),
        "sender: timely".into(),
    ];
    let rack = RACK.replace("25 Gb/s", "10 Gb/s").replace("16 MB", "2 MB").replace("8,", "4,");
    let rest = "duration: 16 ms, warmup: 12 ms";
    assert!(run(&rack, LOSSLESS, LONG, rest).pauses > 20);
    for control in controls {
        let (outcome, _) = observe(&scenario(&rack, &format!("{LOSSLESS}, {control}"), LONG, rest));
        assert_eq!((outcome.pauses, outcome.frames.unwrap().dropped), (0, 0), "{control}");
        assert!(outcome.utilization > 0.4, "{control}: {}", outcome.utilization);
        let rate = outcome.traces[0].points.last().unwrap().1.rate.unwrap();
        assert!(rate.0 < 8_000_000_000, "{control}: {rate}");
    }
}

#[test]
fn an_incast_workload_offers_its_load_in_bursts() {
    let rest = "workloads: [{name: bursts, kind: roce, incast: {senders: 5, size: 1000 B}, load: 1%}], duration: 20 ms";
    let (_, Rows(rows)) = observe(&scenario(RACK, LOSSLESS, "", rest));
    // 1% of nine links of 25 Gb/s is 5,625 flows in 20 ms, in 1,125 bursts.
    near(rows.len() as f64, 5625.0, 0.1);
    assert!(rows.len() % 5 == 0 && rows.iter().all(|row| row.0 == "bursts"));
}

#[test]
fn a_star_of_more_hosts_than_a_switch_has_ports_has_the_same_one_bottleneck() {
    for senders in [509, 600] {
        let topology = RACK.replace("8,", &format!("{senders},")).replace("16 MB", "64 MB");
        let outcome = run(
            &topology,
            LOSSLESS,
            "{kind: roce, from: senders, to: receiver, size: 4096 B}",
            "duration: 2 ms",
        );
        let last = outcome.flows.iter().map(|flow| flow.completion_s.unwrap()).fold(0.0, f64::max);
        near(last, f64::from(senders) * 4.0 * 1082.0 * 8.0 / 25e9 + 2e-6, 0.002);
    }
}

#[test]
fn losses_that_a_flow_cannot_mend_are_named() {
    let topology = "kind: star, senders: 2, rate: 10 Gb/s, link_delay: 1 us, buffer: 200 pkt";
    let warnings = |traffic| run(topology, "", traffic, "duration: 5 ms").warnings.concat();
    assert!(
        warnings("{kind: udp, from: senders, to: receiver, size: 1 MB}")
            .contains("UDP does not send")
    );
    assert_eq!(warnings("{kind: udp, from: senders, to: receiver, size: 100 KB}"), "");
    assert!(warnings(LONG).contains("RoCE's retransmissions"));
}

#[test]
fn timely_goes_on_measuring_after_a_loss() {
    let topology = "kind: star, senders: 16, rate: 10 Gb/s, link_delay: 1 us, buffer: 800 pkt";
    let outcome = run(topology, "sender: timely", LONG, "duration: 30 ms, warmup: 20 ms");
    let goodput: u64 = outcome.flows.iter().map(|flow| flow.goodput_bps).sum();
    assert!(outcome.warmup_drops > Some(0) && goodput > 5_000_000_000, "{goodput}");
}

#[test]
fn a_nic_keeps_to_its_highest_rate() {
    let profile = "ecn: {k: 20 KB}, reaction: {algorithm: dcqcn-nic, rpg_max_rate: 1 Gb/s}";
    let outcome =
        run(RACK, &format!("{LOSSLESS}, {profile}"), LONG, "duration: 20 ms, warmup: 1 ms");
    assert!(
        outcome.utilization <= 8.0 / 25.0 + 0.001 && outcome.marks == 0,
        "{}",
        outcome.utilization
    );
}
