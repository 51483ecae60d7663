use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_units::{Packets, Rate};

use super::*;
use crate::{Peer, Switch};

fn timing(rate: Rate, delay: Time) -> ProbeTiming {
    let port = Port { delay: Some(delay), ..Port::new(1, Some(rate), Packets(64), None) };
    Fabric::default().probe_timing([&port, &port], PROBE_PERIOD)
}

/// One port, and a far switch that returns each request after `round_trip` while the link works.
struct Bench {
    monitor: PortMonitor,
    counts: ProbeCounts,
    round_trip: Time,
    echoes_due: Vec<Time>,
}

impl Bench {
    fn new(delay: Time) -> Self {
        let monitor = PortMonitor::new(timing(Rate::from_mbps(100), delay), Time(0));
        Self { monitor, counts: Default::default(), round_trip: delay + delay, echoes_due: vec![] }
    }

    /// Takes the next reading `late`. The requests leave unless the queue `is_full`.
    fn step(&mut self, late: Time, works: bool, is_full: bool) -> (Time, Option<Evidence>) {
        let now = self.monitor.due() + late;
        let arrived = self.echoes_due.extract_if(.., |due| *due <= now).count() as u64;
        self.counts.received += arrived;
        self.counts.echoes += arrived;
        let (evidence, probes) = self.monitor.on_reading(self.counts, true, now);
        if probes.contains(&Probe::Request) && !is_full {
            self.counts.requests += 1;
            self.echoes_due.extend(works.then_some(now + self.round_trip));
        }
        (now, evidence)
    }
}

#[test]
fn a_dead_link_is_silent_400_ms_after_the_first_request() {
    let mut bench = Bench::new(Time(0));
    let steps = [(); 5].map(|()| bench.step(Time(0), false, false));
    assert!(steps[..4].iter().all(|(_, evidence)| evidence.is_none()));
    assert_eq!(steps[4], (Time::from_millis(400), Some(Evidence::Silence(Time::from_millis(300)))));
}

#[test]
fn a_port_that_sends_and_receives_gets_no_probe() {
    let mut monitor = Bench::new(Time(0)).monitor;
    let mut probes = |received, sent, is_up| {
        monitor.on_reading(ProbeCounts { received, sent, ..Default::default() }, is_up, Time(0)).1
    };
    probes(0, 0, true);
    assert_eq!(probes(5, 5, true), []);
    assert_eq!(probes(9, 5, true), [Probe::Hello]);
    assert_eq!(probes(9, 9, true), [Probe::UrgentRequest, Probe::Request]);
    assert_eq!(probes(12, 12, false), [Probe::UrgentRequest, Probe::Request]);
}

#[test]
fn slow_links_and_large_fabrics_are_probed_less_often() {
    // A frame of 1514 B takes 50 ms.
    assert_eq!(timing(Rate(242_240), Time(0)).period, Time::from_millis(500));
    assert_eq!(timing(Rate(242_240), Time(0)).detection_time(), Time::from_millis(2750));
    assert_eq!(timing(Rate::from_mbps(100), Time(0)).detection_time(), DETECTION_TIME);
    let period = |switches, ports| {
        let peer = Peer::Switch { name: "far".into(), port: 1 };
        let switch = Switch::new("s", vec![Port::new(1, None, Packets(1), Some(peer)); ports]);
        Fabric { switches: vec![switch; switches], ..Fabric::default() }.probe_period()
    };
    let expected = [100, 2000, 6400].map(Time::from_millis);
    assert_eq!([period(20, 4), period(1000, 2), period(1000, 32)], expected);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_delay_stall_or_full_queue_makes_a_working_link_silent(
        delay_ms in prop_oneof![0..5u64, 0..1000u64],
        steps in prop::collection::vec((prop_oneof![4 => Just(0), 1 => 0..5000u64], any::<bool>()), 0..80),
    ) {
        let mut bench = Bench::new(Time::from_millis(delay_ms));
        for (late_ms, is_full) in steps {
            let (_, evidence) = bench.step(Time::from_millis(late_ms), true, is_full);
            prop_assert!(!matches!(evidence, Some(Evidence::Silence(_))));
        }
    }

    #[test]
    fn a_link_that_dies_is_silent_within_600_ms_and_two_round_trips(
        delay_ms in prop_oneof![Just(0), 0..1000u64],
        healthy_steps in 0..30,
    ) {
        let mut bench = Bench::new(Time::from_millis(delay_ms));
        let died = (0..healthy_steps).map(|_| bench.step(Time(0), true, false).0).last();
        let mut steps = (0..100).map(|_| bench.step(Time(0), false, false));
        let found = steps.find(|(_, evidence)| matches!(evidence, Some(Evidence::Silence(_))));
        let limit = Time::from_millis(600 + 4 * delay_ms);
        prop_assert!(found.unwrap().0 - died.unwrap_or_default() <= limit);
    }
}
