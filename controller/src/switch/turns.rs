//! Lets a few switches be worked on at a time. Otherwise the messages of all are in memory at once.

use std::time::Duration;

use tokio::sync::Semaphore;

const AT_ONCE: usize = 32;
/// Work that takes longer goes on without its turn, so a switch that hangs holds up no other.
const LONGEST: Duration = Duration::from_millis(50);

pub struct Turns(Semaphore);

impl Default for Turns {
    fn default() -> Self {
        Self(Semaphore::new(AT_ONCE))
    }
}

impl Turns {
    pub async fn take<T>(&self, work: impl Future<Output = T>) -> T {
        let (turn, mut work) = (self.0.acquire().await, std::pin::pin!(work));
        if let Ok(done) = tokio::time::timeout(LONGEST, &mut work).await {
            return done;
        }
        drop(turn);
        work.await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn work_that_never_ends_keeps_no_turn() {
        let turns = Arc::new(Turns::default());
        for turns in vec![turns.clone(); 2 * AT_ONCE] {
            tokio::spawn(async move { turns.take(std::future::pending::<()>()).await });
        }
        while turns.0.available_permits() != 0 {
            tokio::task::yield_now().await;
        }
        assert_eq!(
            tokio::time::timeout(Duration::from_secs(60), turns.take(async { 7 })).await,
            Ok(7)
        );
    }
}
