//! A reliable connection of RoCEv2 that carries SEND messages one way, with go-back-N.
//!
//! [`Requester`] and [`Responder`] are the two halves, by InfiniBand's names. They count in packets,
//! and a [`Codec`] turns those into frames and back.

mod codec;
mod rate_control;
mod requester;
mod responder;

use codec::Codec;
use etherparse::UdpHeader;
use quench_congestion::flow::UDP;
use quench_congestion::roce::{BTH, ICRC, UDP_PORT};
use quench_congestion::sender::{Connection, Sender as Algorithm};
use quench_congestion::telemetry::Telemetry;
use quench_units::{Bytes, Time};
use rate_control::RateControl;
use requester::Requester;
use responder::Responder;

use super::{Flow, HostPolicy, Transport};
use crate::segmentation::Segmentation;
use crate::wire::Headers;

/// A queue pair's timeout is this times a power of two.
const TIMEOUT_UNIT: Time = Time(4096);
/// The least default, and that of a lossless fabric, which is the one that perftest uses.
const MIN_TIMEOUT: Time = Time(TIMEOUT_UNIT.0 << 8);
const LOSSLESS_TIMEOUT: Time = Time(TIMEOUT_UNIT.0 << 14);
/// The default timeout lets a packet wait in this many full queues.
const FULL_QUEUES: u64 = 4;

pub struct Roce {
    /// The flow's own sender, which takes the place of its host's sender or reaction.
    pub sender: Option<Algorithm>,
}

impl Transport for Roce {
    const PROTOCOL: u8 = UDP;
    const PORT: Option<u16> = Some(UDP_PORT);
    const HEADER: Bytes = Bytes(UdpHeader::LEN as u64 + BTH.0 + ICRC.0);
    const IS_ACKNOWLEDGED: bool = true;
    const IS_IN_NIC: bool = true;

    type Sender = Requester;
    type Receiver = Responder;

    fn algorithm(&self, policy: HostPolicy) -> Option<Algorithm> {
        self.sender.or(policy.senders[0])
    }

    fn telemetry(&self, policy: HostPolicy) -> Option<Telemetry> {
        let for_later = policy.telemetry.filter(|_| self.sender.is_none() && policy.is_long);
        self.algorithm(policy).and_then(Algorithm::telemetry).or(for_later)
    }

    fn payload(&self, flow: &Flow<'_>, room: Bytes) -> Bytes {
        flow.scenario.roce.unwrap_or_default().payload(room)
    }

    fn sender(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation) -> Requester {
        let settings = flow.scenario.roce.unwrap_or_default();
        let sending =
            Time(((segments.full + segments.headers).0 as f64 * flow.path.per_byte * 1e9) as u64);
        let base_rtt = settings.base_rtt.unwrap_or(flow.base_rtt + sending);
        let connection = Connection {
            segment: segments.full,
            link_rate: flow.link_rate,
            base_rtt,
            ..Connection::default()
        };
        let (queueing, can_pause) = flow.queueing;
        let longest =
            (base_rtt.0 + queueing.0).saturating_mul(FULL_QUEUES).div_ceil(TIMEOUT_UNIT.0);
        let derived = Time(longest.next_power_of_two().saturating_mul(TIMEOUT_UNIT.0));
        let timeout = derived.max(if can_pause { LOSSLESS_TIMEOUT } else { MIN_TIMEOUT });
        let control =
            RateControl::new(self.algorithm(flow.policy), connection, settings.window, flow.seed);
        let codec = Codec::new(headers, segments);
        Requester::new(codec, control, settings.ack_every, settings.timeout.unwrap_or(timeout))
    }

    fn receiver(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation) -> Responder {
        let dscp = flow.scenario.roce.and_then(|it| it.ack_dscp).unwrap_or(headers.dscp);
        Responder::new(Codec::new(Headers { dscp, ..headers }, segments), headers.dscp)
    }
}
