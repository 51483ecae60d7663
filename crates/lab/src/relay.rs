//! A port on the caller's loopback that leads to a server inside a node.
//!
//! Any user can reach the port, and the server takes each of them for the lab's own user. So a relay
//! must lead only to a server that changes nothing, such as an agent's metrics.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

/// It closes when it is dropped.
pub struct Relay {
    pub address: SocketAddr,
    task: AbortHandle,
}

impl Relay {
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

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}
