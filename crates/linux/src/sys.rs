//! Helpers for raw system calls and their errors.

use std::fmt::Display;
use std::io;
use std::os::fd::AsRawFd;

/// Returns a function for `map_err` that prefixes an error with "cannot `action`", and keeps its
/// kind.
pub fn error_context(action: impl Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}

/// Converts the return value of a system call that returns -1 on failure.
pub fn check_result(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Sets a socket option that neither `socket2` nor `nix` supports. `value` must hold no pointer.
#[allow(unsafe_code)]
pub fn set_option<T>(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel only reads `length` bytes at `pointer`, which are those of `value`.
    check_result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })
}
