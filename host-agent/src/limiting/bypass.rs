//! Detects that an interface's traffic bypasses a tc program that is attached to it.

/// A check counts only if at least this many packets have passed since the previous one.
const MIN_PACKETS: u64 = 10;
/// One missed check is not enough, because a queue may still be draining after the program last
/// ran.
const MAX_MISSED_CHECKS: u8 = 3;

/// Watches one direction of an interface.
#[derive(Default)]
pub struct BypassDetector {
    packets: u64,
    heartbeat: u64,
    missed_checks: u8,
}

impl BypassDetector {
    /// Returns whether traffic bypasses the program. `packets` is the interface's packet counter,
    /// and `heartbeat` changes if the program has run since the previous check.
    pub fn check(&mut self, packets: u64, heartbeat: u64) -> bool {
        if heartbeat != self.heartbeat {
            self.missed_checks = 0;
        } else if packets >= self.packets + MIN_PACKETS {
            self.missed_checks = self.missed_checks.saturating_add(1);
        }
        (self.packets, self.heartbeat) = (packets, heartbeat);
        self.missed_checks >= MAX_MISSED_CHECKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_three_busy_checks_and_lasts_until_the_program_runs() {
        let mut bypass = BypassDetector::default();
        let checks = [(50, 1), (50, 1), (59, 1), (70, 1), (80, 1), (90, 1), (90, 1), (200, 2)];
        let verdicts = checks.map(|(packets, heartbeat)| bypass.check(packets, heartbeat));
        assert_eq!(verdicts, [false, false, false, false, false, true, true, false]);
    }
}
