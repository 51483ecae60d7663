//! The agent's own socket. A request is a word on a line, and an answer is lines of JSON.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quench_service::{GROUP, User};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufStream, Lines};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Event, Limiter, Status, claim};
use crate::datapath::Datapath;
use crate::reactor::Shared;

const MOST_READERS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

async fn is_trusted(stream: &UnixStream) -> bool {
    let Ok(user) = User::of_unix_peer(stream) else { return false };
    user.is_trusted().await
}

/// `summary` has all of a status but the limiters.
pub async fn serve(
    listener: &UnixListener,
    core: Shared,
    summary: watch::Receiver<Status>,
) -> Infallible {
    let mut readers = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while readers.try_join_next().is_some() {}
        if readers.len() < MOST_READERS && is_trusted(&stream).await {
            readers.spawn(answer(BufStream::new(stream), core.clone(), summary.borrow().clone()));
        }
    }
}

async fn write(stream: &mut BufStream<UnixStream>, value: &impl Serialize) -> Result<()> {
    Ok(stream.write_all((serde_json::to_string(value)? + "\n").as_bytes()).await?)
}

async fn answer(mut stream: BufStream<UnixStream>, core: Shared, mut status: Status) -> Result<()> {
    let mut request = String::new();
    tokio::time::timeout(PATIENCE, (&mut stream).take(16).read_line(&mut request)).await??;
    status.pacer = core.lock().datapath.as_ref().map(Datapath::pacer);
    if request != "trace\n" {
        // The thread waits only for the copy, and for a few descriptions at a time.
        let mut all: Vec<_> = core.lock().limiters.iter().cloned().collect();
        all.sort_by_key(|limiter| limiter.point.rate());
        for some in all.chunks(64) {
            let core = core.lock();
            status
                .limiters
                .extend(some.iter().map(|one| Limiter::new(one, core.limiters.reactions())));
        }
        write(&mut stream, &status).await?;
        return Ok(stream.flush().await?);
    }
    let mut events = core.lock().trace.subscribe();
    core.lock().tell();
    write(&mut stream, &status).await?;
    let mut missed = None;
    loop {
        if events.is_empty() {
            stream.flush().await?;
        }
        let next = tokio::select! {
            next = events.recv() => next,
            _ = stream.read_u8() => return Ok(()),
        };
        match next {
            Ok(event) => write(&mut stream, &Event { missed: missed.take(), ..event }).await?,
            Err(RecvError::Lagged(count)) => *missed.get_or_insert(0) += count,
            Err(RecvError::Closed) => return Ok(()),
        }
    }
}

pub struct Client(Lines<BufReader<UnixStream>>);

impl Client {
    pub async fn status(interface: &str) -> Result<Status> {
        Ok(Self::ask(interface, "status\n").await?.0)
    }

    /// Every event from now on will come. The status has no limiters.
    pub async fn trace(interface: &str) -> Result<(Status, Self)> {
        Self::ask(interface, "trace\n").await
    }

    /// `None` once the agent has stopped.
    pub async fn event(&mut self) -> Result<Option<Event>> {
        self.read().await
    }

    async fn ask(interface: &str, request: &str) -> Result<(Status, Self)> {
        let stream = UnixStream::connect(format!("\0{}", claim::socket_name(interface)?)).await;
        let stream = stream.with_context(|| format!("the agent on {interface} does not answer"))?;
        // Anyone can take the name of an agent that has just ended.
        ensure!(is_trusted(&stream).await, "no agent runs on {interface}");
        let mut client = Self(BufReader::new(stream).lines());
        let exchange = async {
            client.0.get_mut().write_all(request.as_bytes()).await.ok()?;
            client.read().await.ok()?
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await;
        ensure!(answer.is_ok(), "the agent on {interface} does not answer");
        let status = answer?.with_context(|| {
            format!(
                "the agent on {interface} answers only root, its own user, the user who started it \
                 with sudo and the group {GROUP}, {MOST_READERS} at a time; try sudo"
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
