//! The `bpf` system call. Each struct is the start of one arm of `union bpf_attr` in `linux/bpf.h`.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, anyhow};
use aya_obj::generated::bpf_attach_type::{BPF_CGROUP_SOCK_OPS, BPF_STRUCT_OPS};
use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_STRUCT_OPS};
use aya_obj::generated::bpf_prog_type::BPF_PROG_TYPE_STRUCT_OPS;
use aya_obj::generated::{bpf_cmd, bpf_insn};
use quench_linux::cgroup::MOST_PROGRAMS;

const BPF_F_LINK: u32 = 1 << 13;
const LOG_BYTES: usize = 1 << 20;
const KEY: u32 = 0;

#[repr(C)]
#[derive(Default)]
struct MapCreate {
    kind: u32,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
    flags: u32,
    unused: [u32; 7],
    btf_fd: RawFd,
    unused_types: [u32; 2],
    kernel_value_type: u32,
}

#[repr(C)]
struct MapElement {
    map_fd: RawFd,
    padding: u32,
    key: u64,
    value: u64,
}

#[repr(C)]
#[derive(Default)]
struct ProgramLoad {
    kind: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_size: u32,
    log: u64,
    unused: [u32; 7],
    expected_attach_type: u32,
    unused_btf: [u32; 9],
    attach_btf_id: u32,
}

#[repr(C)]
struct BtfLoad {
    btf: u64,
    log: u64,
    btf_size: u32,
    log_size: u32,
}

#[repr(C)]
struct LinkCreate {
    map_fd: RawFd,
    target_fd: RawFd,
    attach_type: u32,
}

#[repr(C)]
struct Pin {
    path: u64,
    fd: RawFd,
    flags: u32,
}

#[repr(C)]
#[derive(Default)]
struct ProgramQuery {
    target_fd: RawFd,
    attach_type: u32,
    unused_flags: [u32; 2],
    ids: u64,
    count: u32,
    /// Later kernels write a revision here, whatever size they are given.
    unused: [u32; 9],
}

/// The ids of the `sock_ops` programs that are attached to `cgroup` itself.
pub fn sock_ops_programs(cgroup: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    let mut ids = vec![0u32; MOST_PROGRAMS];
    let mut query = ProgramQuery {
        target_fd: cgroup.as_raw_fd(),
        attach_type: BPF_CGROUP_SOCK_OPS as u32,
        ids: ids.as_mut_ptr() as u64,
        count: MOST_PROGRAMS as u32,
        ..ProgramQuery::default()
    };
    // SAFETY: the kernel writes to `query`, and at most `count` numbers to `ids`.
    unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &raw mut query) }?;
    ids.truncate(query.count as usize);
    Ok(ids)
}

