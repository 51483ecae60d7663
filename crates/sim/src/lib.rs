//! The simulator runs a scenario in virtual time, through the embedded switch's executor and the
//! agent's limiters. It has no clock, and its only I/O is to read the flows of a long trace.
//!
//! [`run`] drives a `World`, which takes each `Event` from a queue and hands it to a switch, a host
//! or one half of a flow. `transport` has the protocols that flows speak, and `event` explains the
//! order of events. `docs/concepts/simulator.md` says what is modelled.

mod arrivals;
mod event;
mod event_queue;
mod host;
mod ideal;
mod network;
mod nic;
mod parallel;
mod rerouting;
mod run;
mod segmentation;
mod transport;
mod wire;
mod world;

pub use network::LinkEnd;
pub use parallel::in_parallel;
pub use run::{Observer, run};
