//! The embedded switch. [`Daemon`] connects the switch of the `dataplane` crate to network
//! interfaces, and serves P4Runtime for it.

mod daemon;
mod forwarding;
mod handle;
mod server;

pub use daemon::{Config, Daemon};
pub use server::handlers;
