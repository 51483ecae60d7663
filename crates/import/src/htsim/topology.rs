//! Reads htsim's topology, which is a Clos network of two or three tiers, and writes it as a fabric.

use std::collections::HashMap;
use std::fmt::Write;
use std::ops::RangeInclusive;

use quench_fabric::MAX_PORT;
use quench_scenario::MAX_HOSTS;
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Rate, Time};
use quench_yaml::suggest::suggest;
use quench_yaml::{Problem, Source, SourceLocation, printable};

use super::matrix::Failure;
use crate::row::rows;

const HEAD_KEYS: [&str; 3] = ["nodes", "tiers", "podsize"];
const TIER_KEYS: [&str; 9] = [
    "downlink_speed_gbps",
    "radix_down",
    "radix_up",
    "bundle",
    "oversubscribed",
    "downlink_latency_ns",
    "switch_latency_ns",
    "queue_down",
    "queue_up",
];
/// The names of the switches of each tier.
const NAMES: [&str; 3] = ["tor", "agg", "core"];
/// A port that has no size of its own holds what it sends in this time, which is 1 MB at 100 Gb/s.
const BUFFER_TIME: Time = Time::from_micros(80);
/// A buffer must hold more packets than the threshold for marking.
const BUFFER_BYTES: RangeInclusive<u32> = 32_000..=2_000_000_000;
/// A fabric file has room for about this many ports.
const MAX_PORTS: u32 = 120_000;

pub struct Topology {
    pub hosts: u32,
    pod_hosts: u32,
    /// The lowest tier comes first.
    tiers: Vec<Tier>,
}

/// The rate, the delay and the bundle are those of the tier's downlinks.
#[derive(Clone, Copy)]
struct Tier {
    rate: Rate,
    delay: Time,
    switch_delay: Time,
    bundle: u32,
    down: u32,
    up: u32,
    /// The buffers of the ports that lead down and up.
    buffers: [Option<Bytes>; 2],
}

/// The keys of the file's head or of one tier, and where that begins.
struct Section(SourceLocation, HashMap<String, u32>);

impl Section {
    fn get(&self, key: &str) -> Option<u32> {
        self.1.get(key).copied()
    }

    fn positive(&self, key: &str, most: u32) -> Result<u32, Problem> {
        self.within(key, 1..=most)
    }

    fn within(&self, key: &str, range: RangeInclusive<u32>) -> Result<u32, Problem> {
        self.get(key).filter(|it| range.contains(it)).ok_or_else(|| {
            let cause = self.get(key).map_or(format!("this part needs `{key}`"), |it| {
                format!("this part's `{key}` cannot be {it}")
            });
            self.0.problem(
                cause,
                format!("give it a value from {} to {}", range.start(), range.end()),
            )
        })
    }

    fn buffer(&self, key: &str) -> Result<Option<Bytes>, Problem> {
        let bytes = self.get(key).map(|_| self.within(key, BUFFER_BYTES)).transpose();
        Ok(bytes
            .map_err(|it| Problem { fix: it.fix + " bytes", ..it })?
            .map(|bytes| Bytes(bytes.into())))
    }

    fn tier(&self, is_top: bool) -> Result<Tier, Problem> {
        let (most, time) = (MAX_PORT.into(), |key| Time(self.get(key).unwrap_or(0).into()));
        Ok(Tier {
            rate: Rate::from_mbps(1000 * u64::from(self.positive("downlink_speed_gbps", 1600)?)),
            delay: Time(self.positive("downlink_latency_ns", 100_000_000)?.into()),
            switch_delay: time("switch_latency_ns"),
            bundle: self.get("bundle").map_or(Ok(1), |_| self.positive("bundle", most))?,
            down: self.positive("radix_down", most)?,
            up: if is_top { 0 } else { self.positive("radix_up", most)? },
            buffers: [self.buffer("queue_down")?, self.buffer("queue_up")?],
        })
    }
}

impl Topology {
    /// Gives the smallest fat tree that has so many hosts, with htsim's default links.
    pub fn fat_tree(hosts: u32) -> Self {
        let half = (1..).find(|half| 2 * half * half * half >= hosts).unwrap_or(1);
        let (rate, delay) = (Rate::from_mbps(100_000), Time::from_micros(1));
        let tier = Tier {
            rate,
            delay,
            switch_delay: Time(0),
            bundle: 1,
            down: half,
            up: half,
            buffers: [None; 2],
        };
        Self {
            hosts: 2 * half * half * half,
            pod_hosts: half * half,
            tiers: vec![tier, tier, Tier { down: 2 * half, up: 0, ..tier }],
        }
    }

