//! Notices when an interface's traffic does not reach a program that is attached to it.

/// Fewer packets between two checks prove nothing.
const LEAST_PACKETS: u64 = 10;
/// A queue may still be draining during the first checks after its program last ran.
const CHECKS: u8 = 3;

/// One direction of an interface.
#[derive(Default)]
pub struct Bypass {
    packets: u64,
    last_run: u64,
    missed_checks: u8,
}

impl Bypass {
    /// Whether traffic goes round the program. `packets` is the interface's count, and `last_run`
    /// changes if the program has run since the previous check.
    pub fn check(&mut self, packets: u64, last_run: u64) -> bool {
        if last_run != self.last_run {
            self.missed_checks = 0;
        } else if packets >= self.packets + LEAST_PACKETS {
            self.missed_checks = self.missed_checks.saturating_add(1);
        }
        (self.packets, self.last_run) = (packets, last_run);
        self.missed_checks >= CHECKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_three_busy_checks_and_lasts_until_the_program_runs() {
        let mut bypass = Bypass::default();
        let checks = [(50, 1), (50, 1), (59, 1), (70, 1), (80, 1), (90, 1), (90, 1), (200, 2)];
        let verdicts = checks.map(|(packets, last_run)| bypass.check(packets, last_run));
        assert_eq!(verdicts, [false, false, false, false, false, true, true, false]);
    }
}
