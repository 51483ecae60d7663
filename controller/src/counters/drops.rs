//! Tail drops, which no P4 program sees, from what went into a queue and what came out.

use std::time::Duration;

use quench_units::Time;

/// For how long counts must stand still before what did not leave counts as dropped.
pub const SETTLING: Duration = Duration::from_millis(500);

/// The drops among some of a port's packets. A gap shows only once a later packet leaves, so the
/// others are found another way: when the counts stand still, all that did not leave was dropped.
#[derive(Default)]
pub struct Drops {
    total: u64,
    /// The packets offered and dequeued, and when they were first seen at these values.
    last: (u64, u64),
    since: Time,
    is_settled: bool,
}

impl Drops {
    /// `patience` is more than any packet takes to leave.
    pub fn update(
        &mut self,
        offered: u64,
        dequeued: u64,
        gaps: u64,
        now: Time,
        patience: Time,
    ) -> u64 {
        if offered < self.last.0 {
            *self = Self::default();
        }
        if (offered, dequeued) != self.last {
            (self.last, self.since) = ((offered, dequeued), now);
        } else if now - self.since >= patience.max(SETTLING.into()) {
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
        let (mut drops, patience) = (Drops::default(), Time::from_secs(1));
        let mut at = |second, offered, dequeued, gaps| {
            drops.update(offered, dequeued, gaps, Time::from_secs(second), patience)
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
