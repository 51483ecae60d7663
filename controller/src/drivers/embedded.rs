//! The driver of Quench's embedded switch: the v1model program over P4Runtime, and the queues over
//! the `Queues` service on the same channel.

use anyhow::{Context, Result};
use quench_api::v1::queues_client::QueuesClient;
use quench_api::v1::{Queue, SetQueuesRequest};
use quench_fabric::Switch;
use quench_policy::plan::PortPlan;
use quench_service::ports::SwitchPorts;
use quench_units::QueueId;
use tonic::transport::Channel;

use super::p4runtime::QueueApi;
use super::p4runtime::session::{Session, with_device_timeout};
use super::{DriverContext, SwitchDriver, v1model};
use crate::desired::Assignment;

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
        let request = SetQueuesRequest { queues: wanted.plan().ports.iter().map(queue).collect() };
        session.lease().check()?;
        let set =
            with_device_timeout(QueuesClient::new(session.channel()).set_queues(request)).await;
        let set = set
            .context("cannot set the queues (if this is bmv2, write `target: bmv2`)")?
            .into_inner();
        Ok(set.queues_per_port as usize == QueueId::COUNT)
    }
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
