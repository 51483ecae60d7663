//! QCN's fair feedback.

use super::*;

const FAIR: &str = "qcn: {qeq: 22 pkt, feedback: fair}";
const TIMES: &str = "tcp: {min_rto: 1 ms}, warmup: 50 ms, duration: 100 ms";

#[test]
fn fifty_flows_are_fair_after_50_ms_where_standard_feedback_is_not() {
    let port = star(50, "10 Gb/s", "50 us", 666);
    for traffic in [TCP, UDP] {
        let fair = run(&port, FAIR, traffic, TIMES);
        assert!(
            fair.jain > Some(0.95) && fair.utilization > 0.95 && fair.drops == 0,
            "{:?}",
            fair.jain
        );
        assert!(run(&port, "qcn: {qeq: 22 pkt}", traffic, TIMES).jain < Some(0.9));
    }
}

#[test]
fn flows_that_join_late_get_their_share() {
    for kind in ["tcp", "udp"] {
        let flows =
            |from, rest| format!("{{kind: {kind}, from: {from}, to: receiver, count: 4, {rest}}}");
        let traffic =
            [flows("[h1, h2, h3, h4]", "start: 0 s"), flows("h5", "start: 20 ms, stagger: 10 ms")];
        let times = "tcp: {min_rto: 1 ms}, warmup: 100 ms, duration: 150 ms";
        let outcome = run(&star(5, "10 Gb/s", "50 us", 666), FAIR, &traffic.join(", "), times);
        let share = outcome.flows.iter().map(|flow| flow.goodput_bps as f64).sum::<f64>() / 20.0;
        outcome.flows[16..].iter().for_each(|late| near(late.goodput_bps as f64, share, 0.25));
    }
}

#[test]
fn small_flows_are_spared_and_leave_the_large_ones_equal() {
    let small = "{kind: udp, from: h5, to: receiver, rate: 10 Mb/s, count: 40, stagger: 30 us}";
    let traffic = format!("{{kind: udp, from: [h1, h2, h3, h4], to: receiver}}, {small}");
    let outcome = run(&star(5, "10 Gb/s", "50 us", 666), FAIR, &traffic, TIMES);
    // A frame of 1,514 B has 1,472 B of payload.
    let (large, small) = outcome.flows.split_at(4);
    large.iter().for_each(|flow| near(flow.goodput_bps as f64, 2.4e9 * 1472.0 / 1514.0, 0.15));
    small.iter().for_each(|flow| near(flow.goodput_bps as f64, 1e7 * 1472.0 / 1514.0, 0.05));
}
