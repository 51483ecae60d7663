//! Several queues on one port of 20 Mb/s.

use quench_results::{Outcome, PortFigures};
use quench_scenario::Scenario;
use quench_yaml::Source;

use super::{near, star};

const RATE: f64 = 20e6;
/// The time in which the port sends a frame of 1,514 B.
const FRAME_S: f64 = 1514.0 * 8.0 / RATE;
const WEIGHTED: [&str; 2] = ["queue: {id: 1, weight: 3}", "queue: {id: 2, weight: 1}"];

/// The two profiles are those of the DSCPs 8 and 46.
fn run([low, high]: [&str; 2], traffic: &[&str], times: &str) -> Outcome {
    let traffic = Vec::from_iter(traffic.iter().map(|it| format!("{{{it}}}"))).join(", ");
    let text = format!(
        "{{version: 1, topology: {{{}}}, policy: {{profiles: {{low: {{{low}}}, high: {{{high}}}}}, \
         apply: [{{profile: low, dscp: [8]}}, {{profile: high, dscp: [46]}}]}}, \
         traffic: [{traffic}], {times}}}",
        star(6, "20 Mb/s", "4 ms", 200)
    );
    let scenario = Scenario::parse(&Source::new("s.yaml", &text), &|_| unreachable!());
    quench_sim::run(&scenario.expect(&text), 1, &mut ()).unwrap()
}

fn queue(outcome: &Outcome, id: u32) -> &PortFigures {
    let port = outcome.ports.iter().find(|port| port.port == outcome.port).unwrap();
    port.queues.iter().find(|queue| queue.queue == Some(id)).unwrap()
}

#[test]
fn a_light_strict_class_waits_for_at_most_one_frame() {
    let probes = "kind: udp, from: [h3, h4, h5, h6], to: receiver, dscp: 46, size: 100 B, \
                  start: 1 s, stagger: 10.1 ms";
    let bulk = "kind: udp, from: [h1, h2], to: receiver, dscp: 8";
    let delays = |profiles, traffic: &[&str]| {
        let flows = run(profiles, traffic, "duration: 1.3 s").flows;
        Vec::from_iter(flows[..4].iter().map(|flow| flow.completion_s))
    };
    let strict = ["queue: {id: 1}", "queue: {id: 5, strict: true}"];
    for (idle, busy) in delays(strict, &[probes]).into_iter().zip(delays(strict, &[probes, bulk])) {
        let added = (busy.unwrap() - idle.unwrap()) / FRAME_S;
        println!("a strict frame waits {added:.2} frames");
        assert!((0.0..=1.0).contains(&added));
    }
    // In one queue, a probe is lost or waits behind the whole buffer.
    let shared = delays(["", ""], &[probes, bulk]);
    assert!(shared.iter().all(|delay| delay.is_none_or(|delay| delay > 190.0 * FRAME_S)));
}

#[test]
fn busy_queues_share_by_weight_and_an_idle_one_leaves_its_share() {
    let heavy = "kind: udp, from: [h1, h2], to: receiver, dscp: 8";
    let light = "kind: udp, from: [h3, h4], to: receiver, dscp: 46";
    let times = "duration: 2 s, warmup: 500 ms";
    let both = run(WEIGHTED, &[heavy, light], times);
    println!("shares {:.3} and {:.3}", queue(&both, 1).utilization, queue(&both, 2).utilization);
    near(queue(&both, 1).utilization, 0.75, 0.01);
    near(queue(&both, 2).utilization, 0.25, 0.01);
    assert_eq!(both.drops, queue(&both, 1).drops + queue(&both, 2).drops);
    assert!(queue(&run(WEIGHTED, &[light], times), 2).utilization >= 0.99);
}

#[test]
fn each_queue_is_held_at_its_own_threshold() {
    let profiles = [
        "queue: {id: 1, weight: 3}, qcn: {qeq: 40 pkt}",
        "queue: {id: 2}, ecn: {k: 8 pkt, weight: 1/2}, sender: dctcp",
    ];
    let traffic = [
        "kind: udp, from: [h1, h2], to: receiver, dscp: 8",
        "kind: tcp, from: [h3, h4], to: receiver, dscp: 46",
    ];
    let outcome = run(profiles, &traffic, "duration: 24 s, warmup: 12 s");
    let (qcn, dctcp) = (queue(&outcome, 1), queue(&outcome, 2));
    near(qcn.queue_packets.mean, 40.0, 0.25);
    near(dctcp.queue_packets.mean, 8.0, 0.25);
    assert!(qcn.notifications > 0 && dctcp.marks > 0);
    assert_eq!((qcn.marks, dctcp.notifications, outcome.protection_drops), (0, 0, 0));
}

/// The documented rule gives unresponsive traffic 60% of its queue, at a depth of 2.5 K.
#[test]
fn the_protection_works_within_a_queue_that_has_a_quarter_of_the_link() {
    let dctcp = format!("{}, ecn: {{k: 20 pkt}}, sender: dctcp", WEIGHTED[1]);
    let traffic = [
        "kind: tcp, from: [h1, h2, h3], to: receiver, dscp: 46",
        "kind: udp, from: h4, to: receiver, dscp: 46",
        "kind: udp, from: h5, to: receiver, dscp: 8",
    ];
    let outcome = run([WEIGHTED[0], &dctcp], &traffic, "duration: 24 s, warmup: 12 s");
    let responsive: u64 = outcome.flows[..3].iter().map(|flow| flow.goodput_bps).sum();
    near(responsive as f64 / (RATE / 4.0), 0.4 * 1448.0 / 1514.0, 0.15);
    near(queue(&outcome, 2).queue_packets.mean, 50.0, 0.15);
    assert_eq!(queue(&outcome, 1).protection_drops, 0);
}

#[test]
fn notifications_overtake_a_full_queue_on_their_way_back() {
    // The senders' own ports are full of traffic in no class, which would drop half of them.
    let traffic = [
        "kind: udp, from: [h1, h2], to: receiver, dscp: 8",
        "kind: udp, from: [h3, h4], to: h1",
        "kind: udp, from: [h5, h6], to: h2",
    ];
    let outcome = run(["qcn: {qeq: 22 pkt}", ""], &traffic, "duration: 6 s, warmup: 3 s");
    let to = |host| outcome.ports.iter().find(|it| it.peer.as_deref() == Some(host)).unwrap();
    near(to("h7").queue_packets.mean, 22.0, 0.25);
    let [data, notifications] = &to("h1").queues[..] else { panic!("{:?}", to("h1")) };
    assert!(data.queue_packets.mean > 190.0);
    assert_eq!((notifications.queue, notifications.drops), (Some(7), 0));
    assert!(notifications.queue_packets.max <= 1);
}
