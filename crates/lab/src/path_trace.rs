//! Finds the paths of flows, by watching their packets on the links between switches.
//!
//! The P4 program chooses among equal-cost paths. Watching the packets avoids a second copy of its
//! hash.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use quench_fabric::{Fabric, Paths};
use quench_scenario::Flow;

use crate::network::Network;

const TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// At most this many frames are read from one link before the others get a turn.
const BATCH: usize = 1024;

/// What the packets of one flow have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FiveTuple {
    pub is_tcp: bool,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl FiveTuple {
    fn parse(frame: &[u8]) -> Option<Self> {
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

/// Returns the egress ports of each flow, as indexes into the fabric's ports. A flow with a size
/// gets `None`, as does one that was not seen along a whole path before the timeout.
pub async fn trace_paths(
    network: &Network,
    fabric: &Fabric,
    flows: &[(&Flow, FiveTuple)],
) -> Result<Vec<Option<Vec<usize>>>> {
    let (links, mut taps) = (Paths::new(fabric), Vec::new());
    let (mut found, mut seen) = (vec![None; flows.len()], HashSet::new());
    let (started, mut frame) = (Instant::now(), Vec::new());
    loop {
        let mut missing = false;
        for ((flow, tuple), path) in flows.iter().zip(&mut found) {
            if flow.size.is_none() && path.is_none() {
                let crossed = |port| seen.contains(&(*tuple, port));
                *path = links.shortest_over(&flow.from, &flow.to, crossed);
                missing |= path.is_none();
            }
        }
        if !missing || started.elapsed() > TIMEOUT {
            return Ok(found);
        }
        if taps.is_empty() {
            taps = network.tap_trunks()?;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        for (port, tap) in &mut taps {
            for _ in 0..BATCH {
                if !tap.receive(&mut frame) {
                    break;
                }
                seen.extend(FiveTuple::parse(&frame).map(|tuple| (tuple, *port)));
            }
        }
    }
}
