//! The cgroups of a lab. Its agents attach to these, and so never see the machine's own sockets.

use std::path::Path;
use std::{fs, io};

use quench_linux::Cgroup;
use quench_linux::cgroup::MAX_PROGRAMS;

/// The file in a lab's folder that holds the name of its outermost cgroup.
const FILE: &str = "cgroup";
const PREFIX: &str = "quench-lab-";

/// A chain of nested cgroups. The kernel limits the BPF programs on one cgroup, so the agents are
/// spread over several. The lab runs in the innermost, where all of their programs apply.
pub struct Cgroups(Vec<Cgroup>);

impl Cgroups {
    /// Makes the cgroups inside the current one, and moves this process into the innermost.
    pub fn enter(folder: &Path, id: &str, hosts: usize) -> io::Result<Self> {
        let (parent, name) = (Cgroup::of(std::process::id())?, format!("{PREFIX}{id}"));
        fs::write(folder.join(FILE), parent.name().join(&name).as_os_str().as_encoded_bytes())?;
        let mut all = vec![parent.create_child(&name)?];
        while all.len() * MAX_PROGRAMS < hosts {
            all.push(all[all.len() - 1].create_child("more")?);
        }
        all[all.len() - 1].enter()?;
        Ok(Self(all))
    }

    /// Returns the cgroup to which the agent of the host with this index attaches.
    pub fn of_host(&self, host: usize) -> &Cgroup {
        &self.0[host / MAX_PROGRAMS]
    }
}

/// Removes the cgroups of the lab that has `folder`, if they are still there.
pub fn remove(folder: &Path) {
    let name = fs::read_to_string(folder.join(FILE)).ok().filter(|name| name.contains(PREFIX));
    if let Some(Ok(cgroup)) = name.map(|name| Cgroup::root()?.descendant(name.as_ref()))
        && let Err(error) = cgroup.remove()
    {
        tracing::warn!("{error}");
    }
}
