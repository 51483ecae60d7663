//! Waits for input on several file descriptors.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use quench_units::Time;
use socket2::SockRef;

use crate::clock;

/// Sleeps until one of `sources` has input, or until `deadline` by [`clock::now`]. Returns the
/// positions of the sources that have input.
pub fn wait_for_input<'a>(
    sources: impl IntoIterator<Item = BorrowedFd<'a>>,
    deadline: Option<Time>,
) -> io::Result<Vec<usize>> {
    let sources: Vec<_> = sources.into_iter().collect();
    let mut polled: Vec<_> = sources.iter().map(|fd| PollFd::new(*fd, PollFlags::POLLIN)).collect();
    let timeout = deadline.map(|deadline| Duration::from(deadline - clock::now()).into());
    match ppoll(&mut polled, timeout, None) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(error) => return Err(error.into()),
    }
    let mut ready = Vec::new();
    for (position, (fd, polled)) in sources.iter().zip(&polled).enumerate() {
        let events = polled.revents().unwrap_or(PollFlags::empty());
        // A socket whose interface went down holds an error, and wakes every poll until it is read.
        if events.contains(PollFlags::POLLERR) {
            SockRef::from(fd).take_error()?;
        }
        if events.contains(PollFlags::POLLIN) {
            ready.push(position);
        }
    }
    Ok(ready)
}
