//! A compiled P4 program: its code, and the objects that it declares.

mod arrays;
mod interface;

pub use arrays::{Array, Arrays};
pub use interface::{DigestFields, Interface, Intrinsics};

use std::ops::Range;
use std::sync::Arc;

use crate::action_profile::ProfileSchema;
use crate::header::Header;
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
