//! Counts that only rise, from a switch's counters, which can start again from 0.

use quench_api::v1::PortCounters;

/// One count.
#[derive(Default)]
pub struct Rising {
    last: u64,
    /// What the switch had counted before it last forgot.
    carried: u64,
}

impl Rising {
    /// Takes in a reading, and gives the total. A count that fell has started again.
    pub fn update(&mut self, reading: u64) -> u64 {
        self.carried += if reading < self.last { self.last } else { 0 };
        self.last = reading;
        self.carried + reading
    }
}

/// One port's, but for its depths.
#[derive(Default)]
pub struct Totals {
    counts: [Rising; 10],
}

fn counts(port: &mut PortCounters) -> [&mut u64; 10] {
    [
        &mut port.received_packets,
        &mut port.received_bytes,
        &mut port.sent_packets,
        &mut port.sent_bytes,
        &mut port.drops,
        &mut port.protection_drops,
        &mut port.marks,
        &mut port.samples,
        &mut port.notification_requests,
        &mut port.notifications,
    ]
}

impl Totals {
    /// Takes in a reading, and gives the totals.
    pub fn update(&mut self, mut port: PortCounters) -> PortCounters {
        for (count, rising) in counts(&mut port).into_iter().zip(&mut self.counts) {
            *count = rising.update(*count);
        }
        port
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_go_on_through_a_reset() {
        let mut totals = Totals::default();
        let mut update = |marks| totals.update(PortCounters { marks, ..Default::default() }).marks;
        assert_eq!([5, 6, 1, 8].map(&mut update), [5, 6, 7, 14]);
    }
}
