//! Leader election in etcd. The leader is the controller that created the key `leader`, for as long
//! as its etcd lease keeps that key alive.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use quench_service::describe;
use tokio::runtime::Builder;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout_at};
use tonic::{Code, Status};

use super::etcd::Etcd;
use super::{MAX_VALUE, Pair, UnusableStore};
use crate::lease::LeaderLease;

const LEADER_KEY: &str = "leader";
/// The key of a number that a leader adds to the etcd revision of its election, to get its fence.
/// The key is absent until a switch has seen a higher fence than etcd can account for, as happens
/// when etcd is restored from a backup.
const FENCE_OFFSET_KEY: &str = "fence-offset";
const LEASE_TTL: Duration = Duration::from_secs(3);
/// How long a leader relies on a lease, from the time that it asked for it. The rest of the TTL
/// allows for clock drift.
const TRUSTED_TTL: Duration = Duration::from_millis(2800);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);
const RETRY_PERIOD: Duration = Duration::from_millis(50);

/// A won election. The winner must run [`keep_alive`](Self::keep_alive) while it leads, and call
/// [`resign`](Self::resign) afterwards.
#[derive(Clone)]
pub struct Leadership {
    pub etcd: Arc<Etcd>,
    pub lease: LeaderLease,
    lease_id: i64,
    /// The etcd revision at which the leader's key was created.
    revision: i64,
    elected_at: Instant,
}

pub enum ElectionResult {
    Won(Leadership),
    /// The controller at this address leads. The address is empty if it is not known yet.
    Lost(String),
}

impl Etcd {
    pub async fn contains(&self, key: &str) -> Result<bool> {
        Ok(self.get_small(key).await?.is_some())
    }

    /// Becomes the leader if there is none. The other controllers will send callers to `address`.
    pub async fn campaign(self: &Arc<Self>, address: &str) -> Result<ElectionResult> {
        if let Some((leader, _)) = self.get_small(LEADER_KEY).await? {
            return Ok(ElectionResult::Lost(String::from_utf8_lossy(&leader).into()));
        }
        let elected_at = Instant::now();
        let lease_id = self.grant(LEASE_TTL).await?;
        let claim = vec![(LEADER_KEY.into(), address.into())];
        let Some(revision) = self.put_if((LEADER_KEY, 0), claim, lease_id).await? else {
            return Ok(ElectionResult::Lost(String::new()));
        };
        let lease = LeaderLease::elected(revision as u64, elected_at + TRUSTED_TTL);
        Ok(ElectionResult::Won(Leadership {
            etcd: self.clone(),
            lease,
            lease_id,
            revision,
            elected_at,
        }))
    }
}

impl Leadership {
    async fn is_held(&self) -> Result<bool> {
        let renewed = self.etcd.renew(self.lease_id).await?;
        Ok(renewed
            && self.etcd.get_small(LEADER_KEY).await?.is_some_and(|(_, at)| at == self.revision))
    }

    /// Adds the stored offset to the fence. A new leader calls this before it contacts a switch.
    pub async fn read_fence(&self) -> Result<()> {
        let Some(stored) = self.etcd.value(FENCE_OFFSET_KEY).await? else { return Ok(()) };
        let offset = serde_json::from_slice::<i64>(&stored).ok().filter(|offset| *offset >= 0);
        let how = format_args!("{FENCE_OFFSET_KEY:?} is not a number");
        let offset = offset.ok_or_else(|| UnusableStore::damaged(self.etcd.name(), how))?;
        self.lease.set_fence(self.revision as u64 + offset as u64);
        Ok(())
    }

    /// Raises the fence above any that a switch remembers. etcd accepts the write only from the
    /// leader, which proves that the fence on the switch was not a successor's.
    pub async fn raise_fence_on_demand(&self) -> Infallible {
        loop {
            let fence = self.lease.highest_seen_fence().await + 1;
            let offset = (fence - self.revision as u64).to_string();
            match self.write(vec![(FENCE_OFFSET_KEY.into(), offset.into())]).await {
                Ok(()) => {
                    tracing::warn!(
                        "a switch has seen a higher election id, as after a restore of etcd, so \
                         the fencing number is now {fence}"
                    );
                    self.lease.set_fence(fence);
                }
                Err(error) => {
                    tracing::warn!("cannot raise the fencing number: {}", describe(&error));
                    sleep(LEASE_TTL).await;
                }
            }
        }
    }

