//! Finds the controller that leads.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use quench_api::v1::controller_client::ControllerClient;
use quench_api::v1::{GetLeaderRequest, GetLeaderResponse};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::transport::Channel;

use crate::{Address, Backoff, Dialer, MAX_MESSAGE_BYTES, describe, tls};

/// This is longer than an election takes.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);

/// The controllers that a client was told about. Any of them may lead, or name the one that does.
#[derive(Clone)]
pub struct Controllers {
    pub addresses: Vec<Address>,
    pub tls: Option<tls::Client>,
    /// See [`Dialer::checks_user`]. It also applies to a leader that a follower names.
    pub checks_user: bool,
}

pub type Client = ControllerClient<Channel>;

impl Controllers {
    /// Makes the list for an operator, who may call a controller that any user runs.
    pub fn new(addresses: Vec<Address>, tls: Option<tls::Client>) -> Self {
        Self { addresses, tls, checks_user: false }
    }

    /// Connects to the leader's service for operators.
    pub async fn connect(&self) -> Result<Client> {
        let found = self.leader().await;
        let (_, channel) =
            found.context("no leading controller answers (--controller says where to look)")?;
        Ok(Client::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// Finds the leader. It asks all controllers at once, so that one that hangs costs no time. It
    /// waits for an election to end, but fails at once if no controller can be reached.
    pub async fn leader(&self) -> Result<(Address, Channel)> {
        let dialer = Dialer {
            tls: self.tls.clone(),
            pings: true,
            netns: None,
            checks_user: self.checks_user,
        };
        let (mut searches, deadline) = (JoinSet::new(), Instant::now() + SEARCH_TIMEOUT);
        for address in &self.addresses {
            let (dialer, address, listed) =
                (dialer.clone(), address.clone(), self.addresses.clone());
            searches.spawn(async move {
                let mut last_error = anyhow!("{address} does not answer");
                let found =
                    timeout_at(deadline, search(&dialer, &address, &listed, &mut last_error));
                found.await.unwrap_or(Err(last_error))
            });
        }
        let mut failures = Vec::new();
        while let Some(found) = searches.join_next().await {
            match found? {
                Ok(leader) => return Ok(leader),
                Err(error) => failures.push(describe(&error)),
            }
        }
        failures.sort();
        Err(anyhow!(failures.join("; ")))
    }
}

/// Asks one controller until it leads, or names a leader that is not `listed`. `last_error` keeps
/// the reason to report if the search times out.
async fn search(
    dialer: &Dialer,
    address: &Address,
    listed: &[Address],
    last_error: &mut anyhow::Error,
) -> Result<(Address, Channel)> {
    let (channel, mut backoff) = (dialer.channel(address).await?, Backoff::default());
    loop {
        let answer = get_leader(dialer, address, &channel).await?;
        if answer.leads {
            return Ok((address.clone(), channel));
        }
        *last_error = anyhow!("{address} knows of no leader; its log says why");
        if let Ok(named) = answer.leader.parse::<Address>() {
            *last_error = anyhow!("{address} follows {named}, which does not answer");
            // The named leader may be paused and about to be replaced, so it gets only a short
            // time.
            let deadline = Instant::now() + SEARCH_TIMEOUT / 5;
            let ask_named = async {
                let channel = dialer.channel(&named).await.ok()?;
                get_leader(dialer, &named, &channel).await.ok()?.leads.then_some(channel)
            };
            if !listed.contains(&named)
                && let Ok(Some(channel)) = timeout_at(deadline, ask_named).await
            {
                return Ok((named, channel));
            }
        }
        backoff.wait().await;
    }
}

async fn get_leader(
    dialer: &Dialer,
    address: &Address,
    channel: &Channel,
) -> Result<GetLeaderResponse> {
    let answer = ControllerClient::new(channel.clone()).get_leader(GetLeaderRequest {}).await;
    answer.map(tonic::Response::into_inner).with_context(|| match dialer.tls {
        Some(_) => format!("{address} hung up (check that it trusts your certificate)"),
        None => {
            format!("{address} hung up (if it has TLS, give --tls-ca, --tls-cert and --tls-key)")
        }
    })
}
