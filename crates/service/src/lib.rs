//! What Quench's daemons and their clients share: addresses, listeners, access control, TLS, the
//! metrics page and the signal to stop.

mod access;
mod address;
mod dial;
pub mod leader;
mod listener;
pub mod metrics;
pub mod ports;
pub mod stream;
pub mod thrift;
pub mod tls;
mod user;

use std::time::Duration;

pub use access::{Caller, Need};
pub use address::Address;
pub use dial::{Dialer, dial};
pub use listener::{Listener, Security, Unguarded};
use tokio::signal::unix::{SignalKind, signal};
pub use user::{GROUP, User, sudo_user};

/// The largest gRPC message, which must hold a whole policy file or a compiled program.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// Installs handlers for SIGINT and SIGTERM at once, and gives a future that ends when one arrives.
/// With `ends_with_terminal` it handles SIGHUP too, unless the process runs under `nohup`.
pub fn stop_signal(ends_with_terminal: bool) -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let hang_up = ends_with_terminal && !quench_linux::process::ignores_sighup();
    let hang_up = hang_up.then(|| signal(SignalKind::hangup()));
    let mut hang_up = hang_up.transpose()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Some(()) = async { hang_up.as_mut()?.recv().await } => {}
        }
    })
}

/// The pauses between attempts to connect: 50 ms, and twice as long each time up to 1 s.
#[derive(Debug, Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub async fn wait(&mut self) {
        self.0 = (2 * self.0).clamp(Duration::from_millis(50), Duration::from_secs(1));
        tokio::time::sleep(self.0).await;
    }
}

/// Formats an error and its causes on one line, without gRPC's wrappers and repetitions.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = Vec::new();
    for cause in error.chain() {
        let part = match cause.downcast_ref::<tonic::Status>() {
            Some(status) if status.message().is_empty() => {
                format!("gRPC status {:?}", status.code())
            }
            Some(status) => status.message().to_owned(),
            None => cause.to_string(),
        };
        if part != "transport error" && !parts.last().is_some_and(|last| last.ends_with(&part)) {
            parts.push(part);
        }
    }
    parts.join(": ")
}
