//! Runs a committed object in an interpreter, on a socket that is only memory. It needs no root.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use aya_obj::Object;
use aya_obj::generated::{BPF_PSEUDO_MAP_VALUE, bpf_insn};
use btfparse::{Offset, Readable, TypeInformation};
use rbpf::EbpfVmRaw;
use rbpf::ebpf::{Insn, LD_DW_IMM};

/// Where each of the object's structs lies in the memory. The arguments are at 0.
const STRUCTS: [(&str, usize); 3] = [("shared", 64), ("ack_sample", 128), ("tcp_sock", 192)];

#[derive(Debug, PartialEq, Eq)]
pub enum HelperCall {
    SetOption { level: u64, name: u64 },
    SendAck { rcv_nxt: u64 },
}

thread_local! {
    static CALLS: RefCell<Vec<HelperCall>> = RefCell::default();
}

fn record(call: HelperCall) -> u64 {
    CALLS.with_borrow_mut(|calls| calls.push(call));
    0
}

struct InMemory(Vec<u8>);

impl Readable for InMemory {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

pub struct Socket {
    memory: Vec<u8>,
    types: TypeInformation,
    functions: HashMap<String, Vec<u8>>,
}

/// Gives the bytes of `code`, with the address of the object's variables filled in.
fn assemble(code: &[bpf_insn], variables: u64) -> Vec<u8> {
    let convert = |i: &bpf_insn| Insn {
        opc: i.code,
        dst: i.dst_reg(),
        src: i.src_reg(),
        off: i.off,
        imm: i.imm,
    };
    let mut code: Vec<_> = code.iter().map(convert).collect();
    for at in 0..code.len() {
        if code[at].opc == LD_DW_IMM && u32::from(code[at].src) == BPF_PSEUDO_MAP_VALUE {
            let address = variables + code[at + 1].imm as u64;
            (code[at].imm, code[at + 1].imm) = (address as i32, (address >> 32) as i32);
        }
    }
    code.iter().flat_map(Insn::to_array).collect()
}

impl Socket {
    /// The structs are laid out as the object itself declares them.
    pub fn new(object: &str) -> Self {
        let path = format!("{}/bpf/compiled/{object}.bpf.o", env!("CARGO_MANIFEST_DIR"));
        let mut object = Object::parse(&std::fs::read(path).unwrap()).unwrap();
        let (btf, variables) = (object.btf.clone().unwrap(), object.maps.remove(".bss").unwrap());
        object.relocate_btf(&btf).unwrap();
        object.relocate_maps([(".bss", 0, &variables)].into_iter(), &HashSet::new()).unwrap();
        let types = TypeInformation::new(&InMemory(btf.to_bytes())).unwrap();
        let mut socket = Self { memory: vec![0; 1024], types, functions: HashMap::new() };
        for function in object.functions.values() {
            let code = assemble(&function.instructions, socket.address("shared"));
            socket.functions.insert(function.name.clone(), code);
        }
        socket
    }

    fn start(name: &str) -> usize {
        STRUCTS.iter().find(|(known, _)| *known == name).unwrap().1
    }

    pub fn address(&self, name: &str) -> u64 {
        self.memory.as_ptr() as u64 + Self::start(name) as u64
    }

    /// `field` is in `tcp_sock`, unless it begins with another struct's name and a colon.
    /// A bit field must be alone in its byte.
    fn place(&self, field: &str) -> std::ops::Range<usize> {
        let (name, path) = field.split_once(':').unwrap_or(("tcp_sock", field));
        // The variable `shared` hides its type's name.
        let is_it = |id: &u32| {
            self.types.name_of(*id).as_deref() == Some(name)
                && matches!(self.types.get()[id], btfparse::TypeVariant::Struct(_))
        };
        let id = self.types.get().keys().copied().find(is_it).unwrap();
        let (kind, offset) = self.types.offset_of(id, path).unwrap();
        let start = Self::start(name)
            + match offset {
                Offset::ByteOffset(bytes) => bytes as usize,
                Offset::BitOffsetAndSize(bits, _) => bits as usize / 8,
            };
        start..start + self.types.size_of(kind).unwrap()
    }

    pub fn get(&self, field: &str) -> u64 {
        self.memory[self.place(field)].iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
    }

    /// The value is cut to the field's size, so a sequence number wraps.
    pub fn set(&mut self, field: &str, value: u64) {
        let place = self.place(field);
        self.memory[place.clone()].copy_from_slice(&value.to_le_bytes()[..place.len()]);
    }

    /// Calls a member of `tcp_congestion_ops` with the socket and `arguments`, if the object has it.
    pub fn call(&mut self, member: &str, arguments: &[u64]) -> Option<u64> {
        let words = [&[self.address("tcp_sock")], arguments].concat();
        let bytes: Vec<_> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        self.memory[..bytes.len()].copy_from_slice(&bytes);
        let mut machine = EbpfVmRaw::new(Some(self.functions.get(member)?)).unwrap();
        let set_option = |_, level, name, _, _| record(HelperCall::SetOption { level, name });
        let send_ack = |_, rcv_nxt, _, _, _| record(HelperCall::SendAck { rcv_nxt });
        machine.register_helper(49, set_option).unwrap();
        machine.register_helper(116, send_ack).unwrap();
        Some(machine.execute_program(&mut self.memory).unwrap() & u64::from(u32::MAX))
    }

    pub fn has(&self, member: &str) -> bool {
        self.functions.contains_key(member)
    }

    /// Takes the helper calls that the object has made since the last call of this method.
    pub fn helper_calls(&self) -> Vec<HelperCall> {
        CALLS.take()
    }
}
