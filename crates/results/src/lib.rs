//! The figures of a run, whether in the lab or in the simulator. This crate does no I/O.
//!
//! A runner takes a [`Snapshot`] at each time of the [`snapshot_times`], and adds it to a [`Recording`].
//! [`Recording::finish`] then gives the [`Outcome`], which `quench-report` presents.

mod cells;
mod collectives;
mod completions;
mod distribution;
mod fairness;
mod flow_trace;
mod lossless;
mod outcome;
mod recording;
mod spreadsheet;
mod warnings;
mod window;

pub use cells::Cell;
pub use collectives::{CollectiveFigures, PortWait};
pub use completions::{ClassFlows, Completion, Completions, FlowDetails, PathCost, SizeClass};
pub use distribution::{Distribution, Spread};
pub use flow_trace::{ControlState, FlowTrace};
pub use lossless::{BufferFigures, PfcFigures};
pub use outcome::{FlowOutcome, FrameCounts, Interval, Outcome, PortFigures, Queue, RoundTrips};
pub use recording::{Progress, Recording, snapshot_times};
pub use spreadsheet::escape_formula;
pub use window::{FlowReading, Snapshot, Window};
