//! Gives packets the last word on a policy, by running what the models have judged in the simulator.
//!
//! [`simulate`] runs the worst corners of each of a review's settings. [`tune`] confirms the tuner's
//! answer in that way, and [`workload`] tunes a profile for a user's own scenario.

mod corners;
mod simulation;
mod tuning;
pub mod workload;

pub use corners::Coverage;
use quench_mechanisms::KeyValues;
use serde_json::{Value, json};
pub use simulation::{Run, Simulation, simulate};
pub use tuning::{Confirmed, tune};

/// Is told how many runs are about to begin, and gives what to call at the end of each.
pub type Progress<'a> = &'a dyn Fn(usize) -> Box<dyn Fn() + Send + Sync>;

/// Writes keys such as `reaction.gd` into a serialized profile.
fn set_keys(profile: &mut Value, keys: KeyValues) {
    for (path, value) in keys {
        let (section, key) = path.split_once('.').expect("each key is in a section");
        profile[section][key] = value.parse::<u64>().map_or(json!(value), Value::from);
    }
}
