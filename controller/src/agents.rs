//! The service for host agents.

use std::sync::Arc;

use quench_api::v1::agents_server::Agents;
use quench_api::v1::{self, AgentReport, AgentSettings};
use quench_policy::plan::{Points, ReactionPlan};
use quench_policy::policy::Sender;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::state::{NO_AGENT, Revision, State};

pub struct Api(pub Arc<State>);

type Outbox = mpsc::Sender<Result<AgentSettings, Status>>;

#[tonic::async_trait]
impl Agents for Api {
    type WatchStream = ReceiverStream<Result<AgentSettings, Status>>;

    async fn watch(
        &self,
        request: Request<Streaming<AgentReport>>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let mut reports = request.into_inner();
        let name = reports.message().await?.unwrap_or_default().name;
        let host = self.0.fabric.hosts.iter().position(|host| host.name == name);
        let host = host.ok_or_else(|| {
            Status::not_found(format!(
                "the fabric has no host {name:.80?}; add it to `hosts`, or correct --name"
            ))
        })?;
        let (outbox, settings) = mpsc::channel(1);
        tokio::spawn(attend(self.0.clone(), host, reports, outbox));
        Ok(Response::new(ReceiverStream::new(settings)))
    }
}

async fn attend(
    state: Arc<State>,
    host: usize,
    mut reports: Streaming<AgentReport>,
    outbox: Outbox,
) {
    let device = state.fabric.switches.len() + host;
    let mut newest = state.streams[host].subscribe();
    let mut own = 0;
    state.streams[host].send_modify(|number| {
        *number += 1;
        own = *number;
    });
    state.update(device, |d| (d.connected, d.revision, d.error) = (true, 0, String::new()));
    let mut revisions = state.revision.subscribe();
    revisions.mark_changed();
    loop {
        tokio::select! {
            biased;
            _ = async { newest.wait_for(|number| *number != own).await.map(drop) } => {
                let cause = "another agent connected under the same --name";
                return drop(outbox.try_send(Err(Status::aborted(cause))));
            }
            _ = revisions.changed() => {
                let settings = settings(&revisions.borrow_and_update(), host);
                if outbox.send(Ok(settings)).await.is_err() {
                    break;
                }
            }
            report = reports.message() => {
                let Ok(Some(AgentReport { revision, error, warning, .. })) = report else { break };
                state.update(device, |d| (d.revision, d.error, d.warning) = (revision, error, warning));
            }
        }
    }
    if *newest.borrow() == own {
        state.update(device, |d| (d.connected, d.error) = (false, NO_AGENT.into()));
    }
}

fn settings(revision: &Revision, host: usize) -> AgentSettings {
    let host = &revision.plan.hosts[host];
    let sender = |sender: Sender| v1::Sender {
        algorithm: sender.algorithm().into(),
        g: sender.gain().map(Into::into),
    };
    let points = |points: &Points| v1::CongestionPoints {
        switch: points.switch.to_bits(),
        ports: points.ports.iter().copied().map(u32::from).collect(),
    };
    let reaction = |reaction: &ReactionPlan| v1::Reaction {
        dscp: reaction.dscp.0,
        points: reaction.points.iter().map(points).collect(),
        qcn: Some(reaction.constants.into()),
    };
    let reactions = revision.plan.reactions.iter().filter(|reaction| reaction.is_for(&host.name));
    AgentSettings {
        revision: revision.number,
        link_bps: host.rate.unwrap_or_default().0,
        sender: host.sender.map(sender),
        reactions: reactions.map(reaction).collect(),
    }
}
