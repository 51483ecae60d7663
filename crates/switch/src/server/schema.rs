//! Maps the ids of a P4Info to the tables, arrays and digests of a compiled program.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;
use quench_dataplane::table::TableSchema;
use quench_dataplane::{Array, Program};
use tonic::Status;

use super::digests::Digest;
use super::packet_io::ControllerHeader;

/// The objects of a program, by their P4Info ids. An array's id maps to its index in the program.
pub struct Schema {
    pub tables: BTreeMap<u32, TableIds>,
    pub counters: BTreeMap<u32, usize>,
    pub meters: BTreeMap<u32, usize>,
    pub registers: BTreeMap<u32, usize>,
    pub digests: BTreeMap<u32, Digest>,
    pub packet_in: ControllerHeader,
    pub packet_out: ControllerHeader,
}

/// The P4Info ids of a table's match fields and actions, in the program's order.
pub struct TableIds {
    pub position: usize,
    pub is_constant: bool,
    pub keys: Vec<u32>,
    pub actions: Vec<ActionIds>,
}

pub struct ActionIds {
    pub id: u32,
    pub scope: Scope,
    pub parameters: Vec<u32>,
}

pub fn by_id<T>(all: &BTreeMap<u32, T>, id: u32) -> Result<&T, Status> {
    all.get(&id)
        .ok_or_else(|| Status::invalid_argument(format!("nothing of this kind has the id {id}")))
}

/// Returns the objects that a read selects. The id 0 is a wildcard.
pub fn select_by_id<T>(all: &BTreeMap<u32, T>, id: u32) -> Result<Vec<(u32, &T)>, Status> {
    match id {
        0 => Ok(all.iter().map(|(id, one)| (*id, one)).collect()),
        id => Ok(vec![(id, by_id(all, id)?)]),
    }
}

fn map_ids<O: Object, T>(
    info: &P4Info,
    find: impl Fn(&O) -> Result<T>,
) -> Result<BTreeMap<u32, T>> {
    let resolve = |one: &O| {
        let (kind, name) = (O::KIND, one.name());
        let found = find(one).with_context(|| {
            format!(
                "the P4Info and the program differ in the {kind} `{name}`; compile the two together"
            )
        });
        Ok((one.id(), found?))
    };
    O::all(info).iter().map(resolve).collect()
}

fn arrays<O: Object>(info: &P4Info, own: &[Array]) -> Result<BTreeMap<u32, usize>> {
    map_ids(info, |one: &O| {
        own.iter().position(|array| array.name == one.name()).context("it is missing")
    })
}

impl Schema {
    pub fn new(info: &P4Info, program: &Program) -> Result<Self> {
        let table = |table: &config::Table| {
            let found = program.tables().enumerate().find(|(_, own)| own.name == table.name());
            let (position, own) = found.context("it is missing")?;
            TableIds::new(position, own, table, info)
        };
        Ok(Self {
            tables: map_ids(info, table)?,
            counters: arrays::<config::Counter>(info, program.counters())?,
            meters: arrays::<config::Meter>(info, program.meters())?,
            registers: arrays::<config::Register>(info, program.registers())?,
            digests: map_ids(info, |digest| Digest::new(digest, info, program))?,
            packet_in: ControllerHeader::new(info, "packet_in")?,
            packet_out: ControllerHeader::new(info, "packet_out")?,
        })
    }
}

impl TableIds {
    fn new(
        position: usize,
        own: &TableSchema,
        table: &config::Table,
        info: &P4Info,
    ) -> Result<Self> {
        let mut actions = Vec::new();
        for action in &own.actions {
            let declared: &config::Action = info.by_name(&action.name)?;
            let reference = table.action_refs.iter().find(|r| r.id == declared.id());
            let parameters = declared.params.iter().map(|p| (p.id, &*p.name, p.bitwidth));
            let wanted = action.parameters.iter().map(|one| (&*one.name, one.bits));
            actions.push(ActionIds {
                id: declared.id(),
                scope: reference.with_context(|| format!("it lacks `{}`", action.name))?.scope(),
                parameters: ids(wanted, parameters.collect())?,
            });
        }
        let keys = table.match_fields.iter().map(|field| (field.id, &*field.name, field.bitwidth));
        let keys = ids(own.fields.iter().map(|field| (&*field.name, field.bits)), keys.collect())?;
        Ok(Self { position, is_constant: table.is_const_table, keys, actions })
    }
}

fn ids<'a>(
    wanted: impl ExactSizeIterator<Item = (&'a str, u32)>,
    declared: Vec<(u32, &str, i32)>,
) -> Result<Vec<u32>> {
    ensure!(wanted.len() == declared.len(), "the numbers of keys or parameters differ");
    let id = |(name, bits): (&str, u32)| {
        let found = declared.iter().find(|it| it.1 == name && it.2 as u32 == bits);
        found.map(|(id, ..)| *id).with_context(|| format!("it lacks `{name}` of {bits} bits"))
    };
    wanted.map(id).collect()
}
