//! The queues of a port, and how the port's scheduler serves each.

use std::fmt;
use std::num::NonZeroU8;

/// One of a port's eight queues. It is also the `priority` of v1model.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId(u8);

impl QueueId {
    pub const COUNT: usize = 8;
    /// The queue of all traffic that no profile puts elsewhere.
    pub const DEFAULT: Self = Self(0);
    pub const HIGHEST: Self = Self(7);

    /// The result is `None` unless `id` is 0 to 7.
    pub fn new(id: u64) -> Option<Self> {
        (id < Self::COUNT as u64).then_some(Self(id as u8))
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline]
    pub fn get(self) -> u8 {
        self.0
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for QueueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of one port's queues, or of PFC's priorities. Bit n stands for queue n.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct QueueSet(pub u8);

impl QueueSet {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn contains(self, queue: QueueId) -> bool {
        self.0 >> queue.0 & 1 != 0
    }

    #[inline]
    pub fn insert(&mut self, queue: QueueId) {
        self.0 |= 1 << queue.0;
    }

    #[inline]
    pub fn remove(&mut self, queue: QueueId) {
        self.0 &= !(1 << queue.0);
    }

    #[inline]
    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[inline]
    pub fn highest(self) -> Option<QueueId> {
        Some(QueueId(self.0.checked_ilog2()? as u8))
    }

    /// Lists the queues, the highest id first.
    #[inline]
    pub fn descending(mut self) -> impl Iterator<Item = QueueId> + Clone {
        std::iter::from_fn(move || self.highest().inspect(|queue| self.remove(*queue)))
    }

    pub fn ascending(self) -> impl Iterator<Item = QueueId> {
        QueueId::all().filter(move |queue| self.contains(*queue))
    }
}

impl FromIterator<QueueId> for QueueSet {
    fn from_iter<I: IntoIterator<Item = QueueId>>(queues: I) -> Self {
        Self(queues.into_iter().fold(0, |bits, queue| bits | 1 << queue.0))
    }
}

/// How a port's scheduler serves one queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Scheduling {
    /// The queue goes before all weighted queues, and before strict ones with a lower id.
    Strict,
    /// The weighted queues share what the strict ones leave, in bytes, in proportion to this.
    Weighted(NonZeroU8),
}

impl Scheduling {
    /// The result is `None` for a strict queue.
    pub fn weight(self) -> Option<u32> {
        match self {
            Self::Strict => None,
            Self::Weighted(weight) => Some(weight.get().into()),
        }
    }
}

impl Default for Scheduling {
    fn default() -> Self {
        Self::Weighted(NonZeroU8::MIN)
    }
}

impl fmt::Display for Scheduling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Strict => f.write_str("strict"),
            Self::Weighted(weight) => write!(f, "weight {weight}"),
        }
    }
}

/// The scheduling of each of a port's queues, indexed by [`QueueId::index`].
pub type PortScheduling = [Scheduling; QueueId::COUNT];

/// The PFC priority of each DSCP that has one.
pub type Priorities = [Option<QueueId>; 64];
