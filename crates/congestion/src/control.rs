//! The interface between a congestion control and the transport or limiter that obeys it.

use quench_units::{Bytes, Packets, Rate, Time};

use crate::telemetry::Feedback;

/// The congestion control of one connection or one rate limiter.
///
/// Its owner reports events, and then obeys both [`window`](Self::window) and
/// [`pacing_rate`](Self::pacing_rate). The owner also detects losses and retransmits. A connection
/// reports every event but notifications. A limiter reports only notifications, bytes and time.
pub trait CongestionControl {
    fn on_ack(&mut self, _ack: &Ack) {}

    /// Fast recovery begins.
    fn on_loss(&mut self) {}

    /// The retransmission timer has expired. The timeout `is_repeated` if nothing was acknowledged
    /// since the previous one.
    fn on_timeout(&mut self, _is_repeated: bool) {}

    /// A notification has arrived with this quantized feedback, from 1 to 63. A receiver's
    /// notifications carry no feedback, and are reported as 1.
    fn on_notification(&mut self, _feedback: u8, _now: Time) {}

    fn on_sent(&mut self, _bytes: Bytes) {}

    /// Runs the timers that are due by `now`. The owner may call this early.
    fn on_time(&mut self, _now: Time) {}

    /// When the owner must next call [`on_time`](Self::on_time).
    fn next_timer(&self) -> Option<Time> {
        None
    }

    /// The payload that may be in flight, where a full packet carries `segment`, or `None` for no
    /// limit. With a window below one packet, the owner sends one packet in every
    /// `segment / window` round trips.
    fn window(&self, segment: Bytes) -> Option<Bytes>;

    /// The rate at which packets may leave, or `None` if they may leave back to back.
    fn pacing_rate(&self) -> Option<PacingRate>;

    /// The window at which slow start ends, for an algorithm that has slow start.
    fn slow_start_threshold(&self) -> Option<Packets> {
        None
    }

    /// The algorithm's estimate of congestion, for a trace: the alpha of DCTCP and DCQCN, or HPCC's U.
    fn alpha(&self, _now: Time) -> Option<f64> {
        None
    }
}

/// An acknowledgment, as the sender sees it. Bytes are counted from the start of the connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ack {
    /// When the ACK arrived.
    pub now: Time,
    /// SND.UNA, after this ACK.
    pub acknowledged: Bytes,
    /// SND.NXT.
    pub sent: Bytes,
    /// How many segments this ACK is the first to acknowledge.
    pub segments: Packets,
    /// Whether the ACK has the ECE flag.
    pub marked: bool,
    /// The round trip of the latest segment, unless that segment was retransmitted.
    pub rtt: Option<Time>,
    /// What the switches wrote into the data's telemetry header, as the receiver echoes it.
    pub feedback: Option<Feedback>,
    /// Whether the window or the pacing rate has held the sender back. Neither may grow otherwise.
    pub window_limited: bool,
    /// Whether fast recovery is under way, during which an algorithm only measures.
    pub recovering: bool,
}

/// A pacing rate, in the unit in which its algorithm counts, so that no conversion rounds it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PacingRate {
    /// The rate of whole frames, headers included.
    Bits(Rate),
    PacketsPerSecond(f64),
}

impl PacingRate {
    /// The time from the start of one `frame` to the start of the next.
    pub fn interval(self, frame: Bytes) -> Time {
        match self {
            Self::Bits(rate) => rate.time_for(frame),
            Self::PacketsPerSecond(rate) => Time((1e9 / rate).round() as u64),
        }
    }
}

/// Implements [`CongestionControl`] for an enum by passing each call to the variant's value.
macro_rules! dispatch {
    ($name:ident: $($variant:ident)*) => {
        $crate::control::dispatch!(@impl $name [$($variant)*]
            on_ack[mut](ack: &$crate::Ack) -> ();
            on_loss[mut]() -> ();
            on_timeout[mut](is_repeated: bool) -> ();
            on_notification[mut](feedback: u8, now: quench_units::Time) -> ();
            on_sent[mut](bytes: quench_units::Bytes) -> ();
            on_time[mut](now: quench_units::Time) -> ();
            next_timer[]() -> Option<quench_units::Time>;
            window[](segment: quench_units::Bytes) -> Option<quench_units::Bytes>;
            pacing_rate[]() -> Option<$crate::PacingRate>;
            slow_start_threshold[]() -> Option<quench_units::Packets>;
            alpha[](now: quench_units::Time) -> Option<f64>;
        );
    };
    (@impl $name:ident $variants:tt
        $($method:ident[$($mutable:tt)?]($($argument:ident: $kind:ty),*) -> $result:ty;)*
    ) => {
        impl $crate::CongestionControl for $name {$(
            #[inline]
            fn $method(&$($mutable)? self, $($argument: $kind),*) -> $result {
                $crate::control::dispatch!(@match self $variants $method($($argument),*))
            }
        )*}
    };
    (@match $value:ident [$($variant:ident)*] $method:ident $arguments:tt) => {
        match $value {
            $(Self::$variant(control) => $crate::control::dispatch!(@call control $method $arguments),)*
        }
    };
    (@call $control:ident $method:ident ($($argument:ident),*)) => {
        $crate::CongestionControl::$method($control, $($argument),*)
    };
}

pub(crate) use dispatch;
