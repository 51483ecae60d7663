//! The lab: a scenario on real traffic, in network namespaces, through the real switch, controller
//! and agents. This crate is internal to Quench, and its API may change in any release.
//!
//! The namespaces have no names and the daemons die with their parent, so the kernel removes a lab
//! however its process ends. Only its folder can be left over, and the next lab sweeps that away.

mod cgroups;
mod daemons;
mod demand;
mod lab;
pub mod limits;
mod load;
mod network;
mod pause;
pub mod registry;
mod relay;
mod run;
mod trace;
mod traffic;
mod uplink;
mod vigil;
mod watch;
pub mod wire;

pub use daemons::{BMV2, SwitchKind};
pub use lab::{Lab, Options};
pub use run::run;
pub use watch::watch_ports;
