//! UDP at a constant offered rate. Only the host's limiters slow it.

use etherparse::UdpHeader;
use quench_congestion::dcqcn;
use quench_congestion::flow::UDP;
use quench_congestion::sender::Sender as Algorithm;
use quench_congestion::telemetry::Telemetry;
use quench_dataplane::LinkPacer;
use quench_limiter::reactions::Reactions;
use quench_results::ControlState;
use quench_units::{Bytes, Rate, Time};

use super::{Flow, HostPolicy, Losses, ReceiveHalf, SendHalf, Transport};
use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers};

pub struct Udp {
    /// The rate of frames offered.
    pub rate: Rate,
}

pub struct UdpSender {
    headers: Headers,
    segments: Segmentation,
    rate: Rate,
    pacer: LinkPacer,
    sent: u64,
}

pub struct UdpReceiver {
    dscp: u8,
    /// The bytes that a frame has besides its payload.
    overhead: Bytes,
    received: Bytes,
    notified_at: Option<Time>,
}

impl Transport for Udp {
    const PROTOCOL: u8 = UDP;
    const HEADER: Bytes = Bytes(UdpHeader::LEN as u64);
    const IS_ACKNOWLEDGED: bool = false;

    type Sender = UdpSender;
    type Receiver = UdpReceiver;

    fn algorithm(&self, _: HostPolicy) -> Option<Algorithm> {
        None
    }

    fn telemetry(&self, _: HostPolicy) -> Option<Telemetry> {
        None
    }

    fn sender(&self, _: &Flow<'_>, headers: Headers, segments: Segmentation) -> UdpSender {
        UdpSender { headers, segments, rate: self.rate, pacer: Default::default(), sent: 0 }
    }

    fn receiver(&self, _: &Flow<'_>, headers: Headers, segments: Segmentation) -> UdpReceiver {
        let (dscp, overhead) = (headers.dscp, segments.headers);
        UdpReceiver { dscp, overhead, received: Bytes(0), notified_at: None }
    }
}

impl SendHalf for UdpSender {
    fn send(&mut self, reactions: &Reactions, now: Time) -> Option<Frame> {
        if now < self.pacer.free_at() || self.is_done() {
            return None;
        }
        let payload = self.segments.length(self.sent);
        let [source_port, destination_port] = self.headers.tuple.ports;
        let length = (Udp::HEADER + payload).0 as u16;
        let header = UdpHeader { source_port, destination_port, length, checksum: 0 };
        // A host whose reaction is to marks sets ECT in its datagrams, as the agent does.
        let is_ect = reactions.interval(self.headers.dscp).is_some();
        let frame = self.headers.frame(&header.to_bytes(), payload, is_ect, None);
        self.pacer.transmit(Some(self.rate), frame.length(), now);
        self.sent += 1;
        Some(frame)
    }

    fn on_ack(&mut self, _: &Frame, _: &Reactions, _: Time) {}

    fn on_time(&mut self, _: Time) {}

    fn deadline(&self, has_room: bool) -> Option<Time> {
        has_room.then(|| self.pacer.free_at())
    }

    fn set_algorithm(&mut self, _: Option<Algorithm>) {}

    fn control_state(&self, _now: Time) -> ControlState {
        ControlState { rate: Some(self.rate), ..ControlState::default() }
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }

    fn is_done(&self) -> bool {
        Some(self.sent) == self.segments.count()
    }
}

impl ReceiveHalf for UdpReceiver {
    /// Answers a marked datagram with DCQCN's notification, at most once in the reaction's interval.
    fn on_data(&mut self, frame: &Frame, reactions: &Reactions, now: Time) -> [Option<Frame>; 2] {
        self.received = self.received + (frame.length() - self.overhead);
        let has_passed = |interval| self.notified_at.is_none_or(|last| last + interval <= now);
        if !frame.is_marked() || !reactions.interval(self.dscp).is_some_and(has_passed) {
            return [None, None];
        }
        self.notified_at = Some(now);
        [dcqcn::answer(&frame.frame).map(|(_, bytes)| Frame::of(&bytes)), None]
    }

    fn on_time(&mut self, _: Time) -> Option<Frame> {
        None
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn received(&self) -> Bytes {
        self.received
    }
}