    pub fn parse(source: &Source) -> Result<Self, Problem> {
        let mut sections = vec![Section(source.whole(), HashMap::new())];
        for row in rows(source) {
            let row = row?;
            let (key, last) = (row.words[0].to_lowercase(), sections.len() - 1);
            let known = if last == 0 { &HEAD_KEYS[..] } else { &TIER_KEYS };
            if key == "tier" {
                row.read(1, "the next tier", &last.to_string(), |it| {
                    (it.parse() == Ok(last)).then_some(())
                })?;
                sections.push(Section(row.location, HashMap::new()));
            } else if !known.contains(&&*key) {
                let cause =
                    format!("this part of a topology has no `{}`", printable(&row.words[0], 40));
                return Err(row.location.problem(cause, suggest(&key, known.iter().copied())));
            } else if sections[last].1.insert(key, row.whole(1, "a whole number")?).is_some() {
                return Err(row.location.problem(
                    format!("`{}` is already given", row.words[0]),
                    "keep one of the two",
                ));
            }
        }
        let (head, count) = (&sections[0], sections.len() - 1);
        if count < 2 || head.positive("tiers", 3)? as usize != count {
            return Err(head.0.problem(
                format!("it describes {count} tiers"),
                "describe 2 or 3, and say so in `Tiers`",
            ));
        }
        let tiers = sections[1..]
            .iter()
            .zip(1..)
            .map(|(it, number)| it.tier(number == count))
            .collect::<Result<_, _>>()?;
        let hosts = head.positive("nodes", MAX_HOSTS as u32)?;
        let topology = Self { hosts, pod_hosts: head.positive("podsize", hosts)?, tiers };
        topology.check(&sections).map(|()| topology)
    }

    /// Checks that each switch has exactly the ports that the tier below it needs.
    fn check(&self, sections: &[Section]) -> Result<(), Problem> {
        let (pods, fix) = (
            self.hosts / self.pod_hosts,
            "make `Nodes`, `Podsize`, the radices and the bundles agree",
        );
        let refuse = |at: usize, cause: String| Err(sections[at].0.problem(cause, fix));
        if !self.hosts.is_multiple_of(self.pod_hosts)
            || !self.pod_hosts.is_multiple_of(self.tiers[0].down)
            || self.tiers.len() == 2 && pods != 1
        {
            return refuse(0, "its nodes do not fill whole pods and racks".into());
        }
        if self.tiers[0].bundle != 1 {
            return Err(sections[1]
                .0
                .problem("a host has only one link", "remove this tier's `Bundle`"));
        }
        for (at, below) in [self.pod_hosts / self.tiers[0].down, pods]
            .into_iter()
            .enumerate()
            .take(self.tiers.len() - 1)
        {
            let (lower, upper) = (self.tiers[at], self.tiers[at + 1]);
            if !lower.up.is_multiple_of(upper.bundle) || upper.down != below * upper.bundle {
                return refuse(
                    at + 2,
                    format!(
                        "a switch of this tier has {} ports down, for {below} switches with {} links each",
                        upper.down, upper.bundle
                    ),
                );
            }
        }
        let ports: u32 = self
            .switches()
            .iter()
            .zip(&self.tiers)
            .map(|(count, tier)| count.saturating_mul(tier.down + tier.up))
            .fold(0, u32::saturating_add);
        match self.tiers.iter().position(|tier| tier.down + tier.up > MAX_PORT.into()) {
            Some(at) => Err(sections[at + 1]
                .0
                .problem(format!("a switch has at most {MAX_PORT} ports"), "lower the radices")),
            None if ports > MAX_PORTS => Err(sections[0].0.problem(
                format!("it has more than {MAX_PORTS} ports"),
                "use fewer nodes or links",
            )),
            None => Ok(()),
        }
    }

    /// The aggregation switches of one pod.
    fn pod_width(&self) -> u32 {
        self.tiers[0].up / self.tiers[1].bundle
    }

    /// Gives the number of switches in each tier.
    fn switches(&self) -> [u32; 3] {
        let cores =
            self.tiers.get(2).map_or(0, |core| self.pod_width() * (self.tiers[1].up / core.bundle));
        [self.hosts / self.tiers[0].down, self.hosts / self.pod_hosts * self.pod_width(), cores]
    }

    /// Gives the least buffer that the file sets.
    pub fn least_buffer(&self) -> Option<Bytes> {
        self.tiers.iter().flat_map(|tier| tier.buffers).flatten().min()
    }

    pub fn rate(&self) -> Rate {
        self.tiers[0].rate
    }

