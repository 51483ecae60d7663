//! The driver of Quench's embedded switch: the v1model program over P4Runtime, and the queues over
//! the `Queues` service on the same channel.

use anyhow::{Context, Result, ensure};
use quench_api::v1::queues_client::QueuesClient;
use quench_api::v1::{Buffers, Queue, ReadBuffersRequest, ReadBuffersResponse, SetQueuesRequest};
use quench_fabric::{Switch, in_worst_case_cells};
use quench_policy::plan::PortPlan;
use quench_service::ports::SwitchPorts;
use quench_units::{Bytes, QueueId, Time};
use tonic::transport::Channel;

use super::p4runtime::QueueApi;
use super::p4runtime::session::{Session, with_device_timeout};
use super::{DriverContext, SwitchDriver, v1model};
use crate::desired::Assignment;

/// The switch and its peers are processes, which may wait this long for a processor before they
/// send a pause or obey one.
const LATENESS: Time = Time::from_millis(100);

pub fn driver(context: DriverContext, switch: &Switch) -> Box<dyn SwitchDriver> {
    v1model::driver(context, switch, &QueuesService)
}

struct QueuesService;

#[tonic::async_trait]
impl QueueApi for QueuesService {
    fn ports(&self, _: &Switch, channel: &Channel) -> Option<SwitchPorts> {
        Some(SwitchPorts::Embedded(channel.clone()))
    }

    async fn set_queues(&self, session: &mut Session, wanted: &Assignment) -> Result<bool> {
        let (queues, buffers) = (wanted.plan().ports.iter().map(queue).collect(), buffers(wanted));
        let (needs_buffers, request) = (buffers.is_some(), SetQueuesRequest { queues, buffers });
        session.lease().check()?;
        let set =
            with_device_timeout(QueuesClient::new(session.channel()).set_queues(request)).await;
        let set = set
            .context("cannot set the queues (if this is bmv2, write `target: bmv2`)")?
            .into_inner();
        ensure!(
            set.has_buffers || !needs_buffers,
            "the switch has no shared buffer and no PFC; run `quench switch` of this release"
        );
        Ok(set.queues_per_port as usize == QueueId::COUNT)
    }

    async fn read_buffers(&self, session: &Session) -> Result<Option<ReadBuffersResponse>> {
        let mut client = QueuesClient::new(session.channel());
        let read = with_device_timeout(client.read_buffers(ReadBuffersRequest {})).await;
        Ok(Some(read.context("cannot read the switch's buffers")?.into_inner()))
    }
}

/// A derived headroom grows by what arrives in `LATENESS`. That comes on top of the shared buffer,
/// so the pool stays as planned.
fn buffers(wanted: &Assignment) -> Option<Buffers> {
    let mut settings = wanted.plan().buffers.as_deref()?.clone();
    for (own, port) in settings.ports.iter_mut().zip(&wanted.switch().ports) {
        if let Some(rate) =
            port.rate.filter(|_| port.headroom.is_none() && own.headroom != Bytes(0))
        {
            own.headroom =
                own.headroom + in_worst_case_cells(rate.bytes_in(LATENESS), settings.cell);
        }
    }
    Some((&settings).into())
}

fn queue(port: &PortPlan) -> Queue {
    // Without weights every queue is strict, which suits data in queue 0 and notifications above it.
    let weights =
        port.has_several_queues().then(|| port.scheduling().map(|it| it.weight().unwrap_or(0)));
    Queue {
        port: port.id.into(),
        rate_bps: port.rate.unwrap_or_default().0,
        buffer_packets: port.buffer.0 as u32,
        weights: weights.map_or_else(Vec::new, Vec::from),
    }
}
