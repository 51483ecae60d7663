//! Finds the interface on which the limiters see everything that the host sends into the fabric.
//!
//! A tc program on a bridge sees neither the frames of its containers and virtual machines, nor the
//! notifications for them. A program on the bridge's uplink port sees both.

use anyhow::{Result, bail, ensure};
use quench_linux::{Link, LinkKind};
use quench_units::ethernet::Mac;

pub struct Uplink<'a> {
    pub port: &'a Link,
    /// The address that the host sends from, which is its bridge's if it has one.
    pub mac: Mac,
}

impl<'a> Uplink<'a> {
    /// `named` is the interface that the agent was given, and `links` are all of the host's.
    pub fn find(named: &'a Link, links: &'a [Link]) -> Result<Self> {
        let name = &named.name;
        ensure!(named.mac != Mac::default(), "{name} is not Ethernet; correct --interface");
        match named.kind {
            LinkKind::Bridge => {
                return Ok(Self { port: choose_port(named, links)?, mac: named.mac });
            }
            LinkKind::Tunnel => bail!(
                "{name} is a tunnel, and notifications are about the packets that carry it; give \
                 --interface the interface under it"
            ),
            LinkKind::Dummy => {
                bail!("{name} carries no traffic into the fabric; correct --interface")
            }
            LinkKind::Bond | LinkKind::Virtual | LinkKind::Other => {}
        }
        let mac = match links.iter().find(|link| Some(link.index) == named.stacking.master) {
            Some(Link { kind: LinkKind::Bridge, mac, .. }) => *mac,
            Some(Link { kind: LinkKind::Bond, name: bond, .. }) => bail!(
                "{name} carries only a part of the traffic of the bond {bond}; use --interface {bond}"
            ),
            _ => named.mac,
        };
        Ok(Self { port: named, mac })
    }
}

/// Chooses the bridge port that leads to the fabric, which is normally its hardware port. If the
/// bridge has only virtual ports, as inside a container, the host's oldest interface is chosen,
/// because a host gets its uplink before it starts containers or virtual machines.
fn choose_port<'a>(bridge: &Link, links: &'a [Link]) -> Result<&'a Link> {
    let may_lead_out =
        |link: &&Link| matches!(link.kind, LinkKind::Other | LinkKind::Bond | LinkKind::Virtual);
    let links = links.iter().filter(may_lead_out);
    let is_port = |link: &Link| link.stacking.master == Some(bridge.index);
    let mut ports = Vec::from_iter(links.clone().filter(|link| is_port(link)));
    ports.sort_by_key(|port| port.index);
    let mut candidates = ports.clone();
    candidates.retain(|port| port.kind != LinkKind::Virtual);
    if candidates.is_empty() && !ports.is_empty() {
        let is_in_use = |link: &&Link| is_port(link) || link.up && link.mac != Mac::default();
        candidates.extend(links.filter(is_in_use).min_by_key(|link| link.index));
        // If another port has the bridge's address, the choice is ambiguous.
        candidates.extend(ports.iter().filter(|port| port.mac == bridge.mac));
        candidates.dedup_by_key(|link| link.index);
    }
    let name = &bridge.name;
    match candidates[..] {
        [port] if is_port(port) => Ok(port),
        [] => bail!(
            "the bridge {name} has no port that leads to the fabric; add one, or correct --interface"
        ),
        _ => {
            let names = Vec::from_iter(candidates.iter().map(|one| &*one.name)).join(" or ");
            bail!(
                "the bridge {name} may reach the fabric through {names}; give --interface the one \
                 that leads there"
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use quench_linux::Stacking;

    use super::*;

    /// A link's index is also its name and its address. Those from 2 up are ports of the bridge.
    fn chosen(bridge_mac: u64, ports: &[(u32, LinkKind)]) -> String {
        let link = |index: u32, mac| Link {
            index,
            name: index.to_string(),
            mac: Mac::from_bits(mac),
            up: true,
            stacking: Stacking { master: (index > 1).then_some(99), ..Stacking::default() },
            ..Link::default()
        };
        let port = |&(index, kind): &(u32, LinkKind)| Link { kind, ..link(index, index.into()) };
        choose_port(&link(99, bridge_mac), &Vec::from_iter(ports.iter().map(port)))
            .map_or_else(|error| error.to_string(), |port| port.name.clone())
    }

    #[test]
    fn hardware_wins_and_then_the_oldest_port() {
        assert_eq!(
            chosen(2, &[(2, LinkKind::Virtual), (3, LinkKind::Tunnel), (4, LinkKind::Bond)]),
            "4"
        );
        assert_eq!(
            chosen(9, &[(5, LinkKind::Virtual), (1, LinkKind::Dummy), (4, LinkKind::Virtual)]),
            "4"
        );
        assert_eq!(chosen(4, &[(5, LinkKind::Virtual), (4, LinkKind::Virtual)]), "4");
    }

    #[test]
    fn an_ambiguous_choice_is_an_error_that_names_the_ports() {
        assert!(
            chosen(2, &[(2, LinkKind::Other), (3, LinkKind::Other)]).contains("through 2 or 3;")
        );
        assert!(
            chosen(5, &[(5, LinkKind::Virtual), (4, LinkKind::Virtual)])
                .contains("through 4 or 5;")
        );
        // A bridge of pods, whose traffic is routed.
        assert!(chosen(9, &[(1, LinkKind::Other), (4, LinkKind::Virtual)]).contains("through 1;"));
        assert!(chosen(2, &[(2, LinkKind::Tunnel)]).contains("has no port"));
    }
}