    /// Gives the longest round trip of a packet and its ACK, in an idle network.
    pub fn round_trip(&self, packet: Bytes) -> Time {
        let each_way = (0..self.tiers.len())
            .map(|at| 2 * self.link_delay(at).0 + self.tiers[at].rate.time_for(packet).0);
        Time(2 * each_way.sum::<u64>())
    }

    /// Gives the hosts' capacity over that of the narrowest tier of links, rounded up.
    pub fn oversubscription(&self) -> u64 {
        let capacities = self
            .switches()
            .into_iter()
            .zip(&self.tiers)
            .map(|(count, it)| u64::from(count * it.down) * it.rate.0);
        (u64::from(self.hosts) * self.rate().0).div_ceil(capacities.min().unwrap_or(1))
    }

    /// A switch's own latency is divided between the two links of a path through it.
    fn link_delay(&self, tier: usize) -> Time {
        let switches = self.tiers[tier.saturating_sub(1)..=tier].iter().map(|it| it.switch_delay.0);
        self.tiers[tier].delay + Time(switches.sum::<u64>() / 2)
    }

    /// Gives the switch and the port above an uplink. All of them count from 0.
    fn above(&self, tier: usize, switch: u32, uplink: u32) -> (u32, u32) {
        let (bundle, width) = (self.tiers[tier + 1].bundle, self.pod_width());
        let (neighbor, member) = (uplink / bundle, uplink % bundle);
        match (tier, self.pod_hosts / self.tiers[0].down) {
            (0, racks) => (switch / racks * width + neighbor, switch % racks * bundle + member),
            _ => (switch % width + width * neighbor, switch / width * bundle + member),
        }
    }

    /// Gives the text of the fabric, and its number of switches.
    pub fn write(
        &self,
        packet_size: Bytes,
        failures: &[Failure],
    ) -> Result<(String, usize), Problem> {
        let counts = self.switches();
        if let Some(failure) =
            failures.iter().find(|it| it.switch >= counts[1] || it.link >= self.tiers[1].up)
        {
            let cause =
                format!("the topology has no uplink {} of an AGG {}", failure.link, failure.switch);
            return Err(failure
                .location
                .problem(cause, "both count from 0, and only a topology of 3 tiers has them"));
        }
        let mut ports = counts.map(|count| vec![String::new(); count as usize]);
        let mut add = |(tier, switch, port): (usize, u32, u32), link: usize, peer: String| {
            let rate = self.tiers[link].rate;
            let buffer =
                self.tiers[tier].buffers[link - tier].unwrap_or(rate.bytes_in(BUFFER_TIME));
            let line = format_args!(
                "{{id: {}, rate: {rate}, delay: {}, buffer: {buffer}, peer: {peer}}}",
                port + 1,
                self.link_delay(link)
            );
            let _ = writeln!(ports[tier][switch as usize], "      - {line}");
        };
        let racked = self.tiers[0].down;
        (0..self.hosts)
            .for_each(|host| add((0, host / racked, host % racked), 0, format!("h{host}")));
        for (tier, own) in self.tiers.iter().enumerate() {
            for (switch, uplink) in
                (0..counts[tier]).flat_map(|switch| (0..own.up).map(move |uplink| (switch, uplink)))
            {
                if tier == 1 && failures.iter().any(|it| (it.switch, it.link) == (switch, uplink)) {
                    continue;
                }
                let (far, far_port) = self.above(tier, switch, uplink);
                let ends = [(tier, switch, own.down + uplink), (tier + 1, far, far_port)];
                let name = |(tier, switch, port): (usize, u32, u32)| {
                    format!("\"{}{switch}:{}\"", NAMES[tier], port + 1)
                };
                add(ends[0], tier + 1, name(ends[1]));
                add(ends[1], tier + 1, name(ends[0]));
            }
        }
        let mut text = format!(
            "# Hosts and switches have htsim's numbers.\nversion: 1\nforwarding: routed\npacket_size: {packet_size}\nswitches:\n"
        );
        let switches = NAMES.iter().zip(&ports).flat_map(|(name, all)| {
            all.iter().enumerate().map(move |(at, ports)| (name, at, ports))
        });
        for ((name, at, ports), id) in switches.zip(1..) {
            let _ = write!(
                text,
                "  - name: {name}{at}\n    address: 127.0.0.1:9559\n    device_id: {id}\n    target: embedded\n    ports:\n{ports}"
            );
        }
        text += "hosts:\n";
        for host in 0..self.hosts {
            let [high, low] = (host as u16).to_be_bytes();
            let _ = writeln!(
                text,
                "  - {{name: h{host}, mac: \"{}\", ip: 10.1.{high}.{low}}}",
                Mac([2, 0, 0, 1, high, low])
            );
        }
        Ok((text, counts.iter().sum::<u32>() as usize))
    }
}
