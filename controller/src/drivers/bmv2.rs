//! The driver of bmv2: the v1model program over P4Runtime, and the queues over bmv2's Thrift API.

use anyhow::{Context, Result};
use quench_fabric::{MAX_PORT, Switch};
use quench_policy::plan::SwitchPlan;
use quench_service::ports::SwitchPorts;
use quench_service::thrift::{self, Client, Exception, Service, Value};
use quench_targets::v1model::THRIFT;
use quench_units::{Bytes, QueueId, Rate};
use tonic::transport::Channel;

use super::p4runtime::QueueApi;
use super::p4runtime::session::Session;
use super::{DriverContext, SwitchDriver, v1model};
use crate::desired::Assignment;
use crate::lease::LeaderLease;

pub fn driver(context: DriverContext, switch: &Switch) -> Box<dyn SwitchDriver> {
    v1model::driver(context, switch, &ThriftQueues)
}

struct ThriftQueues;

#[tonic::async_trait]
impl QueueApi for ThriftQueues {
    fn ports(&self, switch: &Switch, _: &Channel) -> Option<SwitchPorts> {
        let thrift = switch.target.option(THRIFT)?.into();
        Some(SwitchPorts::Bmv2 { thrift, netns: switch.netns.clone() })
    }

    async fn set_queues(&self, session: &mut Session, wanted: &Assignment) -> Result<bool> {
        let switch = wanted.switch();
        // A fabric may leave out `thrift` only if every port has bmv2's default queue.
        let Some(address) = switch.target.option(THRIFT) else { return Ok(false) };
        let (lease, assignment) = (session.lease().clone(), wanted.clone());
        let set = move |client: &mut Client<'_>| {
            let mut ports = Ports { client, lease, packet_size: assignment.packet_size() };
            ports.configure(assignment.plan())
        };
        let set = thrift::with_client(address, switch.netns.as_deref(), set);
        set.await.with_context(|| format!("cannot set the queues over Thrift at {address}"))
    }
}

struct Ports<'a, 'b> {
    client: &'a mut Client<'b>,
    lease: LeaderLease,
    packet_size: Bytes,
}

impl Ports<'_, '_> {
    /// Gives whether bmv2 has eight queues to a port.
    fn configure(&mut self, plan: &SwitchPlan) -> Result<bool> {
        let has_queues = self.has_all_queues()?;
        for port in &plan.ports {
            let id = Value::I32(port.id.into());
            self.call("set_egress_queue_depth", &[id.clone(), Value::I32(port.buffer.0 as i32)])?;
            if !(has_queues && port.has_several_queues()) {
                self.call("set_egress_queue_rate", &[id, self.frames_per_second(port.rate)])?;
                continue;
            }
            // bmv2 has no scheduler for a port, so each queue gets its share as a fixed rate.
            for queue in QueueId::all() {
                let rate = self.frames_per_second(port.weighted_share(queue));
                let arguments = [id.clone(), Value::I32(queue.get().into()), rate];
                self.call("set_egress_priority_queue_rate", &arguments)?;
            }
        }
        Ok(has_queues)
    }

    /// bmv2 cannot be asked how many queues it has, but it refuses to set one that it lacks. This
    /// sets a queue of the drop port, which no packet enters.
    fn has_all_queues(&mut self) -> Result<bool> {
        let (port, queue) = (i32::from(MAX_PORT) + 1, QueueId::HIGHEST.get().into());
        let arguments = [Value::I32(port), Value::I32(queue), Value::I64(0)];
        match self.call("set_egress_priority_queue_rate", &arguments) {
            Err(error) if error.is::<Exception>() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// To bmv2 a rate of 0 means no limit.
    fn frames_per_second(&self, rate: Option<Rate>) -> Value {
        Value::I64(rate.map_or(0, |rate| rate.packets_per_second(self.packet_size).max(1)) as i64)
    }

    fn call(&mut self, method: &str, arguments: &[Value]) -> Result<()> {
        self.lease.check()?;
        self.client.call(Service::SimpleSwitch, method, arguments).map(drop)
    }
}
