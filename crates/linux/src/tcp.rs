//! TCP's algorithms and socket options.

use std::io;

use socket2::{Domain, Socket, Type};

/// Whether the kernel has `algorithm`, built in or as a module that it can load.
pub fn kernel_has(algorithm: &str) -> bool {
    let chosen = Socket::new(Domain::IPV4, Type::STREAM, None)
        .and_then(|s| s.set_tcp_congestion(algorithm.as_bytes()));
    // Only an algorithm that exists can be forbidden.
    chosen.is_ok() || chosen.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

/// Makes a read wait until so many bytes have arrived, or until it times out.
pub fn wake_reader_after(socket: &Socket, bytes: i32) -> io::Result<()> {
    crate::set_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}
