//! Tests the arrivals and the completion times of workloads.

use quench_results::{Completion, Outcome};
use quench_sim::Observer;

use crate::{near, scenario, star};

/// The source, the size, the start and the slowdown of each flow that ended.
#[derive(Default)]
struct Ended(Vec<(String, u64, f64, f64)>);

impl Observer for Ended {
    fn completion(&mut self, flow: &Completion<'_>) {
        assert_ne!(flow.from, flow.to);
        self.0.extend(flow.slowdown.map(|it| (flow.from.into(), flow.bytes, flow.start_s, it)));
    }
}

fn ended(topology: &str, profile: &str, rest: &str) -> (Outcome, Ended) {
    let mut ended = Ended::default();
    let outcome = quench_sim::run(&scenario(topology, profile, "", rest), 1, &mut ended).unwrap();
    ended.0.sort_by(|a, b| a.2.total_cmp(&b.2));
    (outcome, ended)
}

#[test]
fn poisson_flows_offer_their_load_and_are_the_same_under_any_policy() {
    let tree = "kind: fat-tree, k: 4, rate: 1 Gb/s, rtt: 20 us, buffer: 200 pkt";
    let rest = "workloads: {sizes: sizes, load: 20%, stop: 50 ms}, duration: 60 ms";
    let [(outcome, cubic), (_, dctcp)] =
        ["", "ecn: {k: 5 pkt}, sender: dctcp"].map(|profile| ended(tree, profile, rest));
    // 16 hosts offer 200 Mb/s for 50 ms, which is 20 MB, in flows of 4,000 B on average.
    near(cubic.0.len() as f64, 5000.0, 0.05);
    near(cubic.0.iter().map(|flow| flow.1 as f64).sum(), 20e6, 0.05);
    near(cubic.0.iter().filter(|flow| flow.0 == "h7").count() as f64, 5000.0 / 16.0, 0.2);
    // A gap passes the mean, of 10 us, with the probability 1 / e.
    let long = cubic.0.windows(2).filter(|pair| pair[1].2 - pair[0].2 > 10e-6).count();
    near(long as f64, 5000.0 * (-1f64).exp(), 0.1);
    assert!(cubic.0.iter().zip(&dctcp.0).all(|(a, b)| (a.1, a.2) == (b.1, b.2)));

    let classes = outcome.completions.unwrap();
    assert_eq!(
        Vec::from_iter(classes.iter().map(|c| (c.up_to_bytes, c.unfinished))),
        [(Some(1000), 0), (Some(10_000), 0)]
    );
    near(classes[0].flows as f64, 5000.0 / 8.0, 0.15);
}

#[test]
fn two_flows_that_share_a_link_are_slowed_twice_and_one_alone_is_not() {
    let rest = "workloads: {trace: trace, start: 1 ms}, duration: 100 ms";
    let (_, Ended(flows)) = ended(&star(2, "1 Gb/s", "10 us", 2000), "", rest);
    assert_eq!(Vec::from_iter(flows.iter().map(|flow| flow.2)), [0.001, 0.001, 0.051]);
    near(flows[0].3.max(flows[1].3), 2.0, 0.01);
    near(flows[2].3, 1.0, 0.01);
}

#[test]
fn a_flow_that_leaves_gives_its_share_back() {
    let flows = "{kind: tcp, from: h1, to: h3}, {kind: tcp, from: h2, to: h4, stop: 50 ms}";
    let bell = "kind: dumbbell, senders: 2, rate: 2 Gb/s, uplink_rate: 1 Gb/s, rtt: 100 us, buffer: 100 pkt";
    let scenario = scenario(bell, "ecn: {k: 20 pkt}, sender: dctcp", flows, "duration: 100 ms");
    // Slow start favors one flow or the other by chance, so the shares are means over seeds.
    let runs = [1, 2, 3].map(|seed| quench_sim::run(&scenario, seed, &mut ()).unwrap());
    let mean = |at: usize| runs.iter().map(|run| run.flows[at].goodput_bps as f64 / 3.0).sum();
    let full = 1e9 * 1448.0 / 1514.0;
    assert_eq!((&*runs[0].port, runs[0].jain), ("s1:3", Some(1.0)));
    near(mean(0), 0.75 * full, 0.05);
    near(mean(1), 0.5 * full, 0.1);
}
