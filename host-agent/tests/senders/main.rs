//! Tests the compiled eBPF senders against their Rust forms, and in what only the kernel asks of them.

mod socket;
mod stack;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::sender::{Connection, Linux, Sender, Window};
use quench_congestion::{Ack, CongestionControl};
use quench_units::{Bytes, Fraction, Packets, Time};
use socket::HelperCall;
use stack::{CWR, Stack, TCP_ECN_OK};

const SEGMENT: u64 = 1448;
const G: Fraction = Fraction::ONE;

#[derive(Debug, Clone)]
enum Event {
    Ack {
        segments: u64,
        flight: u64,
        marked: bool,
        rtt: Option<Time>,
        window_limited: bool,
    },
    /// Fast recovery, which lasts for so many ACKs.
    Loss(u32),
    Timeout,
}

fn rtt() -> impl Strategy<Value = Time> {
    prop_oneof![100..200u64, 1..400_000u64].prop_map(Time::from_micros)
}

/// Each run has its own share of marks, so that alpha visits its whole range.
fn events(marks: bool) -> impl Strategy<Value = Vec<Event>> {
    let share = if marks { 0.0..1.0f64 } else { 0.0..f64::MIN_POSITIVE };
    share.prop_flat_map(|share| {
        let (marked, limited) = (prop::bool::weighted(share * share), prop::bool::weighted(0.9));
        let ack = (1..9u64, 0..40u64, marked, prop::option::weighted(0.9, rtt()), limited);
        let ack = ack.prop_map(|(segments, flight, marked, rtt, window_limited)| Event::Ack {
            segments,
            flight,
            marked,
            rtt,
            window_limited,
        });
        let event = prop_oneof![
            200 => ack,
            2 => (1..9u32).prop_map(Event::Loss),
            1 => Just(Event::Timeout),
        ];
        vec(event, 300)
    })
}

/// Half of the runs cross the wrap of the sequence numbers.
fn start() -> impl Strategy<Value = (u32, Time, Window)> {
    let segments = || prop_oneof![2..60u64, 2..1u64 << 22].prop_map(Packets);
    let window = (segments(), segments()).prop_map(|(now, threshold)| Window::new(now, threshold));
    (prop_oneof![any::<u32>(), u32::MAX - 500_000..], rtt(), window)
}

fn gain(max: u64) -> impl Strategy<Value = Fraction> {
    (1..=1000 * max).prop_map(|thousandths| Fraction::new(thousandths, 1000))
}

