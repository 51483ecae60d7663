//! The idle timeout of a table entry (P4Runtime specification, "Idle-timeout").

use quench_units::Time;

/// Tracks how long no packet has matched an entry. The switch only reports that, and the controller
/// decides whether to delete the entry.
#[derive(Debug, Clone, Copy)]
pub struct IdleTimer {
    /// An entry with a timeout of 0 never expires.
    pub timeout: Time,
    /// The time of the last hit, or of the last write if that is later.
    pub last_hit: Time,
    last_expiry: Time,
}

impl IdleTimer {
    pub fn new(timeout: Time, now: Time) -> Self {
        Self { timeout, last_hit: now, last_expiry: now }
    }

    /// Tells whether the timer has expired, and if so restarts it. An entry that stays idle is
    /// thus reported once in each timeout, and it does no harm if a report is lost.
    pub fn take_expiry(&mut self, now: Time) -> bool {
        let idle = now - self.last_hit.max(self.last_expiry);
        let has_expired = self.timeout.0 != 0 && idle >= self.timeout;
        if has_expired {
            self.last_expiry = now;
        }
        has_expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_or_an_expiry_restarts_the_timer() {
        let mut timer = IdleTimer::new(Time(10), Time(100));
        timer.last_hit = Time(105);
        let expiries = (105..140).filter(|now| timer.take_expiry(Time(*now)));
        assert_eq!(Vec::from_iter(expiries), [115, 125, 135]);
        assert!(!IdleTimer::new(Time(0), Time(0)).take_expiry(Time(1000)));
    }
}
