//! A P4Runtime client.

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

use crate::mandate::Mandate;
use crate::state::PATIENCE;
use crate::switch::dialect::Dialect;

const BATCH: usize = 500;

/// The calls to one device.
pub struct Session {
    stub: P4RuntimeClient<Channel>,
    device_id: u64,
    election_id: u128,
    /// It is checked before each change.
    mandate: Mandate,
    visit: Option<Visit>,
}

/// On a switch that is someone else's, a session is the primary only while it writes.
struct Visit {
    /// The program that the writes are meant for.
    info: Arc<P4Info>,
    election: Option<Election>,
}

/// The stream that holds a session's place in the election.
pub struct Election {
    requests: mpsc::Sender<v1::StreamMessageRequest>,
    answers: Streaming<v1::StreamMessageResponse>,
    own_ids: Range<u128>,
}

/// A live client with one of this controller's election ids has become the primary.
#[derive(Debug)]
pub struct Twin;

impl fmt::Display for Twin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a controller with a copy of this store became the primary, or the fabric lists this switch twice")
    }
}

/// Fails a call to a switch that has stopped answering.
pub async fn in_time<T>(call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    within(PATIENCE, call).await
}

async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {patience:?}"));
    tokio::time::timeout(patience, call).await.map_err(late)?
}

impl Election {
    async fn next(&mut self) -> Result<v1::MasterArbitrationUpdate> {
        loop {
            let answer = self.answers.message().await.context("the connection was lost")?;
            let answer = answer.context("the switch closed the stream")?;
            if let Some(stream_message_response::Update::Arbitration(update)) = answer.update {
                return Ok(update);
            }
        }
    }

    /// Ends when the session is no longer the primary, with the reason.
    pub async fn lost(&mut self) -> anyhow::Error {
        loop {
            match self.next().await {
                Ok(update) if standing(&update) == Code::Ok => {}
                Ok(update) if self.own_ids.contains(&highest(&update)) => return anyhow!(Twin),
                Ok(_) => return anyhow!("another controller became the primary"),
                Err(error) => return error,
            }
        }
    }
}

fn highest(update: &v1::MasterArbitrationUpdate) -> u128 {
    update.election_id.map_or(0, u128::from)
}

fn standing(update: &v1::MasterArbitrationUpdate) -> Code {
    update.status.as_ref().map_or(Code::Unknown, |status| status.code.into())
}

impl Session {
    /// It can read at once. To write, it must [`join`](Self::join) or [`visit`](Self::visit).
    pub fn new(channel: Channel, device_id: u64, mandate: Mandate) -> Self {
        let stub = P4RuntimeClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Self { stub, device_id, election_id: 0, mandate, visit: None }
    }

    /// Until it [`leave`](Self::leave)s, a write first makes it the primary, provided that the
    /// switch still runs the program of `info`.
    pub fn visit(&mut self, info: Arc<P4Info>) {
        self.visit = Some(Visit { info, election: None });
    }

    pub fn leave(&mut self) {
        self.visit = None;
    }

    async fn enter(&mut self) -> Result<()> {
        let Some(Visit { info, election: None }) = &self.visit else { return Ok(()) };
        let info = info.clone();
        let is_taken = || {
            bail!(
                "cannot write while another client is the primary; have it close its stream, or \
                 give it a lower election id, such as 1"
            )
        };
        let election = Some(self.join(true, is_taken).await?);
        let is_same = self.p4info().await?.as_ref() == Some(&*info);
        ensure!(is_same, "its program was replaced during a pass");
        self.visit = Some(Visit { info, election });
        Ok(())
    }

    /// Joins the election and waits to win it. `on_backup` is called while another client leads,
    /// and may give up. If it `outbids_itself`, a primary with one of its own ids is taken for a
    /// dead connection.
    pub async fn join(
        &mut self,
        outbids_itself: bool,
        on_backup: impl Fn() -> Result<()>,
    ) -> Result<Election> {
        self.campaign(outbids_itself, on_backup).await.map_err(|error| {
            match error.downcast_ref().map(Status::code) {
                Some(Code::NotFound) => error
                    .context(format!("check that the switch has `device_id` {}", self.device_id)),
                _ => error,
            }
        })
    }

