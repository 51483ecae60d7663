//! Accepts server connections, and identifies the caller of each.

use std::os::unix::fs::FileTypeExt;
use std::pin::Pin;
use std::task::{self, Poll};
use std::time::Duration;
use std::{fmt, fs, io};

use anyhow::{Context, Result, bail};
use quench_linux::socket_owner;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::Routes;
use tonic::transport::server::{Connected, Server};
use tower::util::MapResponseLayer;

use crate::access::Identity;
use crate::{Address, Caller, User, stream, tls, user};

const KEEPALIVE: Duration = Duration::from_secs(10);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How a listener authenticates its callers. A caller with no certificate is identified by its user
/// on this machine.
#[derive(Clone, Default)]
pub struct Security {
    /// TLS is not used on a Unix socket.
    pub tls: Option<tls::Server>,
    /// Whether anyone who can reach the listener may use it.
    pub insecure: bool,
}

/// The error for an address beyond loopback that would have no authentication.
#[derive(Debug)]
pub struct Unguarded(Address);

impl fmt::Display for Unguarded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} would be open to anyone who can reach this machine", self.0)
    }
}

impl std::error::Error for Unguarded {}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A bound socket. Bind it early to report a bad address, and then [`serve`](Self::serve) on it.
pub struct Listener {
    socket: Socket,
    address: Address,
    security: Security,
}

impl Listener {
    pub async fn bind(address: &Address, security: &Security) -> Result<Self> {
        let failed = || format!("cannot listen on {address}");
        match address {
            Address::Tcp(name) => {
                let listener = TcpListener::bind(name).await.with_context(failed)?;
                let bound = listener.local_addr()?;
                let mutual = security.tls.as_ref().is_some_and(tls::Server::is_mutual);
                if !(bound.ip().to_canonical().is_loopback() || mutual || security.insecure) {
                    bail!(Unguarded(address.clone()));
                }
                let (address, security) = (Address::Tcp(bound.to_string()), security.clone());
                Ok(Self { socket: Socket::Tcp(listener), address, security })
            }
            Address::Unix(path) => {
                let is_socket = fs::metadata(path).is_ok_and(|file| file.file_type().is_socket());
                if is_socket && UnixStream::connect(path).await.is_err() {
                    fs::remove_file(path).with_context(failed)?;
                }
                let socket = Socket::Unix(UnixListener::bind(path).with_context(failed)?);
                user::open_to_trusted(path);
                let security = Security { tls: None, ..*security };
                Ok(Self { socket, address: address.clone(), security })
            }
        }
    }

    /// Gives the bound address, which has the real port if port 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn has_tls(&self) -> bool {
        self.security.tls.is_some()
    }

    /// Serves gRPC until the future is dropped.
    pub async fn serve(self, routes: Routes) -> Result<()> {
        let server = Server::builder().http2_keepalive_interval(Some(KEEPALIVE));
        let server = server.layer(MapResponseLayer::new(stream::replace_body)).add_routes(routes);
        let connections = ReceiverStream::new(self.accept(b"h2")).map(io::Result::Ok);
        Ok(server.serve_with_incoming(connections).await?)
    }

    /// Accepts connections until the receiver is dropped. `protocol` is the ALPN name for TLS.
    /// Neither a slow handshake nor a lack of file descriptors stops it.
    pub(crate) fn accept(self, protocol: &'static [u8]) -> mpsc::Receiver<Connection> {
        let (ready, connections) = mpsc::channel(64);
        tokio::spawn(async move {
            let accept = async {
                loop {
                    if let Err(error) = self.accept_one(protocol, ready.clone()).await {
                        tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                }
            };
            tokio::select! {
                () = ready.closed() => {}
                () = accept => {}
            }
        });
        connections
    }

    async fn accept_one(
        &self,
        protocol: &'static [u8],
        ready: mpsc::Sender<Connection>,
    ) -> io::Result<()> {
        let (stream, peer) = match &self.socket {
            Socket::Tcp(listener) => listener.accept().await?,
            Socket::Unix(listener) => {
                let io = Box::new(listener.accept().await?.0);
                let identity = Identity::of_user(User::of_unix_peer(&io));
                let caller = Caller::new(None, identity, self.security.insecure);
                drop(ready.send(Connection { io, caller }).await);
                return Ok(());
            }
        };
        let handshaken = handshake(stream, self.security.clone(), protocol);
        let handshaken = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshaken);
        tokio::spawn(async move {
            match handshaken.await {
                Ok(Ok(connection)) => drop(ready.send(connection).await),
                Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!("TLS with {} failed: {error}", peer.ip());
                }
                _ => {}
            }
        });
        Ok(())
    }
}

async fn handshake(
    stream: TcpStream,
    security: Security,
    protocol: &[u8],
) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    let ip = stream.peer_addr()?.ip();
    let (identity, io): (_, Box<dyn Io>) = match security.tls {
        None => (local_user(&stream), Box::new(stream)),
        Some(tls) => {
            let stream = tls.accept(stream, protocol).await?;
            let (tcp, session) = stream.get_ref();
            let identity = match session.peer_certificates().and_then(<[_]>::first) {
                Some(certificate) => Identity::of_certificate(certificate),
                None => local_user(tcp),
            };
            (identity, Box::new(stream))
        }
    };
    Ok(Connection { io, caller: Caller::new(Some(ip), identity, security.insecure) })
}

fn local_user(stream: &TcpStream) -> Identity {
    let missing = || io::Error::other("the kernel's tcp_diag shows no open socket of yours");
    let uid = socket_owner::of_tcp_peer(stream).and_then(|uid| uid.ok_or_else(missing));
    Identity::of_user(uid.and_then(User::new))
}

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Connection {
    io: Box<dyn Io>,
    pub caller: Caller,
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_flush(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
