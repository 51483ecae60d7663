//! The embedded switch. [`Daemon`] connects the switch of the `dataplane` crate to network
//! interfaces, and serves P4Runtime and gNMI for it.

mod daemon;
mod forwarding;
mod gnmi;
mod handle;
mod options;
mod ports;
mod server;

pub use daemon::{Config, Daemon};
pub use options::SwitchOptions;
pub use ports::PortRules;
pub use server::handlers;
pub use server::updates::updates;
