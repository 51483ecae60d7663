use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::qcn::Constants;

use super::*;
use crate::reactions::tests::{cause, reaction, reactions};

const LINK: Rate = Rate::from_mbps(10_000);

#[derive(Default)]
struct Fake {
    slots: HashMap<Traffic, Slot>,
    limits: HashMap<Slot, Limit>,
    counts: HashMap<Slot, (Bytes, Bytes)>,
}

impl Kernel for Fake {
    fn open(&mut self, slot: Slot, traffic: &Traffic, limit: Limit) -> Result<()> {
        assert!(!self.slots.values().any(|used| *used == slot), "slot {slot} is in use");
        assert_eq!(self.slots.insert(*traffic, slot), None);
        self.counts.insert(slot, Default::default());
        self.set(slot, limit)
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.limits.insert(slot, limit);
        Ok(())
    }

    fn counts(&mut self, slot: Slot) -> Result<(Bytes, Bytes)> {
        Ok(self.counts[&slot])
    }

    fn close(&mut self, traffic: &Traffic) -> Result<()> {
        assert_eq!(self.limits[&self.slots.remove(traffic).unwrap()].rate, LINK);
        Ok(())
    }
}

struct Bench(Limiters, Fake);

impl Bench {
    fn new(capacity: Slot, timer: Time) -> Self {
        let mut bench = Self(Limiters::new(capacity), Fake::default());
        bench.set(timer, Scope::Flow);
        bench
    }

    fn set(&mut self, timer: Time, scope: Scope) {
        let mut constants = Constants::standard();
        constants.timer = timer;
        let mut rule = reaction(u64::MAX, &[1], constants);
        rule.per = scope.word().into();
        self.0.set_reactions(reactions(vec![rule]), &mut self.1).unwrap();
    }

    fn notify(&mut self, to: u8, port: u16, feedback: u8, now: Time) {
        let heard = Heard { cause: cause(7, 1, 0, to, port), feedback, starts_limiter: true };
        assert_eq!(self.0.on_notification(heard, now, &mut self.1).unwrap(), Outcome::Accepted);
    }

    fn run_until(&mut self, end: Time) {
        while let Some(now) = self.0.deadline().filter(|due| *due <= end) {
            assert!(self.0.on_timer(now, &mut self.1).unwrap());
        }
    }
}

#[test]
fn a_byte_cycle_is_asked_for_and_halves_the_gap() {
    let mut bench = Bench::new(8, Time::from_secs(100));
    bench.notify(2, 1, 32, Time(0));
    // 5 Mb/s send 1.25 MB in 2 s.
    let limit = Limit {
        rate: Rate::from_mbps(7500),
        max_backlog: Bytes(1_250_000),
        cycle_end: Bytes(150_000),
    };
    assert_eq!(bench.1.limits[&1], limit);
    bench.1.counts.insert(1, (Bytes(150_000), Bytes(0)));
    bench.0.on_cycle_end(1, Time(1), &mut bench.1).unwrap();
    assert_eq!(bench.1.limits[&1].rate, Rate::from_mbps(8750));
}

#[test]
fn an_idle_limiter_expires_after_ten_seconds_and_one_that_sends_does_not() {
    let mut bench = Bench::new(8, Time::from_secs(100));
    (1..=2).for_each(|port| bench.notify(2, port, 32, Time(0)));
    bench.1.counts.insert(2, (Bytes(1), Bytes(0)));
    bench.run_until(Time::from_millis(9999));
    assert_eq!(bench.1.slots.len(), 2);
    bench.run_until(Time::from_secs(10));
    assert_eq!(Vec::from_iter(bench.1.slots.values()), [&2]);
}

