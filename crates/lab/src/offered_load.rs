//! Estimates what a scenario's flows would carry after the warm-up, if only the links limited them.

use std::collections::HashMap;

use quench_fabric::RATES;
use quench_scenario::{Flow, Scenario, Transport};
use quench_units::Rate;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OfferedLoad {
    /// The total rate that hosts would receive.
    pub delivered: Rate,
    /// The total rate that switches would send. It counts a flow once for each hop.
    pub switched: Rate,
}

/// One direction of a link, identified by the index of its port in the fabric.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Link {
    FromHost(usize),
    FromSwitch(usize),
}

impl OfferedLoad {
    /// `paths` holds the egress ports of each flow.
    pub fn new(scenario: &Scenario, paths: &[Vec<usize>]) -> Self {
        let fabric = scenario.fabric();
        let ports: Vec<_> = fabric.ports().map(|(_, port)| port).collect();
        let capacity =
            |(Link::FromHost(at) | Link::FromSwitch(at))| ports[at].rate.unwrap_or(*RATES.end());
        let request = |(flow, path): (&Flow, &Vec<usize>)| {
            let own = ports.iter().position(|port| port.host() == Some(&flow.from));
            let hops = path.iter().copied().map(Link::FromSwitch);
            let links: Vec<_> = hops.chain(own.map(Link::FromHost)).collect();
            let slowest = links.iter().copied().map(capacity).min().unwrap_or_default();
            (offered_rate(scenario, flow, slowest), links)
        };
        let requests = scenario.flows.iter().zip(paths).map(request).collect();
        let rates = fair_shares(requests, capacity).into_iter().zip(paths);
        rates.fold(Self::default(), |sum, (rate, path)| Self {
            delivered: sum.delivered + rate,
            switched: sum.switched + Rate(rate.0.saturating_mul(path.len() as u64)),
        })
    }
}

/// Returns the mean rate that a flow would have with its path to itself.
fn offered_rate(scenario: &Scenario, flow: &Flow, link: Rate) -> Rate {
    let rate = match flow.transport {
        Transport::Udp { rate } => rate.min(link),
        Transport::Tcp { .. } | Transport::Roce { .. } => link,
    };
    let bytes = rate.bytes_in(scenario.duration - flow.start.max(scenario.warmup));
    let left = |size| size - rate.bytes_in(scenario.warmup - flow.start);
    Rate::of(
        flow.size.map_or(bytes, |size| bytes.min(left(size))),
        scenario.duration - scenario.warmup,
    )
}

/// Computes max-min fair rates by progressive filling: the most constrained flow gets its share
/// first. Each request is a flow's offered rate and its links.
fn fair_shares(requests: Vec<(Rate, Vec<Link>)>, capacity: impl Fn(Link) -> Rate) -> Vec<Rate> {
    // Each link has its remaining rate, and its number of flows that have no share yet.
    let mut left: HashMap<Link, (Rate, u64)> = HashMap::new();
    for &link in requests.iter().flat_map(|(_, links)| links) {
        left.entry(link).or_insert((capacity(link), 0)).1 += 1;
    }
    let mut shares = vec![None; requests.len()];
    loop {
        let headroom = |(offered_rate, links): &(Rate, Vec<Link>)| {
            links
                .iter()
                .map(|link| Rate(left[link].0.0 / left[link].1))
                .fold(*offered_rate, Rate::min)
        };
        let waiting = (0..requests.len()).filter(|&flow| shares[flow].is_none());
        let Some((share, flow)) = waiting.map(|flow| (headroom(&requests[flow]), flow)).min()
        else {
            return shares.into_iter().flatten().collect();
        };
        shares[flow] = Some(share);
        for link in &requests[flow].1 {
            left.entry(*link)
                .and_modify(|(rate, flows)| (*rate, *flows) = (*rate - share, *flows - 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use quench_fabric::Paths;
    use quench_yaml::Source;

    use super::*;

    /// Returns the delivered and the switched load, in Mb/s.
    fn offered(topology: &str, traffic: &str) -> [u64; 2] {
        let text = format!(
            "{{version: 1, topology: {{{topology}, rate: 100 Mb/s, buffer: 9 pkt}},
              traffic: [{{{traffic}}}], duration: 12 s, warmup: 2 s}}"
        );
        let scenario = Scenario::parse(&Source::new("s.yaml", &text), &|_| unreachable!()).unwrap();
        let fabric = scenario.fabric();
        let path = |flow: &Flow| Paths::new(&fabric).shortest(&flow.from, &flow.to).unwrap();
        let offered = OfferedLoad::new(&scenario, &Vec::from_iter(scenario.flows.iter().map(path)));
        [offered.delivered, offered.switched].map(|rate| rate.0 / 1_000_000)
    }

    #[test]
    fn the_load_is_limited_by_both_links_and_by_each_flow() {
        let offered = |traffic| offered("kind: star, senders: 8", traffic)[0];
        assert_eq!(offered("kind: tcp, from: senders, to: receiver"), 100);
        assert_eq!(offered("kind: tcp, from: receiver, to: senders"), 100);
        assert_eq!(offered("kind: udp, from: [h1, h2], to: [h3, h4], rate: 10 Mb/s"), 40);
        assert_eq!(offered("kind: tcp, from: h1, to: h2, start: 7 s"), 50);
        // 25 MB leave during the warm-up, and the other 5 MB in the 10 s after it.
        assert_eq!(offered("kind: tcp, from: h1, to: h2, size: 30 MB"), 4);
    }

    #[test]
    fn a_slow_uplink_limits_only_the_flows_that_cross_it() {
        let clos =
            "kind: leaf-spine, leaves: 2, spines: 1, hosts_per_leaf: 2, uplink_rate: 10 Mb/s";
        // 10 Mb/s cross three switches, and the other 90 of h1's link cross one.
        assert_eq!(offered(clos, "kind: tcp, from: h1, to: [h2, h3, h4]"), [100, 120]);
    }
}
