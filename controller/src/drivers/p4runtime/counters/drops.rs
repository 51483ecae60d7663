//! Infers tail drops, which no P4 program sees, from what entered a queue and what left it.

use quench_units::Time;

use crate::counters::SETTLING_TIME;

/// Counts the drops of one queue. A gap in the packets' sequence numbers shows a drop only once a
/// later packet leaves. The other drops are found when the counts stand still: then all that has
/// not left was dropped.
#[derive(Default)]
pub struct DropEstimator {
    total: u64,
    /// The packets offered and dequeued, and when they were first seen at these values.
    last: (u64, u64),
    since: Time,
    is_settled: bool,
}

impl DropEstimator {
    /// Adds a reading, and gives the drops so far. `max_delay` must exceed the time that any packet
    /// takes to leave.
    pub fn update(
        &mut self,
        offered: u64,
        dequeued: u64,
        gaps: u64,
        now: Time,
        max_delay: Time,
    ) -> u64 {
        if offered < self.last.0 {
            *self = Self::default();
        }
        if (offered, dequeued) != self.last {
            (self.last, self.since) = ((offered, dequeued), now);
        } else if now - self.since >= max_delay.max(SETTLING_TIME.into()) {
            self.total = self.total.max(offered.saturating_sub(dequeued));
        }
        self.total = self.total.max(gaps.min(offered));
        self.is_settled |= offered <= dequeued + self.total;
        self.total
    }

    /// Whether every packet was accounted for at some time.
    pub fn is_settled(&self) -> bool {
        self.is_settled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_is_not_a_drop_and_drops_never_fall() {
        let (mut drops, max_delay) = (DropEstimator::default(), Time::from_secs(1));
        let mut at = |second, offered, dequeued, gaps| {
            drops.update(offered, dequeued, gaps, Time::from_secs(second), max_delay)
        };
        assert_eq!(at(1, 100, 10, 0), 0);
        assert_eq!(at(2, 100, 60, 5), 5);
        assert_eq!(at(3, 100, 60, 5), 40, "idle, so the rest was dropped");
        assert_eq!(at(4, 150, 60, 5), 40);
        assert_eq!(at(5, 150, 70, 40), 40);
        assert_eq!(at(6, 3, 3, 0), 0, "the switch has restarted");
        assert_eq!(at(7, 9, 4, 65_535), 9, "no more than was offered");
    }
}
