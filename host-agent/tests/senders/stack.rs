//! Calls a sender when, and in the order that, Linux's `net/ipv4/tcp_input.c` does.
//!
//! Linux spreads a reduction over a round trip (RFC 6937). Here the window gets there at once.

use quench_congestion::Ack;
use quench_congestion::sender::{FIXED_ONE, Sender, Window};
use quench_units::{Fraction, Packets, Time};

use crate::socket::Socket;

const OPEN: u64 = 0;
pub const CWR: u64 = 2;
const RECOVERY: u64 = 3;
const LOSS: u64 = 4;
const CA_EVENT_LOSS: u64 = 3;
const CA_ACK_ECE: u64 = 4;
pub const TCP_ECN_OK: u64 = 1;

pub struct Stack {
    pub socket: Socket,
    /// The sequence number of the first byte.
    first: u64,
    state: u64,
    /// What had been sent when the window was last reduced.
    high: u64,
    sent: u64,
}

impl Stack {
    pub fn connect(sender: Sender, first: u32, rtt: Time, window: Window) -> Self {
        let object = if sender == Sender::RenoEcn { "dctcp" } else { sender.algorithm() };
        let mut socket = Socket::new(&object.replace('-', "_"));
        let (gain, queued) = match sender {
            Sender::Fast { gamma, alpha } => (gamma, alpha.0),
            _ => (sender.dctcp_gain().unwrap_or(Fraction::ZERO), 0),
        };
        for (field, value) in [
            ("shared:gain", gain.of(FIXED_ONE)),
            ("shared:queued_segments", queued),
            ("snd_una", first.into()),
            ("snd_nxt", first.into()),
            ("snd_cwnd", window.segments.0),
            ("snd_ssthresh", window.threshold.0),
            ("snd_cwnd_clamp", u64::MAX),
            ("ecn_flags", if sender.needs_ecn() { TCP_ECN_OK } else { 0 }),
        ] {
            socket.set(field, value);
        }
        if !sender.needs_ecn() {
            socket.set("rtt_min.s[0].v", rtt.0 / 1000);
        }
        socket.call("init", &[]);
        Self { socket, first: first.into(), state: OPEN, high: 0, sent: 0 }
    }

    /// The window and the threshold.
    pub fn window(&self) -> [Packets; 2] {
        ["snd_cwnd", "snd_ssthresh"].map(|field| Packets(self.socket.get(field)))
    }

    pub fn set_state(&mut self, state: u64) {
        self.socket.call("set_state", &[state]);
        self.state = state;
    }

    fn ask_threshold(&mut self) {
        self.socket.set("snd_cwnd_cnt", 0);
        self.socket.set("prior_cwnd", self.socket.get("snd_cwnd"));
        let threshold = self.socket.call("ssthresh", &[]).unwrap();
        self.socket.set("snd_ssthresh", threshold);
    }

    /// `tcp_enter_cwr` and `tcp_enter_recovery`.
    pub fn reduce(&mut self, state: u64) {
        if self.state != CWR {
            self.ask_threshold();
        }
        self.high = self.sent;
        self.set_state(state);
        if !self.socket.has("cong_control") {
            self.socket.set("snd_cwnd", self.socket.get("snd_ssthresh"));
        }
    }

    pub fn loss(&mut self) {
        self.reduce(RECOVERY);
    }

    /// `tcp_enter_loss`.
    pub fn timeout(&mut self) {
        self.ask_threshold();
        self.socket.call("cwnd_event", &[CA_EVENT_LOSS]);
        self.socket.set("snd_cwnd", 1);
        self.set_state(LOSS);
    }

    /// `tcp_ack`.
    pub fn ack(&mut self, ack: &Ack) {
        let socket = &mut self.socket;
        self.sent = ack.sent.0;
        socket.set("snd_nxt", self.first + ack.sent.0);
        socket.set("snd_una", self.first + ack.acknowledged.0);
        socket.set("delivered", socket.get("delivered") + ack.segments.0);
        socket.set("is_cwnd_limited", ack.window_limited.into());
        if socket.has("pkts_acked") {
            socket.set("ack_sample:rtt_us", ack.rtt.map_or(u64::MAX, |rtt| rtt.0 / 1000));
            socket.call("pkts_acked", &[socket.address("ack_sample")]);
        }
        socket.call("in_ack_event", &[if ack.marked { CA_ACK_ECE } else { 0 }]);

        let is_over =
            if self.state == CWR { ack.acknowledged.0 > self.high } else { !ack.recovering };
        if is_over && self.state != OPEN {
            self.set_state(OPEN);
        }
        if ack.marked && self.state == OPEN {
            self.reduce(CWR);
        }
        if self.socket.call("cong_control", &[]).is_none() && self.state == OPEN {
            self.socket.call("cong_avoid", &[0, ack.segments.0]);
        }
    }
}
