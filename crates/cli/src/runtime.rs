//! Runs a command's asynchronous part.

use anyhow::{Result, anyhow};
use nix::sys::signal::{SigSet, Signal};
use tokio::runtime::Builder;

use crate::{failure, log, progress, writer};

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

/// For work that is not asynchronous. At a signal the unfinished files are removed, and the program
/// ends with `state`, which says where things stand.
pub fn on_interrupt(state: impl FnOnce() -> &'static str + Send + 'static) -> Result<()> {
    // A write past `ulimit -f` then fails as on a full disk, in place of ending the program.
    SigSet::from(Signal::SIGXFSZ).thread_block()?;
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let stop = runtime.block_on(async { quench_service::stop_signal(true).map(Box::pin) })?;
    std::thread::spawn(move || {
        runtime.block_on(stop);
        progress::hide_all();
        writer::remove_all_and(|| {
            std::process::exit(failure::report(&anyhow!("interrupted: {}", state())).into())
        })
    });
    Ok(())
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
