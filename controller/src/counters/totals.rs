//! Counts that only rise, from a switch's counters, which can start again from 0.

use std::collections::BTreeMap;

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

/// One port's.
#[derive(Default)]
pub struct Totals {
    counts: [Rising; 9],
    depths: BTreeMap<u32, Rising>,
}

fn counts(port: &mut PortCounters) -> [&mut u64; 9] {
    [
        &mut port.received_packets,
        &mut port.received_bytes,
        &mut port.sent_packets,
        &mut port.sent_bytes,
        &mut port.drops,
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
        for &depth in port.queue_depths.keys() {
            self.depths.entry(depth).or_default();
        }
        for (&depth, rising) in &mut self.depths {
            let count = port.queue_depths.entry(depth).or_default();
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
        let port = |marks, depths: &[(u32, u64)]| PortCounters {
            marks,
            queue_depths: depths.iter().copied().collect(),
            ..PortCounters::default()
        };
        let mut totals = Totals::default();
        assert_eq!(totals.update(port(5, &[(0, 7), (3, 2)])), port(5, &[(0, 7), (3, 2)]));
        assert_eq!(totals.update(port(6, &[(0, 9), (3, 2)])), port(6, &[(0, 9), (3, 2)]));
        assert_eq!(totals.update(port(1, &[(0, 4)])), port(7, &[(0, 13), (3, 2)]));
        assert_eq!(totals.update(port(8, &[(0, 4), (3, 1)])), port(14, &[(0, 13), (3, 3)]));
    }
}
