//! Counts that only rise, from a switch's counters, which can start again from 0.

use quench_api::v1::PortCounters;

/// One port's.
#[derive(Default)]
pub struct Totals {
    /// The last reading.
    last: PortCounters,
    /// What the switch had counted before it last forgot.
    carried: PortCounters,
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
    /// Takes in a reading, and gives the totals. A count that fell has started again.
    pub fn update(&mut self, reading: PortCounters) -> PortCounters {
        let mut before = std::mem::replace(&mut self.last, reading.clone());
        let mut total = reading;
        let all = counts(&mut total).into_iter().zip(counts(&mut before));
        for ((now, before), carried) in all.zip(counts(&mut self.carried)) {
            *carried += if now < before { *before } else { 0 };
            *now += *carried;
        }
        for (depth, before) in before.queue_depths {
            if total.queue_depths.get(&depth).is_none_or(|now| *now < before) {
                *self.carried.queue_depths.entry(depth).or_default() += before;
            }
        }
        for (depth, carried) in &self.carried.queue_depths {
            *total.queue_depths.entry(*depth).or_default() += carried;
        }
        total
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
