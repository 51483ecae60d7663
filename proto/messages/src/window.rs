//! Works out what happened at ports and hosts between two readings of their counters.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use quench_units::{Bytes, Rate, Time};
use serde::{Deserialize, Serialize};

use crate::v1::{
    AgentActivity, HostObservation, NicCounters, Observation, PfcCounters, PortCounters, PortFacts,
    SwitchCounters, SwitchObservation,
};

/// Statistics of the queue depths that packets found on arrival, in packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Queue {
    pub mean: f64,
    pub p50: u32,
    pub p99: u32,
    pub max: u32,
}

/// One port between two readings of its counters.
#[derive(Debug, Clone, Copy)]
pub struct PortWindow<'a> {
    from: &'a PortCounters,
    to: &'a PortCounters,
    span: Time,
}

/// Whether one direction of a host's link carries more than the acknowledgments of the `opposite`
/// one, which take up to 6% of its rate.
pub fn carries_data(rate: Rate, opposite: Rate) -> bool {
    rate.0 >= opposite.0 / 10
}

impl PortCounters {
    /// Adds up a port's `queues`, and lists them if one is not queue 0.
    pub fn of_queues(port: u32, mut queues: BTreeMap<u32, Self>) -> Self {
        if queues.keys().all(|id| *id == 0) {
            return Self { port, ..queues.remove(&0).unwrap_or_default() };
        }
        let mut sum = Self { port, ..Self::default() };
        for queue in queues.values_mut() {
            queue.port = port;
            for (total, count) in sum.counts().into_iter().zip(queue.counts()) {
                *total += *count;
            }
            for (depth, packets) in &queue.queue_depths {
                *sum.queue_depths.entry(*depth).or_default() += packets;
            }
            sum.watermark =
                sum.watermark.into_iter().chain(queue.watermark).max_by_key(|it| it.bytes);
            if let Some(pfc) = &queue.pfc {
                sum.pfc.get_or_insert_default().add(pfc);
            }
        }
        Self { queues, ..sum }
    }

    /// Gives the counts of PFC for each of a port's lossless priorities.
    pub fn priorities(&self) -> impl Iterator<Item = (u32, &PfcCounters)> {
        let whole = self.queues.is_empty().then_some((&0, self));
        self.queues.iter().chain(whole).filter_map(|(id, queue)| Some((*id, queue.pfc.as_deref()?)))
    }

    /// Gives every count that is one number.
    pub fn counts(&mut self) -> [&mut u64; 10] {
        [
            &mut self.received_packets,
            &mut self.received_bytes,
            &mut self.sent_packets,
            &mut self.sent_bytes,
            &mut self.drops,
            &mut self.protection_drops,
            &mut self.marks,
            &mut self.samples,
            &mut self.notification_requests,
            &mut self.notifications,
        ]
    }
}

impl PfcCounters {
    /// Gives every count that only grows.
    pub fn counts(&mut self) -> [&mut u64; 5] {
        let Self { pauses_sent, pauses_received, paused_ns, pausing_ns, watchdog_events, .. } =
            self;
        [pauses_sent, pauses_received, paused_ns, pausing_ns, watchdog_events]
    }

    /// Adds the counts of one more priority of the same port.
    fn add(&mut self, other: &Self) {
        self.pauses_sent += other.pauses_sent;
        self.pauses_received += other.pauses_received;
        self.paused_ns += other.paused_ns;
        self.pausing_ns += other.pausing_ns;
        self.watchdog_events += other.watchdog_events;
        self.headroom_bytes += other.headroom_bytes;
        self.headroom_peak_bytes = self.headroom_peak_bytes.max(other.headroom_peak_bytes);
        self.is_pausing |= other.is_pausing;
        self.is_lossless |= other.is_lossless;
    }
}

impl SwitchCounters {
    /// Pairs each port with an `earlier` reading of the same ports.
    pub fn since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = PortWindow<'a>> {
        let span = Time(self.time_ns) - Time(earlier.time_ns);
        earlier.ports.iter().zip(&self.ports).map(move |(from, to)| PortWindow { from, to, span })
    }
}

