//! The driver of bmv2: the v1model program over P4Runtime, and the queues over bmv2's Thrift API.

use std::io::{BufReader, BufWriter};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use quench_fabric::{Port, Switch};
use quench_targets::v1model::THRIFT;
use quench_units::Bytes;
use thrift::protocol::{
    TBinaryInputProtocol, TBinaryOutputProtocol, TFieldIdentifier, TInputProtocol,
    TMessageIdentifier, TMessageType, TMultiplexedOutputProtocol, TOutputProtocol, TType,
};

use super::p4runtime::QueueApi;
use super::p4runtime::session::Session;
use super::{DriverContext, SwitchDriver, v1model};
use crate::desired::Assignment;
use crate::lease::LeaderLease;

const THRIFT_TIMEOUT: Duration = Duration::from_secs(5);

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
        let lease = session.lease().clone();
        let set = async {
            let stream = quench_service::dial(address, switch.netns.as_deref()).await?;
            let (stream, ports) = (stream.into_std()?, switch.ports.clone());
            let set = move || over_thrift(&stream, &ports, packet_size, &lease);
            tokio::task::spawn_blocking(set).await?
        };
        set.await.with_context(|| format!("cannot set the queues over Thrift at {address}"))
    }
}

fn over_thrift(
    stream: &TcpStream,
    ports: &[Port],
    packet_size: Bytes,
    lease: &LeaderLease,
) -> Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(THRIFT_TIMEOUT))?;
    stream.set_write_timeout(Some(THRIFT_TIMEOUT))?;
    let output = TBinaryOutputProtocol::new(BufWriter::new(stream), true);
    let mut output = TMultiplexedOutputProtocol::new("simple_switch", output);
    let mut input = TBinaryInputProtocol::new(BufReader::new(stream), true);
    for port in ports {
        // To bmv2 a rate of 0 means no limit.
        let rate = port.rate.map_or(0, |rate| rate.packets_per_second(packet_size).max(1));
        let calls = [
            ("set_egress_queue_depth", Value::I32(port.buffer.0 as i32)),
            ("set_egress_queue_rate", Value::I64(rate as i64)),
        ];
        for (method, value) in calls {
            lease.check()?;
            call(&mut output, method, port.id, value)
                .and_then(|()| reply(&mut input))
                .map_err(|error| anyhow!("{method}: {error:?}"))?;
        }
    }
    Ok(())
}

enum Value {
    I32(i32),
    I64(i64),
}

fn call(
    out: &mut impl TOutputProtocol,
    method: &str,
    port: u16,
    value: Value,
) -> thrift::Result<()> {
    out.write_message_begin(&TMessageIdentifier::new(method, TMessageType::Call, 0))?;
    for (id, value) in [(1, Value::I32(port.into())), (2, value)] {
        let field = |kind| TFieldIdentifier { name: None, field_type: kind, id: Some(id) };
        match value {
            Value::I32(value) => {
                out.write_field_begin(&field(TType::I32)).and(out.write_i32(value))
            }
            Value::I64(value) => {
                out.write_field_begin(&field(TType::I64)).and(out.write_i64(value))
            }
        }?;
    }
    out.write_field_stop()?;
    out.flush()
}

/// Reads a call's reply. Its result is always 0, so only an exception shows a failure.
fn reply(input: &mut impl TInputProtocol) -> thrift::Result<()> {
    if input.read_message_begin()?.message_type == TMessageType::Exception {
        return Err(thrift::Error::read_application_error_from_in_protocol(input)?.into());
    }
    input.skip(TType::Struct)
}
