//! Switches that run SONiC, whose settings are the tables of its CONFIG_DB.
//!
//! [`ConfigDb`] reads the tables from files, and [`Config`] says what they mean for each port.
//! [`translate`] changes them until they mean what a plan asks for, and [`patch`] gives the
//! difference. A [`Ledger`] has the values that were there before Quench owned them.
//!
//! The meaning of each table is that of `orchagent/qosorch.cpp` and `cfgmgr/buffermgr.cpp` in
//! sonic-swss, and of the YANG models in sonic-buildimage.

mod buffers;
mod capabilities;
mod citation;
mod config;
mod editor;
mod findings;
mod ledger;
mod patch;
mod rows;
pub mod schema;
mod tables;
mod translate;
mod updater;

pub use buffers::{Headroom, Pool};
pub use citation::cite;
pub use config::{Config, Ramp};
pub use ledger::{Ledger, Reconciliation};
pub use patch::{Operation, patch};
use quench_fabric::{Port, Switch, TargetKind};
pub use tables::{ConfigDb, Entry, Table, Tables};
pub use translate::{Translation, Wanted, translate};
pub use updater::{pool_warning, port_flaps};

/// The keys of a fabric file that only this target has.
pub const USERNAME: &str = "username";
pub const PASSWORD_FILE: &str = "password_file";
pub const CONFIG_DB: &str = "config_db";
pub const MANAGE_POOLS: &str = "manage_pools";
pub const ALLOW_PORT_FLAPS: &str = "allow_port_flaps";

#[derive(Debug, Clone, Copy)]
pub struct Sonic;

pub fn is_sonic(switch: &Switch) -> bool {
    switch.target.name == Sonic.name()
}

/// Gives a port's name in SONiC. The fabric's reader gives one to each port of such a switch.
pub fn port_name(port: &Port) -> &str {
    port.name.as_deref().unwrap_or_default()
}
