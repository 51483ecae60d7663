//! The embedded switch. This crate is internal to Quench, and its API may change in any release.
//!
//! A [`Program`] is p4c's bmv2 JSON, compiled to instructions on words and then to machine code. A
//! [`Switch`] runs one inside bmv2's v1model architecture, with no I/O and no clock. [`Daemon`] gives
//! that switch real ports and a P4Runtime server.

mod code;
mod daemon;
mod formula;
mod hash;
mod header;
mod install;
mod meter;
mod native;
mod pace;
mod packet;
mod pipeline;
mod ports;
mod program;
mod queues;
mod server;
mod slots;
pub mod stf;
mod switch;
mod table;

pub use daemon::{Config, Daemon};
pub use pace::Pace;
pub use packet::Cargo;
pub use program::Program;
pub use server::handlers;
pub use switch::{DROP_PORT, Departure, Switch, Tally};
