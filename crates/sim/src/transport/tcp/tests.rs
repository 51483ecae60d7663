//! Tests the sender and the receiver against each other, without frames.

use std::collections::VecDeque;
use std::ops::Range;

use proptest::prelude::*;
use quench_congestion::sender::{Connection, Sender as Algorithm};
use quench_scenario::Tcp;
use quench_units::{Bytes, Time};

use super::{AckInfo, Receiver, Sender};
use crate::segmentation::Segmentation;

const RTT: Time = Time::from_millis(1);

fn sender(algorithm: Algorithm, segments: Option<u64>) -> Sender {
    let segments = Segmentation {
        full: Bytes(1000),
        size: segments.map(|count| Bytes(1000 * count)),
        headers: Bytes(66),
    };
    let connection = Connection { base_rtt: RTT, ..Connection::default() };
    Sender::new(algorithm, connection, segments, Tcp::default().min_rto)
}

fn receiver(settings: Tcp) -> Receiver {
    Receiver::new(settings, Bytes(1000), RTT)
}

fn burst(sender: &mut Sender, now: Time) -> Vec<u64> {
    std::iter::from_fn(|| sender.send(now)).collect()
}

/// What is sent in each round trip, with an ACK for each segment. Each of `losses` is lost once.
fn rounds(count: u64, mut losses: Vec<u64>) -> Vec<Vec<u64>> {
    let mut sender = sender(Algorithm::Reno, None);
    let mut receiver = receiver(Tcp { ack_every: 1, ..Tcp::default() });
    let mut all = vec![burst(&mut sender, Time(0))];
    for round in 1..count {
        let (now, mut sent) = (Time(round * RTT.0), Vec::new());
        for &index in &all[all.len() - 1] {
            if losses.extract_if(.., |lost| *lost == index).next().is_none() {
                for ack in receiver.on_segment(index, false, now).iter().flatten() {
                    sender.on_ack(ack, now);
                    sent.extend(burst(&mut sender, now));
                }
            }
        }
        all.push(sent);
    }
    all
}

#[test]
fn slow_start_doubles_from_ten() {
    assert_eq!(rounds(4, vec![]).iter().map(Vec::len).collect::<Vec<_>>(), [10, 20, 40, 80]);
}

#[test]
fn losses_in_one_window_halve_it_once_and_are_resent_in_one_round() {
    let all = rounds(6, vec![0, 3, 5]);
    assert_eq!(all[1], [0, 3, 5, 10, 11]);
    assert_eq!(all[2..].iter().map(Vec::len).collect::<Vec<_>>(), [5, 6, 7, 8]);
}

#[test]
fn a_lost_retransmission_is_found_without_a_timeout() {
    let resent: Vec<_> = rounds(5, vec![0, 0]).iter().map(|round| round.contains(&0)).collect();
    assert_eq!(resent, [true, true, true, false, false]);
}

#[test]
fn a_window_of_a_quarter_segment_sends_once_in_four_round_trips() {
    let sender = sender(Algorithm::Reno, None);
    let intervals = [250, 1000].map(|window| sender.send_interval(Bytes(window)));
    assert_eq!(intervals, [Time::from_millis(4), Time(0)]);
}

#[test]
fn a_timeout_resends_one_segment_and_doubles() {
    let mut sender = sender(Algorithm::Cubic, None);
    burst(&mut sender, Time(0));
    for due in [201, 201 + 402, 201 + 402 + 804].map(Time::from_millis) {
        assert_eq!(sender.deadline(), Some(due));
        sender.on_time(due);
        assert_eq!(burst(&mut sender, due), [0]);
    }
}

/// How many of the first `segments` each get an ACK of their own, when all arrive at `now`.
fn acknowledged_at_once(receiver: &mut Receiver, segments: Range<u64>, now: Time) -> usize {
    let answers = segments.map(|index| receiver.on_segment(index, false, now)[1].is_some());
    Vec::from_iter(answers).into_iter().take_while(|is_answered| *is_answered).count()
}

#[test]
fn the_first_acks_are_quick_and_so_are_those_after_a_timeout() {
    let mut receiver = receiver(Tcp::default());
    assert_eq!(acknowledged_at_once(&mut receiver, 0..20, Time(0)), 16);
    assert_eq!(acknowledged_at_once(&mut receiver, 20..40, Time::from_millis(200)), 0);
    assert_eq!(acknowledged_at_once(&mut receiver, 40..60, Time::from_millis(401)), 16);
    // Half of a window of 64 KB holds three jumbo segments.
    let mut jumbo = Receiver::new(Tcp::default(), Bytes(8948), RTT);
    assert_eq!(acknowledged_at_once(&mut jumbo, 0..20, Time(0)), 3);
}

#[test]
fn the_receiver_delays_acks_and_reports_each_change_of_the_mark() {
    let mut receiver = receiver(Tcp::default());
    acknowledged_at_once(&mut receiver, 0..16, Time(0));
    let mut sent = Vec::new();
    for (index, marked) in (16..).zip([false, false, false, true, true, true, false, false]) {
        let acks = receiver.on_segment(index, marked, Time(0)).into_iter().flatten();
        sent.extend(acks.map(|ack| (ack.next, ack.marked)));
    }
    assert_eq!(sent, [(18, false), (19, false), (20, true), (22, true), (23, false)]);
    assert_eq!(receiver.on_time(Time::from_millis(39)), None);
    assert_eq!(
        receiver.on_time(Time::from_millis(40)),
        Some(AckInfo { next: 24, ..AckInfo::default() })
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(7), ..Default::default() })]

    /// Each frame in either direction takes the next of `fates`: lost, marked or neither.
    #[test]
    fn every_segment_arrives_whatever_is_lost(
        algorithm in prop::sample::select(Vec::from_iter(Algorithm::all())),
        segments in 1..300u64,
        fates in prop::collection::vec(0..4u8, 0..400),
    ) {
        let (mut sender, mut receiver) = (sender(algorithm, Some(segments)), receiver(Tcp::default()));
        let (max_sent, mut fates) = (segments + 3 * fates.len() as u64, fates.into_iter());
        let (mut now, mut acks, mut sent) = (Time(0), VecDeque::new(), 0);
        while !sender.is_done() {
            for index in burst(&mut sender, now) {
                sent += 1;
                if let fate @ 1.. = fates.next().unwrap_or(3) {
                    acks.extend(receiver.on_segment(index, fate == 1, now).into_iter().flatten());
                }
            }
            prop_assert!(sent <= max_sent);
            let timers = [sender.deadline(), receiver.deadline()].into_iter().flatten();
            now = if acks.is_empty() { timers.min().unwrap() } else { now + RTT };
            acks.extend(receiver.on_time(now));
            for ack in acks.drain(..).filter(|_| fates.next() != Some(0)) {
                sender.on_ack(&ack, now);
            }
            sender.on_time(now);
        }
        prop_assert_eq!((receiver.next(), sender.deadline()), (segments, None));
    }
}
