//! The packets that a switch has sampled at its congested ports, and who sent them.
//!
//! A switch's task adds samples to its [`RecentSamples`] as they arrive. The API then asks for
//! each port's [heaviest sources](RecentSamples::heaviest).

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::Hash;

use quench_api::v1::{FlowShare, HostShare, PortSources};
use quench_congestion::flow::Quoted;
use quench_fabric::{Fabric, IpNet};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, QueueId, Time};

/// Shares are those of the samples of this last span of time.
const WINDOW: Time = Time::from_secs(5);
/// This is what a switch may send in a [`WINDOW`], so it bounds the memory of one that sends more.
const MAX_SAMPLES: usize = 2048;
/// A port with fewer samples had only a passing queue, and its shares would be mostly noise.
const MIN_SAMPLES: usize = 20;
/// The number of flows, and of hosts, that are listed for a port.
const LISTED: usize = 5;

/// One packet that arrived for a congested port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sample {
    pub port: u16,
    pub queue: QueueId,
    pub size: Bytes,
    pub source_mac: Mac,
    pub packet: Quoted,
}

#[derive(Default)]
pub struct RecentSamples(VecDeque<(Time, Sample)>);

/// Finds the host of the fabric that a packet came from.
pub struct HostIndex<'a> {
    by_mac: HashMap<Mac, &'a str>,
    by_prefix: HashMap<IpNet, &'a str>,
    prefix_lengths: BTreeSet<u8>,
}

impl<'a> HostIndex<'a> {
    pub fn new(fabric: &'a Fabric) -> Self {
        let mut by_prefix = HashMap::new();
        for host in &fabric.hosts {
            let addresses = host.ips().map(IpNet::from);
            let prefixes = addresses.chain(host.subnets.iter().copied());
            by_prefix.extend(prefixes.map(|prefix| (prefix, &*host.name)));
        }
        Self {
            by_mac: fabric.hosts.iter().map(|host| (host.mac, &*host.name)).collect(),
            prefix_lengths: by_prefix.keys().map(IpNet::prefix_len).collect(),
            by_prefix,
        }
    }

    /// A bridged frame keeps its sender's MAC address, and a routed one only its IP address.
    fn find(&self, sample: &Sample) -> Option<&'a str> {
        let by_address = || {
            let Quoted::Ip { flow, .. } = sample.packet else { return None };
            let prefix = |&length| IpNet::new(flow.source, length).ok().map(|it| it.trunc());
            self.prefix_lengths.iter().rev().find_map(|it| self.by_prefix.get(&prefix(it)?))
        };
        self.by_mac.get(&sample.source_mac).or_else(by_address).copied()
    }
}

/// Adds up the bytes of each key. The greatest sum comes first, and of equal ones the first seen.
fn ranked<K: Copy + Eq + Hash>(all: impl Iterator<Item = (K, Bytes)>) -> Vec<(K, Bytes)> {
    let (mut positions, mut sums) = (HashMap::new(), Vec::<(K, Bytes)>::new());
    for (key, size) in all {
        let at = *positions.entry(key).or_insert(sums.len());
        match sums.get_mut(at) {
            Some((_, sum)) => *sum = *sum + size,
            None => sums.push((key, size)),
        }
    }
    sums.sort_by_key(|(_, sum)| std::cmp::Reverse(*sum));
    sums
}

impl RecentSamples {
    pub fn add(&mut self, sample: Sample, now: Time) {
        while self.0.len() >= MAX_SAMPLES || self.0.front().is_some_and(|it| now - it.0 > WINDOW) {
            self.0.pop_front();
        }
        self.0.push_back((now, sample));
    }

    /// Gives the heaviest flows and hosts of each congested port, in the order of the ports' ids.
    /// `hosts` is called only if there is such a port.
    pub fn heaviest<'a>(
        &self,
        now: Time,
        hosts: impl Fn() -> &'a HostIndex<'a>,
    ) -> Vec<PortSources> {
        let mut by_port = BTreeMap::<u16, Vec<&Sample>>::new();
        for (_, sample) in self.0.iter().filter(|(time, _)| now - *time <= WINDOW) {
            by_port.entry(sample.port).or_default().push(sample);
        }
        let congested = by_port.into_iter().filter(|(_, samples)| samples.len() >= MIN_SAMPLES);
        congested.map(|(port, samples)| port_sources(port, &samples, hosts())).collect()
    }
}

