//! Runs a command's asynchronous part.

use anyhow::Result;
use tokio::runtime::Builder;

use crate::log;

/// Runs `work` on the main thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run(Builder::new_current_thread(), work)
}

fn run<T>(mut builder: Builder, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Runs `work`, and returns `None` if a signal stops it. `work` is then dropped, so its destructors
/// clean up.
pub fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
    block_on(async {
        let stop = quench_service::stop_signal(true)?;
        tokio::select! {
            outcome = work => outcome.map(Some),
            () = stop => Ok(None),
        }
    })
}

/// Runs `work` with a log on standard error, until a signal stops it.
pub fn daemon(work: impl Future<Output = Result<()>>) -> Result<()> {
    log::start();
    until_stopped(work).map(drop)
}

/// Runs `work` on all cores, with a log. `work` must handle the signals itself.
pub fn on_every_core(work: impl Future<Output = Result<()>>) -> Result<()> {
    log::start();
    run(Builder::new_multi_thread(), work)
}
