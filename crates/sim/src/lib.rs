//! The simulator: a scenario in virtual time, through the embedded switch's executor and the agent's
//! limiters. It has no clock, and its only I/O is to read the flows of a long trace.
//! `docs/concepts/simulator.md` says what is modelled.
//! This crate is internal to Quench, and its API may change in any release.

mod agenda;
mod arrivals;
mod flow;
mod host;
mod ideal;
mod network;
mod nic;
mod parallel;
mod run;
mod tcp;
mod wire;
mod world;

pub use parallel::in_parallel;
pub use run::{Observer, run};
