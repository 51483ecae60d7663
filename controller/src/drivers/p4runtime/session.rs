//! A P4Runtime client for one device, with the client arbitration that makes it the primary.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use p4runtime_proto::batch;
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::forwarding_pipeline_config::Cookie;
use p4runtime_proto::v1::get_forwarding_pipeline_config_request::ResponseType;
use p4runtime_proto::v1::p4_runtime_client::P4RuntimeClient;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::{self, Entity, Update, stream_message_request, stream_message_response};
use quench_service::MAX_MESSAGE_BYTES;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::program::Program;
use crate::desired::devices::DEVICE_TIMEOUT;
use crate::lease::LeaderLease;

const WRITE_BATCH: usize = 500;

/// One connection to a device.
pub struct Session {
    channel: Channel,
    stub: P4RuntimeClient<Channel>,
    device_id: u64,
    election_id: u128,
    /// The lease is checked right before each write and each push.
    lease: LeaderLease,
    on_demand: Option<OnDemandPrimary>,
}

/// The state of a session that becomes the primary only when it has something to write. That leaves
/// a switch with an external pipeline to its owner's controller at other times.
struct OnDemandPrimary {
    /// The program that the writes are meant for.
    info: Arc<P4Info>,
    arbitration: Option<Arbitration>,
}

/// The stream that keeps a session in the arbitration. Dropping it gives up the primary's role.
pub struct Arbitration {
    requests: mpsc::Sender<v1::StreamMessageRequest>,
    responses: Streaming<v1::StreamMessageResponse>,
    own_ids: Range<u128>,
}

/// Sends packet-outs on the stream of an [`Arbitration`].
pub struct PacketSender(mpsc::Sender<v1::StreamMessageRequest>);

impl PacketSender {
    pub async fn send(&self, payload: Vec<u8>) -> Result<()> {
        let packet = v1::PacketOut { payload, metadata: Vec::new() };
        let update = Some(stream_message_request::Update::Packet(packet));
        Ok(self.0.send(v1::StreamMessageRequest { update }).await?)
    }
}

/// The error for a live client that has become the primary with one of this controller's own
/// election ids.
#[derive(Debug)]
pub struct DuplicateController;

impl fmt::Display for DuplicateController {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a controller with a copy of this store became the primary, or the fabric lists this switch twice")
    }
}

/// Fails a call if the switch does not answer in time.
pub async fn with_device_timeout<T>(
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    with_timeout(DEVICE_TIMEOUT, call).await
}

pub async fn with_timeout<T>(
    timeout: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {timeout:?}"));
    tokio::time::timeout(timeout, call).await.map_err(late)?
}

impl Arbitration {
    pub fn packet_sender(&self) -> PacketSender {
        PacketSender(self.requests.clone())
    }

    /// Waits for the next arbitration update. Digests that arrive meanwhile go to `on_digest`.
    async fn next(
        &mut self,
        on_digest: &(impl Fn(&v1::P4Data) + Sync),
    ) -> Result<v1::MasterArbitrationUpdate> {
        loop {
            let response = self.responses.message().await.context("the connection was lost")?;
            let response = response.context("the switch closed the stream")?;
            match response.update {
                Some(stream_message_response::Update::Arbitration(update)) => return Ok(update),
                Some(stream_message_response::Update::Digest(list)) => {
                    list.data.iter().for_each(on_digest);
                    let ack =
                        v1::DigestListAck { digest_id: list.digest_id, list_id: list.list_id };
                    let update = Some(stream_message_request::Update::DigestAck(ack));
                    self.requests.send(v1::StreamMessageRequest { update }).await?;
                }
                _ => {}
            }
        }
    }

    /// Waits until the session is no longer the primary, and gives the reason.
    pub async fn lost(&mut self, on_digest: impl Fn(&v1::P4Data) + Sync) -> anyhow::Error {
        loop {
            match self.next(&on_digest).await {
                Ok(update) if arbitration_code(&update) == Code::Ok => {}
                Ok(update) if self.own_ids.contains(&highest(&update)) => {
                    return anyhow!(DuplicateController);
                }
                Ok(_) => return anyhow!("another controller became the primary"),
                Err(error) => return error,
            }
        }
    }
}

fn highest(update: &v1::MasterArbitrationUpdate) -> u128 {
    update.election_id.map_or(0, u128::from)
}

fn arbitration_code(update: &v1::MasterArbitrationUpdate) -> Code {
    update.status.as_ref().map_or(Code::Unknown, |status| status.code.into())
}

