//! Runs several simulations at once, each on one thread.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;

/// Applies `work` to each item, and gives the results in order. It uses `jobs` threads, or one for each core, and
/// begins nothing more once an item has failed.
pub fn in_parallel<I: Sync, T: Send>(
    items: &[I],
    jobs: Option<NonZero<usize>>,
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Relaxed)).filter(|at| *at < items.len());
    let make =
        |at: usize| Ok((at, work(&items[at]).inspect_err(|_| next.store(items.len(), Relaxed))?));
    let worker = || std::iter::from_fn(take).map(make).collect::<Result<Vec<_>>>();
    let jobs = jobs.or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
    let results = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs.min(items.len())).map(|_| scope.spawn(worker)).collect();
        workers.into_iter().map(|it| it.join().expect("a run panicked")).collect::<Result<Vec<_>>>()
    });
    let mut results = Vec::from_iter(results?.into_iter().flatten());
    results.sort_by_key(|(at, _)| *at);
    Ok(results.into_iter().map(|(_, one)| one).collect())
}
