//! The driver of bmv2: the v1model program over P4Runtime, and the queues over bmv2's Thrift API.

use anyhow::{Context, Result};
use quench_fabric::Switch;
use quench_service::thrift::{self, Service, Value};
use quench_targets::v1model::THRIFT;

use super::p4runtime::QueueApi;
use super::p4runtime::session::Session;
use super::{DriverContext, SwitchDriver, v1model};
use crate::desired::Assignment;

pub fn driver(context: DriverContext, switch: &Switch) -> Box<dyn SwitchDriver> {
    v1model::driver(context, switch, &ThriftQueues)
}

struct ThriftQueues;

#[tonic::async_trait]
impl QueueApi for ThriftQueues {
    async fn set_queues(&self, session: &mut Session, wanted: &Assignment) -> Result<()> {
        let (switch, packet_size) = (wanted.switch(), wanted.packet_size());
        // A fabric may leave out `thrift` only if every port has bmv2's default queue.
        let Some(address) = switch.target.option(THRIFT) else { return Ok(()) };
        let (lease, ports) = (session.lease().clone(), switch.ports.clone());
        let set = thrift::with_client(address, switch.netns.as_deref(), move |client| {
            for port in ports {
                // To bmv2 a rate of 0 means no limit.
                let rate = port.rate.map_or(0, |rate| rate.packets_per_second(packet_size).max(1));
                let calls = [
                    ("set_egress_queue_depth", Value::I32(port.buffer.0 as i32)),
                    ("set_egress_queue_rate", Value::I64(rate as i64)),
                ];
                for (method, value) in calls {
                    lease.check()?;
                    let arguments = [Value::I32(port.id.into()), value];
                    client.call(Service::SimpleSwitch, method, &arguments)?;
                }
            }
            Ok(())
        });
        set.await.with_context(|| format!("cannot set the queues over Thrift at {address}"))
    }
}