/// # Safety
/// `attributes`, and each address in it, must be valid for what `command` does with it.
unsafe fn bpf<T>(command: bpf_cmd, attributes: *const T) -> io::Result<RawFd> {
    // SAFETY: the caller answers for all that the kernel reads and writes.
    match unsafe { libc::syscall(libc::SYS_bpf, command as u32, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}

/// # Safety
/// As for [`bpf`], with a command that returns a new descriptor.
unsafe fn create<T>(command: bpf_cmd, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}

fn create_map(kind: u32, value_size: usize, rest: MapCreate) -> io::Result<OwnedFd> {
    let attributes =
        MapCreate { kind, key_size: 4, value_size: value_size as u32, max_entries: 1, ..rest };
    // SAFETY: it holds no address.
    unsafe { create(bpf_cmd::BPF_MAP_CREATE, &attributes) }
}

/// # Safety
/// If `command` writes to `value`, that must be as long as the map's value.
unsafe fn access(command: bpf_cmd, map: &OwnedFd, value: *mut u8) -> io::Result<()> {
    let (key, value) = (std::ptr::from_ref(&KEY) as u64, value as u64);
    // SAFETY: the kernel reads the key, and reads or writes one value.
    unsafe { bpf(command, &MapElement { map_fd: map.as_raw_fd(), padding: 0, key, value }) }
        .map(drop)
}

/// A map with one value of `N` bytes.
pub struct Cell<const N: usize>(OwnedFd);

impl<const N: usize> Cell<N> {
    pub fn new() -> io::Result<Self> {
        create_map(BPF_MAP_TYPE_ARRAY as u32, N, MapCreate::default()).map(Self)
    }

    pub fn read(&self) -> io::Result<[u8; N]> {
        let mut value = [0; N];
        // SAFETY: the map was made for `N` bytes.
        unsafe { access(bpf_cmd::BPF_MAP_LOOKUP_ELEM, &self.0, value.as_mut_ptr()) }.map(|()| value)
    }

    pub fn write(&self, mut value: [u8; N]) -> io::Result<()> {
        // SAFETY: the map was made for `N` bytes.
        unsafe { access(bpf_cmd::BPF_MAP_UPDATE_ELEM, &self.0, value.as_mut_ptr()) }
    }
}

impl<const N: usize> AsRawFd for Cell<N> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    let attributes =
        BtfLoad { btf: btf.as_ptr() as u64, log: 0, btf_size: btf.len() as u32, log_size: 0 };
    // SAFETY: the kernel only reads `btf`.
    unsafe { create(bpf_cmd::BPF_BTF_LOAD, &attributes) }
}

/// Loads the program for the member at position `member` of the kernel's struct `operations`.
pub fn load_operation(
    code: &[bpf_insn],
    license: &CStr,
    operations: u32,
    member: u32,
) -> Result<OwnedFd> {
    let mut log = vec![0u8; LOG_BYTES];
    let attributes = ProgramLoad {
        kind: BPF_PROG_TYPE_STRUCT_OPS as u32,
        instruction_count: code.len() as u32,
        instructions: code.as_ptr() as u64,
        license: license.as_ptr() as u64,
        log_level: 1,
        log_size: LOG_BYTES as u32,
        log: log.as_mut_ptr() as u64,
        expected_attach_type: member,
        attach_btf_id: operations,
        ..ProgramLoad::default()
    };
    // SAFETY: the kernel reads `code` and `license`, and writes at most `LOG_BYTES` to `log`.
    unsafe { create(bpf_cmd::BPF_PROG_LOAD, &attributes) }.map_err(|error| {
        let log = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
        // The last line is statistics, and the one before it the reason.
        anyhow!("{error}: {}", log.lines().nth_back(1).unwrap_or_default())
    })
}

/// The map that holds the operations of one algorithm.
pub struct OperationsMap(OwnedFd);

impl OperationsMap {
    /// For `size` bytes of the kernel's type `value_type`. Linux before 6.4 refuses `linked`.
    pub fn new(size: usize, value_type: u32, btf: &OwnedFd, linked: bool) -> io::Result<Self> {
        let (btf_fd, flags) = (btf.as_raw_fd(), if linked { BPF_F_LINK } else { 0 });
        let rest =
            MapCreate { flags, btf_fd, kernel_value_type: value_type, ..MapCreate::default() };
        create_map(BPF_MAP_TYPE_STRUCT_OPS as u32, size, rest).map(Self)
    }

    /// This registers the algorithm, unless the map is `linked`.
    pub fn fill(&self, value: &[u8]) -> io::Result<()> {
        // SAFETY: the kernel only reads the value, and refuses an address that is not ours.
        unsafe { access(bpf_cmd::BPF_MAP_UPDATE_ELEM, &self.0, value.as_ptr().cast_mut()) }
    }

    /// Registers the algorithm for as long as the link is open.
    pub fn link(&self) -> io::Result<OwnedFd> {
        let (map_fd, attach_type) = (self.0.as_raw_fd(), BPF_STRUCT_OPS as u32);
        // SAFETY: it holds no address.
        unsafe {
            create(bpf_cmd::BPF_LINK_CREATE, &LinkCreate { map_fd, target_fd: 0, attach_type })
        }
    }

    /// Ends a registration that has no link.
    pub fn empty(&self) -> io::Result<()> {
        // SAFETY: this command takes no value.
        unsafe { access(bpf_cmd::BPF_MAP_DELETE_ELEM, &self.0, std::ptr::null_mut()) }
    }

    pub fn pin(&self, path: &Path) -> io::Result<()> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let attributes = Pin { path: path.as_ptr() as u64, fd: self.0.as_raw_fd(), flags: 0 };
        // SAFETY: the kernel only reads `path`.
        unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &attributes) }.map(drop)
    }

    pub fn pinned_at(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let attributes = Pin { path: path.as_ptr() as u64, fd: 0, flags: 0 };
        // SAFETY: the kernel only reads `path`.
        unsafe { create(bpf_cmd::BPF_OBJ_GET, &attributes) }.map(Self)
    }
}
