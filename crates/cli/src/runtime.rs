//! Runs a command's asynchronous part on the main thread.

use anyhow::Result;

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Gives `None` if a signal asks to stop. `work` is dropped first, and cleans up as it is.
pub fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
    block_on(async {
        let stop = quench_service::stop_signal()?;
        tokio::select! {
            outcome = work => outcome.map(Some),
            () = stop => Ok(None),
        }
    })
}

/// Runs with a log on standard error, until a signal.
pub fn daemon(work: impl Future<Output = Result<()>>) -> Result<()> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(false)
        .with_target(false)
        .init();
    until_stopped(work).map(drop)
}
