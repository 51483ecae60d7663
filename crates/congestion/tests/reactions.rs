//! QCN-AIMD and DCQCN. The expected rates are worked by hand from the papers' equations.

use quench_congestion::reaction::{Algorithm, Constants, Link, Phase, ReactionPoint};
use quench_congestion::{CongestionControl, PacingRate};
use quench_units::{Bytes, Fraction, Rate, Time};

const LINK: Rate = Rate::from_mbps(40_000);

fn aimd() -> ReactionPoint {
    let mut constants = Constants::standard();
    constants.algorithm = Algorithm::QcnAimd;
    ReactionPoint::new(constants, LINK, 7, Time(0))
}

fn dcqcn_defaults(rate: Rate, rtt: Time) -> Constants {
    Algorithm::Dcqcn.defaults(Link::new(rate, rtt))
}

/// Makes DCQCN with g = 1/4, a period of 1 ms for alpha, and the paper's increase.
fn dcqcn() -> ReactionPoint {
    let mut constants = dcqcn_defaults(LINK, Time(0));
    (constants.g, constants.alpha_timer) = (Fraction::new(1, 4), Time::from_millis(1));
    constants.increase = Rate::from_mbps(40);
    ReactionPoint::new(constants, LINK, 7, Time(0))
}

#[test]
fn aimd_decreases_like_qcn_and_adds_one_step_for_each_cycle() {
    let mut point = aimd();
    point.on_notification(32, Time(0));
    for cycle in 1..=20 {
        match cycle % 2 {
            0 => point.on_sent(point.bytes_left()),
            _ => point.on_time(point.deadline()),
        }
        let rate = Rate::from_mbps(30_000 + 5 * cycle);
        assert_eq!(
            (point.rate(), point.target(), point.phase()),
            (rate, rate, Phase::ActiveIncrease)
        );
    }
    assert!(point.bytes_left() >= Bytes(127_500), "its cycles are never halved");
}

#[test]
fn dcqcn_decreases_by_half_of_alpha_which_falls_while_no_notification_comes() {
    let mut point = dcqcn();
    let mut cut_at = |micros| {
        point.on_notification(1, Time::from_micros(micros));
        (point.rate().0, point.target().0)
    };
    // Alpha is 1, and 3/4 + 1/4 keeps it there.
    assert_eq!(cut_at(0), (20_000_000_000, 40_000_000_000));
    // Two quiet periods leave 9/16, so the cut is 9/32. Then alpha is 27/64 + 1/4 = 43/64.
    assert_eq!(cut_at(2999), (14_375_000_000, 20_000_000_000));
    // No whole period has passed, so the cut is 43/128.
    assert_eq!(cut_at(3998), (9_545_898_438, 14_375_000_000));
}

#[test]
fn dcqcn_keeps_its_alpha_while_another_reaction_runs() {
    let mut point = dcqcn();
    let own = *point.constants();
    // Two quiet periods leave 9/16, so 23/32 of the rate stays. Then alpha is 43/64.
    point.on_notification(1, Time::from_millis(2));
    point.set_constants(Constants::standard());
    point.on_notification(32, Time::from_millis(2));
    assert_eq!(point.rate(), Rate(40_000_000_000 * 23 / 32 * 3 / 4));
    point.set_constants(own);
    point.on_notification(1, Time::from_millis(2));
    // 21.5625 Gb/s * 85/128, rounded up.
    assert_eq!(point.pacing_rate(), Some(PacingRate::Bits(Rate(14_318_847_657))));
}

#[test]
fn dcqcn_recovers_like_qcn() {
    let mut point = dcqcn();
    (0..2).for_each(|_| point.on_notification(1, Time(0)));
    for kbps in [15_000_000, 17_500_000, 18_750_000, 19_375_000, 19_687_500, 19_863_750] {
        point.on_time(point.deadline());
        assert_eq!(point.rate(), Rate(kbps * 1000));
    }
    assert_eq!((point.phase(), point.target()), (Phase::ActiveIncrease, Rate::from_mbps(20_040)));
}

#[test]
fn the_defaults_of_dcqcn_follow_its_interval() {
    // 400 KB take 80 us at 40 Gb/s, and 60 bits in that time are 750 kb/s.
    let c = dcqcn_defaults(LINK, Time::from_micros(10));
    assert_eq!([c.interval, c.timer, c.alpha_timer], [80, 36, 88].map(Time::from_micros));
    assert_eq!((c.g, c.byte_cycle, c.threshold), (Fraction::new(1, 256), Bytes(400_000), 5));
    assert_eq!([c.increase, c.hyper_increase], [750_000, 2_700_000].map(Rate));
    // 250 KB take 20 ms at 100 Mb/s.
    let interval = |rate, rtt| dcqcn_defaults(rate, Time::from_millis(rtt)).interval;
    assert_eq!(
        [interval(Rate::from_mbps(100), 2), interval(LINK, 1)],
        [20, 4].map(Time::from_millis)
    );
}
