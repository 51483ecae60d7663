//! An established TCP connection that carries data one way. It counts in segments.

mod receiver;
mod scoreboard;
mod sender;
mod timeout;

#[cfg(test)]
mod tests;

use std::ops::Range;

use quench_units::Rate;
pub use receiver::Receiver;
pub use sender::Sender;

/// What an ACK says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// The first segment that is missing.
    pub next: u64,
    /// Up to three runs of later ones that have arrived (RFC 2018).
    pub blocks: Vec<Range<u64>>,
    pub marked: bool,
    /// RCP's echo.
    pub offer: Option<Rate>,
}
