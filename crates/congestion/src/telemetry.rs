//! In-band telemetry: a header between IP and the transport, which switches stamp.
//!
//! The receiver echoes what the switches wrote, and the sender gets it as
//! [`Ack::feedback`](crate::Ack::feedback). A transport handles every header through [`Telemetry`].

use quench_units::Rate;

use crate::{hpcc, rcp};

/// The format of a telemetry header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Telemetry {
    Rcp,
    Hpcc,
}

/// What the switches of a path wrote into a telemetry header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feedback {
    /// The lowest rate that any port of the path offers.
    Rate(Rate),
    /// The load of each port of the path.
    Path(hpcc::Path),
}

impl Feedback {
    pub fn rate(self) -> Option<Rate> {
        if let Self::Rate(rate) = self { Some(rate) } else { None }
    }

    pub fn path(self) -> Option<hpcc::Path> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }
}

impl Telemetry {
    /// The IP protocol number that announces the header.
    pub fn protocol(self) -> u8 {
        match self {
            Self::Rcp => rcp::PROTOCOL,
            Self::Hpcc => hpcc::PROTOCOL,
        }
    }

    /// The header's length in bytes.
    pub fn length(self) -> usize {
        match self {
            Self::Rcp => rcp::Header::LENGTH,
            Self::Hpcc => hpcc::Header::LENGTH,
        }
    }

    /// Appends a header that no switch has stamped yet, for a packet of the transport `protocol`.
    pub fn write(self, protocol: u8, echo: Option<Feedback>, frame: &mut impl Extend<u8>) {
        match self {
            Self::Rcp => {
                let echo = echo.and_then(Feedback::rate).unwrap_or_default();
                frame.extend(rcp::Header { protocol, rate: rcp::MAX_RATE, echo }.to_bytes());
            }
            Self::Hpcc => {
                let echo = echo.and_then(Feedback::path);
                let (is_echo, path) = (echo.is_some(), echo.unwrap_or_default());
                hpcc::Header { protocol, is_echo, path }.write(frame);
            }
        }
    }

    /// Reads what the switches wrote into `header`.
    pub fn stamped(self, header: &[u8]) -> Option<Feedback> {
        match self {
            Self::Rcp => rcp::Header::parse(header).map(|header| Feedback::Rate(header.rate)),
            Self::Hpcc => hpcc::Header::parse(header).map(|header| Feedback::Path(header.path)),
        }
    }

    /// Reads what the other end echoes in `header`.
    pub fn echoed(self, header: &[u8]) -> Option<Feedback> {
        match self {
            Self::Rcp => {
                let echo = rcp::Header::parse(header)?.echo;
                (echo != Rate(0)).then_some(Feedback::Rate(echo))
            }
            Self::Hpcc => hpcc::Header::parse(header)
                .filter(|it| it.is_echo)
                .map(|it| Feedback::Path(it.path)),
        }
    }
}
