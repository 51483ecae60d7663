//! The agent's own socket. A request is a word on a line, and an answer is lines of JSON.
//!
//! Its name is abstract, so it belongs to the network namespace, as the interface does, and ends with
//! the process. It also keeps a second agent off the interface.

use std::convert::Infallible;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufStream, Lines};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Event, Limiter, Status};
use crate::datapath::Datapath;
use crate::reactor::Shared;

const PREFIX: &str = "quench-agent/";
/// An agent that was given a bridge holds this name for the port that has its limiters.
const PORT_PREFIX: &str = "quench-port/";
const MOST_READERS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

fn address(interface: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{PREFIX}{interface}"))
}

fn port_address(port: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{PORT_PREFIX}{port}"))
}

fn is_held_by_agent(address: &SocketAddr) -> bool {
    connect(address).is_ok_and(|holder| is_trusted(&holder))
}

/// Whether the other end is root's or our own user's.
fn is_trusted(stream: &impl std::os::fd::AsFd) -> bool {
    let peer = getsockopt(stream, sockopt::PeerCredentials);
    peer.is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid()))
}

/// Gives `None` if another user holds the name. That must not keep the agent from running.
pub fn claim(interface: &str) -> Result<Option<UnixListener>> {
    ensure!(
        !is_held_by_agent(&port_address(interface)?),
        "another agent runs on the bridge of {interface}; stop it first"
    );
    let address = address(interface)?;
    match net::UnixListener::bind_addr(&address) {
        Ok(listener) => {
            listener.set_nonblocking(true)?;
            Ok(Some(listener.try_into()?))
        }
        Err(error) => {
            if is_held_by_agent(&address) {
                bail!("another agent runs on {interface}; stop it first");
            }
            tracing::warn!("`quench agent status` will not work: @{PREFIX}{interface}: {error}");
            Ok(None)
        }
    }
}

/// As [`claim`], for a port of the claimed bridge. Nothing is served there.
pub fn claim_port(port: &str) -> Result<Option<net::UnixListener>> {
    let listener = net::UnixListener::bind_addr(&port_address(port)?).ok();
    ensure!(
        !is_held_by_agent(&address(port)?),
        "another agent runs on {port}; stop one of the two"
    );
    Ok(listener)
}

/// It does not wait for a listener whose queue is full.
fn connect(address: &SocketAddr) -> io::Result<net::UnixStream> {
    let name = [b"\0", address.as_abstract_name().unwrap_or_default()].concat();
    let path = <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(&name);
    let socket =
        socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM.nonblocking(), None)?;
    socket.connect(&socket2::SockAddr::unix(path)?)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

/// `summary` has all of a status but the limiters.
pub async fn serve(
    listener: Option<&UnixListener>,
    core: Shared,
    summary: watch::Receiver<Status>,
) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    let mut readers = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while readers.try_join_next().is_some() {}
        if is_trusted(&stream) && readers.len() < MOST_READERS {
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

/// Those of this network namespace that have an agent.
pub fn interfaces() -> Result<Vec<String>> {
    let sockets = std::fs::read("/proc/net/unix").context("cannot read /proc/net/unix")?;
    let (sockets, start) = (String::from_utf8_lossy(&sockets), format!(" @{PREFIX}"));
    let mut names: Vec<String> =
        sockets.lines().filter_map(|line| Some(line.split_once(&start)?.1.into())).collect();
    names.sort_unstable();
    names.dedup();
    Ok(names)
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
        let stream = address(interface).and_then(|address| connect(&address));
        let stream = stream.with_context(|| format!("no agent runs on {interface}"))?;
        let mut client = Self(BufReader::new(UnixStream::from_std(stream)?).lines());
        let exchange = async {
            client.0.get_mut().write_all(request.as_bytes()).await.ok()?;
            client.read().await.ok()?
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await;
        ensure!(answer.is_ok(), "the agent on {interface} does not answer");
        let status = answer?.with_context(|| {
            format!("the agent on {interface} answers only root and its own user, {MOST_READERS} at a time; try sudo")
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