impl Session {
    /// A new session can read at once. To write, it must call
    /// [`become_primary`](Self::become_primary) or [`begin_on_demand`](Self::begin_on_demand).
    pub fn new(channel: Channel, device_id: u64, lease: LeaderLease) -> Self {
        let stub =
            P4RuntimeClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Self { channel, stub, device_id, election_id: 0, lease, on_demand: None }
    }

    /// From now until [`end_on_demand`](Self::end_on_demand), the first write makes the session the
    /// primary. That write fails if the switch no longer runs the program of `info`.
    pub fn begin_on_demand(&mut self, info: Arc<P4Info>) {
        self.on_demand = Some(OnDemandPrimary { info, arbitration: None });
    }

    pub fn end_on_demand(&mut self) {
        self.on_demand = None;
    }

    async fn become_primary_on_demand(&mut self) -> Result<()> {
        let Some(OnDemandPrimary { info, arbitration: None }) = &self.on_demand else {
            return Ok(());
        };
        let info = info.clone();
        let on_backup = || {
            bail!(
                "cannot write while another client is the primary; have it close its stream, or \
                 give it a lower election id, such as 1"
            )
        };
        let arbitration = Some(self.become_primary(true, on_backup).await?);
        let is_same = self.p4info().await?.as_ref() == Some(&*info);
        ensure!(is_same, "its program was replaced during a pass");
        self.on_demand = Some(OnDemandPrimary { info, arbitration });
        Ok(())
    }

    /// Joins the arbitration, and waits until this session is the primary. `on_backup` is called
    /// while another client is, and may give up with an error. With `outbids_itself`, a primary
    /// that has one of this controller's ids is taken for a dead connection, and outbid.
    pub async fn become_primary(
        &mut self,
        outbids_itself: bool,
        on_backup: impl Fn() -> Result<()>,
    ) -> Result<Arbitration> {
        self.arbitrate(outbids_itself, on_backup).await.map_err(|error| {
            match error.downcast_ref().map(Status::code) {
                Some(Code::NotFound) => error
                    .context(format!("check that the switch has `device_id` {}", self.device_id)),
                _ => error,
            }
        })
    }

    async fn arbitrate(
        &mut self,
        outbids_itself: bool,
        on_backup: impl Fn() -> Result<()>,
    ) -> Result<Arbitration> {
        let own_ids = self.choose_id();
        let (requests, queued) = mpsc::channel(1);
        requests.send(self.arbitration_request()).await?;
        let responses =
            with_device_timeout(self.stub.stream_channel(ReceiverStream::new(queued))).await;
        let responses = responses.context("cannot open a P4Runtime stream")?.into_inner();
        let mut arbitration = Arbitration { requests, responses, own_ids };
        loop {
            let Ok(update) = tokio::time::timeout(DEVICE_TIMEOUT, arbitration.next(&|_| {})).await
            else {
                // The switch may be gone, so a cheap call checks that it still answers.
                self.cookie().await?;
                continue;
            };
            let update = update?;
            let highest = highest(&update);
            let is_own = arbitration.own_ids.contains(&highest.saturating_add(1));
            match arbitration_code(&update) {
                Code::Ok => return Ok(arbitration),
                Code::AlreadyExists if outbids_itself && is_own => {}
                Code::NotFound if is_own => {}
                Code::AlreadyExists => {
                    on_backup()?;
                    continue;
                }
                // There is no primary, but the server remembers a higher id (P4Runtime
                // specification, section 5.3).
                Code::NotFound if self.lease.is_elected() => {
                    let raised = tokio::time::timeout(DEVICE_TIMEOUT, self.lease.outbid(highest));
                    let seen = format!("the switch has seen the election id {highest}");
                    match raised.await {
                        Ok(true) => {}
                        Ok(false) => {
                            bail!("{seen}, which is too high to outbid; restart the switch")
                        }
                        Err(_) => bail!("{seen}, and etcd has not yet stored a higher one"),
                    }
                    arbitration.own_ids = self.choose_id();
                    arbitration.requests.send(self.arbitration_request()).await?;
                    continue;
                }
                Code::NotFound => {}
                other => bail!("arbitration failed with {other:?}"),
            }
            self.election_id = highest.saturating_add(1);
            arbitration.requests.send(self.arbitration_request()).await?;
        }
    }

    /// Picks one of the controller's election ids, and gives their whole range. The pick varies,
    /// because the switch may still hold the stream of an earlier attempt, and refuses the same id
    /// twice.
    fn choose_id(&mut self) -> Range<u128> {
        let own = self.lease.election_ids();
        let salt = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        self.election_id = own.start + salt % ((own.end - own.start) / 2);
        own
    }

