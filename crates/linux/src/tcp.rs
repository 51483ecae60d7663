//! TCP congestion controls and socket options.

use std::io;

use socket2::{Domain, Socket, Type};

use crate::sys::set_option;

/// Whether the kernel has `algorithm`, built in or as a module that it can load.
pub fn kernel_has(algorithm: &str) -> bool {
    let chosen = Socket::new(Domain::IPV4, Type::STREAM, None)
        .and_then(|s| s.set_tcp_congestion(algorithm.as_bytes()));
    // The kernel denies permission only for an algorithm that exists.
    chosen.is_ok() || chosen.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

/// Sets `SO_RCVLOWAT`, so that a read waits until `bytes` have arrived or it times out.
pub fn set_receive_low_watermark(socket: &Socket, bytes: i32) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}
