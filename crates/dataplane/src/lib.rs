//! Runs a v1model P4 program, with no clock and no I/O. The embedded switch and the simulator both
//! use it.
//!
//! A [`Program`] is p4c's bmv2 JSON, compiled to instructions on words and then to machine code. A
//! [`Switch`] runs one inside bmv2's v1model architecture.

mod code;
pub mod formula;
mod hash;
mod header;
mod install;
pub mod meter;
mod native;
mod pace;
pub mod packet;
pub mod pipeline;
pub mod program;
mod queues;
mod slots;
pub mod stf;
pub mod switch;
pub mod table;

pub use pace::Pace;
pub use packet::SimMetadata;
pub use program::Program;
pub use switch::{DROP_PORT, Departure, PacketCounts, Switch};
