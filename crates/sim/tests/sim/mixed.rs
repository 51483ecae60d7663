//! Responsive traffic beside other traffic on one port.

use quench_results::Outcome;
use quench_scenario::Scenario;
use quench_units::Rate;
use quench_yaml::Source;

use super::star;

/// A port, with the thresholds that suit it.
#[derive(Clone, Copy)]
struct Link {
    rate: &'static str,
    rtt: &'static str,
    buffer: u64,
    k: u64,
    times: &'static str,
}

const QEQ: u64 = 22;
const SLOW: Link =
    Link { rate: "20 Mb/s", rtt: "4 ms", buffer: 200, k: 20, times: "duration: 16 s, warmup: 8 s" };
const TEN_GIGABITS: Link = Link {
    rate: "10 Gb/s",
    rtt: "50 us",
    buffer: 500,
    k: 65,
    times: "duration: 300 ms, warmup: 150 ms",
};
const HUNDRED_GIGABITS: Link = Link {
    rate: "100 Gb/s",
    rtt: "20 us",
    buffer: 2600,
    k: 65,
    times: "duration: 40 ms, warmup: 20 ms",
};

impl Link {
    /// The profiles are `dctcp` and `qcn`. Each of `traffic` goes to the receiver.
    fn run(self, senders: u64, rules: &str, traffic: &[&str]) -> Outcome {
        let Self { rate, rtt, buffer, k, times } = self;
        let profiles = format!(
            "dctcp: {{ecn: {{k: {k} pkt}}, sender: dctcp}}, qcn: {{qcn: {{qeq: {QEQ} pkt}}}}, \
             ramp: {{ecn: {{min: 5 pkt, max: 40 pkt, probability: 10%}}, reaction: dcqcn}}, \
             virtual: {{ecn: {{k: {k} pkt}}, virtual_queue: {{capacity: 95%}}, sender: dctcp}}, \
             rem: {{rem: {{gamma: 0.01}}, sender: dctcp}}, \
             average: {{ecn: {{k: {k} pkt, weight: 1/16}}, sender: dctcp}}, \
             deep: {{qcn: {{qeq: 120 pkt}}}}, plain: {{}}"
        );
        let traffic = Vec::from_iter(traffic.iter().map(|it| format!("{{{it}, to: receiver}}")));
        let text = format!(
            "{{version: 1, topology: {{{}}}, policy: {{profiles: {{{profiles}}}, apply: [{rules}]}}, \
             traffic: [{}], {times}}}",
            star(senders, rate, rtt, buffer),
            traffic.join(", ")
        );
        let load = |name: &str| Ok(Source::new(name, ""));
        let scenario = Scenario::parse(&Source::new("s.yaml", &text), &load).expect(&text);
        quench_sim::run(&scenario, 1, &mut ()).unwrap()
    }

    /// Asserts that the link is full, and that the first flows and the rest have at least their
    /// shares of it.
    #[track_caller]
    fn assert_shared(self, title: &str, outcome: &Outcome, first: usize, min_shares: [f64; 2]) {
        let rate: Rate = self.rate.parse().unwrap();
        let (ours, theirs) = outcome.flows.split_at(first);
        let shares = [ours, theirs]
            .map(|flows| flows.iter().map(|it| it.goodput_bps).sum::<u64>() as f64 / rate.0 as f64);
        println!(
            "{}, {title}: shares {:.2} and {:.2}, utilization {:.3}, mean queue {:.1}",
            self.rate, shares[0], shares[1], outcome.utilization, outcome.queue_packets.mean
        );
        assert!(shares[0] >= min_shares[0] && shares[1] >= min_shares[1], "{title}: {shares:?}");
        assert!(outcome.utilization >= 0.95, "{title}");
    }

    fn assert_that_nobody_starves(self) {
        let others = [
            ("CUBIC", "kind: tcp, from: h4, sender: cubic"),
            ("Reno", "kind: tcp, from: h4, sender: reno"),
            ("UDP", "kind: udp, from: h4"),
        ];
        for (name, other) in others {
            let outcome = self.run(4, "{profile: dctcp}", &[THREE, other]);
            self.assert_shared(&format!("3 DCTCP and {name}"), &outcome, 3, [0.25, 0.25]);
            assert!(outcome.queue_packets.mean <= 3.0 * self.k as f64);
            assert!(outcome.protection_drops > 0 && outcome.drops == 0);
        }

        let cubic = "kind: tcp, from: [h2, h3, h4, h5, h6, h7, h8], sender: cubic";
        let outcome = self.run(8, "{profile: dctcp}", &["kind: tcp, from: h1", cubic]);
        self.assert_shared("1 DCTCP and 7 CUBIC", &outcome, 1, [1.0 / 16.0, 0.25]);

        for (name, other) in [others[0], others[2]] {
            let outcome = self.run(4, "{profile: qcn, hosts: [h1, h2, h3]}", &[THREE, other]);
            self.assert_shared(&format!("QCN and {name} with no agent"), &outcome, 3, [0.25, 0.25]);
            assert!(outcome.queue_packets.mean <= 4.0 * QEQ as f64);
        }

        let outcome = self.run(4, "{profile: dctcp}, {profile: qcn, dscp: [26]}", &TWO_CLASSES);
        self.assert_shared("two classes", &outcome, 2, [0.3, 0.3]);
        assert_eq!(outcome.protection_drops, 0);
    }
}

const THREE: &str = "kind: tcp, from: [h1, h2, h3]";
const TWO_CLASSES: [&str; 2] = ["kind: tcp, from: [h1, h2]", "kind: tcp, from: [h3, h4], dscp: 26"];

#[test]
fn nobody_starves() {
    SLOW.assert_that_nobody_starves();
}

