//! A controller's right to write to devices, and the election ids that show it.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::watch;
use tonic::Status;

/// A controller has many ids, so that it can outbid a dead connection of its own.
const ID_BITS: u32 = 20;
/// No etcd revision is higher. A fence above this would leave later leaders too little room.
const MAX_RIVAL: u64 = i64::MAX as u64;

#[derive(Clone)]
pub struct Mandate(Arc<Terms>);

struct Terms {
    first_id: watch::Sender<u128>,
    /// The highest fencing number of another client that a switch has been found to remember.
    rival: watch::Sender<u64>,
    /// When the lease runs out, if there is one.
    until: Option<Mutex<Instant>>,
    ended: watch::Sender<bool>,
}

impl Mandate {
    /// For a controller with no peers. The older its history, the higher its ids, so a newcomer
    /// never unseats a controller that is at work.
    pub fn sole(history_began: Timestamp) -> Self {
        let age = history_began.as_millisecond().max(0) as u128;
        Self::new((1u128 << 62).saturating_sub(age << ID_BITS), None)
    }

    /// For the winner of an election. Each winner's `fence` is higher than all before it.
    pub fn elected(fence: u64, until: Instant) -> Self {
        Self::new(u128::from(fence) << 64, Some(Mutex::new(until)))
    }

    fn new(first_id: u128, until: Option<Mutex<Instant>>) -> Self {
        let (rival, ended) = Default::default();
        Self(Arc::new(Terms { first_id: watch::Sender::new(first_id), rival, until, ended }))
    }

    pub fn election_ids(&self) -> Range<u128> {
        let first = *self.0.first_id.borrow();
        first..first + (1 << ID_BITS)
    }

    /// The high half of its election ids.
    pub fn fence(&self) -> u64 {
        fence_of(self.election_ids().start)
    }

    /// The caller has seen to it that every later leader's fence is higher still.
    pub fn set_fence(&self, fence: u64) {
        self.0.first_id.send_replace(u128::from(fence) << 64);
    }

    /// Asks for ids above one that a switch remembers, and waits for them. A leader that has been
    /// deposed never gets them, so it cannot outbid its successor. It gives false at once for an id
    /// that is too high.
    pub async fn outrank(&self, id: u128) -> bool {
        let is_possible = fence_of(id) <= MAX_RIVAL;
        if is_possible {
            self.0.rival.send_modify(|rival| *rival = fence_of(id).max(*rival));
            drop(self.0.first_id.subscribe().wait_for(|first| *first > id).await);
        }
        is_possible
    }

    /// Waits until a switch calls for a higher fence, and gives the number to exceed.
    pub async fn rival(&self) -> u64 {
        let mut rivals = self.0.rival.subscribe();
        *rivals.wait_for(|rival| *rival >= self.fence()).await.expect("it holds the sender")
    }

    pub fn is_elected(&self) -> bool {
        self.0.until.is_some()
    }

    pub fn extend(&self, to: Instant) {
        if let Some(until) = &self.0.until {
            *until.lock().unwrap_or_else(PoisonError::into_inner) = to;
        }
    }

    pub fn end(&self) {
        self.0.ended.send_replace(true);
    }

    /// It reads the clock, so it fails at once in a process that was paused past its lease.
    pub fn check(&self) -> Result<(), Status> {
        let until = self.0.until.as_ref();
        let until = until.map(|until| *until.lock().unwrap_or_else(PoisonError::into_inner));
        match *self.0.ended.borrow() || until.is_some_and(|until| until <= Instant::now()) {
            true => Err(deposed()),
            false => Ok(()),
        }
    }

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
        let at = |ms| Mandate::sole(Timestamp::from_millisecond(ms).unwrap());
        let elected = |fence| Mandate::elected(fence, Instant::now());
        let rising = [at(1_800_000_000_001), at(1_800_000_000_000), at(0), elected(1), elected(2)];
        for pair in rising.windows(2) {
            assert!(pair[0].election_ids().end <= pair[1].election_ids().start);
        }
    }

    #[test]
    fn a_lease_holds_until_it_runs_out_or_is_given_up() {
        let mandate = Mandate::elected(1, Instant::now());
        assert!(mandate.check().is_err());
        mandate.extend(Instant::now() + Duration::from_secs(3600));
        assert!(mandate.check().is_ok());
        mandate.end();
        assert!(mandate.check().is_err());
    }
}
