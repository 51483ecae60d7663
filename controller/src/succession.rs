//! A controller among several: it follows, leads when it is elected, and follows again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use quench_service::describe;
use quench_yaml::Problems;
use tokio::sync::watch;

use crate::files::Files;
use crate::history::{HEAD_KEY, History};
use crate::state::{Options, Role, State};
use crate::store::election::{Ballot, Seat};
use crate::store::etcd::Etcd;
use crate::store::{Store, Unusable};

/// How often a follower looks whether the seat is free.
pub const POLL: Duration = Duration::from_millis(250);

pub struct Candidate {
    pub options: Options,
    pub files: Arc<Files>,
    pub etcd: Arc<Etcd>,
    pub advertised: String,
}

impl Candidate {
    /// Files with errors stop a controller only if etcd says that it has no revision to start on.
    pub async fn check_files(&self) -> Result<()> {
        let Err(problems) = self.files.valid() else { return Ok(()) };
        if self.etcd.holds(HEAD_KEY).await.is_ok_and(|has_history| !has_history) {
            return Err(problems.into());
        }
        tracing::warn!("this controller can lead only on what etcd holds: {problems}");
        Ok(())
    }

    pub async fn run(
        &self,
        role: &watch::Sender<Role>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let (mut stop, mut has_history) = (std::pin::pin!(stop), false);
        loop {
            let seat = tokio::select! {
                seat = self.follow(role, &mut has_history) => seat,
                () = &mut stop => return Ok(()),
            };
            let ended = tokio::select! {
                lost = seat.keep() => Some(lost),
                never = seat.raise_fence_on_demand() => match never {},
                Err(failed) = self.lead(&seat, role, &mut has_history) => Some(failed),
                () = &mut stop => None,
            };
            role.send_replace(Role::Follower(String::new()));
            seat.leave().await;
            match ended {
                None => return Ok(()),
                Some(error) if error.is::<Unusable>() || error.is::<Problems>() => {
                    return Err(error);
                }
                Some(error) => tracing::warn!("no longer leading: {}", describe(&error)),
            }
            // The others get the first try.
            tokio::time::sleep(2 * POLL).await;
        }
    }

    async fn follow(&self, role: &watch::Sender<Role>, has_history: &mut bool) -> Seat {
        let mut said = String::new();
        loop {
            let ballot = async {
                *has_history = *has_history || self.etcd.holds(HEAD_KEY).await?;
                self.etcd.stand(&self.advertised).await
            };
            let ballot = ballot.await;
            let has_failed = ballot.is_err();
            let (leader, news) = match ballot {
                Ok(Ballot::Won(seat)) => return seat,
                // The lease of this controller's last run has yet to end.
                Ok(Ballot::Lost(leader)) if leader.is_empty() || leader == self.advertised => {
                    (String::new(), "waiting for an election".into())
                }
                Ok(Ballot::Lost(leader)) => (leader.clone(), format!("following {leader}")),
                Err(error) => (String::new(), describe(&error)),
            };
            if news != said {
                if has_failed {
                    tracing::warn!("{news}")
                } else {
                    tracing::info!("{news}")
                }
                said = news;
            }
            role.send_replace(Role::Follower(leader));
            tokio::time::sleep(POLL).await;
        }
    }

    async fn lead(
        &self,
        seat: &Seat,
        role: &watch::Sender<Role>,
        has_history: &mut bool,
    ) -> Result<Infallible> {
        seat.read_fence().await?;
        let history = History(Store::Etcd(seat.clone()));
        let lost = *has_history && history.head().await?.is_none();
        ensure!(!lost, Unusable::damaged(history.0.name(), "its revisions are gone"));
        let mandate = Some(seat.mandate.clone());
        let state = State::load(self.options.clone(), &self.files, history, mandate).await?;
        let state = Arc::new(state);
        *has_history = true;
        state.compare_files(&self.files).await;
        tracing::info!("leading, with the fencing number {}", seat.mandate.fence());
        role.send_replace(Role::Leader(state.clone()));
        state.lead().await
    }
}
