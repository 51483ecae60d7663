//! A compiled P4 program: its code, and the objects that it declares.

mod arrays;
mod fast_path;
mod interface;
mod source;
mod specialize;

pub use arrays::{Array, Arrays};
pub(crate) use fast_path::{Exit, FastPath};
pub use interface::{DigestFields, Interface, Intrinsics};
pub(crate) use source::Source;
pub use specialize::Usage;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::action_profile::ProfileSchema;
use crate::header::Header;
use crate::ir::{Instruction, Opcode, block_order, instructions};
use crate::jit::Stage;
use crate::table::{Table, TableSchema};
use crate::value_set::ValueSet;

/// A compiled P4 program. It is immutable, so several switches can share one in an `Arc`.
///
/// Create it with [`compile`](Self::compile), and pass it to [`Switch::load`](crate::Switch::load).
#[derive(Debug)]
pub struct Program {
    /// The parser includes `verify_checksum`, and the deparser includes `update_checksum`.
    pub(crate) parser: Stage,
    pub(crate) ingress: Stage,
    pub(crate) egress: Stage,
    pub(crate) deparser: Stage,
    /// Only a specialized program has room for fast paths. Each is compiled for a frame that
    /// those before it do not take.
    pub(crate) fast_paths: Vec<OnceLock<FastPath>>,
    pub(crate) source: Source,
    pub(crate) interface: Interface,
    pub(crate) headers: Vec<Header>,
    /// The headers that the deparser emits, in order.
    pub(crate) emitted: Vec<Header>,
    /// The tables in their initial state, with the entries that the program declares.
    pub(crate) tables: Vec<Table>,
    pub(crate) profiles: Vec<Arc<ProfileSchema>>,
    /// The value sets in their initial state, which is empty.
    pub(crate) value_sets: Vec<ValueSet>,
    pub(crate) arrays: Arrays,
    /// The words of the register of `p4/include/quench/port_state.p4`, if the program has it.
    pub(crate) port_state: Option<Range<usize>>,
    pub(crate) drop_port: u16,
}

impl Program {
    /// Lists the tables, in the order of [`Pipeline::table`](crate::Pipeline::table).
    pub fn tables(&self) -> impl Iterator<Item = &TableSchema> {
        self.tables.iter().map(|table| &*table.schema)
    }

    /// Gives a table with only the entries that the program declares.
    pub fn initial_table(&self, index: usize) -> &Table {
        &self.tables[index]
    }

    /// Gives a bound on how far into a frame the parser can read.
    pub fn parsed_bytes(&self) -> usize {
        let reach = |it: &Instruction| match it.opcode {
            Opcode::Extract(header) => self.headers[header].bytes,
            Opcode::Peek { offset, bits } => (offset + bits).div_ceil(8) as usize,
            Opcode::Advance => usize::MAX,
            _ => 0,
        };
        let (blocks, parser) = (&self.source.blocks, self.source.starts[0]);
        let mut is_visited = vec![false; blocks.len()];
        let has_loop = block_order(blocks, parser).into_iter().any(|at| {
            is_visited[at] = true;
            blocks[at].terminator.targets.iter().any(|&next| is_visited[next as usize])
        });
        if has_loop {
            usize::MAX
        } else {
            instructions(blocks, parser).map(reach).fold(0, usize::saturating_add)
        }
    }

    pub fn profiles(&self) -> &[Arc<ProfileSchema>] {
        &self.profiles
    }

    pub fn value_sets(&self) -> &[ValueSet] {
        &self.value_sets
    }

    pub fn counters(&self) -> &[Array] {
        &self.arrays.counters
    }

    pub fn meters(&self) -> &[Array] {
        &self.arrays.meters
    }

    pub fn registers(&self) -> &[Array] {
        &self.arrays.registers
    }

    /// Returns the id that each [`Digest`](crate::Digest) of this name carries.
    pub fn digest_id(&self, name: &str) -> Option<u64> {
        self.interface.digests.iter().find(|(_, digest)| digest.name == name).map(|(id, _)| *id)
    }

    /// Discards the machine code, so that tests can compare the interpreter with the JIT.
    pub fn interpreted(mut self) -> Self {
        let stages = [&mut self.parser, &mut self.ingress, &mut self.egress, &mut self.deparser];
        stages.into_iter().for_each(Stage::discard_machine_code);
        self
    }
}
