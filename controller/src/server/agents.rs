//! The service for host agents.

use std::sync::Arc;

use prost::bytes::Bytes;
use quench_api::v1::agents_server::Agents;
use quench_api::v1::{AgentReport, AgentSettings};
use quench_service::stream::{self, Answers};
use quench_service::{Caller, Need};
use quench_yaml::printable;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use crate::devices::{HostCell, NO_AGENT, Stream};
use crate::server::discovery::Target;
use crate::settings::Lists;
use crate::state::{Role, State};

pub struct Api(pub watch::Receiver<Role>);

/// A stream's first message lists every switch, and must not be kept for each host.
type Outbox = stream::Outbox<AgentSettings>;

fn unknown(name: &str) -> Status {
    let name = printable(name, 80);
    Status::not_found(format!(
        "the fabric has no host `{name}`; add it to `hosts`, or correct --name"
    ))
}

#[tonic::async_trait]
impl Agents for Api {
    type WatchStream = Answers<AgentSettings>;

    async fn watch(
        &self,
        request: Request<Streaming<AgentReport>>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let caller = Caller::of(&request)?;
        let mut reports = request.into_inner();
        let AgentReport { name, metrics_url, .. } = reports.message().await?.unwrap_or_default();
        caller.may(Need::Agent(&name)).await?;
        let state = self.0.borrow().leading()?;
        let layout = state.desired().layout().clone();
        let cell =
            layout.hosts[*layout.host_index.get(&name).ok_or_else(|| unknown(&name))?].clone();
        let mut number = 0;
        cell.stream.send_modify(|stream| {
            number = stream.number + 1;
            *stream = Stream { number, metrics: Target::new(&metrics_url, caller.ip) };
            cell.device.update(|d| (d.connected, d.revision, d.error) = (true, 0, String::new()));
        });
        let (outbox, response) = Outbox::open();
        tokio::spawn(Attendant { state, name, cell, number }.run(reports, outbox));
        Ok(response)
    }
}

/// Serves one stream.
struct Attendant {
    state: Arc<State>,
    name: String,
    cell: Arc<HostCell>,
    number: u64,
}

/// What a stream last carried.
#[derive(Default)]
struct Sent {
    revision: u64,
    lists: Lists,
}

impl Attendant {
    async fn run(self, reports: Streaming<AgentReport>, outbox: Outbox) {
        let mut newest = self.cell.stream.subscribe();
        let superseded = async { drop(newest.wait_for(|new| new.number != self.number).await) };
        let ended = tokio::select! {
            biased;
            () = superseded => Err(Status::aborted("another agent connected under the same --name")),
            deposed = self.state.mandate.ended() => Err(deposed),
            ended = self.converse(reports, &outbox) => ended,
        };
        if let Err(reason) = ended {
            outbox.fail(reason);
        }
        let newest = self.cell.stream.borrow();
        if newest.number == self.number && self.state.mandate.check().is_ok() {
            self.cell.device.disconnect(NO_AGENT);
        }
    }

    /// The host's settings, unless they were `sent` already, and those of the encoded lists that
    /// are new as well.
    fn news(&self, sent: &mut Sent) -> Result<Option<(AgentSettings, Bytes)>, Status> {
        self.state.mandate.check()?;
        let desired = self.state.desired();
        let layout = desired.layout();
        let host = layout.host_index.get(&self.name).copied();
        let host = host.filter(|&host| Arc::ptr_eq(&layout.hosts[host], &self.cell));
        let host = host.ok_or_else(|| unknown(&self.name))?;
        let revision = desired.for_host(host);
        if revision.number == sent.revision {
            return Ok(None);
        }
        sent.revision = revision.number;
        let settings = revision.settings(host);
        if settings.no_policy {
            return Ok(Some((AgentSettings { is_question: true, ..settings }, Bytes::new())));
        }
        let lists = &revision.settings.lists;
        Ok(Some((settings, lists.since(&std::mem::replace(&mut sent.lists, lists.clone())))))
    }

    async fn converse(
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
                    let Some(room) = outbox.reserve().await else { return Ok(()) };
                    if let Some((settings, lists)) = self.news(&mut sent)? {
                        room.send_merged(&settings, lists);
                    }
                }
                report = reports.message() => {
                    let Ok(Some(report)) = report else { return Ok(()) };
                    if let Some(activity) = report.activity {
                        self.cell.activity.send_replace(activity);
                        continue;
                    }
                    self.cell.device.update(|device| {
                        // A higher number is from another history.
                        let is_ours = report.revision <= sent.revision;
                        device.revision = if is_ours { report.revision } else { 0 };
                        (device.error, device.warning) = (report.error, report.warning);
                    });
                }
                () = self.cell.question.notified() => {
                    let Some(room) = outbox.reserve().await else { return Ok(()) };
                    room.send(&AgentSettings { is_question: true, ..Default::default() });
                }
            }
        }
    }
}