#[test]
fn a_queue_delays_the_release_by_one_second_at_most() {
    let mut bench = Bench::new(8, Time::from_millis(1));
    bench.notify(2, 1, 1, Time(0));
    bench.1.counts.insert(1, (Bytes(0), Bytes(1500)));
    bench.run_until(Time::from_secs(1));
    assert_eq!((bench.1.slots.len(), bench.1.limits[&1].rate), (1, LINK));
    bench.run_until(Time::from_millis(1020));
    assert!(bench.1.slots.is_empty());
}

fn floor(port: u32, mbps: u64) -> quench_api::v1::Reaction {
    let mut constants = Constants::standard();
    constants.min_rate = Rate::from_mbps(mbps);
    reaction(u64::MAX, &[port], constants)
}

#[test]
fn a_policy_that_raises_the_least_rate_lifts_a_limiter_at_once() {
    let mut bench = Bench::new(8, Time::from_secs(100));
    (0..12).for_each(|_| bench.notify(2, 1, 63, Time(0)));
    assert_eq!(bench.1.limits[&1].rate, Rate::from_mbps(5));
    bench.0.set_reactions(reactions(vec![floor(1, 40)]), &mut bench.1).unwrap();
    let Limit { rate, max_backlog, .. } = bench.1.limits[&1];
    assert_eq!((rate, max_backlog), (Rate::from_mbps(40), Bytes(10_000_000)));
}

#[test]
fn a_port_with_a_higher_floor_neither_speeds_a_flow_up_nor_lengthens_its_queue() {
    let mut bench = Bench::new(8, Time::from_secs(100));
    bench.0.set_reactions(reactions(vec![floor(1, 5), floor(2, 40)]), &mut bench.1).unwrap();
    (0..12).for_each(|_| bench.notify(2, 1, 63, Time(0)));
    let heard = Heard { cause: cause(7, 2, 0, 2, 1), feedback: 1, starts_limiter: true };
    bench.0.on_notification(heard, Time(0), &mut bench.1).unwrap();
    let Limit { rate, max_backlog, .. } = bench.1.limits[&1];
    assert_eq!((rate, max_backlog), (Rate::from_mbps(5), Bytes(1_250_000)));
}

#[test]
fn ten_thousand_limiters_cost_at_most_40_000_timer_events_a_second() {
    let mut bench = Bench::new(16_384, Time::from_millis(15));
    for port in 0..10_000 {
        (0..12).for_each(|_| bench.notify(2, port, 63, Time(0)));
    }
    bench.run_until(Time::from_secs(1));
    assert_eq!(bench.1.slots.len(), 10_000);
    assert!((30_000..=40_000).contains(&bench.0.counts.timer_events));
}

#[derive(Debug, Clone)]
enum Event {
    Notify(u8, u16, u8),
    Send(Slot, u64),
    Wait(u64),
    Policy(usize),
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        20 => (2..6u8, 0..5u16, 1..64u8).prop_map(|(to, port, fb)| Event::Notify(to, port, fb)),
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
        let mut bench = Bench::new(8, timer);
        for event in events {
            match event {
                Event::Notify(to, port, feedback) => bench.notify(to, port, feedback, now),
                Event::Send(slot, bytes) => {
                    bench.1.counts.entry(slot).or_default().0.0 += bytes;
                    bench.0.on_cycle_end(slot, now, &mut bench.1).unwrap();
                }
                Event::Wait(time) => now = now + Time(time),
                Event::Policy(scope) => bench.set(timer, Scope::ALL[scope]),
            }
            bench.run_until(now);
            prop_assert_eq!(bench.0.iter().len(), bench.1.slots.len());
            for limiter in bench.0.iter() {
                let slot = bench.1.slots[&limiter.traffic];
                let rate = bench.1.limits[&slot].rate;
                prop_assert!((1..=8).contains(&slot) && rate == limiter.point.rate());
                prop_assert!((Rate::from_mbps(5)..=LINK).contains(&rate));
            }
        }
        bench.run_until(now + Time::from_secs(11));
        prop_assert!(bench.1.slots.is_empty() && bench.0.deadline().is_none());
    }
}
