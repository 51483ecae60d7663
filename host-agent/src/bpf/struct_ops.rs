//! Registers a TCP congestion control that is written in BPF, through the kernel's `struct_ops`.
//!
//! `aya-obj` parses and relocates the object. The rest is done here, because no Rust library
//! attaches `struct_ops` without libbpf.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Array, IterableMap, MapData, MapError};
use aya_obj::Object;
use aya_obj::btf::{Btf, BtfFeatures};
use btfparse::{Offset, Readable, TypeInformation, TypeVariant};

use super::syscall::{self, StructOpsMap};
use super::unlinked::Unlinked;

const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const OPERATIONS: &str = "tcp_congestion_ops";
const TCP_CONG_NEEDS_ECN: u32 = 2;

/// A congestion control that is registered with the kernel under `name`. Dropping it unregisters
/// the name, but the connections that already use the algorithm keep it.
///
/// `N` is the size in bytes of the object's global variables.
pub struct RegisteredAlgorithm<const N: usize> {
    pub name: String,
    pub globals: Globals<N>,
    _registration: Registration,
}

/// The global variables of a loaded object, which its programs and the agent share.
pub struct Globals<const N: usize>(Mutex<Array<MapData, [u8; N]>>);

impl<const N: usize> Globals<N> {
    pub fn read(&self) -> Result<[u8; N], MapError> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(&0, 0)
    }

    pub fn write(&self, value: [u8; N]) -> Result<(), MapError> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).set(0, value, 0)
    }
}

#[expect(dead_code, reason = "dropping either value unregisters the algorithm")]
enum Registration {
    /// A BPF link (Linux 6.4 and later), which the kernel closes however the process ends.
    Linked(OwnedFd),
    Unlinked(Unlinked),
}

/// Lets `btfparse` read from a slice.
struct InMemory<'a>(&'a [u8]);

impl Readable for InMemory<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        let bytes = self.0.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        let short = || btfparse::Error::new(btfparse::ErrorKind::EOF, "the BTF is cut short");
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or_else(short)
    }
}

/// Builds the value of the `struct_ops` map, with the layout that the running kernel's BTF gives.
struct Operations {
    types: TypeInformation,
    /// The BTF id of `tcp_congestion_ops`.
    id: u32,
    /// The BTF id of the map's value, which wraps that struct in its member `data`.
    value_id: u32,
    value: Vec<u8>,
}

impl Operations {
    fn new(btf: &[u8]) -> Result<Self> {
        let types = TypeInformation::new(&InMemory(btf)).map_err(|error| anyhow!("{error:?}"))?;
        let find = |name: &str| types.id_of(name).context("the kernel has no BPF struct_ops");
        let (id, value_id) = (find(OPERATIONS)?, find(&format!("bpf_struct_ops_{OPERATIONS}"))?);
        let size = types.size_of(value_id).map_err(|error| anyhow!("{error:?}"))?;
        Ok(Self { types, id, value_id, value: vec![0; size] })
    }

    fn member_index(&self, member: &str) -> Option<u32> {
        let TypeVariant::Struct(operations) = self.types.from_id(self.id)? else { return None };
        let named = |candidate: &btfparse::Member| candidate.name().as_deref() == Some(member);
        operations.member_list().iter().position(named).map(|position| position as u32)
    }

    fn set(&mut self, member: &str, bytes: &[u8]) -> Result<()> {
        let Ok((_, Offset::ByteOffset(offset))) =
            self.types.offset_of(self.value_id, &format!("data.{member}"))
        else {
            bail!("the kernel's {OPERATIONS} has no `{member}`");
        };
        self.value[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn register(&self, name: &str, object_btf: &OwnedFd) -> io::Result<Registration> {
        let map = |linked| StructOpsMap::new(self.value.len(), self.value_id, object_btf, linked);
        match map(true) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => map(false)
                .and_then(|map| Unlinked::register(map, name, &self.value))
                .map(Registration::Unlinked),
            map => map
                .and_then(|map| map.update(&self.value).and_then(|()| map.link()))
                .map(Registration::Linked),
        }
    }
}

impl<const N: usize> RegisteredAlgorithm<N> {
    /// Loads `object`, and registers it under the first of `names` that is free. The names must all
    /// have the same length, of at most 15 bytes. `globals` is the initial value of the global
    /// variables.
    pub fn new(
        names: impl Iterator<Item = String>,
        object: &[u8],
        globals: [u8; N],
        needs_ecn: bool,
    ) -> Result<Self> {
        let btf = fs::read(KERNEL_BTF).with_context(|| format!("cannot read {KERNEL_BTF}"))?;
        let mut object = Object::parse(object)?;
        let object_btf = object.fixup_and_sanitize_btf(&BtfFeatures::default())?;
        let object_btf =
            syscall::load_btf(&object_btf.context("the object has no BTF")?.to_bytes())?;
        object.relocate_btf(&Btf::parse(&btf, object.endianness)?)?;

        let variables = object.maps.remove(".bss").context("the object has no variables")?;
        let mut map = Array::create(1, 0)?;
        map.set(0, globals, 0)?;
        let map_fd = map.map().fd().as_fd().as_raw_fd();
        object.relocate_maps([(".bss", map_fd, &variables)].into_iter(), &HashSet::new())?;
        let globals = Globals(Mutex::new(map));

        let mut operations = Operations::new(&btf)?;
        let mut programs = Vec::new();
        for function in object.functions.values() {
            let member = operations.member_index(&function.name);
            let member =
                member.with_context(|| format!("the kernel has no `{}`", function.name))?;
            let program = syscall::load_struct_ops_program(
                &function.instructions,
                &object.license,
                operations.id,
                member,
            )
            .with_context(|| format!("the kernel refuses `{}`", function.name))?;
            operations.set(&function.name, &(program.as_raw_fd() as u64).to_ne_bytes())?;
            programs.push(program);
        }
        if needs_ecn {
            operations.set("flags", &TCP_CONG_NEEDS_ECN.to_ne_bytes())?;
        }
        for name in names {
            operations.set("name", name.as_bytes())?;
            match operations.register(&name, &object_btf) {
                Ok(_registration) => return Ok(Self { name, globals, _registration }),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error).context(format!("cannot register {name}")),
            }
        }
        bail!("killed agents hold all its names; remove them with `bpftool struct_ops unregister`")
    }
}
