//! Keeps a gRPC stream open to the leading controller. Settings come in on it, and reports go out.

use std::convert::Infallible;

use anyhow::{Context, Result};
use quench_api::v1::agents_client::AgentsClient;
use quench_api::v1::{AgentActivity, AgentReport, AgentSettings};
use quench_service::leader::Controllers;
use quench_service::{Backoff, MAX_MESSAGE_BYTES, describe};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::{ReceiverStream, WatchStream};

/// Connects to whichever controller is the leader, and reconnects forever. The last settings stay
/// in force while there is no leader.
pub async fn follow(
    controllers: &Controllers,
    reports: watch::Receiver<AgentReport>,
    settings: watch::Sender<Option<AgentSettings>>,
    activity: impl Fn() -> AgentActivity,
) -> Infallible {
    let (mut backoff, mut last_error) = (Backoff::default(), String::new());
    loop {
        let deliver = |received| {
            last_error.clear();
            backoff = Backoff::default();
            settings.send_replace(Some(received));
        };
        let Err(error) = stream(controllers, reports.clone(), deliver, &activity).await;
        let error = describe(&error);
        if error != last_error {
            tracing::warn!("{error}; trying again");
            last_error = error;
        }
        backoff.wait().await;
    }
}

async fn stream(
    controllers: &Controllers,
    reports: watch::Receiver<AgentReport>,
    mut deliver: impl FnMut(AgentSettings),
    activity: impl Fn() -> AgentActivity,
) -> Result<Infallible> {
    let (address, channel) = controllers.leader().await?;
    let mut client = AgentsClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let controller = || format!("the controller at {address}");
    let (reply, replies) = mpsc::channel(1);
    let outgoing = WatchStream::new(reports).merge(ReceiverStream::new(replies));
    let mut incoming = client.watch(outgoing).await.with_context(controller)?.into_inner();
    let (mut switches, mut names, mut prefixes) = (Vec::new(), String::new(), None);
    loop {
        let message = incoming.message().await.with_context(controller)?;
        let settings = message.context("it closed the stream").with_context(controller)?;
        if settings.no_policy {
            deliver(settings);
            continue;
        } else if settings.is_question {
            // If an earlier reply is still queued, it answers this question too.
            drop(reply.try_send(AgentReport { activity: Some(activity()), ..Default::default() }));
            continue;
        }
        // The controller omits the switches and the prefixes if they have not changed on this
        // stream.
        if !settings.switches.is_empty() {
            (switches, names) = (settings.switches, settings.switch_names);
        }
        prefixes = settings.prefixes.or(prefixes);
        deliver(AgentSettings {
            prefixes: prefixes.clone(),
            switches: switches.clone(),
            switch_names: names.clone(),
            ..settings
        });
    }
}