    /// Renews the lease until the leadership is lost or resigned, and gives the reason. It has its
    /// own thread and connection, so that no other work can delay a renewal.
    pub async fn keep_alive(&self) -> anyhow::Error {
        let leadership = Self { etcd: Arc::new(self.etcd.with_new_connection()), ..self.clone() };
        let renew = move || {
            Ok(Builder::new_current_thread().enable_all().build()?.block_on(leadership.renew()))
        };
        let ended: Result<_> = async { spawn_blocking(renew).await? }.await;
        ended.unwrap_or_else(|error| error)
    }

    async fn renew(&self) -> anyhow::Error {
        let (mut until, mut pause) = (self.elected_at + TRUSTED_TTL, RENEWAL_PERIOD);
        let mut last_error = anyhow!("this process did not get to run");
        loop {
            let renewal = async {
                sleep(pause).await;
                (Instant::now(), self.is_held().await)
            };
            let renewed = tokio::select! {
                _ = self.lease.ended() => return anyhow!("a write to etcd had no clear outcome"),
                renewed = timeout_at(until.into(), renewal) => renewed,
            };
            match renewed {
                Ok((sent, Ok(true))) => {
                    (until, pause) = (sent + TRUSTED_TTL, RENEWAL_PERIOD);
                    self.lease.extend(until);
                }
                Ok((_, Ok(false))) => return anyhow!("etcd has given up its lease"),
                Ok((_, Err(error))) => (last_error, pause) = (error, RETRY_PERIOD),
                Err(_) => return last_error.context("its lease ran out"),
            }
        }
    }

    /// Gives up the leadership at once if etcd answers. Otherwise it ends when the lease expires.
    pub async fn resign(&self) {
        self.lease.end();
        drop(self.etcd.revoke(self.lease_id).await);
    }

    /// Writes on the condition that this controller still leads, which etcd itself checks.
    pub(super) async fn write(&self, pairs: Vec<Pair>) -> Result<()> {
        for request in split_requests(pairs) {
            self.lease.check()?;
            let Some((last_key, last_value)) = request.last().cloned() else { continue };
            let error = match self.etcd.put_if((LEADER_KEY, self.revision), request, 0).await {
                Ok(Some(_)) => continue,
                Ok(None) => anyhow!("another controller leads"),
                Err(error) => error,
            };
            let code = error.downcast_ref().map(Status::code);
            // etcd answers the write that exceeds its quota with an error, but may have stored it.
            if matches!(code, Some(Code::ResourceExhausted | Code::PermissionDenied))
                && let Ok(stored) = self.etcd.value(&last_key).await
            {
                let cause = describe(&error);
                ensure!(stored == Some(last_value), "etcd refuses to store it: {cause}");
                continue;
            }
            // The write may still be applied later. Only the next leader can know what etcd holds,
            // so this one steps down.
            self.lease.end();
            bail!(Status::unavailable(format!(
                "{}. It may or may not be stored: see `quench policy history`",
                describe(&error)
            )));
        }
        Ok(())
    }
}

/// Splits a write into requests, in order. It fills the last request first, so that the final pairs
/// are written atomically.
fn split_requests(pairs: Vec<Pair>) -> Vec<Vec<Pair>> {
    let (mut split_requests, mut free_bytes) = (vec![Vec::new()], MAX_VALUE);
    for pair in pairs.into_iter().rev() {
        if pair.1.len() > free_bytes {
            split_requests.insert(0, Vec::new());
            free_bytes = MAX_VALUE;
        }
        free_bytes = free_bytes.saturating_sub(pair.1.len());
        split_requests[0].insert(0, pair);
    }
    split_requests
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_write_keeps_its_order_and_its_end_together() {
        let sizes = [MAX_VALUE, MAX_VALUE - 10, 8, 8, 8];
        let pairs = sizes.iter().zip("abcde".chars()).map(|(&n, key)| (key.into(), vec![0; n]));
        let keys = |request: Vec<Pair>| request.into_iter().map(|(key, _)| key).collect::<String>();
        assert!(split_requests(pairs.collect()).into_iter().map(keys).eq(["a", "b", "cde"]));
    }
}
