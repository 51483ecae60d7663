//! A controller's right to write to devices, and the election ids that prove it to a switch.
//!
//! A switch obeys the client with the highest election id. The high 64 bits of an id are the fence,
//! a number that rises with each new leader, so a switch refuses the writes of a deposed one.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::watch;
use tonic::Status;

/// A controller owns 2^20 election ids, so that it can outbid a dead connection of its own.
const ID_BITS: u32 = 20;
/// The highest fence that a leader tries to outbid. No etcd revision is higher, and a higher fence
/// would leave later leaders too little room.
const MAX_SEEN_FENCE: u64 = i64::MAX as u64;

/// Call [`check`](Self::check) right before each write to a device or to the store. Clones share
/// their state.
#[derive(Clone)]
pub struct LeaderLease(Arc<Shared>);

struct Shared {
    first_id: watch::Sender<u128>,
    /// The highest fence of another client that any switch was found to remember.
    highest_seen_fence: watch::Sender<u64>,
    /// When the lease expires. A standalone controller's never does.
    expiry: Option<Mutex<Instant>>,
    ended: watch::Sender<bool>,
}

impl LeaderLease {
    /// Makes the lease of a controller with no peers. An older history gives higher ids, so a
    /// newcomer never displaces a controller that is at work.
    pub fn standalone(history_began: Timestamp) -> Self {
        let age = history_began.as_millisecond().max(0) as u128;
        Self::new((1u128 << 62).saturating_sub(age << ID_BITS), None)
    }

    /// Makes the lease of an election's winner, whose `fence` is higher than all before it.
    pub fn elected(fence: u64, expiry: Instant) -> Self {
        Self::new(u128::from(fence) << 64, Some(Mutex::new(expiry)))
    }

    fn new(first_id: u128, expiry: Option<Mutex<Instant>>) -> Self {
        let (highest_seen_fence, ended) = Default::default();
        Self(Arc::new(Shared {
            first_id: watch::Sender::new(first_id),
            highest_seen_fence,
            expiry,
            ended,
        }))
    }

    pub fn election_ids(&self) -> Range<u128> {
        let first = *self.0.first_id.borrow();
        first..first + (1 << ID_BITS)
    }

    /// Gives the high 64 bits of the election ids.
    pub fn fence(&self) -> u64 {
        fence_of(self.election_ids().start)
    }

    /// The caller must have ensured that every later leader's fence will be higher still.
    pub fn set_fence(&self, fence: u64) {
        self.0.first_id.send_replace(u128::from(fence) << 64);
    }

    /// Asks for election ids above an `id` that a switch remembers, and waits for them. A deposed
    /// leader never gets them, so it cannot outbid its successor. It gives false at once if `id` is
    /// too high.
    pub async fn outbid(&self, id: u128) -> bool {
        let is_possible = fence_of(id) <= MAX_SEEN_FENCE;
        if is_possible {
            self.0.highest_seen_fence.send_modify(|highest_seen_fence| {
                *highest_seen_fence = fence_of(id).max(*highest_seen_fence)
            });
            drop(self.0.first_id.subscribe().wait_for(|first| *first > id).await);
        }
        is_possible
    }

    /// Waits until [`outbid`](Self::outbid) asks for a higher fence, and gives the number to
    /// exceed.
    pub async fn highest_seen_fence(&self) -> u64 {
        let mut seen = self.0.highest_seen_fence.subscribe();
        *seen
            .wait_for(|highest_seen_fence| *highest_seen_fence >= self.fence())
            .await
            .expect("it holds the sender")
    }

    pub fn is_elected(&self) -> bool {
        self.0.expiry.is_some()
    }

    pub fn extend(&self, to: Instant) {
        if let Some(expiry) = &self.0.expiry {
            *expiry.lock().unwrap_or_else(PoisonError::into_inner) = to;
        }
    }

    pub fn end(&self) {
        self.0.ended.send_replace(true);
    }

    /// Fails if the lease has ended. It reads the clock, so it fails at once in a process that was
    /// paused past its expiry.
    pub fn check(&self) -> Result<(), Status> {
        let expiry = self.0.expiry.as_ref();
        let expiry = expiry.map(|expiry| *expiry.lock().unwrap_or_else(PoisonError::into_inner));
        match *self.0.ended.borrow() || expiry.is_some_and(|expiry| expiry <= Instant::now()) {
            true => Err(deposed()),
            false => Ok(()),
        }
    }

    /// Waits until the lease is given up, and gives the error for callers.
    pub async fn ended(&self) -> Status {
        drop(self.0.ended.subscribe().wait_for(|ended| *ended).await);
        deposed()
    }
}

fn fence_of(election_id: u128) -> u64 {
    (election_id >> 64) as u64
}

fn deposed() -> Status {
    Status::unavailable("this controller no longer leads")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn ids_rank_later_leaders_then_earlier_ones_then_older_histories() {
        let at = |ms| LeaderLease::standalone(Timestamp::from_millisecond(ms).unwrap());
        let elected = |fence| LeaderLease::elected(fence, Instant::now());
        let ascending =
            [at(1_800_000_000_001), at(1_800_000_000_000), at(0), elected(1), elected(2)];
        for pair in ascending.windows(2) {
            assert!(pair[0].election_ids().end <= pair[1].election_ids().start);
        }
    }

    #[test]
    fn a_lease_holds_until_it_runs_out_or_is_given_up() {
        let lease = LeaderLease::elected(1, Instant::now());
        assert!(lease.check().is_err());
        lease.extend(Instant::now() + Duration::from_secs(3600));
        assert!(lease.check().is_ok());
        lease.end();
        assert!(lease.check().is_err());
    }
}