impl Observation {
    /// The ports of the switches that answered both times, with the same ports and to one leader.
    pub fn ports_since<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> Vec<(&'a SwitchObservation, &'a PortFacts, PortWindow<'a>)> {
        let known: HashMap<_, _> = earlier.switches.iter().map(|it| (&it.name, it)).collect();
        let windows = |switch: &'a SwitchObservation| {
            let from = known.get(&switch.name)?.counters.as_ref()?;
            let to = switch.counters.as_ref().filter(|to| to.time_ns > from.time_ns)?;
            let ids = || switch.ports.iter().map(|port| port.port);
            let fits = [from, to].iter().all(|it| it.ports.iter().map(|at| at.port).eq(ids()));
            let each = switch.ports.iter().zip(to.since(from));
            fits.then(|| each.map(move |(port, window)| (switch, port, window)))
        };
        self.switches.iter().filter_map(windows).flatten().collect()
    }

    /// The switches, and the agents that the policy needs, that did not answer.
    pub fn silent(&self) -> impl Iterator<Item = &String> {
        let switches = self.switches.iter().filter(|it| it.counters.is_none());
        let agents = self.hosts.iter().filter(|it| it.is_needed() && it.activity.is_none());
        switches.map(|it| &it.name).chain(agents.map(|it| &it.name))
    }

    /// The hosts whose agents answered both times, with the counts of the time between.
    pub fn hosts_since(&self, earlier: &Self) -> Vec<(&HostObservation, AgentActivity)> {
        let known: HashMap<_, _> = earlier.hosts.iter().map(|it| (&it.name, it)).collect();
        let between = |host: &HostObservation| {
            let (from, to) = (known.get(&host.name)?.activity.as_ref()?, host.activity.clone()?);
            // An agent that has restarted counts from 0.
            let grown = |from: u64, to: u64| to.checked_sub(from).unwrap_or(to);
            let accepted = grown(from.accepted, to.accepted);
            let nic = from.nic.zip(to.nic).map(|(from, to)| NicCounters {
                marked_packets: grown(from.marked_packets, to.marked_packets),
                cnps_sent: grown(from.cnps_sent, to.cnps_sent),
                cnps_handled: grown(from.cnps_handled, to.cnps_handled),
                cnps_ignored: grown(from.cnps_ignored, to.cnps_ignored),
            });
            Some(AgentActivity { accepted, refused: grown(from.refused, to.refused), nic, ..to })
        };
        self.hosts.iter().filter_map(|host| Some((host, between(host)?))).collect()
    }
}

impl HostObservation {
    /// Whether the policy asks anything of the host's agent.
    pub fn is_needed(&self) -> bool {
        self.reacts || !self.sender.is_empty()
    }
}

