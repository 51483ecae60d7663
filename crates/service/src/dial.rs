//! Opens client connections, over TCP, TLS or a Unix socket.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use quench_linux::{Namespace, socket_owner};
use tokio::net::{TcpSocket, TcpStream, UnixStream};
use tokio::time::Instant;
use tonic::transport::{Channel, Endpoint};

use crate::listener::Io;
use crate::{Address, GROUP, User, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_POLL: Duration = Duration::from_millis(10);
const PING_PERIOD: Duration = Duration::from_secs(3);
const PING_TIMEOUT: Duration = Duration::from_secs(4);
/// A failed P4Runtime batch carries about 100 bytes of metadata for each of its updates.
const MAX_METADATA_BYTES: u32 = 1 << 20;

/// Connects to `HOST:PORT`, from inside the network namespace at `netns` if one is given.
pub async fn dial(address: &str, netns: Option<&Path>) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for peer in tokio::net::lookup_host(address).await? {
        let open = || if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        let socket = match netns {
            Some(path) => Namespace::open(path)?.run(open)?,
            None => open()?,
        };
        socket.set_nodelay(true)?;
        match tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(peer)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => failure = error,
            Err(elapsed) => failure = elapsed.into(),
        }
    }
    Err(failure)
}

/// How to reach a gRPC server.
#[derive(Clone, Default)]
pub struct Dialer {
    pub netns: Option<PathBuf>,
    /// TLS is not used on a Unix socket.
    pub tls: Option<tls::Client>,
    /// Whether to send HTTP/2 pings, which detect a server that has stopped. Only Quench's own
    /// servers tolerate them, and others hang up.
    pub pings: bool,
    /// Whether to refuse a local server that has no certificate, unless its user is
    /// [trusted](User::is_trusted). Any user can listen on a free loopback port, and so pose as the
    /// controller.
    pub checks_user: bool,
}

impl Dialer {
    pub async fn channel(&self, address: &Address) -> Result<Channel> {
        let mut endpoint = Endpoint::from_static("http://localhost")
            .http2_max_header_list_size(MAX_METADATA_BYTES);
        if self.pings {
            endpoint =
                endpoint.http2_keep_alive_interval(PING_PERIOD).keep_alive_timeout(PING_TIMEOUT);
        }
        let (dialer, target) = (self.clone(), address.clone());
        let connect = move |_| {
            let (dialer, target) = (dialer.clone(), target.clone());
            async move { dialer.connect(&target).await.map(TokioIo::new) }
        };
        let connected = endpoint.connect_with_connector(tower::service_fn(connect)).await;
        connected.with_context(|| format!("cannot connect to {address}"))
    }

    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Io>> {
        let stream = match address {
            Address::Unix(path) => {
                let stream = UnixStream::connect(path).await?;
                if self.checks_user {
                    require_trust(User::of_unix_peer(&stream)).await?;
                }
                return Ok(Box::new(stream));
            }
            Address::Tcp(address) => dial(address, self.netns.as_deref()).await?,
        };
        let Some(tls) = &self.tls else {
            if self.checks_user && stream.peer_addr()?.ip().to_canonical().is_loopback() {
                require_trust(accepting_user(&stream).await).await?;
            }
            return Ok(Box::new(stream));
        };
        let handshake = tls.connect(address.host().unwrap_or_default(), stream);
        Ok(Box::new(tokio::time::timeout(CONNECT_TIMEOUT, handshake).await??))
    }
}

/// Finds the user who runs a local server. It polls, because the server's socket has no owner until
/// the server accepts it.
async fn accepting_user(stream: &TcpStream) -> io::Result<User> {
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(uid) = socket_owner::of_tcp_peer(stream)? {
            return User::new(uid);
        }
        tokio::time::sleep(ACCEPT_POLL).await;
    }
    Err(io::Error::other("the kernel's tcp_diag shows no process that has accepted the call"))
}

async fn require_trust(server: io::Result<User>) -> io::Result<()> {
    Err(io::Error::other(match server {
        Ok(user) if user.is_trusted().await => return Ok(()),
        Ok(user) => format!(
            "it is run by {}, who may not change the network; add that user to the group {GROUP}, \
             or accept any user with --insecure",
            user.name().await
        ),
        Err(cause) => format!("cannot tell who runs it: {cause}"),
    }))
}
