//! The lab: a scenario on real traffic, in network namespaces, through the real switch, controller
//! and agents. This crate is internal to Quench, and its API may change in any release.
//!
//! The namespaces have no names and the daemons die with their parent, so the kernel removes a lab
//! however its process ends. Only its folder can be left over, and the next lab sweeps that away.

mod daemons;
mod demand;
pub mod doctor;
mod export;
mod lab;
pub mod limits;
mod load;
mod network;
pub mod outcome;
mod pause;
mod recorder;
pub mod registry;
mod relay;
mod run;
mod trace;
mod traffic;
mod uplink;
mod vigil;
pub mod wire;

pub use daemons::SwitchKind;
pub use export::export;
pub use lab::{Lab, Options};
pub use recorder::watch_ports;
pub use run::{Progress, run};
