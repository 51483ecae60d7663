//! Chooses the cgroup to which the sender's program attaches.

use std::io;
use std::path::Path;
use std::sync::Arc;

use quench_linux::Cgroup;

const IN_CONTAINER: &str = "the agent has the host's network but a container's cgroups; give it \
                            the host's cgroup and PID namespaces";
/// Only the machine's first network namespace has this file.
const INITIAL_NAMESPACE_ONLY: &str = "/proc/sys/net/core/netdev_max_backlog";

/// A cgroup, or the reason why there is none. The error is reported only once a policy has a
/// sender.
pub type SenderCgroup = Result<Cgroup, Arc<io::Error>>;

/// Returns the cgroup whose sockets get the sender: the `named` one, or else `root`. The outer
/// result is an error only if the named cgroup cannot be opened.
pub fn choose_cgroup(root: &SenderCgroup, named: Option<&Path>) -> io::Result<SenderCgroup> {
    let Ok(root) = root else { return Ok(root.clone()) };
    Ok(match named {
        Some(name) => Ok(root.descendant(name)?),
        None if root.is_machine_root() || !Path::new(INITIAL_NAMESPACE_ONLY).exists() => {
            Ok(root.clone())
        }
        None => Err(Arc::new(io::Error::other(IN_CONTAINER))),
    })
}
