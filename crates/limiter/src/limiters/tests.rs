//! Tests the table of limiters against an enforcer that records what it is told.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::reactions::tests::{reaction, reactions, sample};

const LINK: Rate = Rate::from_mbps(10_000);
const SOON: Time = Time::from_millis(1);

#[derive(Default)]
struct FakeEnforcer {
    open: HashSet<Slot>,
    renewed: Vec<Flow>,
    slots: HashMap<Traffic, Slot>,
    limits: HashMap<Slot, Limit>,
    loads: HashMap<Slot, QueueState>,
}

impl RateEnforcer for FakeEnforcer {
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        assert!(self.open.insert(slot), "slot {slot} is in use");
        self.loads.insert(slot, Default::default());
        self.set(slot, limit)
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.limits.insert(slot, limit);
        Ok(())
    }

    fn queue_state(&mut self, slot: Slot) -> Result<QueueState> {
        Ok(self.loads[&slot])
    }

    fn bind(&mut self, traffic: &Traffic, slot: Slot) -> Result<()> {
        assert!(self.open.contains(&slot));
        assert_eq!(self.slots.insert(*traffic, slot), None);
        Ok(())
    }

    fn unbind(&mut self, traffic: &Traffic) -> Result<()> {
        self.slots.remove(traffic).unwrap();
        Ok(())
    }

    fn renew_allowance(&mut self, flow: Flow) {
        self.renewed.push(flow);
    }

    fn close(&mut self, slot: Slot) {
        assert!(self.open.remove(&slot) && self.slots.values().all(|bound| *bound != slot));
        assert_eq!(self.limits[&slot].rate, LINK);
    }
}

fn load(sent: u64, backlog: u64) -> QueueState {
    QueueState { sent: Bytes(sent), backlog: Bytes(backlog), new_flows: 0 }
}

struct Fixture(Limiters, FakeEnforcer);

impl Fixture {
    fn new(capacity: Slot, timer: Time) -> Self {
        let mut fixture = Self(Limiters::new(capacity), FakeEnforcer::default());
        fixture.set(timer, Scope::Flow);
        fixture
    }

    fn set(&mut self, timer: Time, scope: Scope) {
        let mut constants = Constants::standard();
        constants.timer = timer;
        let mut rule = reaction(u64::MAX, &[1, 2], constants);
        rule.per = scope.name().into();
        self.0.set_reactions(reactions(vec![rule]), &mut self.1).unwrap();
    }

    fn notify(&mut self, to: u8, port: u16, feedback: u8, now: Time) {
        self.notify_from(1, to, port, feedback, now);
    }

    fn notify_from(&mut self, point: u16, to: u8, port: u16, feedback: u8, now: Time) {
        let notification = ValidNotification {
            sample: sample(7, point, 0, to, port),
            feedback,
            starts_limiter: true,
        };
        assert_eq!(
            self.0.on_notification(notification, now, &mut self.1).unwrap(),
            Outcome::Accepted
        );
    }

    /// The rate, in Mb/s, at which a new flow would send.
    fn rate_of(&self, to: u8, port: u16) -> Option<u64> {
        let slot = self.0.covering(sample(7, 1, 0, to, port).quoted, |_| true)?;
        Some(self.1.limits[&slot].rate.0 / 1_000_000)
    }

    /// The first point samples a flow, which then sends nothing for 1 ms. The link sends eight byte
    /// cycles in 0.96 ms.
    fn after_a_short_flow() -> Self {
        let mut fixture = Self::new(64, Time::from_secs(100));
        fixture.notify(2, 1, 32, Time(0));
        fixture.run_until(SOON);
        fixture
    }

    fn run_until(&mut self, end: Time) {
        while let Some(now) = self.0.deadline().filter(|due| *due <= end) {
            assert!(self.0.on_timer(now, &mut self.1).unwrap());
        }
    }
}

#[test]
fn a_byte_cycle_is_asked_for_and_halves_the_gap() {
    let mut fixture = Fixture::new(8, Time::from_secs(100));
    fixture.notify(2, 1, 32, Time(0));
    // 5 Mb/s send 1.25 MB in 2 s.
    let limit = Limit {
        rate: Rate::from_mbps(7500),
        max_backlog: Bytes(1_250_000),
        // What 7.5 Gb/s send in 2 ms.
        max_forwarded: Bytes(1_875_000),
        cycle_end: Bytes(150_000),
        allowance: Bytes(16 * 150_000),
    };
    assert_eq!(fixture.1.limits[&1], limit);
    fixture.1.loads.insert(1, load(150_000, 0));
    fixture.0.on_cycle_end(1, Time(1), &mut fixture.1).unwrap();
    assert_eq!(fixture.1.limits[&1].rate, Rate::from_mbps(8750));
}

