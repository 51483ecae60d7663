//! A client of bmv2's Thrift server, which has what P4Runtime lacks: queues and ports.

use std::collections::BTreeMap;
use std::io::{BufReader, BufWriter};
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use thrift::protocol::{
    TBinaryInputProtocol, TBinaryOutputProtocol, TFieldIdentifier, TInputProtocol,
    TMessageIdentifier, TMessageType, TOutputProtocol, TType,
};

const TIMEOUT: Duration = Duration::from_secs(5);
/// bmv2's replies nest a map in a structure in a list in a structure, and no deeper.
const MAX_NESTING: u8 = 4;

/// The services that bmv2 multiplexes on its one Thrift port.
#[derive(Clone, Copy)]
pub enum Service {
    Standard,
    SimpleSwitch,
}

/// The arguments and results of the methods that Quench calls.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Bool(bool),
    I32(i32),
    I64(i64),
    String(String),
    List(Vec<Value>),
    /// A structure's fields, by id. Fields of other types than these are left out.
    Struct(BTreeMap<i16, Value>),
}

/// The server received a call, and answered it with an exception.
#[derive(Debug)]
pub struct Exception(String);

impl std::fmt::Display for Exception {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Exception {}

pub struct Client<'a> {
    stream: &'a TcpStream,
    input: TBinaryInputProtocol<BufReader<&'a TcpStream>>,
    output: TBinaryOutputProtocol<BufWriter<&'a TcpStream>>,
}

/// Connects to the server at `address`, and runs `calls` on a thread that may block.
pub async fn with_client<T: Send + 'static>(
    address: &str,
    netns: Option<&Path>,
    calls: impl FnOnce(&mut Client<'_>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let stream = crate::dial(address, netns).await?.into_std()?;
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let run = move || {
        calls(&mut Client {
            stream: &stream,
            input: TBinaryInputProtocol::new(BufReader::new(&stream), true),
            output: TBinaryOutputProtocol::new(BufWriter::new(&stream), true),
        })
    };
    tokio::task::spawn_blocking(run).await?
}

impl Client<'_> {
    /// Tells whether the server shares the network namespace of the connection.
    pub fn is_on_loopback(&self) -> bool {
        self.stream.peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback())
    }

    /// Calls a method whose parameters have the ids 1, 2 and so on. The result is `None` for a
    /// `void` method. The error is an [`Exception`] if the server refused the call.
    pub fn call(
        &mut self,
        service: Service,
        method: &str,
        arguments: &[Value],
    ) -> Result<Option<Value>> {
        let start = Instant::now();
        // The Thrift library reports a socket's timeout as an unknown error.
        let failed = |error: thrift::Error| match start.elapsed() >= TIMEOUT {
            true => {
                anyhow!("{method} got no answer in {TIMEOUT:?}; restart bmv2 if it has stopped")
            }
            false => anyhow!("{method}: {error:?}"),
        };
        self.send(service, method, arguments).map_err(failed)?;
        let input = &mut self.input;
        if input.read_message_begin().map_err(failed)?.message_type == TMessageType::Exception {
            let error = thrift::Error::read_application_error_from_in_protocol(input);
            bail!(Exception(format!("{method}: {}", error.map_err(failed)?.message)));
        }
        // Field 0 of a reply is the result, and any other is an exception that the method declares.
        let mut reply = read_fields(input, MAX_NESTING).map_err(failed)?;
        match reply.pop_first() {
            None => Ok(None),
            Some((0, result)) => Ok(Some(result)),
            Some((_, thrown)) => bail!(Exception(format!("{method}: {thrown:?}"))),
        }
    }

    fn send(&mut self, service: Service, method: &str, arguments: &[Value]) -> thrift::Result<()> {
        let name = match service {
            Service::Standard => format!("standard:{method}"),
            Service::SimpleSwitch => format!("simple_switch:{method}"),
        };
        let out = &mut self.output;
        out.write_message_begin(&TMessageIdentifier::new(name, TMessageType::Call, 0))?;
        for (id, value) in (1..).zip(arguments) {
            let mut begin = |field_type| {
                out.write_field_begin(&TFieldIdentifier { name: None, field_type, id: Some(id) })
            };
            match value {
                Value::Bool(value) => begin(TType::Bool).and(out.write_bool(*value)),
                Value::I32(value) => begin(TType::I32).and(out.write_i32(*value)),
                Value::I64(value) => begin(TType::I64).and(out.write_i64(*value)),
                Value::String(value) => begin(TType::String).and(out.write_string(value)),
                Value::List(_) | Value::Struct(_) => Err("an argument must be a scalar".into()),
            }?;
        }
        out.write_field_stop()?;
        out.flush()
    }
}

fn read_fields(
    input: &mut impl TInputProtocol,
    nesting: u8,
) -> thrift::Result<BTreeMap<i16, Value>> {
    let mut fields = BTreeMap::new();
    loop {
        let field = input.read_field_begin()?;
        if field.field_type == TType::Stop {
            return Ok(fields);
        }
        fields.extend(field.id.zip(read_value(input, field.field_type, nesting)?));
    }
}

fn read_value(
    input: &mut impl TInputProtocol,
    kind: TType,
    nesting: u8,
) -> thrift::Result<Option<Value>> {
    Ok(Some(match (kind, nesting.checked_sub(1)) {
        (TType::Bool, _) => Value::Bool(input.read_bool()?),
        (TType::I32, _) => Value::I32(input.read_i32()?),
        (TType::I64, _) => Value::I64(input.read_i64()?),
        (TType::String, _) => Value::String(input.read_string()?),
        (TType::Struct, Some(nesting)) => Value::Struct(read_fields(input, nesting)?),
        (TType::List, Some(nesting)) => {
            let list = input.read_list_begin()?;
            let read = |_| read_value(input, list.element_type, nesting).transpose();
            Value::List((0..list.size).filter_map(read).collect::<Result<_, _>>()?)
        }
        _ => return input.skip(kind).map(|()| None),
    }))
}
