//! Reads and disables an interface's offloads.
//!
//! A switch in user space forwards the bytes that it is given. With offloads on, its frames have
//! unfinished checksums and can be far larger than the MTU.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::sys::{check_result, error_context};

/// Each offload's name for `ethtool -K`, and its get and set commands from `linux/ethtool.h`.
const OFFLOADS: [(&str, u32, u32); 6] = [
    ("tso", 0x1e, 0x1f),
    ("gso", 0x23, 0x24),
    ("gro", 0x2b, 0x2c),
    ("sg", 0x18, 0x19),
    ("tx", 0x16, 0x17),
    ("rx", 0x14, 0x15),
];

/// Returns the names of the offloads that are on.
pub fn enabled(interface: &str) -> io::Result<Vec<&'static str>> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let is_on = |get| ethtool(&socket, interface, get).is_ok_and(|value| value != 0);
    Ok(OFFLOADS.into_iter().filter(|row| is_on(row.1)).map(|row| row.0).collect())
}

/// Turns all the offloads off, and fails if one stays on.
pub fn disable(interface: &str) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    for (name, get, set) in OFFLOADS {
        let turn_off = || {
            if ethtool(&socket, interface, get)? != 0 {
                ethtool(&socket, interface, set)?;
            }
            match ethtool(&socket, interface, get)? {
                0 => Ok(()),
                _ => Err(io::Error::other("it stays on")),
            }
        };
        turn_off()
            .map_err(error_context(format_args!("turn off the offload `{name}` of {interface}")))?;
    }
    Ok(())
}

/// Runs an ethtool command with the value 0, and returns the value that the kernel writes back.
fn ethtool(socket: &Socket, interface: &str, command: u32) -> io::Result<u32> {
    let mut value = [command, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: each of our commands takes an `ethtool_value`, which is the two words of `value`.
    // Both it and `request` outlive the call.
    check_result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
    })?;
    Ok(value[1])
}
