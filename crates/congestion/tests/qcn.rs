//! QCN's notification, defaults and reaction point, against the standard and values worked by hand.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::CongestionControl;
use quench_congestion::qcn::{Malformed, Notification, PointId};
use quench_congestion::reaction::{Constants, Link, Phase, ReactionPoint, default_sampling};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Fraction, Rate, Time};

const LINK: Rate = Rate::from_mbps(10_000);

#[rustfmt::skip]
fn frame(tags: &[u8], feedback: u8, offset: i16, quoted: &[u8]) -> Vec<u8> {
    [
        &[2, 0, 0, 0, 0, 1,  2, 0xaa, 0, 0, 0, 9][..],
        tags,
        &[0x22, 0xe7, 0, feedback],
        &[2, 0xaa, 0, 0, 0, 9, 0, 5],
        &offset.to_be_bytes(),
        &[0, 47],
        &[0x60, 0],
        &[2, 0, 0, 0, 0, 5],
        &(quoted.len() as u16).to_be_bytes(),
        quoted,
    ].concat()
}

fn start(feedback: u8, offset: i16) -> Option<ReactionPoint> {
    let frame = frame(&[], feedback, offset, &[]);
    Notification::parse(&frame).unwrap().starts_limiter().then(|| {
        let mut point = ReactionPoint::new(Constants::standard(), LINK, 7, Time(0));
        point.on_notification(feedback, Time(0));
        point
    })
}

fn byte_cycles(point: &mut ReactionPoint, cycles: usize) {
    (0..cycles).for_each(|_| point.on_sent(point.bytes_left()));
}

fn timer_cycles(point: &mut ReactionPoint, cycles: usize) {
    (0..cycles).for_each(|_| point.on_time(point.deadline()));
}

#[test]
fn a_notification_parses_with_any_tags_and_padding() {
    let (vlan, cn_tag) = ([0x81, 0, 0xc0, 7], [0x22, 0xe9, 0, 1]);
    for tags in [&[][..], &vlan, &cn_tag, &[vlan, cn_tag].concat()] {
        let padded = [frame(tags, 16, -188, &[8, 0, 0x45, 26 << 2 | 2]), vec![0; 20]].concat();
        let parsed = Notification::parse(&padded).unwrap();
        assert_eq!((parsed.feedback, parsed.queue_offset, parsed.queue_delta), (16, -188, 47));
        assert_eq!(parsed.point, PointId::new(Mac([2, 0xaa, 0, 0, 0, 9]), 5));
        assert_eq!(parsed.sampled_destination, Mac([2, 0, 0, 0, 0, 5]));
        assert_eq!((parsed.sampled_priority, parsed.quoted.len()), (3, 4));
    }
}

#[test]
fn malformed_notifications_are_told_apart() {
    let changed = |index: usize, byte| {
        let mut frame = frame(&[], 1, -1, &[]);
        frame[index] = byte;
        Notification::parse(&frame).unwrap_err()
    };
    assert_eq!(changed(13, 0), Malformed::EtherType(0x2200));
    assert_eq!(changed(14, 0x10), Malformed::Version(1));
    assert_eq!(changed(37, 65), Malformed::QuotedLength(65));
    assert_eq!(changed(37, 1), Malformed::Truncated);
}

#[test]
fn the_defaults_at_10_gbps_are_those_of_the_mib() {
    for rtt in [0, 50, 200].map(Time::from_micros) {
        let c = Constants::derive(Link::new(LINK, rtt));
        assert_eq!((c.gd, c.min_factor), (Fraction::new(1, 128), Fraction::new(1, 2)));
        assert_eq!(
            (c.byte_cycle, c.timer, c.threshold),
            (Bytes(150_000), Time::from_millis(15), 5)
        );
        assert_eq!([c.increase, c.hyper_increase, c.min_rate], [5, 50, 5].map(Rate::from_mbps));
        assert_eq!(default_sampling(Link::new(LINK, rtt)), Fraction::new(1, 100));
    }
}

