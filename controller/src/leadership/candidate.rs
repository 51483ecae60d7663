//! A controller that shares an etcd store with others: it follows, leads when it is elected, and
//! then follows again.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Result, ensure};
use quench_service::describe;
use quench_yaml::Problems;
use tokio::sync::watch;

use super::{POLL_PERIOD, Role, leader};
use crate::state::Options;
use crate::state::adoption::PolicyFileMode;
use crate::state::files::Files;
use crate::store::election::{ElectionResult, Leadership};
use crate::store::etcd::Etcd;
use crate::store::history::{HEAD_KEY, History};
use crate::store::{Store, UnusableStore};

pub struct Candidate {
    pub options: Options,
    pub files: Arc<Files>,
    pub etcd: Arc<Etcd>,
    /// The address at which the other controllers tell callers to find this one.
    pub advertised: String,
}

impl Candidate {
    /// Fails if the files have errors and etcd has no stored revision to start on.
    pub async fn check_files(&self) -> Result<()> {
        let Err(problems) = self.files.valid() else { return Ok(()) };
        if self.etcd.contains(HEAD_KEY).await.is_ok_and(|has_history| !has_history) {
            return Err(problems.into());
        }
        tracing::warn!("this controller can lead only on what etcd holds: {problems}");
        Ok(())
    }

    /// Takes part in elections until `stop`, or until an error that another try cannot mend.
    pub async fn run(
        &self,
        role: &watch::Sender<Role>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let (mut stop, mut has_history) = (std::pin::pin!(stop), false);
        loop {
            let leadership = tokio::select! {
                leadership = self.follow(role, &mut has_history) => leadership,
                () = &mut stop => return Ok(()),
            };
            let ended = tokio::select! {
                lost = leadership.keep_alive() => Some(lost),
                never = leadership.raise_fence_on_demand() => match never {},
                Err(failed) = self.lead(&leadership, role, &mut has_history) => Some(failed),
                () = &mut stop => None,
            };
            role.send_replace(Role::Follower(String::new()));
            leadership.resign().await;
            match ended {
                None => return Ok(()),
                Some(error) if error.is::<UnusableStore>() || error.is::<Problems>() => {
                    return Err(error);
                }
                Some(error) => tracing::warn!("no longer leading: {}", describe(&error)),
            }
            // The pause gives the other controllers the first try.
            tokio::time::sleep(2 * POLL_PERIOD).await;
        }
    }

    /// Follows until this controller wins an election. `has_history` remembers that etcd once held
    /// revisions, so that their loss is an error and not a fresh start.
    async fn follow(&self, role: &watch::Sender<Role>, has_history: &mut bool) -> Leadership {
        let mut last_logged = String::new();
        loop {
            let election = async {
                *has_history = *has_history || self.etcd.contains(HEAD_KEY).await?;
                self.etcd.campaign(&self.advertised).await
            };
            let election = election.await;
            let has_failed = election.is_err();
            let (leader, message) = match election {
                Ok(ElectionResult::Won(leadership)) => return leadership,
                // A leader at this controller's own address is its last run, whose lease has yet to
                // expire.
                Ok(ElectionResult::Lost(leader))
                    if leader.is_empty() || leader == self.advertised =>
                {
                    (String::new(), "waiting for an election".into())
                }
                Ok(ElectionResult::Lost(leader)) => (leader.clone(), format!("following {leader}")),
                Err(error) => (String::new(), describe(&error)),
            };
            if message != last_logged {
                if has_failed {
                    tracing::warn!("{message}")
                } else {
                    tracing::info!("{message}")
                }
                last_logged = message;
            }
            role.send_replace(Role::Follower(leader));
            tokio::time::sleep(POLL_PERIOD).await;
        }
    }

    async fn lead(
        &self,
        leadership: &Leadership,
        role: &watch::Sender<Role>,
        has_history: &mut bool,
    ) -> Result<Infallible> {
        leadership.read_fence().await?;
        let history = History(Store::Etcd(leadership.clone()));
        let lost = *has_history && history.head().await?.is_none();
        ensure!(!lost, UnusableStore::damaged(history.0.name(), "its revisions are gone"));
        let lease = Some(leadership.lease.clone());
        let state =
            leader::load(self.options.clone(), &self.files, history, lease, PolicyFileMode::First)
                .await?;
        let state = Arc::new(state);
        *has_history = true;
        state.compare_files(&self.files).await;
        tracing::info!("leading, with the fencing number {}", leadership.lease.fence());
        role.send_replace(Role::Leader(state.clone()));
        leader::run(&state).await
    }
}
