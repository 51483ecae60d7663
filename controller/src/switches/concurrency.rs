//! Limits how many switches are worked on at once. Without it, the messages of all switches would
//! be in memory at the same time.

use std::time::Duration;

use tokio::sync::Semaphore;

const MAX_CONCURRENT: usize = 32;
/// Work that takes longer continues without its permit, so that a switch that hangs delays no
/// other for long. It must exceed the time that two cores need for [`MAX_CONCURRENT`] passes, or
/// work would start faster than it ends.
const MAX_HOLD_TIME: Duration = Duration::from_millis(200);

pub struct ConcurrencyLimit(Semaphore);

impl Default for ConcurrencyLimit {
    fn default() -> Self {
        Self(Semaphore::new(MAX_CONCURRENT))
    }
}

impl ConcurrencyLimit {
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let (permit, mut work) = (self.0.acquire().await, std::pin::pin!(work));
        if let Ok(done) = tokio::time::timeout(MAX_HOLD_TIME, &mut work).await {
            return done;
        }
        drop(permit);
        work.await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn work_that_never_ends_keeps_no_permit() {
        let limit = Arc::new(ConcurrencyLimit::default());
        for limit in vec![limit.clone(); 2 * MAX_CONCURRENT] {
            tokio::spawn(async move { limit.run(std::future::pending::<()>()).await });
        }
        while limit.0.available_permits() != 0 {
            tokio::task::yield_now().await;
        }
        assert_eq!(
            tokio::time::timeout(Duration::from_secs(60), limit.run(async { 7 })).await,
            Ok(7)
        );
    }
}
