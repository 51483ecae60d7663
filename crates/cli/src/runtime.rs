//! Runs a command's asynchronous part.

use anyhow::Result;
use tokio::runtime::Builder;

use crate::log;

/// Runs on the main thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run(Builder::new_current_thread(), work)
}

fn run<T>(mut builder: Builder, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Gives `None` if a signal asks to stop. `work` is dropped first, and cleans up as it is.
pub fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
    block_on(async {
        let stop = quench_service::stop_signal(true)?;
        tokio::select! {
            outcome = work => outcome.map(Some),
            () = stop => Ok(None),
        }
    })
}

/// Runs with a log on standard error, until a signal.
pub fn daemon(work: impl Future<Output = Result<()>>) -> Result<()> {
    log::start();
    until_stopped(work).map(drop)
}

/// Runs with a log, and leaves the signals to `work`.
pub fn on_every_core(work: impl Future<Output = Result<()>>) -> Result<()> {
    log::start();
    run(Builder::new_multi_thread(), work)
}
