//! The TCP senders, against values worked by hand from RFC 8257 and the papers.

use quench_congestion::Ack;
use quench_congestion::sender::cubic::Cubic;
use quench_congestion::sender::dctcp::Dctcp;
use quench_congestion::sender::dctcp_rtt_fair::DctcpRttFair;
use quench_congestion::sender::fast::Fast;
use quench_congestion::sender::{self, SenderAlgorithm, Window, WindowControl};
use quench_units::{Bytes, Fraction, Packets, Time};

/// A sender that fills its window, in segments of 1000 B.
struct Connection<L> {
    control: L,
    last: Ack,
}

impl<L: WindowControl> Connection<L> {
    /// Makes a connection that is past slow start.
    fn new(mut control: L, segments: u64) -> Self {
        *control.window_mut() = Window::new(Packets(segments), Packets(segments));
        Self { control, last: Ack { window_limited: true, ..Ack::default() } }
    }

    /// Acknowledges `segments`, which leaves at least `flight` unacknowledged. Gives the window.
    fn ack(&mut self, segments: u64, flight: u64, marked: bool) -> f64 {
        let acknowledged = self.last.acknowledged + Bytes(segments * 1000);
        let sent = self.last.sent.max(acknowledged + Bytes(flight * 1000));
        self.last = Ack { acknowledged, sent, segments: Packets(segments), marked, ..self.last };
        self.control.on_ack(&self.last);
        self.control.window().as_f64()
    }

    /// A whole round trip of `micros`, in one ACK.
    fn round(&mut self, micros: u64) -> f64 {
        self.last.rtt = Some(Time::from_micros(micros));
        self.ack(self.control.window().segments.0, 0, false)
    }
}

fn dctcp(g: Fraction) -> Dctcp {
    Dctcp::new((g,), &sender::Connection::default())
}

fn rtt_fair(g: Fraction) -> DctcpRttFair {
    DctcpRttFair::new((g,), &sender::Connection::default())
}

fn fast(gamma: Fraction, alpha: Packets, rtt: Time) -> Fast {
    Fast::new(
        (gamma, alpha),
        &sender::Connection { handshake_rtt: Some(rtt), ..Default::default() },
    )
}

fn part(denominator: u64) -> Fraction {
    Fraction::new(1, denominator)
}

fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
}

/// RFC 8257, section 3.3.
#[test]
fn alpha_starts_at_1_and_follows_the_marked_bytes_once_a_window() {
    let mut flow = Connection::new(dctcp(part(16)), 100);
    assert_eq!(flow.control.alpha(), Fraction::ONE);
    flow.ack(1, 7, false);
    assert_eq!(flow.control.alpha(), Fraction::new(15, 16));
    flow.ack(2, 0, true);
    flow.ack(5, 0, false);
    assert_eq!(flow.control.alpha(), Fraction::new(15, 16), "the window's end is not yet passed");
    flow.ack(1, 0, false);
    // 15/16 * 15/16 + 1/16 * 2/8.
    assert_eq!(flow.control.alpha(), Fraction::new(229, 256));
}

/// RFC 8257, section 4.2.
#[test]
fn alpha_reaches_0() {
    let mut flow = Connection::new(dctcp(part(16)), 100);
    (0..250).for_each(|_| _ = flow.ack(1, 0, false));
    assert_eq!(flow.control.alpha(), Fraction::ZERO);
}

/// RFC 8257, section 3.3.
#[test]
fn a_mark_cuts_by_half_of_alpha_once_a_window() {
    let mut flow = Connection::new(dctcp(part(2)), 80);
    assert_eq!(flow.ack(1, 79, false), 80.0);
    // Alpha is 1/2.
    assert_eq!(flow.ack(1, 0, true), 60.0);
    assert_eq!(flow.ack(78, 0, true), 60.0);
    // The whole window was marked, so alpha is 3/4, and 22.5 segments go.
    assert_eq!(flow.ack(1, 0, true), 38.0);
}

#[test]
fn cuts_of_less_than_a_segment_add_up() {
    let mut flow = Connection::new(dctcp(Fraction::ONE), 4);
    flow.last.window_limited = false;
    // One segment in four is marked, so each cut is 4 * 1/4 / 2.
    let windows = [(); 2].map(|()| {
        flow.ack(1, 3, false);
        flow.ack(3, 0, false);
        flow.ack(1, 0, true)
    });
    assert_eq!(windows, [4.0, 3.0]);
}

/// RFC 8257, sections 3.4 and 3.5, and RFC 5681, section 3.
#[test]
fn growth_and_loss_are_those_of_reno() {
    let mut flow = Connection::new(dctcp(part(16)), 20);
    flow.control.on_loss();
    assert_eq!([flow.ack(9, 0, false), flow.ack(1, 0, false)], [10.0, 11.0]);
    flow.control.on_timeout();
    assert_eq!(flow.control.window().segments, Packets(1));
    assert_eq!([1, 2, 4].map(|segments| flow.ack(segments, 0, false)), [2.0, 4.0, 5.0]);
    flow.last.window_limited = false;
    assert_eq!(flow.ack(50, 0, false), 5.0);
}

