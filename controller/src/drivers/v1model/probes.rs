//! Injects the probes of `p4/probes.p4` as packet-outs, and reads their counters.

use std::collections::HashMap;

use anyhow::{Context, Result};
use p4runtime_proto::config::Counter;
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::{CounterEntry, Entity, Index};
use quench_fabric::{MAX_PORT, PROBE_PERIOD, Probe, ProbeCounts, Switch};
use quench_units::QueueId;
use quench_units::ethernet::Mac;

use super::{PROGRAM, own_pipeline};
use crate::desired::links::Unwatched;
use crate::drivers::Prober;
use crate::drivers::p4runtime::session::{PacketSender, Session};

/// The first four bytes of every probe's destination.
const PREFIX: [u8; 4] = [0x03, 0x51, 0x43, 0x48];
/// A probe for this port is counted as injected, and then dropped.
const DROP_PORT: u16 = MAX_PORT + 1;
/// A switch has no CPU port if it has counted none of this many probes, sent a period apart.
const INJECTION_TRIES: u32 = 20;

const INJECTED: &str = "quench_probes_injected";
/// The cell of a port in `quench_port_sent` is that of its queue 0, which hellos use.
const PORT_COUNTERS: [&str; 4] =
    ["quench_port_received", "quench_port_sent", "quench_probe_requests", "quench_probe_echoes"];

pub fn prober(session: Session, packets: PacketSender, switch: &Switch) -> Box<dyn Prober> {
    Box::new(PacketOutProber { session, packets, source: switch.mac, has_cpu_port: false })
}

struct PacketOutProber {
    session: Session,
    packets: PacketSender,
    source: Mac,
    /// Whether a probe has been seen to enter the pipeline on this connection.
    has_cpu_port: bool,
}

fn payload(source: Mac, port: u16, probe: Probe) -> Vec<u8> {
    let (kind, queue) = match probe {
        Probe::Hello => (0, QueueId::DEFAULT),
        Probe::Request => (1, QueueId::DEFAULT),
        Probe::UrgentRequest => (1, QueueId::HIGHEST),
    };
    let rest: u16 = kind << 12 | u16::from(queue.get()) << 9 | port;
    [&PREFIX[..], &rest.to_be_bytes(), &source.0].concat()
}

impl PacketOutProber {
    /// Gives the packets that each of the `counters` has in each of the `cells`.
    async fn packets<const N: usize>(
        &mut self,
        counters: [&str; N],
        cells: &[u16],
    ) -> Result<Vec<[u64; N]>> {
        let id = |name| PROGRAM.info.by_name::<Counter>(name).expect("the program has it").id();
        let ids = counters.map(id);
        let entity = |counter_id, cell: u16| {
            let index = Some(Index { index: cell.into() });
            Entity::from(Kind::CounterEntry(CounterEntry { counter_id, index, data: None }))
        };
        let wanted = cells.iter().flat_map(|&cell| ids.map(|id| entity(id, cell))).collect();
        let mut found = HashMap::new();
        for entity in self.session.read(wanted).await? {
            if let Some(Kind::CounterEntry(cell)) = entity.entity {
                let key = (cell.counter_id, cell.index.unwrap_or_default().index);
                found.insert(key, cell.data.unwrap_or_default().packet_count as u64);
            }
        }
        let count = |id, cell: u16| found.get(&(id, cell.into())).copied().unwrap_or(0);
        Ok(cells.iter().map(|&cell| ids.map(|id| count(id, cell))).collect())
    }
}

#[tonic::async_trait]
impl Prober for PacketOutProber {
    /// bmv2 reports no error for a packet-out that it cannot take, so this sends some to find out.
    async fn check(&mut self) -> Result<Result<(), Unwatched>> {
        if self.session.cookie().await?.context("it has no program")? != own_pipeline::cookie() {
            return Ok(Err(Unwatched::OtherProgram));
        }
        let before = self.packets([INJECTED], &[0]).await?;
        for _ in 0..INJECTION_TRIES {
            self.send(&[(DROP_PORT, Probe::Hello)]).await?;
            self.has_cpu_port =
                self.has_cpu_port || self.packets([INJECTED], &[0]).await? != before;
            if self.has_cpu_port {
                return Ok(Ok(()));
            }
            tokio::time::sleep(PROBE_PERIOD.into()).await;
        }
        Ok(Err(Unwatched::NoCpuPort))
    }

    async fn read(&mut self, ports: &[u16]) -> Result<Vec<ProbeCounts>> {
        let counts = |[received, sent, requests, echoes]: [u64; 4]| ProbeCounts {
            received,
            sent,
            requests,
            echoes,
        };
        Ok(self.packets(PORT_COUNTERS, ports).await?.into_iter().map(counts).collect())
    }

    async fn send(&mut self, probes: &[(u16, Probe)]) -> Result<()> {
        self.session.lease().check()?;
        for &(port, probe) in probes {
            self.packets.send(payload(self.source, port, probe)).await?;
        }
        Ok(())
    }
}
