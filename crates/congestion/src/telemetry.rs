//! In-band telemetry: a header between IP and the transport, which switches stamp.
//!
//! The receiver echoes what the switches wrote, and the sender gets it as
//! [`Ack::feedback`](crate::Ack::feedback). A transport handles every header through [`Telemetry`].

use quench_units::Rate;

use crate::rcp;

/// The format of a telemetry header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Telemetry {
    Rcp,
}

/// What the switches of a path wrote into a telemetry header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feedback {
    /// The lowest rate that any port of the path offers.
    Rate(Rate),
}

impl Telemetry {
    /// The IP protocol number that announces the header.
    pub fn protocol(self) -> u8 {
        match self {
            Self::Rcp => rcp::PROTOCOL,
        }
    }

    /// The header's length in bytes.
    pub fn length(self) -> usize {
        match self {
            Self::Rcp => rcp::Header::LENGTH,
        }
    }

    /// Appends a header that no switch has stamped yet, for a packet of the transport `protocol`.
    pub fn write(self, protocol: u8, echo: Option<Feedback>, frame: &mut Vec<u8>) {
        match self {
            Self::Rcp => {
                let echo = echo.map_or(Rate(0), |Feedback::Rate(rate)| rate);
                frame.extend(rcp::Header { protocol, rate: rcp::MAX_RATE, echo }.to_bytes());
            }
        }
    }

    /// Reads what the switches wrote into `header`.
    pub fn stamped(self, header: &[u8]) -> Option<Feedback> {
        match self {
            Self::Rcp => rcp::Header::parse(header).map(|header| Feedback::Rate(header.rate)),
        }
    }

    /// Reads what the other end echoes in `header`.
    pub fn echoed(self, header: &[u8]) -> Option<Feedback> {
        match self {
            Self::Rcp => {
                let echo = rcp::Header::parse(header)?.echo;
                (echo != Rate(0)).then_some(Feedback::Rate(echo))
            }
        }
    }
}