#[test]
fn an_idle_limiter_expires_after_ten_seconds_and_one_that_sends_does_not() {
    let mut fixture = Fixture::new(8, Time::from_secs(100));
    (1..=2).for_each(|port| fixture.notify(2, port, 32, Time(0)));
    fixture.1.loads.insert(2, load(1, 0));
    fixture.run_until(Time::from_millis(9999));
    assert_eq!(fixture.1.slots.len(), 2);
    fixture.run_until(Time::from_secs(10));
    assert_eq!(Vec::from_iter(fixture.1.slots.values()), [&2]);
}

#[test]
fn a_queue_delays_the_release_by_one_second_at_most() {
    let mut fixture = Fixture::new(8, Time::from_millis(1));
    fixture.notify(2, 1, 1, Time(0));
    fixture.1.loads.insert(1, load(0, 1500));
    fixture.run_until(Time::from_secs(1));
    assert_eq!((fixture.1.slots.len(), fixture.1.limits[&1].rate), (1, LINK));
    fixture.run_until(Time::from_millis(1020));
    assert!(fixture.1.slots.is_empty());
}

fn floor(port: u32, mbps: u64) -> quench_messages::v1::Reaction {
    let mut constants = Constants::standard();
    constants.min_rate = Rate::from_mbps(mbps);
    reaction(u64::MAX, &[port], constants)
}

#[test]
fn a_policy_that_raises_the_min_rate_lifts_a_limiter_at_once() {
    let mut fixture = Fixture::new(8, Time::from_secs(100));
    (0..12).for_each(|_| fixture.notify(2, 1, 63, Time(0)));
    assert_eq!(fixture.1.limits[&1].rate, Rate::from_mbps(5));
    fixture.0.set_reactions(reactions(vec![floor(1, 40)]), &mut fixture.1).unwrap();
    let Limit { rate, max_backlog, .. } = fixture.1.limits[&1];
    assert_eq!((rate, max_backlog), (Rate::from_mbps(40), Bytes(10_000_000)));
}

#[test]
fn a_port_with_a_higher_floor_neither_speeds_a_flow_up_nor_lengthens_its_queue() {
    let mut fixture = Fixture::new(8, Time::from_secs(100));
    fixture.0.set_reactions(reactions(vec![floor(1, 5), floor(2, 40)]), &mut fixture.1).unwrap();
    (0..12).for_each(|_| fixture.notify(2, 1, 63, Time(0)));
    let notification =
        ValidNotification { sample: sample(7, 2, 0, 2, 1), feedback: 1, starts_limiter: true };
    fixture.0.on_notification(notification, Time(0), &mut fixture.1).unwrap();
    let Limit { rate, max_backlog, .. } = fixture.1.limits[&1];
    assert_eq!((rate, max_backlog), (Rate::from_mbps(5), Bytes(1_250_000)));
}

#[test]
fn ten_thousand_limiters_cost_at_most_40_000_timer_events_a_second() {
    let mut fixture = Fixture::new(16_384, Time::from_millis(15));
    for port in 0..10_000 {
        (0..12).for_each(|_| fixture.notify(2, port, 63, Time(0)));
    }
    fixture.run_until(Time::from_secs(1));
    assert_eq!(fixture.1.slots.len(), 10_000);
    assert!((30_000..=40_000).contains(&fixture.0.counts.timer_events));
}

#[test]
fn after_a_short_flow_new_flows_to_the_destinations_that_were_sampled_share_a_limiter() {
    let mut fixture = Fixture::after_a_short_flow();
    assert_eq!(fixture.rate_of(2, 99), None);
    fixture.notify(2, 2, 32, SOON);
    fixture.notify(3, 3, 32, SOON);
    // Each notification takes away a quarter. The first flow keeps its own limiter.
    let rates = [(2, 99), (3, 99), (4, 99), (2, 1)].map(|(to, port)| fixture.rate_of(to, port));
    assert_eq!(rates, [Some(5625), Some(5625), None, Some(7500)]);
    assert_eq!(Vec::from_iter(fixture.1.renewed.iter().map(|flow| flow.ports[0])), [2, 3]);
}

