//! Dials and listens, over TCP or a Unix socket.

use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, fs, io};

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use quench_linux::Namespace;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE: Duration = Duration::from_secs(10);
/// A failed P4Runtime batch carries about 100 bytes of metadata for each of its updates.
const MAX_METADATA_BYTES: u32 = 1 << 20;

/// `HOST:PORT`, or `unix:PATH`. A Unix socket reaches across network namespaces.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let text = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(Self::Tcp(text.into()))
            }
            _ => Err("write HOST:PORT, such as 127.0.0.1:9560, or unix:PATH"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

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

/// A connected gRPC channel. Only Quench's own servers may be `pinged`: others hang up on that.
pub async fn channel(address: &Address, netns: Option<&Path>, pinged: bool) -> Result<Channel> {
    let mut endpoint =
        Endpoint::from_static("http://localhost").http2_max_header_list_size(MAX_METADATA_BYTES);
    if pinged {
        endpoint = endpoint.http2_keep_alive_interval(KEEPALIVE);
    }
    let connected = match address.clone() {
        Address::Tcp(address) => {
            let netns = netns.map(Path::to_owned);
            let connect = move |_| {
                let (address, netns) = (address.clone(), netns.clone());
                async move { dial(&address, netns.as_deref()).await.map(TokioIo::new) }
            };
            endpoint.connect_with_connector(tower::service_fn(connect)).await
        }
        Address::Unix(path) => {
            let connect = move |_| {
                let path = path.clone();
                async move { UnixStream::connect(path).await.map(TokioIo::new) }
            };
            endpoint.connect_with_connector(tower::service_fn(connect)).await
        }
    };
    connected.with_context(|| format!("cannot connect to {address}"))
}

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub async fn bind(address: &Address) -> Result<Self> {
        let bind = async {
            io::Result::Ok(match address {
                Address::Tcp(address) => {
                    let listener = TcpListener::bind(address).await?;
                    let bound = listener.local_addr()?;
                    Self::Tcp(listener, bound)
                }
                Address::Unix(path) => {
                    let is_socket =
                        fs::metadata(path).is_ok_and(|file| file.file_type().is_socket());
                    if is_socket && UnixStream::connect(path).await.is_err() {
                        fs::remove_file(path)?;
                    }
                    Self::Unix(UnixListener::bind(path)?, path.clone())
                }
            })
        };
        bind.await.with_context(|| format!("cannot listen on {address}"))
    }

    /// The address as bound, which tells what port 0 became.
    pub fn address(&self) -> Address {
        match self {
            Self::Tcp(_, bound) => Address::Tcp(bound.to_string()),
            Self::Unix(_, path) => Address::Unix(path.clone()),
        }
    }

    /// Serves gRPC until the future is dropped.
    pub async fn serve(self, routes: Routes) -> Result<()> {
        let server = Server::builder().http2_keepalive_interval(Some(KEEPALIVE)).add_routes(routes);
        Ok(match self {
            Self::Tcp(listener, _) => {
                server
                    .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
                    .await
            }
            Self::Unix(listener, _) => {
                server.serve_with_incoming(UnixListenerStream::new(listener)).await
            }
        }?)
    }
}
