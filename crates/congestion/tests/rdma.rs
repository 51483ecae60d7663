//! The congestion controls of RDMA NICs, against calculations by hand.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::hpcc::{Path, Record};
use quench_congestion::reaction::{Algorithm, Constants, Link, ReactionPoint};
use quench_congestion::sender::{Connection, Sender, SenderControl};
use quench_congestion::telemetry::Feedback;
use quench_congestion::{Ack, CongestionControl, PacingRate};
use quench_units::{Bytes, Rate, Time};

const LINK: Rate = Rate::from_mbps(100_000);

fn nic(change: impl Fn(&mut Constants)) -> ReactionPoint {
    let mut constants = Algorithm::DcqcnNic.defaults(Link::new(LINK, Time(8000)));
    change(&mut constants);
    ReactionPoint::new(constants, LINK, 1, Time(0))
}

#[track_caller]
fn assert_gbps(control: &impl CongestionControl, expected: f64) {
    let Some(PacingRate::Bits(rate)) = control.pacing_rate() else { panic!("there is no rate") };
    assert!((rate.0 as f64 / 1e9 - expected).abs() < 1e-3, "{rate} is not {expected} Gb/s");
}

#[test]
fn a_nic_cuts_once_in_a_monitor_period_and_then_recovers_in_three_phases() {
    let mut point = nic(|it| it.rpg_byte_reset = Bytes(0));
    point.on_notification(1, Time(0));
    point.on_notification(1, Time(2500));
    assert_gbps(&point, 85.0);
    // With k = 1019/1024, four updates leave alpha = ((1023/1024) k^3 + 1 - k) k = 0.984513.
    point.on_time(Time(4000));
    assert_gbps(&point, 43.1582);
    for (micros, gbps) in [(303, 43.1582), (304, 64.0791), (604, 74.5420), (904, 79.7985)] {
        point.on_time(Time::from_micros(micros));
        assert_gbps(&point, gbps);
    }
    assert_eq!(point.target(), Rate::from_mbps(85_055));
}

#[test]
fn a_second_cut_keeps_the_target_unless_it_is_clamped_or_the_rate_has_risen() {
    let target = |clamp, second: u64| {
        let mut point = nic(|it| (it.clamp_tgt_rate, it.dce_tcp_g, it.rpg_gd) = (clamp, 1023, 10));
        for micros in [0, second] {
            point.on_notification(1, Time::from_micros(micros));
        }
        point.on_time(Time::from_micros(second + 4));
        point.target().0 / 1_000_000
    };
    // With this gain, `rpg_min_dec_fac` limits each cut to a half.
    assert_eq!([target(0, 8), target(1, 8), target(0, 400)], [85_000, 42_500, 63_750]);
}

#[test]
fn a_nic_also_recovers_by_the_bytes_that_it_sends() {
    let mut point = nic(|it| (it.rpg_gd, it.rpg_byte_reset) = (10, Bytes(6400)));
    point.on_notification(1, Time(0));
    point.on_time(Time(4000));
    point.on_sent(Bytes(6399));
    assert_gbps(&point, 42.5);
    point.on_sent(Bytes(1));
    assert_gbps(&point, 63.75);
}

fn start(name: &str) -> SenderControl {
    let connection =
        Connection { link_rate: Some(LINK), base_rtt: Time(10_000), ..Connection::default() };
    Sender::all().find(|it| it.algorithm() == name).unwrap().start(&connection)
}

#[test]
fn hpcc_scales_its_reference_by_the_busiest_hop_and_commits_once_a_round_trip() {
    let mut hpcc = start("hpcc");
    let mut ack = |acknowledged, clock, queued| {
        let records = [
            Record::new(Time(clock), Time(clock / 2), Time(0)),
            Record::new(Time(clock), Time(clock), Time(queued)),
        ];
        let path = Path { hops: 2, records: std::array::from_fn(|at| records[at.min(1)]) };
        let (acknowledged, sent) = (Bytes(acknowledged), Bytes(acknowledged + 100));
        hpcc.on_ack(&Ack {
            acknowledged,
            sent,
            feedback: Some(Feedback::Path(path)),
            ..Ack::default()
        });
        hpcc.clone()
    };
    assert_gbps(&ack(1, 0, 10_000), 100.0);
    // u = 1 + 10 us / T = 2 for half of T, so U = 1.5, and the rate is 100 * 0.95 / 1.5 + 0.04.
    assert_gbps(&ack(2, 5000, 20_000), 63.3733);
    // u = 3 for all of T. The reference is still 100, until this ACK ends the round trip.
    assert_gbps(&ack(102, 15_000, 20_000), 31.7067);
    let last = ack(103, 25_000, 0);
    assert_gbps(&last, 30.1613);
    assert_eq!(last.window(Bytes(1000)), Some(Bytes(37_701)));
}

#[test]
fn timely_follows_its_thresholds_and_between_them_the_gradient() {
    let mut timely = start("timely");
    // The averaged changes are 8.75, 1.09 and 0.14 us over 20 us. Then 1 - 0.8 (1 - 500 / 1000) = 0.6.
    let steps =
        [(60, 100.0), (70, 65.0), (70, 62.1563), (70, 61.8163), (1000, 37.0898), (40, 37.1898)];
    for (round, (micros, gbps)) in (1..).zip(steps) {
        for rtt in [micros, 9999] {
            let (acknowledged, sent) = (Bytes(10 * round), Bytes(10 * round + 5));
            timely.on_ack(&Ack {
                acknowledged,
                sent,
                rtt: Some(Time::from_micros(rtt)),
                ..Ack::default()
            });
        }
        assert_gbps(&timely, gbps);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_nics_rate_stays_in_range_and_does_not_depend_on_when_its_timers_are_run(
        gaps in prop::collection::vec(0..900_000u64, 1..60),
    ) {
        let [mut lazy, mut prompt] = [(); 2].map(|()| nic(|it| it.rpg_min_rate = Rate::from_mbps(500)));
        let mut now = Time(0);
        for gap in gaps {
            now = now + Time(gap >> (gap % 12));
            while let Some(due) = prompt.next_timer().filter(|due| *due <= now) {
                prompt.on_time(due);
            }
            lazy.on_notification(1, now);
            prompt.on_notification(1, now);
            prop_assert_eq!(lazy.rate(), prompt.rate());
            prop_assert!(Rate::from_mbps(500) <= lazy.rate() && lazy.rate() <= lazy.target() && lazy.target() <= LINK);
        }
    }
}
