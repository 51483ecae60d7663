//! The client of an agent's Unix socket.

use anyhow::{Context, Result, ensure};
use quench_service::GROUP;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;

use super::{Event, MAX_CLIENTS, REQUEST_TIMEOUT, Status, is_trusted};
use crate::interface_lock::socket_name;

/// A connection to the agent of one interface.
pub struct Client(Lines<BufReader<UnixStream>>);

impl Client {
    pub async fn status(interface: &str) -> Result<Status> {
        Ok(Self::request(interface, "status\n").await?.0)
    }

    /// Subscribes to the limiters' events, which [`Self::event`] then returns. The status lists no
    /// limiters.
    pub async fn trace(interface: &str) -> Result<(Status, Self)> {
        Self::request(interface, "trace\n").await
    }

    /// Waits for the next event. Returns `None` once the agent has stopped.
    pub async fn event(&mut self) -> Result<Option<Event>> {
        self.read().await
    }

    async fn request(interface: &str, request: &str) -> Result<(Status, Self)> {
        let stream = UnixStream::connect(format!("\0{}", socket_name(interface)?)).await;
        let stream = stream.with_context(|| format!("the agent on {interface} does not answer"))?;
        // Any user can bind the name of an agent that has just exited.
        ensure!(is_trusted(&stream).await, "no agent runs on {interface}");
        let mut client = Self(BufReader::new(stream).lines());
        let exchange = async {
            client.0.get_mut().write_all(request.as_bytes()).await.ok()?;
            client.read().await.ok()?
        };
        let reply = tokio::time::timeout(REQUEST_TIMEOUT, exchange).await;
        ensure!(reply.is_ok(), "the agent on {interface} does not answer");
        let status = reply?.with_context(|| {
            format!(
                "the agent on {interface} answers only root, its own user, the user who started it \
                 with sudo and the group {GROUP}, {MAX_CLIENTS} at a time; try sudo"
            )
        })?;
        Ok((status, client))
    }

    async fn read<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let line = self.0.next_line().await?;
        // An agent that is killed may leave half a line.
        match line.map(|line| serde_json::from_str(&line)).transpose() {
            Err(error) if error.is_eof() => Ok(None),
            read => Ok(read?),
        }
    }
}
