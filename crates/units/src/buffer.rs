//! How a switch divides its packet memory, and when it pauses a link. A plan derives these settings,
//! and the traffic manager obeys them. `docs/concepts/lossless.md` explains each.

use crate::ethernet::Mac;
use crate::{Bytes, Fraction, QueueSet, Time};

/// The settings of a switch that has a shared buffer, lossless queues or both.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BufferSettings {
    /// The memory that dynamic thresholds divide: the shared buffer, less all headroom and reserved
    /// space. It is `None` if each queue has a buffer of its own.
    pub pool: Option<Bytes>,
    /// A frame occupies a whole number of these.
    pub cell: Bytes,
    /// The memory that each queue of a port's `reserving` has for itself.
    pub reserved: Bytes,
    /// How far below the threshold of its pause a priority must fall to be resumed.
    pub xon_offset: Bytes,
    pub watchdog: Watchdog,
    /// The source address of pause frames.
    pub mac: Mac,
    pub ports: Vec<PortBuffer>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PortBuffer {
    pub id: u16,
    /// A queue may hold this many times the pool's free memory.
    pub alpha: Fraction,
    /// With a pool, this caps each lossy queue. Without one, the port pauses a priority beyond this.
    pub limit: Option<Bytes>,
    /// What may still arrive in each lossless priority after the port has decided to pause it.
    pub headroom: Bytes,
    /// The port's queues that never drop, and that obey the peer's pauses.
    pub lossless: QueueSet,
    pub reserving: QueueSet,
}

/// Acts on a queue that has had packets, and has been paused, for `detection`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Watchdog {
    pub detection: Time,
    /// If this is set, the queue then drops all its packets, until its peer has sent no pause for
    /// this long. Otherwise the watchdog only counts the event.
    pub drops_for: Option<Time>,
}