fn assert_same_windows(
    sender: Sender,
    (first, rtt, window): (u32, Time, Window),
    events: Vec<Event>,
) {
    let mut stack = Stack::connect(sender, first, rtt, window);
    let connection = Connection { window, handshake_rtt: Some(rtt), ..Connection::default() };
    let mut control = sender.start(&connection);
    let (mut ack, mut recovery) = (Ack::default(), 0);
    for (step, event) in events.into_iter().enumerate() {
        match event {
            Event::Ack { segments, flight, marked, rtt, window_limited } => {
                let acknowledged = ack.acknowledged + Bytes(segments * SEGMENT);
                let sent = ack.sent.max(acknowledged + Bytes(flight * SEGMENT));
                let (segments, recovering) = (Packets(segments), recovery > 0);
                ack = Ack {
                    acknowledged,
                    sent,
                    segments,
                    marked,
                    rtt,
                    window_limited,
                    recovering,
                    ..ack
                };
                recovery -= u32::from(recovering);
                stack.ack(&ack);
                control.on_ack(&ack);
            }
            // Linux begins no recovery while one is under way.
            _ if recovery > 0 || ack.recovering => {}
            Event::Loss(acks) => {
                recovery = acks;
                stack.loss();
                control.on_loss();
            }
            Event::Timeout => {
                stack.timeout();
                control.on_timeout(false);
            }
        }
        let segments = Packets(control.window(Bytes(SEGMENT)).unwrap().0 / SEGMENT);
        let threshold = control.slow_start_threshold().unwrap();
        assert_eq!(stack.window(), [segments, threshold], "step {step}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(8257),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn dctcp_matches_its_rust_form(g in gain(1), start in start(), events in events(true)) {
        assert_same_windows(Sender::Dctcp { g }, start, events);
    }

    #[test]
    fn reno_with_ecn_matches_its_rust_form(start in start(), events in events(true)) {
        assert_same_windows(Sender::RenoEcn, start, events);
    }

    #[test]
    fn rtt_fair_dctcp_matches_its_rust_form(g in gain(1), start in start(), events in events(true)) {
        assert_same_windows(Sender::DctcpRttFair { g }, start, events);
    }

    #[test]
    fn fast_matches_its_rust_form(
        gamma in gain(2),
        alpha in prop_oneof![1..50u64, 1..=100_000u64],
        start in start(),
        events in events(false),
    ) {
        assert_same_windows(Sender::Fast { gamma, alpha: Packets(alpha) }, start, events);
    }
}

fn connected(sender: Sender, segments: u64, threshold: u64) -> Stack {
    let window = Window::new(Packets(segments), Packets(threshold));
    Stack::connect(sender, 0, Time::from_millis(1), window)
}

fn plain_ack(segments: u64) -> Ack {
    let bytes = Bytes(segments * SEGMENT);
    let (segments, rtt) = (Packets(segments), Some(Time::from_millis(1)));
    Ack { acknowledged: bytes, sent: bytes, segments, rtt, window_limited: true, ..Ack::default() }
}

/// RFC 8257, section 3.2.
#[test]
fn a_receiver_acks_what_is_pending_with_the_old_ce_and_then_the_change_at_once() {
    const PENDING: &str = "inet_conn.icsk_ack.pending";
    let (no_ce, is_ce, ece, ack_timer, ack_now) = (4, 5, 4, 2, 16);
    for sender in [Sender::Dctcp { g: G }, Sender::DctcpRttFair { g: G }] {
        let mut socket = connected(sender, 10, 10).socket;
        let mut receive = |rcv_nxt, event, pending| {
            socket.set("rcv_nxt", rcv_nxt);
            socket.set(PENDING, pending);
            socket.call("cwnd_event", &[event]);
            (socket.helper_calls(), socket.get("ecn_flags") - TCP_ECN_OK, socket.get(PENDING))
        };
        assert_eq!(receive(100, no_ce, 0), (vec![], 0, 0));
        let earlier = HelperCall::SendAck { rcv_nxt: 100 };
        assert_eq!(receive(200, is_ce, ack_timer), (vec![earlier], ece, ack_timer | ack_now));
        assert_eq!(receive(300, is_ce, ack_timer), (vec![], ece, ack_timer));
        assert_eq!(receive(400, no_ce, 0), (vec![], 0, ack_now));
    }
}

#[test]
fn without_ecn_dctcp_asks_for_another_algorithm() {
    for sender in [Sender::Dctcp { g: G }, Sender::DctcpRttFair { g: G }] {
        let mut socket = connected(sender, 10, 10).socket;
        assert_eq!(socket.helper_calls(), []);
        socket.set("ecn_flags", 0);
        socket.call("init", &[]);
        let (level, name) = (libc::SOL_TCP as u64, libc::TCP_CONGESTION as u64);
        assert_eq!(socket.helper_calls(), [HelperCall::SetOption { level, name }]);
    }
}

#[test]
fn each_sender_keeps_to_the_clamp_and_undoes_a_needless_reduction() {
    for sender in Sender::all().filter(|sender| sender.spec().traits.linux == Linux::Ebpf) {
        let mut stack = connected(sender, 10, 100);
        stack.socket.set("snd_cwnd_clamp", 12);
        stack.ack(&plain_ack(10));
        assert_eq!(stack.window()[0], Packets(12), "{sender}");
        stack.loss();
        assert_eq!(stack.window()[0], Packets(6), "{sender}");
        assert_eq!(stack.socket.call("undo_cwnd", &[]), Some(12), "{sender}");
    }
}

#[test]
fn the_rtt_fair_sender_retransmits_at_once_and_then_waits_for_room() {
    let mut stack = connected(Sender::DctcpRttFair { g: G }, 40, 40);
    for (field, value) in [("packets_out", 40), ("sacked_out", 3), ("lost_out", 1)] {
        stack.socket.set(field, value);
    }
    stack.loss();
    let duplicate = Ack { recovering: true, ..Ack::default() };
    stack.ack(&duplicate);
    assert_eq!(stack.window(), [Packets(37), Packets(20)]);
    stack.socket.set("prr_out", 1);
    stack.ack(&duplicate);
    assert_eq!(stack.window(), [Packets(20), Packets(20)]);
}

#[test]
fn the_rtt_fair_sender_halves_for_a_loss_that_needed_no_recovery() {
    let mut stack = connected(Sender::DctcpRttFair { g: G }, 40, 40);
    stack.reduce(CWR);
    assert_eq!(stack.window(), [Packets(20), Packets(20)]);
}

/// 10 segments of 1000 B in 1 ms are 10 MB/s.
#[test]
fn the_rtt_fair_sender_paces_as_linux_would() {
    let pacing_rate = |threshold, max| {
        let mut socket = connected(Sender::DctcpRttFair { g: G }, 10, threshold).socket;
        socket.set("mss_cache", 1000);
        socket.set("srtt_us", 8 * 1000);
        socket.set("inet_conn.icsk_inet.sk.sk_max_pacing_rate", max);
        socket.call("cong_control", &[]);
        socket.get("inet_conn.icsk_inet.sk.sk_pacing_rate")
    };
    assert_eq!(pacing_rate(100, u64::MAX), 20_000_000);
    assert_eq!(pacing_rate(10, u64::MAX), 12_000_000);
    assert_eq!(pacing_rate(10, 5_000_000), 5_000_000);
}
