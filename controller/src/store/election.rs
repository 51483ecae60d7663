//! The leader is whoever created one key in etcd, for as long as its lease keeps that key alive.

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
use super::{MAX_VALUE, Pair, Unusable};
use crate::mandate::Mandate;

const LEADER: &str = "leader";
/// What a leader adds to the revision at which it won, to get its fence. It is absent until a switch
/// has seen a higher fence than etcd can account for, as after etcd was restored from a backup.
const FENCE_OFFSET: &str = "fence-offset";
const LEASE: Duration = Duration::from_secs(3);
/// For how long after it asked for a lease a leader relies on it. The rest allows for clock drift.
const TRUSTED: Duration = Duration::from_millis(2800);
const RENEWAL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(50);

/// The leader's place.
#[derive(Clone)]
pub struct Seat {
    pub etcd: Arc<Etcd>,
    pub mandate: Mandate,
    lease: i64,
    /// The revision of etcd at which it was won.
    revision: i64,
    won: Instant,
}

pub enum Ballot {
    Won(Seat),
    /// To the controller at this address, which is empty if it is not known yet.
    Lost(String),
}

impl Etcd {
    pub async fn holds(&self, key: &str) -> Result<bool> {
        Ok(self.glance(key).await?.is_some())
    }

    /// Takes the seat if it is free. Others will look for its holder at `address`.
    pub async fn stand(self: &Arc<Self>, address: &str) -> Result<Ballot> {
        if let Some((leader, _)) = self.glance(LEADER).await? {
            return Ok(Ballot::Lost(String::from_utf8_lossy(&leader).into()));
        }
        let won = Instant::now();
        let lease = self.grant(LEASE).await?;
        let claim = vec![(LEADER.into(), address.into())];
        let Some(revision) = self.put_if((LEADER, 0), claim, lease).await? else {
            return Ok(Ballot::Lost(String::new()));
        };
        let mandate = Mandate::elected(revision as u64, won + TRUSTED);
        Ok(Ballot::Won(Seat { etcd: self.clone(), mandate, lease, revision, won }))
    }
}

impl Seat {
    async fn is_held(&self) -> Result<bool> {
        let renewed = self.etcd.renew(self.lease).await?;
        Ok(renewed && self.etcd.glance(LEADER).await?.is_some_and(|(_, at)| at == self.revision))
    }

    /// A new leader calls this before it contacts a switch.
    pub async fn read_fence(&self) -> Result<()> {
        let Some(stored) = self.etcd.value(FENCE_OFFSET).await? else { return Ok(()) };
        let offset = serde_json::from_slice::<i64>(&stored).ok().filter(|offset| *offset >= 0);
        let how = format_args!("{FENCE_OFFSET:?} is not a number");
        let offset = offset.ok_or_else(|| Unusable::damaged(self.etcd.name(), how))?;
        self.mandate.set_fence(self.revision as u64 + offset as u64);
        Ok(())
    }

    /// Raises the fence above each that a switch remembers. etcd takes the write only from the
    /// leader, which proves that the fence that the switch saw was no successor's.
    pub async fn raise_fence_on_demand(&self) -> Infallible {
        loop {
            let fence = self.mandate.rival().await + 1;
            let offset = (fence - self.revision as u64).to_string();
            match self.write(vec![(FENCE_OFFSET.into(), offset.into())]).await {
                Ok(()) => {
                    tracing::warn!(
                        "a switch has seen a higher election id, as after a restore of etcd, so \
                         the fencing number is now {fence}"
                    );
                    self.mandate.set_fence(fence);
                }
                Err(error) => {
                    tracing::warn!("cannot raise the fencing number: {}", describe(&error));
                    sleep(LEASE).await;
                }
            }
        }
    }

    /// Renews the lease until the seat is lost or left, and gives the reason. It has a thread and a
    /// connection of its own, so that no amount of other work delays a renewal.
    pub async fn keep(&self) -> anyhow::Error {
        let seat = Self { etcd: Arc::new(self.etcd.duplicate()), ..self.clone() };
        let renew =
            move || Ok(Builder::new_current_thread().enable_all().build()?.block_on(seat.renew()));
        let ended: Result<_> = async { spawn_blocking(renew).await? }.await;
        ended.unwrap_or_else(|error| error)
    }

    async fn renew(&self) -> anyhow::Error {
        let (mut until, mut pause) = (self.won + TRUSTED, RENEWAL);
        let mut trouble = anyhow!("this process did not get to run");
        loop {
            let renewal = async {
                sleep(pause).await;
                (Instant::now(), self.is_held().await)
            };
            let renewed = tokio::select! {
                _ = self.mandate.ended() => return anyhow!("a write to etcd had no clear outcome"),
                renewed = timeout_at(until.into(), renewal) => renewed,
            };
            match renewed {
                Ok((asked, Ok(true))) => {
                    (until, pause) = (asked + TRUSTED, RENEWAL);
                    self.mandate.extend(until);
                }
                Ok((_, Ok(false))) => return anyhow!("etcd has given up its lease"),
                Ok((_, Err(error))) => (trouble, pause) = (error, RETRY),
                Err(_) => return trouble.context("its lease ran out"),
            }
        }
    }

    /// Frees the seat now, if etcd answers. Otherwise the lease runs out.
    pub async fn leave(&self) {
        self.mandate.end();
        drop(self.etcd.revoke(self.lease).await);
    }

    /// etcd itself refuses the write once the seat is another's.
    pub(super) async fn write(&self, pairs: Vec<Pair>) -> Result<()> {
        for request in requests(pairs) {
            self.mandate.check()?;
            let Some((last_key, last_value)) = request.last().cloned() else { continue };
            let error = match self.etcd.put_if((LEADER, self.revision), request, 0).await {
                Ok(Some(_)) => continue,
                Ok(None) => anyhow!("another controller leads"),
                Err(error) => error,
            };
            let code = error.downcast_ref().map(Status::code);
            // The write that fills etcd is refused in its answer, but may have been carried out.
            if matches!(code, Some(Code::ResourceExhausted | Code::PermissionDenied))
                && let Ok(stored) = self.etcd.value(&last_key).await
            {
                let cause = describe(&error);
                ensure!(stored == Some(last_value), "etcd refuses to store it: {cause}");
                continue;
            }
            // The write may yet land. Only the next leader can read what etcd holds for certain.
            self.mandate.end();
            bail!(Status::unavailable(format!(
                "{}. It may or may not be stored: see `quench policy history`",
                describe(&error)
            )));
        }
        Ok(())
    }
}

/// Splits a write, in order. It fills the last request first, which keeps the end together.
fn requests(pairs: Vec<Pair>) -> Vec<Vec<Pair>> {
    let (mut requests, mut room) = (vec![Vec::new()], MAX_VALUE);
    for pair in pairs.into_iter().rev() {
        if pair.1.len() > room {
            requests.insert(0, Vec::new());
            room = MAX_VALUE;
        }
        room = room.saturating_sub(pair.1.len());
        requests[0].insert(0, pair);
    }
    requests
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_write_keeps_its_order_and_its_end_together() {
        let sizes = [MAX_VALUE, MAX_VALUE - 10, 8, 8, 8];
        let pairs = sizes.iter().zip("abcde".chars()).map(|(&n, key)| (key.into(), vec![0; n]));
        let keys = |request: Vec<Pair>| request.into_iter().map(|(key, _)| key).collect::<String>();
        assert!(requests(pairs.collect()).into_iter().map(keys).eq(["a", "b", "cde"]));
    }
}
