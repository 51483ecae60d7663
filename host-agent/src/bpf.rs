//! Registers a TCP congestion control that is written in eBPF (`struct_ops`).
//!
//! `aya-obj` parses and relocates the object. No Rust library attaches `struct_ops` without libbpf.

mod syscall;

use std::collections::HashSet;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result, anyhow, bail};
use aya_obj::Object;
use aya_obj::btf::{Btf, BtfFeatures};
use btfparse::{Offset, Readable, TypeInformation, TypeVariant};
use syscall::Cell;

const KERNEL_TYPES: &str = "/sys/kernel/btf/vmlinux";
const OPERATIONS: &str = "tcp_congestion_ops";
const TCP_CONG_NEEDS_ECN: u32 = 2;

/// The algorithm has its name until this is dropped or the process ends, however it ends.
/// Connections that use it then keep it.
/// `N` is the size of the object's variables.
pub struct Registered<const N: usize> {
    pub globals: Cell<N>,
    _link: OwnedFd,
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
}

impl<const N: usize> Registered<N> {
    /// `name` has 15 letters at most. `globals` is the first value of the object's variables.
    pub fn new(name: &str, object: &[u8], globals: [u8; N]) -> Result<Self> {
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
        operations.set("name", name.as_bytes())?;
        operations.set("flags", &TCP_CONG_NEEDS_ECN.to_ne_bytes())?;
        let link = syscall::attach_operations(&operations.value, operations.value_id, &own_types)?;
        Ok(Self { globals: map, _link: link })
    }
}
