//! Forwards a TCP port on the caller's loopback to a server in a node's namespace.
//!
//! Any user can reach the port, and the server takes each of them for the lab's own user. So
//! forward only to a read-only server, such as an agent's metrics.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

/// A forwarded port, which closes when this is dropped.
pub struct PortForwarder {
    pub address: SocketAddr,
    task: AbortHandle,
}

impl PortForwarder {
    pub fn open(inner: &'static str, namespace: PathBuf) -> Result<Self> {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let (address, listener) = (listener.local_addr()?, TcpListener::from_std(listener)?);
        let task = tokio::spawn(async move {
            loop {
                let Ok((mut outside, _)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    continue;
                };
                let namespace = namespace.clone();
                tokio::spawn(async move {
                    let mut inside = quench_service::dial(inner, Some(&namespace)).await?;
                    tokio::io::copy_bidirectional(&mut outside, &mut inside).await
                });
            }
        });
        Ok(Self { address, task: task.abort_handle() })
    }
}

impl Drop for PortForwarder {
    fn drop(&mut self) {
        self.task.abort();
    }
}
