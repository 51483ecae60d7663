//! Which controller leads, and what it runs while it does.
//!
//! A [`Standalone`] controller leads because it holds the lock on its embedded store. With etcd,
//! each controller is a [`Candidate`] in an election. Either way the `leader` module does the work.

mod candidate;
mod leader;
mod standalone;

use std::sync::Arc;
use std::time::Duration;

use tonic::Status;

pub use self::candidate::Candidate;
pub use self::standalone::Standalone;
use crate::state::LeaderState;

/// How often a follower checks whether it can take over.
const POLL_PERIOD: Duration = Duration::from_millis(250);

/// Whether this controller leads at present. The API watches it.
#[derive(Clone)]
pub enum Role {
    Leader(Arc<LeaderState>),
    /// It follows the controller at this address, which is empty while no leader is known.
    Follower(String),
}

impl Role {
    /// Gives the leader's state, or the error for a caller. A leader whose lease has expired gets
    /// the error too, even before it has noticed.
    pub fn leading(&self) -> Result<Arc<LeaderState>, Status> {
        match self {
            Self::Leader(state) => state.lease.check().map(|()| state.clone()),
            Self::Follower(leader) => Err(Status::unavailable(match &**leader {
                "" => "this controller does not lead, and knows of no leader".into(),
                _ => format!("this controller does not lead; ask {leader}"),
            })),
        }
    }
}
