//! The result of a run, whether in the lab or in the simulator.
//! This crate is internal to Quench, and its API may change in any release.

mod export;
mod outcome;
mod recording;
mod window;

pub use export::export;
pub use outcome::{FlowOutcome, Frames, Interval, Outcome, PortFigures, Queue};
pub use recording::{Progress, Recording, schedule};
pub use window::{Reading, Snapshot, Window};