#[test]
fn flows_that_go_on_sending_or_cross_another_point_share_no_limiter() {
    let mut fixture = Fixture::new(64, Time::from_secs(100));
    fixture.notify(2, 1, 32, Time(0));
    fixture.notify_from(2, 2, 2, 32, Time(0));
    for step in 1..10 {
        fixture.1.loads.insert(1, load(1500 * step, 0));
        fixture.run_until(Time::from_micros(900 * step));
    }
    fixture.notify(2, 3, 32, Time::from_micros(8100));
    assert_eq!([fixture.rate_of(2, 3), fixture.rate_of(2, 99)], [Some(7500), None]);
}

#[test]
fn a_flow_that_is_sampled_16_times_gets_a_limiter_of_its_own_with_its_part_of_the_rate() {
    let mut fixture = Fixture::after_a_short_flow();
    fixture.notify(2, 2, 16, SOON);
    fixture.1.loads.insert(2, QueueState { new_flows: 5, ..QueueState::default() });
    (1..16).for_each(|_| fixture.notify(2, 2, 16, SOON));
    // The first notification and every fifth after it take an eighth: 10 Gb/s * (7/8)^4.
    assert_eq!([fixture.rate_of(2, 2), fixture.rate_of(2, 99)], [Some(5861 / 5), Some(5861)]);
    fixture.notify(2, 2, 32, SOON);
    assert_eq!([fixture.rate_of(2, 2), fixture.rate_of(2, 99)], [Some(879), Some(5861)]);
}

#[test]
fn a_second_point_slows_only_the_destination_that_it_samples() {
    let mut fixture = Fixture::after_a_short_flow();
    (2..=3).for_each(|to| fixture.notify(to, 2, 32, SOON));
    fixture.notify_from(2, 3, 4, 32, SOON);
    assert_eq!([fixture.rate_of(2, 99), fixture.rate_of(3, 99)], [Some(5625), Some(4218)]);
}

#[derive(Debug, Clone)]
enum Event {
    Notify(u16, u8, u16, u8),
    Send(Slot, u64),
    Wait(u64),
    Policy(usize),
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        20 => (1..3u16, 2..6u8, 0..5u16, 1..64u8)
            .prop_map(|(point, to, port, fb)| Event::Notify(point, to, port, fb)),
        5 => (1..=8u16, 0..400_000u64).prop_map(|(slot, bytes)| Event::Send(slot, bytes)),
        3 => (0..200_000_000u64).prop_map(Event::Wait),
        1 => (0..3usize).prop_map(Event::Policy),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn the_kernel_holds_what_the_table_does_and_all_of_it_ends(
        events in prop::collection::vec(event(), 1..300),
    ) {
        let (timer, mut now) = (Time::from_millis(15), Time(0));
        let mut fixture = Fixture::new(8, timer);
        for event in events {
            match event {
                Event::Notify(point, to, port, feedback) => {
                    fixture.notify_from(point, to, port, feedback, now)
                }
                Event::Send(slot, bytes) => {
                    fixture.1.loads.entry(slot).or_default().sent.0 += bytes;
                    fixture.0.on_cycle_end(slot, now, &mut fixture.1).unwrap();
                }
                Event::Wait(time) => now = now + Time(time),
                Event::Policy(scope) => fixture.set(timer, Scope::ALL[scope]),
            }
            fixture.run_until(now);
            prop_assert_eq!(fixture.0.iter().len(), fixture.1.open.len());
            let mut bound = fixture.0.slots.clone();
            bound.retain(|traffic, _| !matches!(traffic, Traffic::NewFlowsThrough(..)));
            prop_assert_eq!(&bound, &fixture.1.slots);
            prop_assert!(bound.len() <= 2 * 8);
            for (&slot, limiter) in &fixture.0.live {
                let rate = fixture.1.limits[&slot].rate;
                prop_assert!((1..=8).contains(&slot) && rate == limiter.point.rate());
                prop_assert!((Rate::from_mbps(5)..=LINK).contains(&rate));
            }
        }
        fixture.run_until(now + Time::from_secs(11));
        prop_assert!(fixture.1.slots.is_empty() && fixture.1.open.is_empty() && fixture.0.deadline().is_none());
    }
}