#[test]
fn a_faster_or_longer_link_is_scaled_by_its_bytes_in_flight() {
    // 2.4 MB are in flight, which is four times 600 KB, so the stretch is 2.
    for (mbps, micros) in [(100_000, 192), (10_000, 1920)] {
        let link = Link::new(Rate::from_mbps(mbps), Time::from_micros(micros));
        let c = Constants::derive(link);
        assert_eq!((default_sampling(link), c.gd), (Fraction::new(1, 320), Fraction::new(1, 2300)));
        assert_eq!((c.byte_cycle, c.timer.0 * mbps), (Bytes(7_200_000), 230_000_000_000));
        assert_eq!(c.increase, Rate(130 * mbps));
    }
}

#[test]
fn fair_feedback_gets_the_scaled_rule_in_place_of_the_standards_constants() {
    // The rule counts at least 300 KB.
    let link = Link { has_fair_feedback: true, ..Link::new(LINK, Time::from_micros(50)) };
    assert_eq!(
        (default_sampling(link), Constants::derive(link).gd),
        (Fraction::new(1, 40), Fraction::new(1, 290))
    );
}

#[test]
fn a_slow_link_gets_a_quicker_loop_unless_it_samples_too_little() {
    let (rate, rtt) = (Rate::from_mbps(100), Time::from_millis(2));
    let c = Constants::derive(Link::new(rate, rtt));
    // 350 KB take 28 ms at 100 Mb/s.
    assert_eq!((c.byte_cycle, c.timer), (Bytes(25_000), Time::from_millis(28)));
    assert_eq!([c.increase, c.hyper_increase, c.min_rate], [80_000, 160_000, 1_250_000].map(Rate));
    assert_eq!(default_sampling(Link::new(rate, rtt)), Fraction::new(3, 100));
    let c =
        Constants::derive(Link { sampling: Some(Fraction::new(1, 100)), ..Link::new(rate, rtt) });
    assert_eq!((c.byte_cycle, c.timer), (Bytes(150_000), Time::from_millis(1500)));
}

#[test]
fn only_a_queue_over_its_set_point_starts_a_limiter() {
    assert!(start(0, -1).is_none());
    assert!(start(16, 0).is_none());
    // 1 - 16/128 = 0.875
    assert_eq!(start(16, -1).unwrap().rate(), Rate::from_mbps(8750));
}

#[test]
fn one_decrease_never_passes_the_min_factor() {
    let mut point = start(16, -1).unwrap();
    let mut constants = Constants::standard();
    constants.gd = Fraction::new(1, 32);
    point.set_constants(constants);
    point.on_notification(63, Time(0));
    assert_eq!(point.rate(), Rate::from_mbps(4375));
}

#[test]
fn fast_recovery_halves_the_gap_five_times_and_then_the_target_rises() {
    let mut point = start(32, -1).unwrap();
    for kbps in [8_750_000, 9_375_000, 9_687_500, 9_843_750, 9_921_875] {
        byte_cycles(&mut point, 1);
        assert_eq!((point.rate(), point.target()), (Rate(kbps * 1000), LINK));
        assert_eq!(point.phase(), Phase::FastRecovery);
    }
    assert!((63_750..=86_250).contains(&point.bytes_left().0), "half a cycle, within 15%");
    byte_cycles(&mut point, 1);
    assert_eq!((point.phase(), point.target()), (Phase::ActiveIncrease, Rate::from_mbps(10_005)));
    assert_eq!(point.rate(), Rate(9_963_437_500));
}

#[test]
fn hyper_active_increase_needs_both_counters_and_grows() {
    let mut point = start(32, -1).unwrap();
    timer_cycles(&mut point, 8);
    byte_cycles(&mut point, 5);
    // Timer cycles 6 to 8 and all five byte cycles add 5 Mb/s each.
    assert_eq!((point.phase(), point.target()), (Phase::ActiveIncrease, Rate::from_mbps(10_040)));
    for mbps in [10_090, 10_190, 10_340, 10_490] {
        byte_cycles(&mut point, 1);
        assert_eq!(point.target(), Rate::from_mbps(mbps));
        assert_eq!(point.phase(), Phase::HyperActiveIncrease);
    }
}

