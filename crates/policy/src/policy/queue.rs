//! A profile's `queue`: which of a port's queues its class waits in, and how that queue is served.

use std::fmt;
use std::num::NonZeroU8;

use quench_units::{QueueId, Scheduling};
use quench_yaml::document::Item;
use quench_yaml::keys;
use quench_yaml::kinds::BOOLEAN;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

keys! {
    /// The class's queue. Without this key, a class is in queue 0.
    pub struct QueueKeys {
        /// The queue's number on the port.
        id: u64 = 0..=7u64, required "1";
        /// Whether the queue goes before all weighted queues, and before strict ones with a lower
        /// `id`. The default is `false`.
        strict: bool = BOOLEAN;
        /// The queue's part of the bytes that strict queues leave. The default is 1.
        weight: u16 = 1..=255u16;
        /// Whether the switch pauses the class's senders with PFC, and so never drops its packets.
        /// `id` is then also the PFC priority. The default is `false`.
        lossless: bool = BOOLEAN;
    }
}

/// One queue of a port, and how the port serves it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Queue {
    pub id: QueueId,
    pub scheduling: Scheduling,
    pub is_lossless: bool,
}

impl Queue {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let keys = QueueKeys::open(item)?;
        let (id, is_strict) = (keys.id().read(), keys.strict().read_or(false));
        let is_lossless = keys.lossless().read_or(false);
        let scheduling = if is_strict == Some(true) {
            keys.forbid(&["weight"], "means nothing for a strict queue, which takes all it needs");
            Scheduling::Strict
        } else {
            Scheduling::Weighted(NonZeroU8::new(keys.weight().read_or(1)?.try_into().ok()?)?)
        };
        is_strict.and(Some(Self { id: QueueId::new(id?)?, scheduling, is_lossless: is_lossless? }))
    }
}

/// Prints how the queue is served, as in `weight 5, lossless`.
impl fmt::Display for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.scheduling, if self.is_lossless { ", lossless" } else { "" })
    }
}

impl Serialize for Queue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut keys = serializer.serialize_map(Some(2 + usize::from(self.is_lossless)))?;
        keys.serialize_entry("id", &self.id.get())?;
        match self.scheduling {
            Scheduling::Strict => keys.serialize_entry("strict", &true),
            Scheduling::Weighted(weight) => keys.serialize_entry("weight", &weight),
        }?;
        if self.is_lossless {
            keys.serialize_entry("lossless", &true)?;
        }
        keys.end()
    }
}
