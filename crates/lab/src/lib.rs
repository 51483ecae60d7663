//! The lab runs a scenario with real traffic in network namespaces, through the real switch,
//! controller and agents.
//!
//! [`run`] builds a lab, measures one run and removes the lab. [`Lab::up`] builds one that stays
//! up, which other processes find through the [`registry`].
//!
//! The namespaces have no names and the daemons die with their parent, so the kernel removes a lab
//! however its process ends. Only its folder and cgroups can be left over, and the next lab removes
//! those.

mod cgroups;
mod cpu;
mod daemons;
pub mod delay_line;
mod idle_spinner;
mod lab;
pub mod limits;
mod measure;
mod network;
mod nic;
mod offered_load;
mod overload;
mod own_program;
mod path_trace;
mod port_forward;
pub mod registry;
mod run;
mod stall_guard;
mod switch_kind;
mod traffic;
mod uplink;

pub use lab::{Lab, Options};
pub use measure::measure_ports;
pub use run::run;
pub use switch_kind::SwitchKind;