#[test]
fn extra_fast_recovery_keeps_the_first_target_and_the_byte_count() {
    let mut point = start(32, -1).unwrap();
    point.on_sent(Bytes(100_000));
    point.on_notification(32, Time::from_millis(1));
    assert_eq!((point.rate(), point.target()), (Rate::from_mbps(5625), LINK));
    assert_eq!((point.bytes_left(), point.deadline()), (Bytes(50_000), Time::from_millis(16)));

    byte_cycles(&mut point, 1);
    point.on_notification(32, Time::from_millis(2));
    assert_eq!((point.target(), point.bytes_left()), (Rate(7_812_500_000), Bytes(150_000)));
}

#[test]
fn a_deep_decrease_divides_the_target_by_eight() {
    let mut point = start(32, -1).unwrap();
    (0..8).for_each(|_| point.on_notification(32, Time(0)));
    // 0.75^9 = 0.075, which is under a tenth. The next rate is (750.85 + 1250) / 2.
    byte_cycles(&mut point, 1);
    assert_eq!((point.target(), point.rate().0 / 1_000_000), (Rate::from_mbps(1250), 1000));
}

#[test]
fn release_waits_for_the_full_rate_and_an_empty_queue() {
    let mut point = start(32, -1).unwrap();
    assert!(!point.may_release(Bytes(0)));
    point.on_time(Time::from_secs(1));
    assert!(!point.may_release(Bytes(1500)));
    assert!(point.may_release(Bytes(0)));
}

#[derive(Debug, Clone)]
enum Event {
    Feedback(u8),
    Sent(u64),
    Wait(u64),
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        3 => (0..64u8).prop_map(Event::Feedback),
        1 => (0..1_000_000u64).prop_map(Event::Sent),
        1 => (0..100_000_000u64).prop_map(Event::Wait),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_notification_parses_whole_and_never_when_truncated(
        feedback in 0..64u8, offset: i16, quoted in prop::collection::vec(any::<u8>(), 0..=64),
    ) {
        let frame = frame(&[], feedback, offset, &quoted);
        let parsed = Notification::parse(&frame).unwrap();
        prop_assert_eq!((parsed.feedback, parsed.queue_offset, parsed.quoted), (feedback, offset, &quoted[..]));
        for length in 0..frame.len() {
            prop_assert_eq!(Notification::parse(&frame[..length]), Err(Malformed::Truncated));
        }
    }

    #[test]
    fn a_damaged_notification_stays_within_its_limits(
        damage in prop::collection::vec((12..60usize, any::<u8>()), 1..6),
    ) {
        let mut frame = frame(&[], 9, -9, &[0; 64]);
        damage.into_iter().for_each(|(index, byte)| frame[index] = byte);
        if let Ok(parsed) = Notification::parse(&frame) {
            prop_assert!(parsed.feedback < 64 && parsed.quoted.len() <= 64);
        }
    }

    #[test]
    fn the_reaction_point_keeps_its_invariants(events in prop::collection::vec(event(), 1..300)) {
        let (mut point, mut now) = (start(1, -1).unwrap(), Time(0));
        for event in events {
            let before = point.rate();
            match event {
                Event::Feedback(feedback) => point.on_notification(feedback, now),
                Event::Sent(bytes) => point.on_sent(Bytes(bytes)),
                Event::Wait(time) => {
                    now = now + Time(time);
                    point.on_time(now);
                }
            }
            let allowed = match event {
                Event::Feedback(_) => Rate(before.0 / 2)..=before,
                _ => before..=LINK,
            };
            prop_assert!(allowed.contains(&point.rate()));
            prop_assert!(point.rate() >= Constants::standard().min_rate && point.target() >= point.rate());
            prop_assert!(point.deadline() > now && point.bytes_left() > Bytes(0));
        }
        // 2,000 steps of 5 Mb/s, 7.5 ms apart, take 15 s.
        point.on_time(now + Time::from_secs(20));
        prop_assert!(point.may_release(Bytes(0)));
    }
}
