//! Serves Quench's `Queues` API, which sets each port's rate and buffer size. P4Runtime has no
//! message for those, because queues are not part of a P4 program.

use quench_api::v1::queues_server::Queues;
use quench_api::v1::{SetQueuesRequest, SetQueuesResponse};
use quench_dataplane::Switch;
use quench_fabric::{MAX_BUFFER, MAX_PORT};
use quench_units::{Packets, Rate};
use tonic::{Request, Response, Status};

use super::{RpcResult, Server, authorize_change};

#[tonic::async_trait]
impl Queues for Server {
    async fn set_queues(&self, request: Request<SetQueuesRequest>) -> RpcResult<SetQueuesResponse> {
        let queues = authorize_change(request).await?.queues;
        for queue in &queues {
            if queue.port > MAX_PORT.into()
                || !(1..=MAX_BUFFER.0).contains(&queue.buffer_packets.into())
            {
                return Err(Status::invalid_argument(format!(
                    "port {} with a buffer of {}: ports are 0 to {MAX_PORT}, and buffers 1 to {} packets",
                    queue.port, queue.buffer_packets, MAX_BUFFER.0
                )));
            }
        }
        let configure = move |switch: &mut Switch| {
            for queue in queues {
                let (rate, buffer) = (Rate(queue.rate_bps), Packets(queue.buffer_packets.into()));
                switch.set_queue(queue.port as u16, Some(rate), buffer);
            }
            Ok(Response::new(SetQueuesResponse {}))
        };
        self.0.switch.call(configure).await
    }
}
