//! The result of a run, whether in the lab or in the simulator.
//! This crate is internal to Quench, and its API may change in any release.

mod completions;
mod export;
mod fairness;
mod outcome;
mod page;
mod plots;
mod recording;
mod saved;
mod text;
mod warnings;
mod window;

pub use completions::{Completion, Completions, SizeClass, Spread};
pub use export::export;
pub use outcome::{FlowOutcome, Frames, Interval, Outcome, PortFigures, Queue, RoundTrips};
pub use page::{document, page};
pub use plots::smoothed;
pub use recording::{Progress, Recording, schedule};
pub use saved::{Figures, Saved};
pub use text::cell;
pub use window::{Reading, Snapshot, Window};