#[test]
#[ignore = "it takes minutes"]
fn nobody_starves_at_datacenter_rates() {
    TEN_GIGABITS.assert_that_nobody_starves();
    HUNDRED_GIGABITS.assert_that_nobody_starves();
}

#[test]
fn the_other_markers_are_protected_too() {
    for (profile, kind) in [("ramp", "udp"), ("virtual", "tcp"), ("rem", "tcp"), ("average", "tcp")]
    {
        let traffic =
            [&format!("kind: {kind}, from: [h1, h2, h3]"), "kind: tcp, from: h4, sender: cubic"];
        let outcome = SLOW.run(4, &format!("{{profile: {profile}}}"), &traffic);
        SLOW.assert_shared(profile, &outcome, 3, [0.25, 0.25]);
    }
}

#[test]
fn shares_do_not_follow_the_thresholds() {
    let outcome = SLOW.run(4, "{profile: dctcp}, {profile: deep, dscp: [26]}", &TWO_CLASSES);
    SLOW.assert_shared("K = 20 and Qeq = 120", &outcome, 2, [0.3, 0.3]);
    let outcome = SLOW.run(4, "{profile: dctcp}, {profile: plain, dscp: [26]}", &TWO_CLASSES);
    SLOW.assert_shared("a class with no threshold", &outcome, 2, [0.25, 0.25]);
    let outcome =
        Link { k: 150, ..SLOW }.run(4, "{profile: dctcp}", &[THREE, "kind: udp, from: h4"]);
    SLOW.assert_shared("K near the buffer", &outcome, 3, [0.25, 0.25]);
}

#[test]
fn traffic_that_is_alone_has_the_whole_buffer() {
    let cubic = "kind: tcp, from: senders, sender: cubic";
    for rule in ["{profile: dctcp}", "{profile: qcn, hosts: [h3]}"] {
        let outcome = SLOW.run(2, rule, &[cubic]);
        assert_eq!(
            (outcome.protection_drops, outcome.queue_packets.max),
            (0, SLOW.buffer as u32 - 1)
        );
        // CUBIC keeps 0.7 of its window, and the path holds 7 packets.
        assert!(outcome.queue_packets.mean > 0.7 * 207.0 - 7.0);
    }
}

#[test]
fn classes_with_the_same_settings_are_marked_as_one() {
    let whole = SLOW.run(4, "{profile: dctcp}", &TWO_CLASSES);
    let split = SLOW.run(4, "{profile: dctcp}, {profile: dctcp, dscp: [26]}", &TWO_CLASSES);
    assert_eq!((split.marks, split.queue_packets), (whole.marks, whole.queue_packets));
}

#[test]
fn a_trickle_of_responsive_traffic_leaves_the_others_their_buffer() {
    let traffic =
        ["kind: tcp, from: [h1, h2], sender: cubic", "kind: udp, from: h3, rate: 100 kb/s"];
    let outcome = SLOW.run(3, "{profile: ramp}", &traffic);
    // All but the last 12 places are theirs.
    assert!(outcome.queue_packets.mean > 0.7 * 195.0 - 7.0);
    // A frame of 1,514 B carries 1,472 B, and none is lost.
    super::near(outcome.flows[2].goodput_bps as f64, 100e3 * 1472.0 / 1514.0, 0.03);
    assert_eq!(outcome.drops, 0);
}

#[test]
fn hosts_that_obey_qcn_are_never_taken_for_unresponsive() {
    let from_the_start = Link { times: "duration: 4 s", ..SLOW };
    for (senders, traffic) in [
        (2, "kind: udp, from: senders"),
        (40, "kind: udp, from: senders"),
        (2, "kind: tcp, from: senders, count: 30"),
        (8, "kind: udp, from: senders, stagger: 400 ms"),
    ] {
        let outcome = from_the_start.run(senders, "{profile: qcn}", &[traffic]);
        assert_eq!(outcome.protection_drops, 0, "{traffic}");
    }
}

#[test]
fn many_flows_and_several_hosts_with_no_agent_are_found() {
    let link = Link { times: "duration: 20 s, warmup: 14 s", ..SLOW };
    for (senders, others) in [(4, "h4, count: 40"), (10, "[h4, h5, h6, h7, h8, h9, h10]")] {
        let traffic = [THREE, &format!("kind: tcp, from: {others}")];
        let outcome = link.run(senders, "{profile: qcn, hosts: [h1, h2, h3]}", &traffic);
        link.assert_shared(others, &outcome, 3, [0.25, 0.25]);
    }
}

/// At this round trip the queue swings by half, so listed hosts that settled at twice Qeq would
/// reach the depth at which a drop renews their listing.
#[test]
fn a_listed_host_that_begins_to_obey_leaves_the_list() {
    let with_agents = |hosts| {
        format!("{{profiles: {{p: {{qcn: {{qeq: {QEQ} pkt}}}}}}, apply: [{{profile: p{hosts}}}]}}")
    };
    let text = format!(
        "{{version: 1, topology: {{{}}}, policy: {}, changes: [{{at: 2 s, policy: {}}}], \
         traffic: [{}], duration: 16 s, warmup: 12 s}}",
        star(8, "50 Mb/s", "8 ms", 200),
        with_agents(", hosts: [h1, h2, h3, h4]"),
        with_agents(""),
        super::UDP,
    );
    let scenario = Scenario::parse(&Source::new("s.yaml", &text), &|_| unreachable!()).unwrap();
    let outcome = quench_sim::run(&scenario, 1, &mut ()).unwrap();
    assert_eq!(outcome.protection_drops, 0);
    super::near(outcome.queue_packets.mean, QEQ as f64, 0.25);
}
