//! Simulates many agents for `benchmarks/scale.py`. Each has its own connection, and confirms every
//! revision that it is sent.
//!
//! `agents ADDR COUNT` acts as the hosts h1 to hCOUNT.

use anyhow::{Context, Result, anyhow};
use quench_api::v1::AgentReport;
use quench_api::v1::agents_client::AgentsClient;
use quench_service::leader::Controllers;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_stream::wrappers::WatchStream;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let mut next = || arguments.next().context("usage: agents ADDR COUNT");
    let address = next()?.parse().map_err(|fix| anyhow!("{fix}"))?;
    let controllers = Controllers::new(vec![address], None);
    let mut agents = JoinSet::new();
    for number in 1..=next()?.parse::<u32>()? {
        let hello = AgentReport { name: format!("h{number}"), ..Default::default() };
        let (report, reports) = watch::channel(hello);
        let mut client = AgentsClient::new(controllers.leader().await?.1);
        let mut settings = client.watch(WatchStream::new(reports)).await?.into_inner();
        agents.spawn(async move {
            while let Some(latest) = settings.message().await? {
                report.send_modify(|report| report.revision = latest.revision);
            }
            anyhow::Ok(())
        });
    }
    agents.join_next().await.context("COUNT is 0")??
}
