//! An interface's offloads.
//!
//! A switch in user space forwards the bytes that it is given. With offloads on, those have
//! unfinished checksums and can be far larger than the MTU.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::{checked, explain};

/// Each offload's name for `ethtool -K`, and its commands to get and to set, from `linux/ethtool.h`.
const OFFLOADS: [(&str, u32, u32); 6] = [
    ("tso", 0x1e, 0x1f),
    ("gso", 0x23, 0x24),
    ("gro", 0x2b, 0x2c),
    ("sg", 0x18, 0x19),
    ("tx", 0x16, 0x17),
    ("rx", 0x14, 0x15),
];

/// The names of those that are on.
pub fn enabled(interface: &str) -> io::Result<Vec<&'static str>> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let is_on = |get| ethtool(&socket, interface, get).is_ok_and(|value| value != 0);
    Ok(OFFLOADS.into_iter().filter(|row| is_on(row.1)).map(|row| row.0).collect())
}

/// Turns them all off, and checks that they are.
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
            .map_err(explain(format_args!("turn off the offload `{name}` of {interface}")))?;
    }
    Ok(())
}

/// Runs a command with the value 0, and gives the value that comes back.
fn ethtool(socket: &Socket, interface: &str, command: u32) -> io::Result<u32> {
    let mut value = [command, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (letter, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *letter = byte as libc::c_char;
    }
    // SAFETY: each of our commands takes an `ethtool_value`, which is the two words of `value`.
    // Both it and `request` outlive the call.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(value[1])
}
