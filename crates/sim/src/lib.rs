//! The simulator runs a scenario in virtual time, through the embedded switch's executor and the
//! agent's limiters. It has no clock, and its only I/O is to read the flows of a long trace.
//!
//! [`run`] drives a `Simulation`, which has one `World` for each thread. A world takes each `Event`
//! from its queue, and hands it to a switch, a host or one half of a flow. `partition` explains how the
//! threads divide the work, `event` the order of events, and `transport` has the protocols that flows
//! speak. `docs/concepts/simulator.md` says what is modelled.

mod arrivals;
mod configuration;
mod event;
mod event_queue;
mod host;
mod ideal;
mod ledger;
mod links;
mod memory;
mod nic;
mod parallel;
mod partition;
mod reception;
mod rerouting;
mod run;
mod segmentation;
mod setup;
mod simulation;
mod switch;
mod threads;
mod transport;
mod warnings;
mod wire;
mod world;

pub use links::LinkEnd;
pub use memory::memory_needed;
pub use parallel::in_parallel;
pub use run::{Observer, Wanted, run};
