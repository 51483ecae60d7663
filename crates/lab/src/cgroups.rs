//! The cgroups of a lab. Its agents attach to these, and so never see the machine's own sockets.

use std::path::Path;
use std::{fs, io};

use quench_linux::Cgroup;
use quench_linux::cgroup::MOST_PROGRAMS;

/// In the lab's folder, this file has the name of its outermost cgroup.
const FILE: &str = "cgroup";
const PREFIX: &str = "quench-lab-";

/// A cgroup takes only so many agents, so there are several, each inside the one before. The lab
/// runs in the innermost, where the programs of them all apply.
pub struct Cgroups(Vec<Cgroup>);

impl Cgroups {
    /// Makes them inside the present cgroup, and moves this process into them.
    pub fn enter(folder: &Path, id: &str, hosts: usize) -> io::Result<Self> {
        let (parent, name) = (Cgroup::of(std::process::id())?, format!("{PREFIX}{id}"));
        fs::write(folder.join(FILE), parent.name().join(&name).as_os_str().as_encoded_bytes())?;
        let mut all = vec![parent.create_child(&name)?];
        while all.len() * MOST_PROGRAMS < hosts {
            all.push(all[all.len() - 1].create_child("more")?);
        }
        all[all.len() - 1].enter()?;
        Ok(Self(all))
    }

    /// Where the agent of the host at this position attaches.
    pub fn of_host(&self, host: usize) -> &Cgroup {
        &self.0[host / MOST_PROGRAMS]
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
