//! The embedded switch. [`Daemon`] gives the `dataplane` crate's switch real ports and a P4Runtime
//! server.

mod daemon;
mod ports;
mod server;

pub use daemon::{Config, Daemon};
pub use server::handlers;