/// Equation 36.
#[test]
fn the_rtt_fair_sender_acts_on_every_ack() {
    let mut flow = Connection::new(rtt_fair(part(2)), 16);
    assert_eq!(flow.ack(1, 15, false), 16.0625);
    assert_eq!(flow.control.alpha(), part(2));
    assert_near(flow.ack(1, 0, true), 16.0625 + 1.0 / 16.0625 - 0.25, 1e-5);
    assert_near(flow.ack(2, 0, true), 15.874_757 + 2.0 / 15.874_757 - 0.5, 1e-5);
}

/// Section 5 of the paper: a window of marks takes about W alpha / 2, and part of one takes less.
#[test]
fn the_rtt_fair_sender_loses_in_proportion_to_its_marks() {
    for (marks, expected) in [(200, 151.0), (40, 191.0)] {
        let mut flow = Connection::new(rtt_fair(part(2)), 200);
        flow.ack(1, 200, false);
        let windows = (0..200).map(|segment| flow.ack(1, 0, segment < marks));
        assert_near(windows.fold(0.0, |_, window| window), expected, 0.2);
    }
}

#[test]
fn a_mark_ends_the_slow_start_of_the_rtt_fair_sender() {
    let mut flow = Connection::new(rtt_fair(part(2)), 8);
    flow.control.window_mut().threshold = Packets(1000);
    assert_eq!(flow.ack(8, 16, false), 16.0);
    assert_eq!(flow.ack(4, 0, true), 15.25);
    assert_near(flow.ack(4, 0, false), 15.25 + 4.0 / 15.25, 1e-5);
}

/// Equation 5.
#[test]
fn fast_moves_once_a_round_trip() {
    let mut flow = Connection::new(fast(part(2), Packets(10), Time::from_micros(300)), 100);
    // 100/2 + 300/400 * 100/2 + 10/2.
    assert_eq!(flow.round(400), 92.5);
    // A lower RTT becomes d, so nothing is queued.
    assert_eq!(flow.round(200), 97.5);
    assert_eq!(flow.ack(1, 10, false), 102.5);
    assert_eq!(flow.ack(10, 0, false), 102.5);
}

#[test]
fn fast_at_most_doubles_and_grows_only_a_window_that_is_used() {
    let mut flow = Connection::new(fast(part(2), Packets(500), Time::from_micros(300)), 10);
    assert_eq!(flow.round(300), 20.0);
    flow.last.window_limited = false;
    assert_eq!(flow.round(300), 20.0);
}

/// Example 5 of the paper: 10,000 packets/s, d of 400 and 700 ms, and alpha = 50 queue 10 ms.
#[test]
fn fast_flows_settle_at_equal_rates_with_alpha_each_in_the_queue() {
    let delays = [0.4, 0.7];
    let with_delay = |d: f64| fast(part(2), Packets(50), Time((d * 1e9).round() as u64));
    let mut flows = delays.map(|d| Connection::new(with_delay(d), 10));
    let (mut windows, mut queue) = ([10.0; 2], 0.0);
    for _ in 0..3000 {
        // The static link, equation 2: the least queueing delay at which the windows fit.
        let fits = |q: f64| windows[0] / (delays[0] + q) + windows[1] / (delays[1] + q) <= 1e4;
        let halve = |q: f64, step| if fits(q - step) { q - step } else { q };
        queue = (1..30).map(|bit| 0.5f64.powi(bit)).fold(1.0, halve);
        windows = [0, 1].map(|n| flows[n].round(((delays[n] + queue) * 1e6) as u64));
    }
    assert_near(queue, 0.010, 0.0001);
    assert_near(windows[0], 5000.0 * 0.41, 5.0);
    assert_near(windows[1], 5000.0 * 0.71, 5.0);
}

#[test]
fn cubic_returns_to_its_plateau_in_k_seconds() {
    let mut control = Cubic::new((), &sender::Connection::default());
    control.window_mut().segments = Packets(1000);
    control.on_loss();
    assert_eq!(control.window().segments, Packets(700));
    // RFC 9438, figures 1 and 2: K is the cube root of 300 / 0.4, or 9.09 s.
    let rtt = Time::from_millis(100);
    let mut windows = Vec::new();
    for round in 0..150 {
        let (now, segments) = (Time(round * rtt.0), control.window().segments);
        control.on_ack(&Ack {
            now,
            segments,
            rtt: Some(rtt),
            window_limited: true,
            ..Ack::default()
        });
        windows.push(control.window().segments.0);
    }
    // 1000 + 0.4 (t - 9.086)^3, at 2, 9.1 and 15 s.
    assert_eq!([19, 90, 149].map(|round| windows[round]), [857, 1000, 1082]);
}
