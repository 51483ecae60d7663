//! The transport protocols that simulated flows speak.
//!
//! Each transport is one module that implements [`Transport`], and one line in the list at the end
//! of this file. Its [`SendHalf`] lives on the source host and its [`ReceiveHalf`] on the sink. The
//! two share no state, and learn of each other only through frames.

mod list;
mod roce;
mod tcp;
mod udp;

use quench_congestion::sender::Sender as Algorithm;
use quench_congestion::telemetry::Telemetry;
use quench_limiter::reactions::Reactions;
use quench_results::{ControlState, PathCost};
use quench_scenario::{Scenario, Transport as Kind};
use quench_units::{Bytes, Rate, Time};

use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers};

/// A transport protocol. It is implemented by a struct of the keys that a flow of its `kind` has.
pub trait Transport {
    /// The IP protocol number.
    const PROTOCOL: u8;
    /// The destination port of both directions, if it is fixed. They then have the same source port.
    const PORT: Option<u16> = None;
    /// The length of the transport's header in a data packet.
    const HEADER: Bytes;
    /// Whether the sink acknowledges data. If not, a flow's round trip is reported as twice the
    /// delay of its data.
    const IS_ACKNOWLEDGED: bool;
    /// Whether the NIC runs the transport itself. A flow then has only one frame waiting for the link,
    /// and replies go before all data.
    const IS_IN_NIC: bool = false;

    type Sender: SendHalf;
    type Receiver: ReceiveHalf;

    /// The congestion control that the sending half runs under `policy`, if it runs one.
    fn algorithm(&self, policy: HostPolicy) -> Option<Algorithm>;

    /// The telemetry header that the flow's frames carry in both directions, for its whole life.
    fn telemetry(&self, policy: HostPolicy) -> Option<Telemetry>;

    /// The payload of a full packet that has `room` for it.
    fn payload(&self, _flow: &Flow<'_>, room: Bytes) -> Bytes {
        room
    }

    /// Makes the sending half, whose frames get `headers`.
    fn sender(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation) -> Self::Sender;

    /// Makes the receiving half, whose frames get `headers`.
    fn receiver(&self, flow: &Flow<'_>, headers: Headers, segments: Segmentation)
    -> Self::Receiver;
}

/// The half of a flow that sends its data. After each event, the host calls [`send`](Self::send)
/// for as long as it has room, and then asks for the [`deadline`](Self::deadline).
pub trait SendHalf {
    /// Gives the next frame, if one may leave now. `reactions` are those of the source host.
    fn send(&mut self, reactions: &Reactions, now: Time) -> Option<Frame>;

    /// A frame that [`send`](Self::send) gave has begun to leave the host.
    fn on_transmitted(&mut self, _now: Time) {}

    fn on_ack(&mut self, frame: &Frame, reactions: &Reactions, now: Time);

    fn on_time(&mut self, now: Time);

    /// When to call [`on_time`](Self::on_time). If the host has no room for a frame, it calls
    /// [`send`](Self::send) once it has, and the half need not wake just to send.
    fn deadline(&self, has_room: bool) -> Option<Time>;

    /// Changes the congestion control in mid-flow, for a new policy or a fixed window's step.
    fn set_algorithm(&mut self, algorithm: Option<Algorithm>);

    /// Lets the half send only its first `segments`, until the next call. Only a half that has
    /// acknowledgments is ever held back so.
    fn release(&mut self, _segments: u64) {}

    /// Prefetches what the half points to, if it will need that for its next frame or ACK.
    fn prefetch(&self) {}

    /// The state of the half's own congestion control, for a trace.
    fn control_state(&self, now: Time) -> ControlState;

    fn losses(&self) -> Losses;

    /// Whether the half has nothing left to do. It is then dropped. If it has had an ACK, the
    /// receiving half is dropped one round trip later.
    fn is_done(&self) -> bool;
}

/// What a sending half has done about lost packets.
#[derive(Debug, Clone, Copy, Default)]
pub struct Losses {
    pub timeouts: u64,
    pub retransmissions: u64,
}

/// The half of a flow that receives its data.
pub trait ReceiveHalf {
    /// Takes a data frame, and gives the frames to send back. `reactions` are those of the sink host.
    fn on_data(&mut self, frame: &Frame, reactions: &Reactions, now: Time) -> [Option<Frame>; 2];

    /// Gives a frame that was waiting for the deadline, such as a delayed ACK.
    fn on_time(&mut self, now: Time) -> Option<Frame>;

    /// When to call [`on_time`](Self::on_time).
    fn deadline(&self) -> Option<Time>;

    /// The payload that has been delivered to the application.
    fn received(&self) -> Bytes;
}

/// What the policy says about the two hosts of a flow.
#[derive(Debug, Clone, Copy)]
pub struct HostPolicy {
    /// The senders for the flow's transport that the source and the sink have now.
    pub senders: [Option<Algorithm>; 2],
    /// The header of a sender that some policy of the scenario gives to hosts. A flow that may
    /// change to that sender needs the header from its start.
    pub telemetry: Option<Telemetry>,
    /// Whether the flow has no size, or lasts for a whole job. Only such a flow changes its sender.
    pub is_long: bool,
}

/// What is known of a flow when it starts, whatever its transport.
pub struct Flow<'a> {
    /// The scenario, for its settings of the transport.
    pub scenario: &'a Scenario,
    pub policy: HostPolicy,
    /// The headers of the forward and of the reverse direction, still without telemetry.
    pub headers: [Headers; 2],
    pub size: Option<Bytes>,
    /// With this, the flow is so many messages of `size`, each in segments of its own.
    pub messages: Option<u64>,
    pub packet_size: Bytes,
    /// The rate of the source's link.
    pub link_rate: Option<Rate>,
    /// The fabric's nominal round trip.
    pub base_rtt: Time,
    pub path: PathCost,
    /// The longest that a packet can wait in one queue of the fabric, and whether pauses can add to it.
    pub queueing: (Time, bool),
    /// The seed of the flow's own random choices.
    pub seed: u64,
}

/// Both halves of a new flow, before they go to their hosts.
pub struct Halves {
    pub sender: AnySender,
    pub receiver: AnyReceiver,
    pub segments: Segmentation,
    pub is_acknowledged: bool,
    pub is_in_nic: bool,
}

fn open_as<T: Transport>(
    transport: &T,
    flow: &Flow<'_>,
    sender: fn(T::Sender) -> AnySender,
    receiver: fn(T::Receiver) -> AnyReceiver,
) -> Halves {
    let telemetry = transport.telemetry(flow.policy);
    let [forward, reverse] = flow.headers.map(|headers| Headers { telemetry, ..headers });
    let headers = forward.length() + T::HEADER;
    let mut segments = Segmentation::new(headers, flow.packet_size, flow.size);
    segments.full = transport.payload(flow, segments.full);
    if let Some((size, messages)) = flow.size.zip(flow.messages) {
        segments = segments.of_messages(size, messages);
    }
    Halves {
        sender: sender(transport.sender(flow, forward, segments)),
        receiver: receiver(transport.receiver(flow, reverse, segments)),
        segments,
        is_acknowledged: T::IS_ACKNOWLEDGED,
        is_in_nic: T::IS_IN_NIC,
    }
}

list::transports! {
    tcp::Tcp { sender },
    udp::Udp { rate },
    roce::Roce { sender },
}
