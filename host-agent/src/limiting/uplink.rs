//! Finds the interface on which the limiters see all that the host sends into the fabric.
//!
//! A bridge does not see its guests' frames pass, nor the notifications for them. Its port does.

use anyhow::{Result, bail, ensure};
use quench_congestion::ethernet::Mac;
use quench_linux::qdisc::{Kind, Layer};
use quench_linux::{Link, Netlink};

pub struct Uplink {
    pub port: Layer,
    /// The address that the host sends from, which is its bridge's if it has one.
    pub mac: Mac,
}

impl Uplink {
    /// `named` is the interface that the agent was given.
    pub fn find(named: &Link, netlink: &mut Netlink) -> Result<Self> {
        let name = &named.name;
        ensure!(named.mac != Mac::default(), "{name} is not Ethernet; correct --interface");
        let port = netlink.layer(named.index)?;
        match port.kind {
            Kind::Bridge => {
                let port = choose_port(named, netlink.layers()?)?;
                return Ok(Self { port, mac: named.mac });
            }
            Kind::Tunnel => bail!(
                "{name} is a tunnel, and notifications are about the packets that carry it; give \
                 --interface the interface under it"
            ),
            Kind::Dummy => bail!("{name} carries no traffic into the fabric; correct --interface"),
            _ => {}
        }
        let mac = match port.link.stacking.master.map(|index| netlink.layer(index)).transpose()? {
            Some(Layer { kind: Kind::Bridge, link, .. }) => link.mac,
            Some(Layer { kind: Kind::Bond, link, .. }) => bail!(
                "{name} carries only a part of the traffic of the bond {0}; use --interface {0}",
                link.name
            ),
            _ => named.mac,
        };
        Ok(Self { port, mac })
    }
}

/// The port of a bridge that leads to the fabric. That is its hardware. If it has none, as in a
/// container, it is the host's oldest link, since a host has that before it has guests.
fn choose_port(bridge: &Link, mut links: Vec<Layer>) -> Result<Layer> {
    links.retain(|layer| matches!(layer.kind, Kind::Other | Kind::Bond | Kind::Virtual));
    links.sort_by_key(|layer| layer.link.index);
    let is_port = |layer: &Layer| layer.link.stacking.master == Some(bridge.index);
    let is_in_use = |layer: &&Layer| layer.link.up && layer.link.mac != Mac::default();
    let oldest = links.iter().find(|layer| is_port(layer) || is_in_use(layer));
    let hardware = |layer: &&Layer| is_port(layer) && layer.kind != Kind::Virtual;
    let mut candidates = Vec::from_iter(links.iter().filter(hardware));
    if candidates.is_empty() && links.iter().any(is_port) {
        // Another port that has the host's address leaves it in doubt.
        let has_address = |layer: &&Layer| is_port(layer) && layer.link.mac == bridge.mac;
        candidates.extend(oldest.into_iter().chain(links.iter().filter(has_address)));
        candidates.dedup_by_key(|layer| layer.link.index);
    }
    let name = &bridge.name;
    match candidates[..] {
        [port] if is_port(port) => Ok(port.clone()),
        [] => bail!(
            "the bridge {name} has no port that leads to the fabric; add one, or correct --interface"
        ),
        _ => {
            let names = Vec::from_iter(candidates.iter().map(|one| &*one.link.name)).join(" or ");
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
    fn chosen(bridge_mac: u64, ports: &[(u32, Kind)]) -> String {
        let link = |index: u32, mac| Link {
            index,
            name: index.to_string(),
            mac: Mac::from_bits(mac),
            up: true,
            stacking: Stacking { master: (index > 1).then_some(99), ..Stacking::default() },
            ..Link::default()
        };
        let layer = |&(index, kind): &(u32, Kind)| Layer {
            link: link(index, index.into()),
            kind,
            ..Layer::default()
        };
        choose_port(&link(99, bridge_mac), ports.iter().map(layer).collect())
            .map_or_else(|error| error.to_string(), |port| port.link.name)
    }

    #[test]
    fn hardware_wins_and_then_the_oldest_port() {
        assert_eq!(chosen(2, &[(2, Kind::Virtual), (3, Kind::Tunnel), (4, Kind::Bond)]), "4");
        assert_eq!(chosen(9, &[(5, Kind::Virtual), (1, Kind::Dummy), (4, Kind::Virtual)]), "4");
        assert_eq!(chosen(4, &[(5, Kind::Virtual), (4, Kind::Virtual)]), "4");
    }

    #[test]
    fn a_doubt_is_an_error_that_names_the_ports() {
        assert!(chosen(2, &[(2, Kind::Other), (3, Kind::Other)]).contains("through 2 or 3;"));
        assert!(chosen(5, &[(5, Kind::Virtual), (4, Kind::Virtual)]).contains("through 4 or 5;"));
        // A bridge of pods, whose traffic is routed.
        assert!(chosen(9, &[(1, Kind::Other), (4, Kind::Virtual)]).contains("through 1;"));
        assert!(chosen(2, &[(2, Kind::Tunnel)]).contains("has no port"));
    }
}
