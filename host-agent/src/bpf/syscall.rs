//! The `bpf` commands that aya has no public function for: those that load and register a
//! `struct_ops`, and the query of a cgroup's `sock_ops` programs.
//!
//! Each function fills in one member of aya's binding of `union bpf_attr` (`linux/bpf.h`). The
//! kernel leaves most members unnamed, so bindgen numbers them.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::{io, mem, ptr};

use anyhow::{Result, anyhow};
use aya::maps::MapData;
use aya::pin::PinError;
use aya_obj::generated::bpf_attach_type::{BPF_CGROUP_SOCK_OPS, BPF_STRUCT_OPS};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_STRUCT_OPS;
use aya_obj::generated::bpf_prog_type::BPF_PROG_TYPE_STRUCT_OPS;
use aya_obj::generated::{BPF_F_LINK, bpf_attr, bpf_cmd, bpf_insn};
use quench_linux::cgroup::MAX_PROGRAMS;

const LOG_BYTES: usize = 1 << 20;
/// The only key of a `struct_ops` map.
static KEY: u32 = 0;

/// The kernel requires every byte that a command does not use to be zero.
fn zeroed_attr() -> bpf_attr {
    // SAFETY: the union holds only integers, for which zero is valid.
    unsafe { mem::zeroed() }
}

/// # Safety
/// Each address in `attr` must be valid for what `command` does with it.
unsafe fn bpf(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<RawFd> {
    let (attr, size) = (ptr::from_mut(attr), size_of::<bpf_attr>());
    // SAFETY: the kernel may read and write `attr`, and the caller guarantees the rest.
    match unsafe { libc::syscall(libc::SYS_bpf, command as u32, attr, size) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}

/// # Safety
/// As for [`bpf`]. In addition, `command` must return a new file descriptor.
unsafe fn create(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attr)?)) }
}

/// Returns the ids of the `sock_ops` programs that are attached to `cgroup` itself.
pub fn sock_ops_programs(cgroup: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    let mut ids = vec![0u32; MAX_PROGRAMS];
    let mut attr = zeroed_attr();
    attr.query.__bindgen_anon_1.target_fd = cgroup.as_raw_fd() as u32;
    attr.query.attach_type = BPF_CGROUP_SOCK_OPS as u32;
    attr.query.prog_ids = ids.as_mut_ptr() as u64;
    attr.query.__bindgen_anon_2.prog_cnt = ids.len() as u32;
    // SAFETY: the kernel writes at most `prog_cnt` numbers to `ids`.
    unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &mut attr) }?;
    // SAFETY: the field is an initialized integer, which the kernel has set to the count.
    ids.truncate(unsafe { attr.query.__bindgen_anon_2.prog_cnt } as usize);
    Ok(ids)
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    let mut attr = zeroed_attr();
    attr.__bindgen_anon_7.btf = btf.as_ptr() as u64;
    attr.__bindgen_anon_7.btf_size = btf.len() as u32;
    // SAFETY: the kernel only reads `btf`.
    unsafe { create(bpf_cmd::BPF_BTF_LOAD, &mut attr) }
}

/// Loads the program that implements one member of the kernel's struct with the BTF id `struct_id`.
pub fn load_struct_ops_program(
    code: &[bpf_insn],
    license: &CStr,
    struct_id: u32,
    member_index: u32,
) -> Result<OwnedFd> {
    let mut log = vec![0u8; LOG_BYTES];
    let mut attr = zeroed_attr();
    attr.__bindgen_anon_3.prog_type = BPF_PROG_TYPE_STRUCT_OPS as u32;
    attr.__bindgen_anon_3.insn_cnt = code.len() as u32;
    attr.__bindgen_anon_3.insns = code.as_ptr() as u64;
    attr.__bindgen_anon_3.license = license.as_ptr() as u64;
    attr.__bindgen_anon_3.log_level = 1;
    attr.__bindgen_anon_3.log_size = log.len() as u32;
    attr.__bindgen_anon_3.log_buf = log.as_mut_ptr() as u64;
    attr.__bindgen_anon_3.attach_btf_id = struct_id;
    // For a `struct_ops` program, the kernel takes this field as the member's index.
    attr.__bindgen_anon_3.expected_attach_type = member_index;
    // SAFETY: the kernel reads `code` and `license`, and writes at most `log_size` bytes to `log`.
    unsafe { create(bpf_cmd::BPF_PROG_LOAD, &mut attr) }.map_err(|error| {
        let log = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
        // The verifier's last line has statistics, and the one before it has the reason.
        anyhow!("{error}: {}", log.lines().nth_back(1).unwrap_or_default())
    })
}

