//! An established TCP connection that carries data one way.
//!
//! [`Sender`] and [`Receiver`] are the state machines, which count in segments. Each half joins one
//! of them to a [`Codec`], which turns segments and ACKs into frames and back.

mod codec;
mod receiver;
mod rto;
mod scoreboard;
mod sender;
#[cfg(test)]
mod tests;

use std::ops::Range;

use codec::Codec;
use quench_congestion::flow::TCP;
use quench_congestion::sender::{Connection, Sender as Algorithm, Window};
use quench_congestion::telemetry::{Feedback, Telemetry};
use quench_limiter::reactions::Reactions;
use quench_results::ControlState;
use quench_units::{Bytes, Time};
use receiver::Receiver;
use sender::Sender;

use super::{Flow, HostPolicy, Losses, ReceiveHalf, SendHalf, Transport};
use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers};

pub struct Tcp {
    /// The flow's own sender, which takes the place of its hosts'.
    pub sender: Option<Algorithm>,
}

pub struct TcpSender {
    codec: Codec,
    sender: Sender,
    algorithm: Algorithm,
    /// Whether the algorithm needs ECN, so that its data has ECT.
    is_ect: bool,
}

pub struct TcpReceiver {
    codec: Codec,
    receiver: Receiver,
}

/// The contents of an ACK.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct AckInfo {
    /// The first segment that is missing.
    next: u64,
    /// Up to three runs of later segments that have arrived (RFC 2018).
    blocks: Vec<Range<u64>>,
    /// The ECE flag.
    marked: bool,
    /// The echo of the latest segment's telemetry.
    feedback: Option<Feedback>,
}

impl Tcp {
    /// A sender that needs ECN falls back to Reno toward a host that runs none, as on Linux.
    fn negotiate(&self, policy: HostPolicy) -> Algorithm {
        let [near, far] = policy.senders.map(|it| self.sender.or(it).unwrap_or(Algorithm::Cubic));
        if near.needs_ecn() && !far.needs_ecn() { Algorithm::Reno } else { near }
    }
}

impl Transport for Tcp {
    const PROTOCOL: u8 = TCP;
    /// This includes the timestamp option.
    const HEADER: Bytes = Bytes(32);
    const IS_ACKNOWLEDGED: bool = true;

    type Sender = TcpSender;
    type Receiver = TcpReceiver;

    fn algorithm(&self, policy: HostPolicy) -> Option<Algorithm> {
        Some(self.negotiate(policy))
    }

    fn telemetry(&self, policy: HostPolicy) -> Option<Telemetry> {
        let for_later = policy.telemetry.filter(|_| self.sender.is_none());
        self.negotiate(policy).telemetry().or(for_later)
    }

    fn sender(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation) -> TcpSender {
        let settings = flow.scenario.tcp.unwrap_or_default();
        let threshold = settings.initial_threshold.unwrap_or(Window::default().threshold);
        let connection = Connection {
            window: Window::new(settings.initial_window, threshold),
            segment: segments.full,
            link_rate: flow.link_rate,
            base_rtt: flow.base_rtt,
            handshake_rtt: None,
            fast_span: settings.fast_span,
        };
        let algorithm = self.negotiate(flow.policy);
        TcpSender {
            codec: Codec { headers, segments, has_syn: !flow.scenario.programs.is_empty() },
            sender: Sender::new(algorithm, connection, segments, settings.min_rto),
            algorithm,
            is_ect: algorithm.needs_ecn(),
        }
    }

    fn receiver(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation) -> TcpReceiver {
        let settings = flow.scenario.tcp.unwrap_or_default();
        let receiver = Receiver::new(settings, segments.full, flow.base_rtt);
        TcpReceiver { codec: Codec { headers, segments, has_syn: false }, receiver }
    }
}

impl SendHalf for TcpSender {
    fn send(&mut self, _: &Reactions, now: Time) -> Option<Frame> {
        Some(self.codec.write_segment(self.sender.send(now)?, self.is_ect, now))
    }

    fn on_ack(&mut self, frame: &Frame, _: &Reactions, now: Time) {
        if let Some(ack) = self.codec.read_ack(frame, self.sender.acknowledged()) {
            self.sender.on_ack(&ack, now);
        }
    }

    fn on_time(&mut self, now: Time) {
        self.sender.on_time(now);
    }

    fn deadline(&self, _has_room: bool) -> Option<Time> {
        self.sender.deadline()
    }

    fn set_algorithm(&mut self, algorithm: Option<Algorithm>) {
        if let Some(algorithm) = algorithm.filter(|it| *it != self.algorithm) {
            (self.algorithm, self.is_ect) = (algorithm, algorithm.needs_ecn());
            self.sender.set_algorithm(algorithm);
        }
    }

    fn release(&mut self, segments: u64) {
        self.sender.released = segments;
    }

    fn prefetch(&self) {
        self.sender.prefetch();
    }

    fn control_state(&self, now: Time) -> ControlState {
        self.sender.control_state(now)
    }

    fn losses(&self) -> Losses {
        self.sender.losses
    }

    fn is_done(&self) -> bool {
        self.sender.is_done()
    }
}

impl ReceiveHalf for TcpReceiver {
    fn on_data(&mut self, frame: &Frame, _: &Reactions, now: Time) -> [Option<Frame>; 2] {
        let Some(index) = self.codec.read_segment(frame, self.receiver.next()) else {
            return [None, None];
        };
        self.receiver.feedback = self.codec.headers.stamped(frame);
        let [first, second] = &self.receiver.on_segment(index, frame.is_marked(), now);
        let write = |ack| self.codec.write_ack(ack, now);
        [first.as_ref().map(write), second.as_ref().map(write)]
    }

    fn on_time(&mut self, now: Time) -> Option<Frame> {
        Some(self.codec.write_ack(&self.receiver.on_time(now)?, now))
    }

    fn deadline(&self) -> Option<Time> {
        self.receiver.deadline()
    }

    fn received(&self) -> Bytes {
        self.codec.segments.offset(self.receiver.next())
    }
}
