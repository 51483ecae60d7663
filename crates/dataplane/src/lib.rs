//! Compiles and runs v1model P4 programs, with no clock and no I/O. The embedded switch and the
//! simulator both use this crate.
//!
//! The interface has three parts.
//!
//! - [`Program`] is p4c's bmv2 JSON, compiled to machine code. It also lists the tables, arrays
//!   and digests that the P4 program declares.
//! - [`Switch`] is the packet path. It runs a program in the v1model architecture, with eight
//!   egress queues for each port.
//! - [`Pipeline`], [`table`] and [`action_profile`] are the control plane's view of a running
//!   program: its entries, counters, meters and registers. The P4Runtime server uses them, whereas
//!   the simulator makes an [`Installation`], and [specializes](Program::specialize) the program to it.
//!
//! Tests and benchmarks drive a switch with the scripts of [`stf`].
//!
//! Inside the crate, `compiler` translates the JSON to the intermediate representation of `ir`,
//! which is then optimized and assembled. `jit` runs the result as machine code where it can, and
//! `interpreter` runs it everywhere else.

pub mod action_profile;
mod bigint;
mod compiler;
mod contents;
mod graph;
mod hash;
mod header;
mod install;
mod interpreter;
mod ir;
mod jit;
mod link_queue;
mod meter;
mod pace;
mod packet;
mod pipeline;
mod prefetch;
mod program;
mod slots;
pub mod stf;
mod switch;
pub mod table;
mod traffic_manager;
mod value_set;

pub use contents::{Contents, TableWrite};
pub use install::{Installation, SharedTables};
pub use link_queue::LinkQueue;
pub use meter::{Meter, TokenBucket};
pub use pace::LinkPacer;
pub use packet::{INLINE_BYTES, Packet, SimMetadata};
pub use pipeline::Pipeline;
pub use prefetch::{Indirection, prefetch, prefetch_ends};
pub use program::{Array, Program, Usage};
pub use switch::{DROP_PORT, Departure, Digest, LAST_PORT, PacketCounts, ReplicaGroups, Switch};
pub use traffic_manager::{Depth, Occupancy, grow_to};
pub use value_set::ValueSet;