    fn arbitration_request(&self) -> v1::StreamMessageRequest {
        let update = v1::MasterArbitrationUpdate {
            device_id: self.device_id,
            election_id: Some(self.election_id.into()),
            status: None,
        };
        v1::StreamMessageRequest {
            update: Some(stream_message_request::Update::Arbitration(update)),
        }
    }

    async fn pipeline(
        &mut self,
        part: ResponseType,
    ) -> Result<Option<v1::ForwardingPipelineConfig>> {
        let (device_id, response_type) = (self.device_id, part.into());
        let request = v1::GetForwardingPipelineConfigRequest { device_id, response_type };
        match with_device_timeout(self.stub.get_forwarding_pipeline_config(request)).await {
            Ok(response) => Ok(response.into_inner().config),
            Err(status) if status.code() == Code::FailedPrecondition => Ok(None),
            Err(status) => Err(status).context("cannot read which pipeline runs"),
        }
    }

    /// Reads the cookie of the running pipeline, or gives `None` if there is no pipeline.
    pub async fn cookie(&mut self) -> Result<Option<u64>> {
        let config = self.pipeline(ResponseType::CookieOnly).await?;
        Ok(config.map(|config| config.cookie.unwrap_or_default().cookie))
    }

    /// Reads the P4Info and the cookie of the running pipeline.
    pub async fn program(&mut self) -> Result<Option<(P4Info, u64)>> {
        let config = self.pipeline(ResponseType::P4infoAndCookie).await?;
        Ok(config
            .and_then(|config| Some((config.p4info?, config.cookie.unwrap_or_default().cookie))))
    }

    pub async fn p4info(&mut self) -> Result<Option<P4Info>> {
        Ok(self.program().await?.map(|(info, _)| info))
    }

    /// Gives the channel, for a switch that serves other gRPC services beside P4Runtime.
    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    pub fn lease(&self) -> &LeaderLease {
        &self.lease
    }

    pub fn device_id(&self) -> u64 {
        self.device_id
    }

    /// Pushes a program. It uses only `VERIFY_AND_COMMIT`, because on bmv2 the other actions can
    /// leave a swap half done.
    pub async fn push(
        &mut self,
        program: &Program,
        device_config: Vec<u8>,
        cookie: u64,
    ) -> Result<(), Status> {
        let request = v1::SetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            election_id: Some(self.election_id.into()),
            action: Action::VerifyAndCommit.into(),
            config: Some(v1::ForwardingPipelineConfig {
                p4info: Some(program.info.clone()),
                p4_device_config: device_config,
                cookie: Some(Cookie { cookie }),
            }),
        };
        self.lease.check()?;
        let push = self.stub.set_forwarding_pipeline_config(request);
        with_timeout(program.push_timeout, push).await.map(drop)
    }

    pub async fn read(&mut self, entities: Vec<Entity>) -> Result<Vec<Entity>, Status> {
        let mut found = Vec::new();
        if entities.is_empty() {
            return Ok(found);
        }
        let request = v1::ReadRequest { device_id: self.device_id, entities };
        // Stratum gives the reasons for a failed read as it does for a write.
        let reason = |status| batch::failures(&status).pop().map_or(status, |(_, reason)| reason);
        let mut responses =
            with_device_timeout(self.stub.read(request)).await.map_err(reason)?.into_inner();
        while let Some(response) = with_device_timeout(responses.message()).await.map_err(reason)? {
            found.extend(response.entities);
        }
        Ok(found)
    }

    /// Writes in batches, and gives the position and the reason of each update that was refused.
    pub async fn write(&mut self, updates: Vec<Update>) -> Result<Vec<(usize, Status)>> {
        let (mut refused, mut left) = (Vec::new(), updates.into_iter());
        for number in 0..left.len().div_ceil(WRITE_BATCH) {
            self.become_primary_on_demand().await?;
            let sent = left.len().min(WRITE_BATCH);
            let request = v1::WriteRequest {
                device_id: self.device_id,
                election_id: Some(self.election_id.into()),
                updates: left.by_ref().take(sent).collect(),
                ..Default::default()
            };
            self.lease.check()?;
            let Err(status) = with_device_timeout(self.stub.write(request)).await else { continue };
            let failures = batch::failures(&status);
            if failures.is_empty() || failures.iter().any(|(at, _)| *at >= sent) {
                return Err(status).context("a write failed");
            }
            refused.extend(failures.into_iter().map(|(at, why)| (number * WRITE_BATCH + at, why)));
        }
        Ok(refused)
    }
}
