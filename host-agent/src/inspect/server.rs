//! Serves status and trace requests on the agent's Unix socket.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufStream};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Event, Limiter, MAX_CLIENTS, REQUEST_TIMEOUT, Status, is_trusted};
use crate::datapath::Datapath;
use crate::limiting::SharedState;

/// Accepts trusted clients forever. `status` supplies every field but the pacer and the limiters.
pub async fn serve(
    listener: &UnixListener,
    state: SharedState,
    status: watch::Receiver<Status>,
) -> Infallible {
    let mut clients = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while clients.try_join_next().is_some() {}
        if clients.len() < MAX_CLIENTS && is_trusted(&stream).await {
            clients.spawn(handle_client(
                BufStream::new(stream),
                state.clone(),
                status.borrow().clone(),
            ));
        }
    }
}

async fn write(stream: &mut BufStream<UnixStream>, value: &impl Serialize) -> Result<()> {
    Ok(stream.write_all((serde_json::to_string(value)? + "\n").as_bytes()).await?)
}

async fn handle_client(
    mut stream: BufStream<UnixStream>,
    state: SharedState,
    mut status: Status,
) -> Result<()> {
    let mut request = String::new();
    tokio::time::timeout(REQUEST_TIMEOUT, (&mut stream).take(16).read_line(&mut request)).await??;
    status.pacer = state.lock().datapath.as_ref().map(Datapath::pacer);
    if request != "trace\n" {
        // Copy the limiters, and then describe a few at a time, so that the event loop never waits
        // long for the lock.
        let mut all: Vec<_> = state.lock().limiters.iter().cloned().collect();
        all.sort_by_key(|limiter| limiter.point.rate());
        for some in all.chunks(64) {
            let state = state.lock();
            status
                .limiters
                .extend(some.iter().map(|one| Limiter::new(one, state.limiters.reactions())));
        }
        write(&mut stream, &status).await?;
        return Ok(stream.flush().await?);
    }
    let mut events = state.lock().trace.subscribe();
    state.lock().publish_trace();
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