impl<'a> PortWindow<'a> {
    /// Gives each queue's id and its part of the window. There are none if all traffic has been in
    /// queue 0.
    pub fn queues(&self) -> impl Iterator<Item = (u32, Self)> + use<'a> {
        static UNUSED: LazyLock<PortCounters> = LazyLock::new(PortCounters::default);
        let Self { from, to, span } = *self;
        to.queues.iter().map(move |(&id, to)| {
            let whole_port = Some(from).filter(|from| id == 0 && from.queues.is_empty());
            (id, Self { from: from.queues.get(&id).or(whole_port).unwrap_or(&UNUSED), to, span })
        })
    }

    pub fn span(&self) -> Time {
        self.span
    }

    /// By how much one of the counts grew.
    pub fn count(&self, of: fn(&PortCounters) -> u64) -> u64 {
        of(self.to).saturating_sub(of(self.from))
    }

    /// By how much one of PFC's counts grew. The result is `None` without a lossless priority.
    pub fn pfc_count(&self, of: fn(&PfcCounters) -> u64) -> Option<u64> {
        Some(of(self.pfc()?).saturating_sub(self.from.pfc.as_deref().map_or(0, of)))
    }

    /// The state of PFC at the end of the window.
    pub fn pfc(&self) -> Option<&'a PfcCounters> {
        self.to.pfc.as_deref()
    }

    /// The part of the window that one of PFC's times takes. For a port, it is that of the priority
    /// that was held back the longest.
    pub fn pfc_share(&self, of: fn(&PfcCounters) -> u64) -> Option<f64> {
        let own = self.pfc_count(of)? as f64 / self.span.0.max(1) as f64;
        let of_queues = self.queues().filter_map(|(_, queue)| queue.pfc_share(of));
        Some(of_queues.reduce(f64::max).unwrap_or(own).min(1.0))
    }

    /// How fast one of the counts of bytes grew.
    pub fn rate(&self, of: fn(&PortCounters) -> u64) -> Rate {
        Rate::of(Bytes(self.count(of)), self.span)
    }

    /// The rate of the frames that the port sent.
    pub fn throughput(&self) -> Rate {
        self.rate(|port| port.sent_bytes)
    }

    /// The throughput as a part of `rate`. It is 0 for a port that has no `rate`.
    pub fn utilization(&self, rate: Option<Rate>) -> f64 {
        rate.map_or(0.0, |rate| self.throughput().0 as f64 / rate.0 as f64)
    }

    /// With only a watermark, that stands for the highest two figures, and the others are 0.
    pub fn queue(&self) -> Queue {
        match self.watermark() {
            Some(peak) => Queue { p99: peak, max: peak, ..Queue::default() },
            None => Queue::of(&self.depths()),
        }
    }

    /// The watermark in packets, if the switch gives one in place of depths.
    pub fn watermark(&self) -> Option<u32> {
        self.to.watermark.map(|it| it.packets)
    }

    /// How many packets found each queue depth on arrival.
    pub fn depths(&self) -> BTreeMap<u32, u64> {
        let earlier = |depth| self.from.queue_depths.get(depth).copied().unwrap_or(0);
        let depths = self.to.queue_depths.iter();
        depths.map(|(depth, n)| (*depth, n.saturating_sub(earlier(depth)))).collect()
    }
}

impl Queue {
    /// Summarizes a histogram of the packets that found each depth.
    fn of(histogram: &BTreeMap<u32, u64>) -> Self {
        let total: u64 = histogram.values().sum();
        let percentile = |percent: u64| {
            let mut seen = 0;
            let mut reaches = |(_, packets): &(&u32, &u64)| {
                seen += **packets;
                seen * 100 >= total * percent
            };
            histogram.iter().find(&mut reaches).map_or(0, |(depth, _)| *depth)
        };
        let sum = histogram.iter().fold(0.0, |sum, (&depth, &n)| sum + f64::from(depth) * n as f64);
        Self {
            mean: sum / total.max(1) as f64,
            p50: percentile(50),
            p99: percentile(99),
            max: percentile(100),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_the_sum_of_its_queues_and_all_earlier_traffic_was_in_queue_0() {
        let queue = |marks, depth| PortCounters {
            marks,
            queue_depths: [(depth, marks)].into(),
            ..PortCounters::default()
        };
        let from = PortCounters::of_queues(3, [(0, queue(5, 1))].into());
        let to = PortCounters::of_queues(3, [(0, queue(7, 1)), (4, queue(10, 9))].into());
        assert_eq!((from.port, from.marks, from.queues.len()), (3, 5, 0));
        assert_eq!((to.marks, &to.queue_depths), (17, &[(1, 7), (9, 10)].into()));
        let window = PortWindow { from: &from, to: &to, span: Time(1) };
        let marks = window.queues().map(|(id, queue)| (id, queue.count(|it| it.marks)));
        assert_eq!(Vec::from_iter(marks), [(0, 2), (4, 10)]);
    }

    #[test]
    fn a_percentile_is_the_lowest_depth_that_covers_it() {
        let queue = Queue::of(&[(0, 50), (10, 49), (110, 1), (200, 0)].into());
        assert_eq!(queue, Queue { mean: 6.0, p50: 0, p99: 10, max: 110 });
        assert_eq!(Queue::of(&BTreeMap::new()), Queue::default());
    }
}
