//! The messages of the `quench.v1` API, which the `.proto` files of `proto/api/` document.

mod buffers;
mod congestion;
pub mod deadlock;
mod links;
pub mod window;

use std::fmt;

use serde::Serializer;

pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/quench.v1.rs"));
}

/// The encoded `FileDescriptorSet` of the API, for server reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

impl v1::device::Kind {
    /// The kind's name in tables and in JSON.
    pub fn name(self) -> &'static str {
        if self == Self::Switch { "switch" } else { "host" }
    }
}

/// Prints the rollout's state as one sentence.
impl fmt::Display for v1::Rollout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { revision, stage, stages, switches, reason, stalled, .. } = self;
        write!(f, "The rollout of revision {revision} ")?;
        match (self.state(), &switches[..]) {
            (v1::rollout::State::Done, _) => write!(f, "is done."),
            (v1::rollout::State::RolledBack, _) => write!(f, "was rolled back: {reason}."),
            (v1::rollout::State::Held, _) => {
                write!(f, "is held at stage {stage} of {stages}: {reason}.")
            }
            _ if !stalled.is_empty() => {
                write!(f, "is stalled at stage {stage} of {stages}.")
            }
            (_, []) => write!(f, "is measuring the period before it."),
            (_, [one]) => write!(f, "is at stage {stage} of {stages}: {one}."),
            (_, [first, .., last]) => {
                let count = switches.len();
                write!(f, "is at stage {stage} of {stages}: {count} switches, {first} to {last}.")
            }
        }
    }
}

fn kind_as_name<S: Serializer>(kind: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(v1::device::Kind::try_from(*kind).unwrap_or_default().name())
}

fn state_as_name<S: Serializer>(state: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    let name = v1::rollout::State::try_from(*state).unwrap_or_default().as_str_name();
    serializer.serialize_str(&name.trim_start_matches("STATE_").to_lowercase())
}
