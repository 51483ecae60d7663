//! Reruns the experiments of the five papers, for `quench papers`.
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
mod simulation;

pub use experiment::{Claim, Experiment, Findings};
pub use report::Report;
pub use simulation::{RunResult, RunSpec, Runner};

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
