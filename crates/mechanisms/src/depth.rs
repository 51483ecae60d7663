//! Queue depths and thresholds, which several mechanisms share.

use quench_units::{Packets, QueueSize};
use quench_yaml::{Located, Problem};
use serde::Serialize;

use crate::EgressPort;

/// Formats a threshold, given as the policy writes it and in packets, such as `30 KB (20 pkt)`.
pub type FormatDepth<'a> = &'a dyn Fn(QueueSize, Packets) -> String;

/// When a mechanism reads the queue's depth: as the packet joins the queue, or as it leaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MeasuredAt {
    Enqueue,
    Dequeue,
}

impl MeasuredAt {
    pub fn name(self) -> &'static str {
        match self {
            Self::Enqueue => "enqueue",
            Self::Dequeue => "dequeue",
        }
    }

    /// The words that the key `at` takes.
    pub(crate) fn choices() -> [(&'static str, Self); 2] {
        [Self::Enqueue, Self::Dequeue].map(|at| (at.name(), at))
    }

    /// The action parameter that tells a control which depth to read.
    pub(crate) fn parameter(self) -> (&'static str, u64) {
        ("at_dequeue", (self == Self::Dequeue).into())
    }
}

impl EgressPort<'_> {
    /// Formats a threshold for an error message, such as `30 KB (20 pkt of 1500 B)`.
    pub fn quote_threshold(self, size: QueueSize) -> String {
        match (size, self.packets(size)) {
            (QueueSize::Packets(_), packets) => packets.to_string(),
            (other, packets) => format!("{other} ({packets} of {})", self.fabric.packet_size),
        }
    }

    /// Checks that a threshold is at least `min` and below `buffer`, which belongs to `owner`. A
    /// depth does not count the packet that reads it, so no depth reaches the buffer's size.
    pub(crate) fn validate_threshold(
        self,
        size: &Located<QueueSize>,
        min: Packets,
        (buffer, owner): (Packets, &str),
    ) -> Option<Problem> {
        let packets = self.packets(**size);
        if (min..buffer).contains(&packets) {
            return None;
        }
        let written = self.quote_threshold(**size);
        Some(if packets >= buffer {
            let cause = format!("{written} is not below the buffer of {self}, which is {buffer}");
            size.location.problem(cause, format!("lower it, or raise the {owner}'s `buffer`"))
        } else {
            let cause = format!("{written} is too small for {self}");
            size.location.problem(cause, format!("make it at least {min}"))
        })
    }
}
