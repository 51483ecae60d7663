//! The ring buffer through which the data path reports to the agent.

use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use quench_limiter::limiters::Slot;

/// The reading end of the ring. Poll its file descriptor, and then iterate over it.
pub struct Reports(pub(super) RingBuf<MapData>);

impl Iterator for Reports {
    type Item = Report;

    /// Returns the next report that is already in the ring, without waiting.
    fn next(&mut self) -> Option<Report> {
        loop {
            if let Some(report) = Report::parse(&self.0.next()?) {
                return Some(report);
            }
        }
    }
}

impl AsFd for Reports {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A `struct report` of `bpf/maps.h`. A frame is truncated to its first bytes, and has the VLAN tag
/// that the kernel stripped put back.
pub enum Report {
    Notification(Vec<u8>),
    Marked(Vec<u8>),
    CycleEnded(Slot),
}

impl Report {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (&[kind, length, first, second, ref tag @ ..], rest) =
            bytes.split_first_chunk::<8>()?;
        let frame = || {
            let (addresses, rest) = rest.get(..length.into())?.split_at_checked(12)?;
            Some([addresses, if tag[..2] == [0, 0] { &[] } else { tag }, rest].concat())
        };
        Some(match kind {
            0 => Self::Notification(frame()?),
            1 => Self::Marked(frame()?),
            2 => Self::CycleEnded(Slot::from_ne_bytes([first, second])),
            _ => return None,
        })
    }
}