fn port_sources(port: u16, samples: &[&Sample], index: &HostIndex<'_>) -> PortSources {
    let total: u64 = samples.iter().map(|sample| sample.size.0).sum();
    let share = |bytes: Bytes| bytes.0 as f64 / total.max(1) as f64;
    let flow = |it: &&Sample| ((index.find(it), it.queue, it.packet), it.size);
    let flows = ranked(samples.iter().map(flow));
    let hosts = ranked(flows.iter().map(|&((host, ..), bytes)| (host, bytes)));
    // The heaviest host may have many small flows, so its largest is listed whatever its rank.
    let of_heaviest = flows.iter().position(|((host, ..), _)| *host == hosts[0].0);
    let listed =
        flows.iter().enumerate().filter(|(at, _)| *at < LISTED || Some(*at) == of_heaviest);
    let flow_share =
        |&((host, queue, packet), bytes): &((Option<&str>, QueueId, Quoted), Bytes)| {
            let (flow, dscp) = match packet {
                Quoted::Ip { flow, dscp } => (flow.to_string(), Some(dscp.into())),
                Quoted::Other { ethertype } => (format!("EtherType {ethertype:#06x}"), None),
            };
            let host = host.unwrap_or_default().into();
            FlowShare { host, flow, dscp, queue: queue.get().into(), share: share(bytes) }
        };
    let host_share = |&(host, bytes): &(Option<&str>, Bytes)| HostShare {
        host: host.unwrap_or_default().into(),
        share: share(bytes),
    };
    PortSources {
        port: port.into(),
        samples: samples.len() as u32,
        flows: listed.map(|(_, flow)| flow_share(flow)).collect(),
        hosts: hosts.iter().take(LISTED).map(host_share).collect(),
    }
}

#[cfg(test)]
mod tests {
    use quench_congestion::flow::{Flow, UDP};
    use quench_yaml::Source;

    use super::*;

    const FABRIC: &str = "{version: 1, switches: [{name: s1, address: 'a:1', target: embedded, ports: [{id: 1}]}], hosts: [
        {name: h1, mac: '02:00:00:00:00:01'},
        {name: h2, mac: '02:00:00:00:00:02', ip: 10.0.0.2, subnets: [10.8.0.0/16]},
        {name: h3, mac: '02:00:00:00:00:03', subnets: [10.8.3.0/24]}]}";

    fn sample(mac: u8, source: &str, source_port: u16, size: u64) -> Sample {
        let (source, destination) = (source.parse().unwrap(), "10.0.0.9".parse().unwrap());
        let flow = Flow { source, destination, protocol: UDP, ports: [source_port, 9] };
        Sample {
            port: 1,
            queue: QueueId::DEFAULT,
            size: Bytes(size),
            source_mac: Mac([2, 0, 0, 0, 0, mac]),
            packet: Quoted::Ip { flow, dscp: 0 },
        }
    }

    fn heaviest(samples: &RecentSamples, second: u64) -> Vec<PortSources> {
        let fabric = quench_targets::read_fabric(&Source::new("f.yaml", FABRIC)).unwrap();
        let index = HostIndex::new(&fabric);
        samples.heaviest(Time::from_secs(second), || &index)
    }

    #[test]
    fn shares_count_bytes_and_a_host_of_many_small_flows_is_found() {
        let mut recent = RecentSamples::default();
        let mut add = |sample| recent.add(sample, Time::from_secs(1));
        (0..50).for_each(|port| add(sample(9, "10.8.3.7", port + 1, 100)));
        (0..3).for_each(|port| add(sample(9, "10.8.4.7", port + 1, 1000)));
        add(sample(1, "10.0.0.2", 1, 1200));
        add(sample(9, "10.7.0.1", 1, 800));
        let [port] = &heaviest(&recent, 2)[..] else { panic!() };
        let hosts = Vec::from_iter(port.hosts.iter().map(|it| (&*it.host, it.share)));
        assert_eq!(hosts, [("h3", 0.5), ("h2", 0.3), ("h1", 0.12), ("", 0.08)]);
        let flows = Vec::from_iter(port.flows.iter().map(|it| (&*it.host, it.share)));
        assert_eq!(
            flows,
            [("h1", 0.12), ("h2", 0.1), ("h2", 0.1), ("h2", 0.1), ("", 0.08), ("h3", 0.01)]
        );
        assert_eq!(port.flows[0].flow, "udp 10.0.0.2:1 > 10.0.0.9:9");
    }

    #[test]
    fn few_samples_and_old_ones_show_nothing_and_memory_is_bounded() {
        let mut recent = RecentSamples::default();
        (0..19).for_each(|_| recent.add(sample(1, "10.0.0.1", 1, 60), Time(0)));
        assert_eq!(heaviest(&recent, 0), []);
        (0..9000).for_each(|port| recent.add(sample(1, "10.0.0.1", port, 60), Time(0)));
        assert_eq!((recent.0.len(), heaviest(&recent, 5)[0].flows.len()), (2048, 5));
        assert_eq!(heaviest(&recent, 6), []);
    }
}