/// The map whose one value is the `tcp_congestion_ops` of an algorithm.
///
/// aya can pin it, but cannot create or update it: it never sets `btf_vmlinux_value_type_id`, and
/// its typed maps need the value's size at compile time.
pub struct StructOpsMap(MapData);

impl StructOpsMap {
    /// Creates a map for `size` bytes of the kernel's BTF type `value_type`. Linux before 6.4 has no
    /// links for such maps, and fails with `InvalidInput` if `linked` is set.
    pub fn new(size: usize, value_type: u32, btf: &OwnedFd, linked: bool) -> io::Result<Self> {
        let mut attr = zeroed_attr();
        attr.__bindgen_anon_1.map_type = BPF_MAP_TYPE_STRUCT_OPS as u32;
        attr.__bindgen_anon_1.key_size = size_of_val(&KEY) as u32;
        attr.__bindgen_anon_1.value_size = size as u32;
        attr.__bindgen_anon_1.max_entries = 1;
        attr.__bindgen_anon_1.map_flags = if linked { BPF_F_LINK } else { 0 };
        attr.__bindgen_anon_1.btf_fd = btf.as_raw_fd() as u32;
        attr.__bindgen_anon_1.btf_vmlinux_value_type_id = value_type;
        // SAFETY: `attr` holds no address.
        let fd = unsafe { create(bpf_cmd::BPF_MAP_CREATE, &mut attr) }?;
        MapData::from_fd(fd).map(Self).map_err(io::Error::other)
    }

    pub fn from_pin(path: &Path) -> io::Result<Self> {
        MapData::from_pin(path).map(Self).map_err(io::Error::other)
    }

    pub fn pin(&self, path: &Path) -> io::Result<()> {
        self.0.pin(path).map_err(|error| match error {
            PinError::SyscallError(error) => error.io_error,
            other => io::Error::other(other),
        })
    }

    /// Writes the value, which must have the size that the map was created with. This registers the
    /// algorithm, unless the map is `linked`.
    pub fn update(&self, value: &[u8]) -> io::Result<()> {
        let mut attr = self.element_attr();
        attr.__bindgen_anon_2.__bindgen_anon_1.value = value.as_ptr() as u64;
        // SAFETY: the kernel only reads the key and the value, and refuses an unmapped address.
        unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_ELEM, &mut attr) }.map(drop)
    }

    /// Registers the algorithm of a `linked` map, for as long as the returned link is open.
    pub fn link(&self) -> io::Result<OwnedFd> {
        let mut attr = zeroed_attr();
        attr.link_create.__bindgen_anon_1.map_fd = self.raw_fd();
        attr.link_create.attach_type = BPF_STRUCT_OPS as u32;
        // SAFETY: `attr` holds no address.
        unsafe { create(bpf_cmd::BPF_LINK_CREATE, &mut attr) }
    }

    /// Unregisters the algorithm of a map that is not `linked`, by deleting the value.
    pub fn unregister(&self) -> io::Result<()> {
        // SAFETY: the kernel only reads the key.
        unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_ELEM, &mut self.element_attr()) }.map(drop)
    }

    fn element_attr(&self) -> bpf_attr {
        let mut attr = zeroed_attr();
        attr.__bindgen_anon_2.map_fd = self.raw_fd();
        attr.__bindgen_anon_2.key = ptr::from_ref(&KEY) as u64;
        attr
    }

    fn raw_fd(&self) -> u32 {
        self.0.fd().as_fd().as_raw_fd() as u32
    }
}
