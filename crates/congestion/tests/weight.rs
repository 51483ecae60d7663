//! A reaction point that stands for several flows. The expected rates are worked by hand.

use quench_congestion::CongestionControl;
use quench_congestion::reaction::{Constants, ReactionPoint};
use quench_units::{Bytes, Rate, Time};

/// Makes a reaction point that has fallen from 10 to 7.5 Gb/s.
fn weighted(flows: u32) -> ReactionPoint {
    let mut point = ReactionPoint::new(Constants::standard(), Rate::from_mbps(10_000), 7, Time(0));
    point.on_notification(32, Time(0));
    point.set_weight(flows);
    point
}

#[test]
fn it_reacts_to_one_of_as_many_notifications_as_it_has_flows() {
    let mut point = weighted(3);
    let rates = [16, 16, 16, 16, 16, 32].map(|feedback| {
        point.on_notification(feedback, Time(0));
        point.rate().0 / 1_000_000
    });
    assert_eq!(rates, [7500, 7500, 6562, 6562, 6562, 4921]);
}

#[test]
fn its_byte_cycles_and_its_steps_are_those_of_all_its_flows() {
    let mut point = weighted(3);
    point.on_sent(point.bytes_left());
    // Three cycles of 150 KB, give or take 15%.
    assert!((Bytes(382_500)..=Bytes(517_500)).contains(&point.bytes_left()));
    (0..5).for_each(|_| point.on_sent(point.bytes_left()));
    assert_eq!(point.target(), Rate::from_mbps(10_015));
}

#[test]
fn each_flow_keeps_at_least_48_steps_of_increase() {
    // 7.5 Gb/s hold 31 times 48 steps of 5 Mb/s.
    assert_eq!(weighted(1000).for_one_flow().rate(), Rate(7_500_000_000 / 31));
    assert_eq!(weighted(0).for_one_flow().rate(), Rate::from_mbps(7500));
}

#[test]
fn many_flows_recover_from_a_deep_decrease_by_16_steps_at_a_time() {
    let mut point = weighted(1);
    (0..20).for_each(|_| point.on_notification(63, Time(0)));
    point.set_weight(100);
    (0..5).for_each(|_| point.on_time(point.deadline()));
    let before = point.target();
    point.on_time(point.deadline());
    assert_eq!(point.target() - before, Rate::from_mbps(16 * 5));
}
