//! The five papers' experiments. This crate is internal to Quench, and its API may change in any release.
//!
//! An [`Experiment`] runs scenarios of `examples/papers/`, and sets each [`Claim`] of its paper
//! beside the model's figure and the simulator's.

mod bounds;
mod dctcp;
mod experiment;
mod link;
mod qcn;
mod rem;
mod report;
mod runs;

pub use experiment::{Claim, Experiment, Findings};
pub use report::Report;

pub const EXPERIMENTS: &[Experiment] = &[
    dctcp::QUEUE,
    dctcp::THRESHOLD,
    dctcp::CONVERGENCE,
    dctcp::RTTS,
    qcn::FLUID,
    qcn::AIMD,
    qcn::RCP,
    qcn::SHORT_BUFFER,
    bounds::PEAK,
    bounds::OVERPROVISIONING,
    rem::VIRTUAL,
    rem::REAL,
    link::STEPS,
    link::FAST,
];
