//! Ends a synchronous command cleanly at Ctrl-C, SIGTERM or SIGHUP.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, anyhow};
use nix::sys::signal::{SigSet, Signal};
use tokio::runtime::Builder;

use crate::{failure, progress, writer};

static IS_INSTALLED: AtomicBool = AtomicBool::new(false);

/// Installs a handler that removes the unfinished files, and exits with `message`, which tells the
/// user where things stand.
///
/// Only the first call has an effect. [`Writer::new`](writer::Writer::new) makes one, so a command
/// that has a more helpful message calls this before it makes its writer.
pub fn install_handler(message: &'static str) -> Result<()> {
    if IS_INSTALLED.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    // With SIGXFSZ blocked, a write past `ulimit -f` fails as on a full disk, and does not kill us.
    SigSet::from(Signal::SIGXFSZ).thread_block()?;
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let stop = runtime.block_on(async { quench_service::stop_signal(true).map(Box::pin) })?;
    std::thread::spawn(move || {
        runtime.block_on(stop);
        progress::hide_all();
        writer::remove_all_and(|| {
            std::process::exit(failure::report(&anyhow!("interrupted: {message}")).into())
        })
    });
    Ok(())
}