    async fn campaign(
        &mut self,
        outbids_itself: bool,
        on_backup: impl Fn() -> Result<()>,
    ) -> Result<Election> {
        let own_ids = self.choose_id();
        let (requests, queued) = mpsc::channel(1);
        requests.send(self.bid()).await?;
        let answers = in_time(self.stub.stream_channel(ReceiverStream::new(queued))).await;
        let answers = answers.context("cannot open a P4Runtime stream")?.into_inner();
        let mut election = Election { requests, answers, own_ids };
        loop {
            let Ok(update) = tokio::time::timeout(PATIENCE, election.next()).await else {
                // Silence may mean that the switch is gone.
                self.cookie().await?;
                continue;
            };
            let update = update?;
            let highest = highest(&update);
            let is_own = election.own_ids.contains(&highest.saturating_add(1));
            match standing(&update) {
                Code::Ok => return Ok(election),
                Code::AlreadyExists if outbids_itself && is_own => {}
                Code::NotFound if is_own => {}
                Code::AlreadyExists => {
                    on_backup()?;
                    continue;
                }
                // Nobody leads, but the server remembers a higher id (specification, section 5.3).
                Code::NotFound if self.mandate.is_elected() => {
                    let raised = tokio::time::timeout(PATIENCE, self.mandate.outrank(highest));
                    let seen = format!("the switch has seen the election id {highest}");
                    match raised.await {
                        Ok(true) => {}
                        Ok(false) => {
                            bail!("{seen}, which is too high to outbid; restart the switch")
                        }
                        Err(_) => bail!("{seen}, and etcd has not yet stored a higher one"),
                    }
                    election.own_ids = self.choose_id();
                    election.requests.send(self.bid()).await?;
                    continue;
                }
                Code::NotFound => {}
                other => bail!("arbitration failed with {other:?}"),
            }
            self.election_id = highest.saturating_add(1);
            election.requests.send(self.bid()).await?;
        }
    }

    /// Takes one of the controller's ids, and gives them all. The switch may still hold a stream of
    /// an earlier attempt, whose id cannot be used twice.
    fn choose_id(&mut self) -> Range<u128> {
        let own = self.mandate.election_ids();
        let salt = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        self.election_id = own.start + salt % ((own.end - own.start) / 2);
        own
    }

    fn bid(&self) -> v1::StreamMessageRequest {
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
        match in_time(self.stub.get_forwarding_pipeline_config(request)).await {
            Ok(answer) => Ok(answer.into_inner().config),
            Err(status) if status.code() == Code::FailedPrecondition => Ok(None),
            Err(status) => Err(status).context("cannot read which pipeline runs"),
        }
    }

    /// The cookie of the running pipeline, or `None` if there is no pipeline.
    pub async fn cookie(&mut self) -> Result<Option<u64>> {
        let config = self.pipeline(ResponseType::CookieOnly).await?;
        Ok(config.map(|config| config.cookie.unwrap_or_default().cookie))
    }

    /// The P4Info of the running pipeline, and its cookie.
    pub async fn program(&mut self) -> Result<Option<(P4Info, u64)>> {
        let config = self.pipeline(ResponseType::P4infoAndCookie).await?;
        Ok(config
            .and_then(|config| Some((config.p4info?, config.cookie.unwrap_or_default().cookie))))
    }

    pub async fn p4info(&mut self) -> Result<Option<P4Info>> {
        Ok(self.program().await?.map(|(info, _)| info))
    }

    pub fn device_id(&self) -> u64 {
        self.device_id
    }

    /// Only `VERIFY_AND_COMMIT` is used: on bmv2 the other ways can leave a swap half done.
    pub async fn push(
        &mut self,
        dialect: Dialect,
        device_config: Vec<u8>,
        cookie: u64,
    ) -> Result<(), Status> {
        let request = v1::SetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            election_id: Some(self.election_id.into()),
            action: Action::VerifyAndCommit.into(),
            config: Some(v1::ForwardingPipelineConfig {
                p4info: Some(dialect.info().clone()),
                p4_device_config: device_config,
                cookie: Some(Cookie { cookie }),
            }),
        };
        self.mandate.check()?;
        let push = self.stub.set_forwarding_pipeline_config(request);
        within(dialect.push_patience(), push).await.map(drop)
    }

    pub async fn read(&mut self, entities: Vec<Entity>) -> Result<Vec<Entity>, Status> {
        let mut found = Vec::new();
        if entities.is_empty() {
            return Ok(found);
        }
        let request = v1::ReadRequest { device_id: self.device_id, entities };
        // Stratum gives the reasons for a failed read as it does for a write.
        let reason = |status| batch::failures(&status).pop().map_or(status, |(_, reason)| reason);
        let mut answers = in_time(self.stub.read(request)).await.map_err(reason)?.into_inner();
        while let Some(answer) = in_time(answers.message()).await.map_err(reason)? {
            found.extend(answer.entities);
        }
        Ok(found)
    }

    /// Writes in batches, and gives the position and the reason of each update that was refused.
    pub async fn write(&mut self, updates: Vec<Update>) -> Result<Vec<(usize, Status)>> {
        let (mut refused, mut left) = (Vec::new(), updates.into_iter());
        for number in 0..left.len().div_ceil(BATCH) {
            self.enter().await?;
            let sent = left.len().min(BATCH);
            let request = v1::WriteRequest {
                device_id: self.device_id,
                election_id: Some(self.election_id.into()),
                updates: left.by_ref().take(sent).collect(),
                ..Default::default()
            };
            self.mandate.check()?;
            let Err(status) = in_time(self.stub.write(request)).await else { continue };
            let failures = batch::failures(&status);
            if failures.is_empty() || failures.iter().any(|(at, _)| *at >= sent) {
                return Err(status).context("a write failed");
            }
            refused.extend(failures.into_iter().map(|(at, why)| (number * BATCH + at, why)));
        }
        Ok(refused)
    }
}
