//! Registers a TCP congestion control that is written in eBPF (`struct_ops`), and has what else
//! `aya` lacks.
//!
//! `aya-obj` parses and relocates the object. No Rust library attaches `struct_ops` without libbpf.

mod syscall;
mod unlinked;

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result, anyhow, bail};
use aya::Ebpf;
use aya::maps::{Map, MapError};
use aya::programs::ProgramError;
use aya_obj::Object;
use aya_obj::btf::{Btf, BtfFeatures};
use btfparse::{Offset, Readable, TypeInformation, TypeVariant};
pub use syscall::sock_ops_programs;
use syscall::{Cell, OperationsMap};
use unlinked::Unlinked;
pub use unlinked::remove_abandoned_senders;

const KERNEL_TYPES: &str = "/sys/kernel/btf/vmlinux";
const OPERATIONS: &str = "tcp_congestion_ops";
const TCP_CONG_NEEDS_ECN: u32 = 2;
pub const NEEDS: &str = "that takes Linux 6.1 with BTF, and CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN";

pub fn take_map<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("there is no map `{name}`"))?.try_into()?)
}

/// Why the program `name` did not load, in one line.
pub fn refusal(name: &str, error: &ProgramError) -> anyhow::Error {
    // The verifier's log lists the program, and then gives the reason and statistics.
    const STATISTICS: [&str; 3] = ["processed ", "stack depth ", "verification time "];
    let is_reason =
        |line: &&str| !line.is_empty() && !STATISTICS.iter().any(|s| line.starts_with(s));
    let log = error.to_string();
    anyhow!("the kernel refuses `{name}`: {}", log.lines().rfind(is_reason).unwrap_or_default())
}

/// The algorithm has its name until this is dropped. Connections that use it then keep it.
/// `N` is the size of the object's variables.
pub struct Registered<const N: usize> {
    pub name: String,
    pub globals: Cell<N>,
    _registration: Registration,
}

#[expect(dead_code, reason = "they are held to be dropped")]
enum Registration {
    /// It ends with the process, however that ends.
    Linked(OwnedFd),
    Unlinked(Unlinked),
}

struct InMemory<'a>(&'a [u8]);

impl Readable for InMemory<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        let bytes = self.0.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        let short = || btfparse::Error::new(btfparse::ErrorKind::EOF, "the BTF is cut short");
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or_else(short)
    }
}

/// The value of the map that holds the operations, as this kernel lays it out.
struct Operations {
    types: TypeInformation,
    id: u32,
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

    fn position(&self, member: &str) -> Option<u32> {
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

    fn register(&self, name: &str, own_types: &OwnedFd) -> io::Result<Registration> {
        let map = |linked| OperationsMap::new(self.value.len(), self.value_id, own_types, linked);
        match map(true) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => map(false)
                .and_then(|map| Unlinked::register(map, name, &self.value))
                .map(Registration::Unlinked),
            map => map
                .and_then(|map| map.fill(&self.value).and_then(|()| map.link()))
                .map(Registration::Linked),
        }
    }
}

impl<const N: usize> Registered<N> {
    /// It takes the first of `names` that is free. They have one length, of 15 letters at most.
    /// `globals` is the first value of the object's variables.
    pub fn new(
        names: impl Iterator<Item = String>,
        object: &[u8],
        globals: [u8; N],
        needs_ecn: bool,
    ) -> Result<Self> {
        let btf =
            std::fs::read(KERNEL_TYPES).with_context(|| format!("cannot read {KERNEL_TYPES}"))?;
        let mut object = Object::parse(object)?;
        let own_types = object.fixup_and_sanitize_btf(&BtfFeatures::default())?;
        let own_types = syscall::load_btf(&own_types.context("the object has no BTF")?.to_bytes())?;
        object.relocate_btf(&Btf::parse(&btf, object.endianness)?)?;

        let variables = object.maps.remove(".bss").context("the object has no variables")?;
        let map = Cell::new()?;
        map.write(globals)?;
        object
            .relocate_maps([(".bss", map.as_raw_fd(), &variables)].into_iter(), &HashSet::new())?;

        let mut operations = Operations::new(&btf)?;
        let mut programs = Vec::new();
        for function in object.functions.values() {
            let member = operations.position(&function.name);
            let member =
                member.with_context(|| format!("the kernel has no `{}`", function.name))?;
            let program = syscall::load_operation(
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
            match operations.register(&name, &own_types) {
                Ok(_registration) => return Ok(Self { name, globals: map, _registration }),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error).context(format!("cannot register {name}")),
            }
        }
        bail!("killed agents hold all its names; remove them with `bpftool struct_ops unregister`")
    }
}
