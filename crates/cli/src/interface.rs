//! Checks the network interfaces that flags name.

use anyhow::Result;
use quench_linux::Netlink;

use crate::BadInput;

/// Fails as bad input if no interface has this name.
pub fn require(name: &str) -> Result<()> {
    Ok(Netlink::open()?.link(name).map(drop).map_err(|error| BadInput(error.to_string()))?)
}
