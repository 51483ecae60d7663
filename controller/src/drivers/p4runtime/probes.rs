//! Injects the probes of `p4/probe_frame.p4` as packet-outs, and reads their counters.

use std::collections::HashMap;

use anyhow::{Context, Result};
use p4runtime_proto::config::{Counter, P4Info};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::{CounterEntry, Entity, Index};
use quench_fabric::{MAX_PORT, PROBE_PERIOD, Probe, ProbeCounts, Switch};
use quench_units::ethernet::Mac;
use quench_units::{QueueId, Time};
use tokio::sync::watch;

use super::session::{PacketSender, Session};
use crate::desired::links::Unwatched;
use crate::drivers::{Prober, QueueSupport};

/// The first four bytes of every probe's destination.
const PREFIX: [u8; 4] = [0x03, 0x51, 0x43, 0x48];
/// IEEE 802's second local experimental EtherType.
const ETHERTYPE: [u8; 2] = [0x88, 0xb6];
/// A probe for this port is counted as injected, and then dropped.
const DROP_PORT: u16 = MAX_PORT + 1;
/// A switch has no CPU port if it has counted none of this many probes, sent a period apart.
const INJECTION_TRIES: u32 = 20;

const INJECTED: &str = "quench_probes_injected";
/// The cell of a port in `quench_port_sent` is that of its queue 0.
const PORT_COUNTERS: [&str; 4] =
    ["quench_port_received", "quench_port_sent", "quench_probe_requests", "quench_probe_echoes"];

/// How a target's program takes probes, and how its counters are best read.
#[derive(Clone, Copy)]
pub struct ProbeSupport {
    /// The length of a packet-out. The frame is cut or padded to it.
    pub injected_bytes: usize,
    /// Whether one cell costs the switch as much as its whole counter.
    pub reads_whole_counters: bool,
    /// The shortest time between two readings of a link that works.
    pub min_period: Time,
}

/// Makes the prober of a switch, from a `session` that is its own.
pub fn prober(
    support: ProbeSupport,
    session: Session,
    packets: PacketSender,
    switch: &Switch,
    queues: watch::Receiver<QueueSupport>,
) -> Box<dyn Prober> {
    let (source, port_counters, has_cpu_port) = (switch.mac, [0; 4], false);
    Box::new(PacketOutProber {
        support,
        session,
        packets,
        source,
        queues,
        port_counters,
        has_cpu_port,
    })
}

struct PacketOutProber {
    support: ProbeSupport,
    session: Session,
    packets: PacketSender,
    source: Mac,
    queues: watch::Receiver<QueueSupport>,
    /// The ids of the [`PORT_COUNTERS`] in the program that [`Prober::check`] last found.
    port_counters: [u32; 4],
    /// Whether a probe has been seen to enter the pipeline on this connection.
    has_cpu_port: bool,
}

fn counter_ids<const N: usize>(info: &P4Info, names: [&str; N]) -> Option<[u32; N]> {
    let ids = names.iter().map(|name| Some(info.by_name::<Counter>(name).ok()?.id()));
    ids.collect::<Option<Vec<_>>>()?.try_into().ok()
}

fn frame(source: Mac, port: u16, probe: Probe, queues: QueueSupport) -> Vec<u8> {
    let (kind, queue) = match probe {
        // On bmv2, the weights may leave queue 0 a rate that is too low even for hellos.
        Probe::Hello if queues == QueueSupport::Eight => (0, QueueId::HIGHEST),
        Probe::Hello => (0, QueueId::DEFAULT),
        Probe::Request => (1, QueueId::DEFAULT),
        Probe::UrgentRequest => (1, QueueId::HIGHEST),
    };
    let rest: u16 = kind << 12 | u16::from(queue.get()) << 9 | port;
    [&PREFIX[..], &rest.to_be_bytes(), &source.0, &ETHERTYPE].concat()
}

impl PacketOutProber {
    /// Gives the packets by counter id and cell. Without `cells`, it reads all of them.
    async fn packets(
        &mut self,
        counters: &[u32],
        cells: Option<&[u16]>,
    ) -> Result<HashMap<(u32, i64), u64>> {
        let index = |&cell: &u16| Some(Index { index: cell.into() });
        let indices = cells.map_or(vec![None], |cells| cells.iter().map(index).collect());
        let entities = indices.into_iter().flat_map(|index| {
            let entry = move |&counter_id| CounterEntry { counter_id, index, data: None };
            counters.iter().map(entry).map(Kind::CounterEntry).map(Entity::from)
        });
        let mut found = HashMap::new();
        for entity in self.session.read(entities.collect()).await? {
            if let Some(Kind::CounterEntry(cell)) = entity.entity
                && let packets @ 1.. = cell.data.unwrap_or_default().packet_count as u64
            {
                found.insert((cell.counter_id, cell.index.unwrap_or_default().index), packets);
            }
        }
        Ok(found)
    }
}

#[tonic::async_trait]
impl Prober for PacketOutProber {
    /// bmv2 reports no error for a packet-out that it cannot take, so this sends some to find out.
    async fn check(&mut self) -> Result<Result<(), Unwatched>> {
        let info = self.session.p4info().await?.context("it has no program")?;
        let ids = counter_ids(&info, [INJECTED]).zip(counter_ids(&info, PORT_COUNTERS));
        let Some((injected, port_counters)) = ids else { return Ok(Err(Unwatched::OtherProgram)) };
        self.port_counters = port_counters;
        let before = self.packets(&injected, None).await?;
        for _ in 0..INJECTION_TRIES {
            self.send(&[(DROP_PORT, Probe::Hello)]).await?;
            self.has_cpu_port = self.has_cpu_port || self.packets(&injected, None).await? != before;
            if self.has_cpu_port {
                return Ok(Ok(()));
            }
            tokio::time::sleep(PROBE_PERIOD.into()).await;
        }
        Ok(Err(Unwatched::NoCpuPort))
    }

    fn min_period(&self) -> Time {
        self.support.min_period
    }

    async fn read(&mut self, ports: &[u16]) -> Result<Vec<ProbeCounts>> {
        let (ids, cells) =
            (self.port_counters, (!self.support.reads_whole_counters).then_some(ports));
        let found = self.packets(&ids, cells).await?;
        let counts = |&port: &u16| {
            let [received, sent, requests, echoes] =
                ids.map(|id| found.get(&(id, port.into())).copied().unwrap_or(0));
            ProbeCounts { received, sent, requests, echoes }
        };
        Ok(ports.iter().map(counts).collect())
    }

    async fn send(&mut self, probes: &[(u16, Probe)]) -> Result<()> {
        self.session.lease().check()?;
        for &(port, probe) in probes {
            let mut payload = frame(self.source, port, probe, *self.queues.borrow());
            payload.resize(self.support.injected_bytes, 0);
            self.packets.send(payload).await?;
        }
        Ok(())
    }
}
