//! Loads the two programs of `bpf/connections.bpf.c`, and writes the maps that configure them.

use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{self, MapData};
use aya::programs::sock_ops::SockOpsLink;
use aya::programs::{CgroupAttachMode, Iter, SockOps};
use aya::{Btf, Ebpf};
use ipnet::IpNet;
use quench_linux::Cgroup;

use super::scope::Scope;
use crate::Algorithm;
use crate::algorithm::Ecn;
use crate::bpf::{self, program, take_map};

const OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/compiled/connections.bpf.o");
const CHOOSE: &str = "quench_choose";
const LIST: &str = "quench_list";
const NAME_BYTES: usize = 16;
/// The size of `struct connection`, which is an inode number and a name.
const CONNECTION_BYTES: usize = 8 + NAME_BYTES;

/// The loaded programs. They are detached when this is dropped or the process ends.
pub struct Programs {
    object: Ebpf,
    link: Option<SockOpsLink>,
    settings: maps::HashMap<MapData, u32, [u8; 12 + NAME_BYTES]>,
    destinations: LpmTrie<MapData, [u8; 20], u8>,
    fabric_interfaces: maps::HashMap<MapData, u32, u8>,
    /// The current contents of `destinations` and `fabric_interfaces`.
    scope: Scope,
}

/// Encodes a prefix as a `struct destination`.
fn key(prefix: IpNet) -> Key<[u8; 20]> {
    let mut data = [0; 20];
    match prefix {
        IpNet::V4(prefix) => data[4..8].copy_from_slice(&prefix.addr().octets()),
        IpNet::V6(prefix) => {
            data[..4].copy_from_slice(&1u32.to_ne_bytes());
            data[4..].copy_from_slice(&prefix.addr().octets());
        }
    }
    Key::new(32 + u32::from(prefix.prefix_len()), data)
}

impl Programs {
    pub fn load() -> Result<Self> {
        let load = || {
            let mut object = Ebpf::load(OBJECT)?;
            let choose = program::<SockOps>(&mut object, CHOOSE)?.load();
            choose.map_err(|error| bpf::load_error(CHOOSE, &error))?;
            let list = program::<Iter>(&mut object, LIST)?.load("task_file", &Btf::from_sys_fs()?);
            list.map_err(|error| bpf::load_error(LIST, &error))?;
            anyhow::Ok(object)
        };
        let mut object =
            load().context(format!("its programs do not load ({})", bpf::REQUIREMENTS))?;
        Ok(Self {
            settings: take_map(&mut object, "settings")?,
            destinations: take_map(&mut object, "destinations")?,
            fabric_interfaces: take_map(&mut object, "carriers")?,
            scope: Scope::default(),
            link: None,
            object,
        })
    }

    pub fn is_attached(&self) -> bool {
        self.link.is_some()
    }

    /// Attaches `quench_choose` to `cgroup`, unless it is attached already.
    pub fn ensure_attached(&mut self, cgroup: &Cgroup) -> Result<()> {
        let choose = program::<SockOps>(&mut self.object, CHOOSE)?;
        let id = choose.info()?.id();
        if bpf::sock_ops_programs(cgroup.as_fd()).is_ok_and(|all| all.contains(&id)) {
            return Ok(());
        }
        if self.link.take().is_some() {
            tracing::warn!("the sender's program was detached from its cgroup");
        }
        // `Single` only means that no flag is passed, as a link requires. A link never excludes the
        // cgroup's other programs.
        let link = choose.attach(cgroup, CgroupAttachMode::Single);
        let link = link
            .with_context(|| format!("cannot attach to the cgroup {}", cgroup.name().display()))?;
        self.link = Some(choose.take_link(link)?);
        Ok(())
    }

    /// `host` is the inode of the agent's network namespace, and the index of its interface.
    pub fn set_algorithm(&mut self, algorithm: &Algorithm, host: (u64, u32)) -> Result<()> {
        let ecn: u32 = match algorithm.ecn() {
            Ecn::None => 0,
            Ecn::Dctcp => 1,
            Ecn::Classic => 2,
        };
        let mut settings = [0; 12 + NAME_BYTES];
        let numbers = [u32::try_from(host.0)?, host.1, ecn].map(u32::to_ne_bytes);
        let bytes = [numbers.as_flattened(), algorithm.name().as_bytes()].concat();
        settings[..bytes.len()].copy_from_slice(&bytes);
        Ok(self.settings.insert(0, settings, 0)?)
    }

    /// Writes only the entries that have changed. After a failure the maps' contents are unknown,
    /// so the caller must drop the programs.
    pub fn set_scope(&mut self, scope: Scope) -> Result<()> {
        for (&prefix, &is_in_fabric) in &scope.destinations {
            if self.scope.destinations.get(&prefix) != Some(&is_in_fabric) {
                self.destinations.insert(&key(prefix), u8::from(is_in_fabric), 0)?;
            }
        }
        for index in scope.fabric_interfaces.difference(&self.scope.fabric_interfaces) {
            self.fabric_interfaces.insert(index, 1, 0)?;
        }
        for &prefix in self.scope.destinations.keys() {
            if !scope.destinations.contains_key(&prefix) {
                self.destinations.remove(&key(prefix))?;
            }
        }
        for index in self.scope.fabric_interfaces.difference(&scope.fabric_interfaces) {
            self.fabric_interfaces.remove(index)?;
        }
        self.scope = scope;
        Ok(())
    }

    /// The kernel's name of the algorithm of each established connection in scope.
    pub fn connections(&mut self) -> Result<Vec<String>> {
        let list = program::<Iter>(&mut self.object, LIST)?;
        let link = list.attach()?;
        let (mut file, mut bytes) = (list.take_link(link)?.into_file()?, Vec::new());
        // The kernel ends a read with `WouldBlock` after a million files without output. The next
        // read continues from there.
        while let Err(error) = file.read_to_end(&mut bytes) {
            if error.kind() != ErrorKind::WouldBlock {
                return Err(error.into());
            }
        }
        // A socket is listed once for each descriptor that it has.
        let by_inode: HashMap<_, _> =
            bytes.chunks_exact(CONNECTION_BYTES).map(|one| one.split_at(8)).collect();
        let text = |name: &[u8]| String::from_utf8_lossy(name).trim_end_matches('\0').into();
        Ok(by_inode.into_values().map(text).collect())
    }
}
