//! Keeps a stream open to a controller: settings come in, and reports go out.

use std::convert::Infallible;

use anyhow::{Context, Result};
use quench_api::v1::agents_client::AgentsClient;
use quench_api::v1::{AgentActivity, AgentReport, AgentSettings};
use quench_service::leader::Controllers;
use quench_service::{Backoff, MAX_MESSAGE_BYTES, describe};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::{ReceiverStream, WatchStream};

/// Follows whichever controller leads, for ever. Settings stay in force while none does.
pub async fn follow(
    controllers: &Controllers,
    reports: watch::Receiver<AgentReport>,
    settings: watch::Sender<Option<AgentSettings>>,
    activity: impl Fn() -> AgentActivity,
) -> Infallible {
    let (mut backoff, mut said) = (Backoff::default(), String::new());
    loop {
        let deliver = |received| {
            said.clear();
            backoff = Backoff::default();
            settings.send_replace(Some(received));
        };
        let Err(error) = stream(controllers, reports.clone(), deliver, &activity).await;
        let error = describe(&error);
        if error != said {
            tracing::warn!("{error}; trying again");
            said = error;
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
    let lost = || format!("the controller at {address}");
    let (reply, replies) = mpsc::channel(1);
    let outgoing = WatchStream::new(reports).merge(ReceiverStream::new(replies));
    let mut answers = client.watch(outgoing).await.with_context(lost)?.into_inner();
    let (mut switches, mut names, mut prefixes) = (Vec::new(), String::new(), None);
    loop {
        let answer = answers.message().await.with_context(lost)?;
        let settings = answer.context("it closed the stream").with_context(lost)?;
        if settings.no_policy {
            deliver(settings);
            continue;
        } else if settings.is_question {
            // If a reply still waits, it answers this question too.
            drop(reply.try_send(AgentReport { activity: Some(activity()), ..Default::default() }));
            continue;
        }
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
