//! Finds the paths of flows, by watching their packets on the links between switches.
//!
//! The choice among equal paths is the P4 program's, and this has no copy of its hash.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use quench_fabric::Fabric;
use quench_scenario::{Flow, Paths};

use crate::network::Network;

const PATIENCE: Duration = Duration::from_secs(3);
const GLANCE: Duration = Duration::from_millis(5);
/// The most frames that one link gives before the others get a turn.
const BATCH: usize = 1024;

/// What the packets of one flow have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FiveTuple {
    pub is_tcp: bool,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl FiveTuple {
    fn of(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (is_tcp, from, to) = match packet.transport? {
            TransportSlice::Tcp(tcp) => (true, tcp.source_port(), tcp.destination_port()),
            TransportSlice::Udp(udp) => (false, udp.source_port(), udp.destination_port()),
            _ => return None,
        };
        let (source, destination) = match packet.net? {
            NetSlice::Ipv4(ip) => (
                (ip.header().source_addr(), from).into(),
                (ip.header().destination_addr(), to).into(),
            ),
            NetSlice::Ipv6(ip) => (
                (ip.header().source_addr(), from).into(),
                (ip.header().destination_addr(), to).into(),
            ),
            _ => return None,
        };
        Some(Self { is_tcp, source, destination })
    }
}

/// For each flow, the positions of the ports that it leaves through. A flow with a size has none,
/// nor has one that sent nothing all the way while this watched.
pub async fn paths(
    network: &Network,
    fabric: &Fabric,
    flows: &[(&Flow, FiveTuple)],
) -> Result<Vec<Option<Vec<usize>>>> {
    let (links, mut taps) = (Paths::new(fabric), Vec::new());
    let (mut found, mut seen) = (vec![None; flows.len()], HashSet::new());
    let (began, mut frame) = (Instant::now(), Vec::new());
    loop {
        let mut missing = false;
        for ((flow, tuple), path) in flows.iter().zip(&mut found) {
            if flow.size.is_none() && path.is_none() {
                let crossed = |port| seen.contains(&(*tuple, port));
                *path = links.shortest_over(&flow.from, &flow.to, crossed);
                missing |= path.is_none();
            }
        }
        if !missing || began.elapsed() > PATIENCE {
            return Ok(found);
        }
        if taps.is_empty() {
            taps = network.tap_trunks()?;
        }
        tokio::time::sleep(GLANCE).await;
        for (port, tap) in &mut taps {
            for _ in 0..BATCH {
                if !tap.receive(&mut frame) {
                    break;
                }
                seen.extend(FiveTuple::of(&frame).map(|tuple| (tuple, *port)));
            }
        }
    }
}
