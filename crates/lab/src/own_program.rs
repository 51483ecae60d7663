//! Stands for a user's own control plane. It pushes a scenario's program and entries to a switch, and
//! reads the counters and registers that the scenario records.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use p4runtime_proto::config::{Counter, P4Info, Register};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::p4_runtime_client::P4RuntimeClient;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::stream_message_request::Update;
use p4runtime_proto::{batch, bytestring, v1};
use quench_fabric::Switch;
use quench_programs::{Compiled, Kind, OwnSwitch, RecordedArray};
use quench_results::Cell;
use quench_scenario::OwnProgram;
use quench_service::thrift::{self, Service, Value};
use quench_service::{Address, Dialer, MAX_MESSAGE_BYTES};
use quench_targets::v1model::THRIFT;
use quench_yaml::Problems;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

use crate::daemons::Daemons;
use crate::lab::{POLL_INTERVAL, STARTUP_TIMEOUT};

/// A server takes a message of at most 4 MB.
const UPDATES_AT_ONCE: usize = 1000;

/// A cell's index, and its value and bytes.
type Reading = (usize, (u64, Option<u64>));

pub struct ProgramClient {
    switch: Switch,
    client: P4RuntimeClient<Channel>,
    info: P4Info,
    recorded: Vec<RecordedArray>,
}

impl ProgramClient {
    /// Programs a switch that has just been started, and that no controller has reached yet.
    pub async fn install(
        switch: &Switch,
        files: &OwnProgram,
        (compiled, own): (&Compiled, &OwnSwitch),
        daemons: &mut Daemons,
    ) -> Result<Self> {
        let text = &files.p4info.source;
        let unusable = |cause: String| {
            text.whole().problem(cause, "name the P4Info that p4c wrote with the JSON, as text")
        };
        let info = P4Info::from_text(text.text())
            .map_err(|error| Problems::from(unusable(error.to_string())))?;
        let updates = quench_switch::updates(&own.contents, &compiled.program, &info)
            .map_err(|error| Problems::from(unusable(format!("{error:#}"))))?;

        let (dialer, started) =
            (Dialer { netns: switch.netns.clone(), ..Dialer::default() }, Instant::now());
        let channel = loop {
            daemons.check()?;
            match dialer.channel(&Address::Tcp(switch.address.clone())).await {
                Err(_) if started.elapsed() < STARTUP_TIMEOUT => {
                    tokio::time::sleep(POLL_INTERVAL).await
                }
                result => break result?,
            }
        };
        let mut client = P4RuntimeClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let p4_device_config = files.bmv2_json.source.text().as_bytes().to_vec();
        let config = v1::ForwardingPipelineConfig {
            p4info: Some(info.clone()),
            p4_device_config,
            cookie: None,
        };
        push(&mut client, switch.device_id, config, &updates).await?;
        Ok(Self { switch: switch.clone(), client, info, recorded: compiled.recorded.clone() })
    }

    pub async fn read(&mut self) -> Result<Vec<Cell>> {
        let mut cells = Vec::new();
        for array in &self.recorded {
            let readings = match (array.kind, self.switch.target.option(THRIFT)) {
                (Kind::Register, Some(address)) => {
                    self.read_over_thrift(address, array.clone()).await
                }
                _ => self.read_over_p4runtime(array).await,
            };
            let readings = readings
                .with_context(|| format!("cannot read {} on {}", array.name, self.switch.name))?;
            cells.extend(Cell::of_array(&self.switch.name, &array.name, readings.into_iter()));
        }
        Ok(cells)
    }

    async fn read_over_p4runtime(&self, array: &RecordedArray) -> Result<Vec<Reading>> {
        let id = match array.kind {
            Kind::Counter => self.info.by_name::<Counter>(&array.name)?.id(),
            Kind::Register => self.info.by_name::<Register>(&array.name)?.id(),
        };
        let entity = |index| match array.kind {
            Kind::Counter => {
                Entity::CounterEntry(v1::CounterEntry { counter_id: id, index, data: None }).into()
            }
            Kind::Register => {
                Entity::RegisterEntry(v1::RegisterEntry { register_id: id, index, data: None })
                    .into()
            }
        };
        let entities = match array.is_whole {
            true => vec![entity(None)],
            false => {
                array.cells.clone().map(|at| entity(Some(v1::Index { index: at as i64 }))).collect()
            }
        };
        let request = v1::ReadRequest { device_id: self.switch.device_id, entities };
        let (mut responses, mut readings) =
            (self.client.clone().read(request).await?.into_inner(), Vec::new());
        while let Some(response) = responses.message().await? {
            readings.extend(response.entities.into_iter().filter_map(|it| reading(it.entity?)));
        }
        Ok(readings)
    }

    /// bmv2's P4Runtime server cannot read registers.
    async fn read_over_thrift(&self, address: &str, array: RecordedArray) -> Result<Vec<Reading>> {
        let read = move |client: &mut thrift::Client<'_>| {
            let arguments = [Value::I32(0), Value::String(array.name)];
            let Some(Value::List(values)) =
                client.call(Service::Standard, "bm_register_read_all", &arguments)?
            else {
                bail!("bmv2 answered with no list");
            };
            let reading = |at: usize| match values.get(at) {
                Some(&Value::I64(value)) => Ok((at, (value as u64, None))),
                _ => Err(anyhow!("bmv2 left out the cell {at}")),
            };
            array.cells.map(reading).collect()
        };
        thrift::with_client(address, self.switch.netns.as_deref(), read).await
    }
}

/// Becomes the switch's primary client for as long as it takes to write a program and its entries.
async fn push(
    client: &mut P4RuntimeClient<Channel>,
    device_id: u64,
    config: v1::ForwardingPipelineConfig,
    updates: &[v1::Update],
) -> Result<()> {
    let (election_id, (requests, receiver)) = (Some(1.into()), mpsc::channel(1));
    let update = Some(Update::Arbitration(v1::MasterArbitrationUpdate {
        device_id,
        election_id,
        status: None,
    }));
    requests.send(v1::StreamMessageRequest { update }).await?;
    let mut answers = client.stream_channel(ReceiverStream::new(receiver)).await?.into_inner();
    answers.message().await?;

    let (action, config) = (Action::VerifyAndCommit.into(), Some(config));
    let push = v1::SetForwardingPipelineConfigRequest { device_id, election_id, action, config };
    client.set_forwarding_pipeline_config(push).await.context("it refuses the program")?;
    for updates in updates.chunks(UPDATES_AT_ONCE).map(<[_]>::to_vec) {
        if let Err(status) = client
            .write(v1::WriteRequest { device_id, election_id, updates, ..Default::default() })
            .await
        {
            let first =
                batch::failures(&status).into_iter().next().map_or(status, |(_, first)| first);
            bail!("it refuses an entry: {}", first.message());
        }
    }
    Ok(())
}

fn reading(entity: Entity) -> Option<Reading> {
    let (index, values) = match entity {
        Entity::CounterEntry(v1::CounterEntry { index, data, .. }) => {
            let data = data.unwrap_or_default();
            (index, (data.packet_count as u64, Some(data.byte_count as u64)))
        }
        Entity::RegisterEntry(v1::RegisterEntry { index, data, .. }) => {
            let Data::Bitstring(bytes) = data?.data? else { return None };
            (index, (bytestring::decode(&bytes)? as u64, None))
        }
        _ => return None,
    };
    Some((index.unwrap_or_default().index as usize, values))
}
