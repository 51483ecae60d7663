//! The `Agents` service, which streams each host's settings to its agent and collects its reports.

use std::sync::Arc;

use prost::bytes::Bytes;
use quench_api::v1::agents_server::Agents;
use quench_api::v1::{AgentReport, AgentSettings};
use quench_service::stream::{self, ResponseStream};
use quench_service::{Caller, Need};
use quench_yaml::printable;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::discovery::scrape_target;
use crate::desired::agent_settings::FabricLists;
use crate::desired::devices::{AgentStream, HostHandle, NO_AGENT};
use crate::leadership::Role;
use crate::state::LeaderState;

pub struct AgentApi(pub watch::Receiver<Role>);

/// A stream's first message lists every switch, so tonic must not keep a buffer of it per host.
type Outbox = stream::Outbox<AgentSettings>;

fn unknown_host(name: &str) -> Status {
    let name = printable(name, 80);
    Status::not_found(format!(
        "the fabric has no host `{name}`; add it to `hosts`, or correct --name"
    ))
}

fn owner_of_link(state: &LeaderState, link: &str) -> Option<String> {
    let layout = state.desired().layout().clone();
    layout.fabric.hosts[*layout.host_index.get(link)?].link_of.clone()
}

#[tonic::async_trait]
impl Agents for AgentApi {
    type WatchStream = ResponseStream<AgentSettings>;

    async fn watch(
        &self,
        request: Request<Streaming<AgentReport>>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let caller = Caller::of(&request)?;
        let mut reports = request.into_inner();
        let AgentReport { name, metrics_url, .. } = reports.message().await?.unwrap_or_default();
        let state = self.0.borrow().leading();
        if let Err(refusal) = caller.may(Need::Agent(&name)).await {
            // A host's certificate also serves the agents of its further links.
            let Some(host) = state.as_ref().ok().and_then(|it| owner_of_link(it, &name)) else {
                return Err(refusal);
            };
            caller.may(Need::Agent(&host)).await.map_err(|_| refusal)?;
        }
        let state = state?;
        let layout = state.desired().layout().clone();
        let handle =
            layout.hosts[*layout.host_index.get(&name).ok_or_else(|| unknown_host(&name))?].clone();
        let mut number = 0;
        handle.stream.send_modify(|stream| {
            number = stream.number + 1;
            *stream = AgentStream { number, metrics: scrape_target(&metrics_url, caller.ip) };
            handle.device.update(|d| (d.connected, d.revision, d.error) = (true, 0, String::new()));
        });
        let (outbox, response) = Outbox::open();
        tokio::spawn(AgentSession { state, name, handle, number }.run(reports, outbox));
        Ok(response)
    }
}

/// Serves one agent's stream, until that ends or a newer stream of the same host replaces it.
struct AgentSession {
    state: Arc<LeaderState>,
    name: String,
    handle: Arc<HostHandle>,
    number: u64,
}

/// What the stream has sent so far, so that nothing is sent twice.
#[derive(Default)]
struct Sent {
    revision: u64,
    lists: FabricLists,
}

impl AgentSession {
    async fn run(self, reports: Streaming<AgentReport>, outbox: Outbox) {
        let mut newest = self.handle.stream.subscribe();
        let superseded = async { drop(newest.wait_for(|new| new.number != self.number).await) };
        let ended = tokio::select! {
            biased;
            () = superseded => Err(Status::aborted("another agent connected under the same --name")),
            deposed = self.state.lease.ended() => Err(deposed),
            ended = self.exchange_messages(reports, &outbox) => ended,
        };
        if let Err(reason) = ended {
            outbox.fail(reason);
        }
        let newest = self.handle.stream.borrow();
        if newest.number == self.number && self.state.lease.check().is_ok() {
            self.handle.device.disconnect(NO_AGENT);
        }
    }

    /// Gives the host's settings and the encoded lists that have changed, or `None` if this
    /// revision was already sent.
    fn next_settings(&self, sent: &mut Sent) -> Result<Option<(AgentSettings, Bytes)>, Status> {
        self.state.lease.check()?;
        let desired = self.state.desired();
        let layout = desired.layout();
        let host = layout.host_index.get(&self.name).copied();
        let host = host.filter(|&host| Arc::ptr_eq(&layout.hosts[host], &self.handle));
        let host = host.ok_or_else(|| unknown_host(&self.name))?;
        let revision = desired.for_host(host);
        if revision.number == sent.revision {
            return Ok(None);
        }
        sent.revision = revision.number;
        let settings = revision.agent_settings(host);
        // An agent that does not know `no_policy` would take the empty settings for an order to
        // wipe its own. It ignores the settings in a question, so only a question is sent.
        if settings.no_policy {
            return Ok(Some((AgentSettings { is_question: true, ..settings }, Bytes::new())));
        }
        let lists = &revision.layout.lists;
        Ok(Some((
            settings,
            lists.changed_since(&std::mem::replace(&mut sent.lists, lists.clone())),
        )))
    }

    async fn exchange_messages(
        &self,
        mut reports: Streaming<AgentReport>,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        let (mut desired, mut sent) = (self.state.desired.subscribe(), Sent::default());
        desired.mark_changed();
        loop {
            tokio::select! {
                biased;
                _ = desired.changed() => {
                    let Some(permit) = outbox.reserve().await else { return Ok(()) };
                    if let Some((settings, lists)) = self.next_settings(&mut sent)? {
                        permit.send_merged(&settings, lists);
                    }
                }
                report = reports.message() => {
                    let Ok(Some(report)) = report else { return Ok(()) };
                    if let Some(activity) = report.activity {
                        self.handle.activity.send_replace(activity);
                        continue;
                    }
                    self.handle.device.update(|device| {
                        // A revision that this stream never sent comes from another store's
                        // history.
                        let is_ours = report.revision <= sent.revision;
                        device.revision = if is_ours { report.revision } else { 0 };
                        (device.error, device.warning) = (report.error, report.warning);
                    });
                }
                () = self.handle.activity_request.notified() => {
                    let Some(permit) = outbox.reserve().await else { return Ok(()) };
                    permit.send(&AgentSettings { is_question: true, ..Default::default() });
                }
            }
        }
    }
}
