//! Finds the controller that leads.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use quench_api::v1::controller_client::ControllerClient;
use quench_api::v1::{GetLeaderRequest, GetLeaderResponse};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::transport::Channel;

use crate::{Address, Backoff, Dialer, MAX_MESSAGE_BYTES, describe, tls};

/// Longer than an election takes.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Controllers {
    pub addresses: Vec<Address>,
    pub tls: Option<tls::Client>,
    /// As [`Dialer::checks_user`]. It holds for a leader that a follower names too.
    pub checks_user: bool,
}

pub type Client = ControllerClient<Channel>;

impl Controllers {
    /// For an operator, who may ask any user's controller.
    pub fn new(addresses: Vec<Address>, tls: Option<tls::Client>) -> Self {
        Self { addresses, tls, checks_user: false }
    }

    /// A client of the leader's service for operators.
    pub async fn connect(&self) -> Result<Client> {
        let found = self.leader().await;
        let (_, channel) =
            found.context("no leading controller answers (--controller says where to look)")?;
        Ok(Client::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// Asks them all at once, so that one that hangs costs no time. It waits out an election, but
    /// fails at once if none can be reached.
    pub async fn leader(&self) -> Result<(Address, Channel)> {
        let dialer = Dialer {
            tls: self.tls.clone(),
            pings: true,
            netns: None,
            checks_user: self.checks_user,
        };
        let (mut searches, deadline) = (JoinSet::new(), Instant::now() + PATIENCE);
        for address in &self.addresses {
            let (dialer, address, listed) =
                (dialer.clone(), address.clone(), self.addresses.clone());
            searches.spawn(async move {
                let mut trouble = anyhow!("{address} does not answer");
                let found = timeout_at(deadline, search(&dialer, &address, &listed, &mut trouble));
                found.await.unwrap_or(Err(trouble))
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

async fn search(
    dialer: &Dialer,
    address: &Address,
    listed: &[Address],
    trouble: &mut anyhow::Error,
) -> Result<(Address, Channel)> {
    let (channel, mut backoff) = (dialer.channel(address).await?, Backoff::default());
    loop {
        let answer = ask(dialer, address, &channel).await?;
        if answer.leads {
            return Ok((address.clone(), channel));
        }
        *trouble = anyhow!("{address} knows of no leader; its log says why");
        if let Ok(named) = answer.leader.parse::<Address>() {
            *trouble = anyhow!("{address} follows {named}, which does not answer");
            // Whoever is named may be paused, and about to be replaced.
            let glance = Instant::now() + PATIENCE / 5;
            let visit = async {
                let channel = dialer.channel(&named).await.ok()?;
                ask(dialer, &named, &channel).await.ok()?.leads.then_some(channel)
            };
            if !listed.contains(&named)
                && let Ok(Some(channel)) = timeout_at(glance, visit).await
            {
                return Ok((named, channel));
            }
        }
        backoff.wait().await;
    }
}

async fn ask(dialer: &Dialer, address: &Address, channel: &Channel) -> Result<GetLeaderResponse> {
    let answer = ControllerClient::new(channel.clone()).get_leader(GetLeaderRequest {}).await;
    answer.map(tonic::Response::into_inner).with_context(|| match dialer.tls {
        Some(_) => format!("{address} hung up (check that it trusts your certificate)"),
        None => {
            format!("{address} hung up (if it has TLS, give --tls-ca, --tls-cert and --tls-key)")
        }
    })
}
