//! Maps the ids of a P4Info to the objects of a compiled program.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;
use quench_dataplane::table::{Action, TableSchema};
use quench_dataplane::{Array, Program};
use tonic::Status;

use super::digests::Digest;
use super::packet_io::ControllerHeader;
use super::values::PackedFields;

/// The objects of a program, by their P4Info ids. An array's id maps to its index in the program.
pub struct Schema {
    pub tables: BTreeMap<u32, TableIds>,
    pub profiles: BTreeMap<u32, ProfileIds>,
    pub value_sets: BTreeMap<u32, ValueSetIds>,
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
    pub has_idle_timeout: bool,
    pub keys: Vec<u32>,
    pub actions: Vec<ActionIds>,
    /// The scope of each action.
    pub scopes: Vec<Scope>,
    /// For an indirect table, the id of its action profile.
    pub profile: Option<u32>,
}

pub struct ProfileIds {
    pub position: usize,
    /// The limit on the sum of a group's weights, or 0 if there is none.
    pub max_group_size: u32,
    pub actions: Vec<ActionIds>,
}

pub struct ValueSetIds {
    pub position: usize,
    pub size: usize,
    pub fields: PackedFields,
}

pub struct ActionIds {
    pub id: u32,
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
    /// Returns the action profile of an indirect table.
    pub fn profile_of(&self, table: &TableIds) -> Option<&ProfileIds> {
        self.profiles.get(&table.profile?)
    }

    pub fn new(info: &P4Info, program: &Program) -> Result<Self> {
        let table = |table: &config::Table| {
            let found = program.tables().enumerate().find(|(_, own)| own.name == table.name());
            let (position, own) = found.context("it is missing")?;
            TableIds::new(position, own, table, info, program)
        };
        Ok(Self {
            tables: map_ids(info, table)?,
            profiles: map_ids(info, |profile| ProfileIds::new(profile, info, program))?,
            value_sets: map_ids(info, |set| ValueSetIds::new(set, program))?,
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
        program: &Program,
    ) -> Result<Self> {
        let actions = ActionIds::of(&own.actions, info)?;
        let scope = |(action, ids): (&Action, &ActionIds)| {
            let reference = table.action_refs.iter().find(|reference| reference.id == ids.id);
            Ok(reference.with_context(|| format!("it lacks `{}`", action.name))?.scope())
        };
        let scopes = own.actions.iter().zip(&actions).map(scope).collect::<Result<_>>()?;
        let keys = table.match_fields.iter().map(|field| (field.id, &*field.name, field.bitwidth));
        let keys = ids(own.fields.iter().map(|field| (&*field.name, field.bits)), keys.collect())?;
        let profile = own.profile.map(|position| {
            let name = &program.profiles()[position].name;
            let declared = info.action_profiles.iter().find(|profile| profile.name() == name);
            declared.map(Object::id).with_context(|| format!("it lacks the profile `{name}`"))
        });
        let (is_constant, has_idle_timeout) = (table.is_const_table, own.has_idle_timeout);
        let profile = profile.transpose()?;
        Ok(Self { position, is_constant, has_idle_timeout, keys, actions, scopes, profile })
    }
}

impl ActionIds {
    fn of(actions: &[Action], info: &P4Info) -> Result<Vec<Self>> {
        let resolve = |action: &Action| {
            let declared: &config::Action = info.by_name(&action.name)?;
            let parameters = declared.params.iter().map(|p| (p.id, &*p.name, p.bitwidth));
            let wanted = action.parameters.iter().map(|one| (&*one.name, one.bits));
            Ok(Self { id: declared.id(), parameters: ids(wanted, parameters.collect())? })
        };
        actions.iter().map(resolve).collect()
    }
}

impl ProfileIds {
    fn new(declared: &config::ActionProfile, info: &P4Info, program: &Program) -> Result<Self> {
        let position = program.profiles().iter().position(|own| own.name == declared.name());
        let position = position.context("it is missing")?;
        let actions = ActionIds::of(&program.profiles()[position].actions, info)?;
        Ok(Self { position, max_group_size: declared.max_group_size.max(0) as u32, actions })
    }
}

impl ValueSetIds {
    fn new(declared: &config::ValueSet, program: &Program) -> Result<Self> {
        let position = program.value_sets().iter().position(|own| own.name == declared.name());
        let position = position.context("it is missing")?;
        // The one field of a set of plain numbers has no name.
        let name = |field: &config::MatchField| match field.name.is_empty() {
            true => declared.name().to_owned(),
            false => field.name.clone(),
        };
        let fields = declared.r#match.iter().map(|it| (it.id, name(it), it.bitwidth as u32));
        let fields = PackedFields(fields.collect());
        ensure!(
            fields.bits() == u64::from(program.value_sets()[position].bits),
            "the widths differ"
        );
        Ok(Self { position, size: declared.size.max(0) as usize, fields })
    }
}

/// Finds the id of each key or parameter by its name, or by its position if it has no name.
fn ids<'a>(
    wanted: impl ExactSizeIterator<Item = (&'a str, u32)>,
    declared: Vec<(u32, &str, i32)>,
) -> Result<Vec<u32>> {
    ensure!(wanted.len() == declared.len(), "the numbers of keys or parameters differ");
    let id = |((name, bits), beside): ((&str, u32), &(u32, &str, i32))| {
        let name = if name.is_empty() { beside.1 } else { name };
        let found = declared.iter().find(|it| it.1 == name && it.2 as u32 == bits);
        found.map(|(id, ..)| *id).with_context(|| format!("it lacks `{name}` of {bits} bits"))
    };
    wanted.zip(&declared).map(id).collect()
}
