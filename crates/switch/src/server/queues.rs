//! Serves Quench's `Queues` API, which sets each port's rate, buffer, scheduling and PFC. P4Runtime
//! has no message for those, because queues are not part of a P4 program.

use std::num::NonZeroU8;

use quench_api::v1::queues_server::Queues;
use quench_api::v1::{
    Queue, QueuePfc, ReadBuffersRequest, ReadBuffersResponse, SetQueuesRequest, SetQueuesResponse,
};
use quench_dataplane::{LAST_PORT, Switch};
use quench_fabric::MAX_BUFFER;
use quench_units::buffer::BufferSettings;
use quench_units::{Packets, PortScheduling, QueueId, Rate, Scheduling};
use tonic::{Request, Response, Status};

use super::{RpcResult, Server, authorize_change};
use crate::SwitchOptions;

/// Checks the settings of one port, and returns its scheduling.
fn validate(queue: &Queue, options: &SwitchOptions) -> Result<PortScheduling, Status> {
    let port = options.port(queue.port)?;
    if !(1..=MAX_BUFFER.0).contains(&queue.buffer_packets.into()) {
        return Err(Status::invalid_argument(format!(
            "port {port} has a buffer of {}, but buffers are 1 to {} packets",
            queue.buffer_packets, MAX_BUFFER.0
        )));
    }
    if queue.weights.is_empty() {
        return Ok([Scheduling::Strict; QueueId::COUNT]);
    }
    let scheduling = |weight: &u32| {
        let weight = NonZeroU8::new((*weight).try_into().ok()?);
        Some(weight.map_or(Scheduling::Strict, Scheduling::Weighted))
    };
    let all: Option<Vec<_>> = queue.weights.iter().map(scheduling).collect();
    all.and_then(|all| all.try_into().ok()).ok_or_else(|| {
        Status::invalid_argument(format!("port {port}: give no weights, or eight of 0 to 255"))
    })
}

#[tonic::async_trait]
impl Queues for Server {
    async fn set_queues(&self, request: Request<SetQueuesRequest>) -> RpcResult<SetQueuesResponse> {
        let SetQueuesRequest { queues, buffers } = authorize_change(request).await?;
        let buffers = buffers.as_ref().map(BufferSettings::try_from).transpose();
        let buffers = buffers.map_err(Status::invalid_argument)?;
        let schedulings: Vec<_> = queues
            .iter()
            .map(|queue| validate(queue, &self.0.options))
            .collect::<Result<_, _>>()?;
        let configure = move |switch: &mut Switch, now| {
            for (queue, scheduling) in queues.iter().zip(schedulings) {
                let (rate, buffer) = (Rate(queue.rate_bps), Packets(queue.buffer_packets.into()));
                switch.set_queue(queue.port as u16, Some(rate), buffer);
                switch.set_scheduling(queue.port as u16, scheduling);
            }
            switch.set_buffers(buffers.as_ref(), now);
            let queues_per_port = switch.queues_per_port() as u32;
            Ok(Response::new(SetQueuesResponse { queues_per_port, has_buffers: buffers.is_some() }))
        };
        self.0.switch.call_timed(configure).await
    }

    async fn read_buffers(&self, _: Request<ReadBuffersRequest>) -> RpcResult<ReadBuffersResponse> {
        let read = |switch: &mut Switch, now| {
            let all =
                (0..=LAST_PORT).flat_map(|port| QueueId::all().map(move |queue| (port, queue)));
            let queues = all.filter_map(|(port, queue)| {
                let counters = Some(switch.pfc_counters(port, queue, now)?);
                Some(QueuePfc { port: port.into(), queue: queue.get().into(), counters })
            });
            Ok(Response::new(ReadBuffersResponse {
                buffer: switch.buffer_use(),
                queues: queues.collect(),
            }))
        };
        self.0.switch.call_timed(read).await
    }
}
