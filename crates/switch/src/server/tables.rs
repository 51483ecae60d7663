//! Table entries over P4Runtime.

use p4runtime_proto::bytestring;
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::field_match::{Exact, FieldMatchType, Lpm};
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{self, Entity, FieldMatch, TableEntry, table_action};
use tonic::Status;

use super::schema::{Schema, TableIds};
use crate::table::{Call, Input, Key, Table};

fn ids(schema: &Schema, id: u32) -> Result<&TableIds, Status> {
    schema
        .tables
        .get(&id)
        .ok_or_else(|| Status::invalid_argument(format!("no table has the id {id}")))
}

/// The value of each input, from byte strings that are given by id.
fn values(inputs: &[Input], ids: &[u32], given: &[(u32, &[u8])]) -> Result<Vec<u128>, Status> {
    if given.len() != inputs.len() {
        let cause = format!("{} values are given, and {} are needed", given.len(), inputs.len());
        return Err(Status::invalid_argument(cause));
    }
    let value = |(input, id): (&Input, &u32)| {
        let Input { name, bits, .. } = input;
        let found = given.iter().find(|(given, _)| given == id);
        let (_, bytes) =
            found.ok_or_else(|| Status::invalid_argument(format!("`{name}` is missing")))?;
        let value = bytestring::decode(bytes).filter(|value| bytestring::fits(*value, *bits));
        value.ok_or_else(|| Status::out_of_range(format!("`{name}` has {bits} bits")))
    };
    inputs.iter().zip(ids).map(value).collect()
}

/// Specification, section 9.1.1: a prefix of no bits is written by leaving its field out, and the
/// bits that follow a prefix are 0.
fn key(table: &Table, ids: &TableIds, entry: &TableEntry) -> Result<Key, Status> {
    let lpm_id = table.lpm.map(|position| ids.keys[position]);
    let (mut given, mut prefix_length) = (Vec::new(), 0);
    for field in &entry.r#match {
        let value = match (&field.field_match_type, lpm_id == Some(field.field_id)) {
            (Some(FieldMatchType::Exact(exact)), false) => &exact.value,
            (Some(FieldMatchType::Lpm(lpm)), true) if lpm.prefix_len > 0 => {
                prefix_length = lpm.prefix_len as u32;
                &lpm.value
            }
            (Some(FieldMatchType::Lpm(_)), true) => {
                return Err(Status::invalid_argument("leave out a prefix of no bits"));
            }
            _ => {
                let cause = format!("field {} is not of its key's match kind", field.field_id);
                return Err(Status::invalid_argument(cause));
            }
        };
        given.push((field.field_id, &value[..]));
    }
    given.extend(lpm_id.filter(|_| prefix_length == 0).map(|id| (id, &[0][..])));
    if entry.priority != 0 || table.keys.is_empty() {
        return Err(Status::invalid_argument("an entry needs a key, and takes no priority"));
    }
    let values = values(&table.keys, &ids.keys, &given)?;
    if let Some((field, value)) = table.lpm.map(|at| (&table.keys[at], values[at]))
        && (prefix_length > field.bits || field.prefix(value, prefix_length) != value)
    {
        let cause = format!("{value:#x}/{prefix_length} is not a prefix of `{}`", field.name);
        return Err(Status::invalid_argument(cause));
    }
    Ok(Key { values, prefix_length })
}

fn call(table: &Table, ids: &TableIds, entry: &TableEntry) -> Result<Call, Status> {
    let Some(table_action::Type::Action(asked)) =
        entry.action.as_ref().and_then(|a| a.r#type.as_ref())
    else {
        return Err(Status::invalid_argument("the entry has no action"));
    };
    let action = ids.actions.iter().position(|action| action.id == asked.action_id);
    let action = action.ok_or_else(|| Status::invalid_argument("the table has no such action"))?;
    let forbidden = if entry.is_default_action { Scope::TableOnly } else { Scope::DefaultOnly };
    if ids.actions[action].scope == forbidden {
        return Err(Status::permission_denied(format!(
            "the action is {}",
            forbidden.as_str_name()
        )));
    }
    let given: Vec<_> =
        asked.params.iter().map(|param| (param.param_id, &param.value[..])).collect();
    let arguments =
        values(&table.actions[action].parameters, &ids.actions[action].parameters, &given)?;
    Ok(Call { action, arguments: arguments.into_iter().map(|value| value as u64).collect() })
}

pub fn write(
    tables: &mut [Table],
    schema: &Schema,
    verb: Type,
    entry: &TableEntry,
) -> Result<(), Status> {
    let ids = ids(schema, entry.table_id)?;
    let table = &mut tables[ids.position];
    if entry.is_default_action {
        if verb != Type::Modify || !entry.r#match.is_empty() {
            return Err(Status::invalid_argument(
                "a default entry has no key, and takes only MODIFY",
            ));
        }
        if table.fixed_default {
            return Err(Status::permission_denied("the default action is constant"));
        }
        table.default = match entry.action {
            Some(_) => call(table, ids, entry)?,
            None => table.initial_default.clone(),
        };
        return Ok(());
    }
    if table.fixed_entries {
        return Err(Status::permission_denied("the entries are constant"));
    }
    let key = key(table, ids, entry)?;
    match (verb, table.get(&key).is_some()) {
        (Type::Insert, true) => return Err(Status::already_exists("the entry exists")),
        (Type::Insert, false) if table.is_full() => {
            return Err(Status::resource_exhausted("the table is full"));
        }
        (Type::Insert, false) | (Type::Modify, true) => table.set(&key, call(table, ids, entry)?),
        (_, true) => table.remove(&key),
        (_, false) => return Err(Status::not_found("there is no such entry")),
    }
    Ok(())
}

pub fn read(
    tables: &[Table],
    schema: &Schema,
    asked: &TableEntry,
    found: &mut Vec<Entity>,
) -> Result<(), Status> {
    let wanted = match asked.table_id {
        0 => schema.tables.keys().copied().collect(),
        id => vec![id],
    };
    for id in wanted {
        let ids = ids(schema, id)?;
        let table = &tables[ids.position];
        let entry = |key: &Key, call| entity(id, ids, Some(fields(table, ids, key)), call);
        if asked.is_default_action {
            found.push(entity(id, ids, None, &table.default));
        } else if asked.r#match.is_empty() {
            found.extend(table.all().map(|(key, call)| entry(&key, call)));
        } else {
            let key = key(table, ids, asked)?;
            found.extend(table.get(&key).map(|call| entry(&key, call)));
        }
    }
    Ok(())
}

fn fields(table: &Table, ids: &TableIds, key: &Key) -> Vec<FieldMatch> {
    let field = |(position, (&field_id, &value))| {
        let value = bytestring::encode(value);
        let kind = match key.prefix_length as i32 {
            _ if table.lpm != Some(position) => FieldMatchType::Exact(Exact { value }),
            0 => return None,
            prefix_len => FieldMatchType::Lpm(Lpm { value, prefix_len }),
        };
        Some(FieldMatch { field_id, field_match_type: Some(kind) })
    };
    ids.keys.iter().zip(&key.values).enumerate().filter_map(field).collect()
}

/// With no key, it is the default entry.
fn entity(table_id: u32, ids: &TableIds, key: Option<Vec<FieldMatch>>, call: &Call) -> Entity {
    let param = |(&param_id, &value): (&u32, &u64)| v1::action::Param {
        param_id,
        value: bytestring::encode(value.into()),
    };
    let action = &ids.actions[call.action];
    let params = action.parameters.iter().zip(&call.arguments).map(param).collect();
    let action = table_action::Type::Action(v1::Action { action_id: action.id, params });
    Kind::TableEntry(TableEntry {
        table_id,
        action: Some(v1::TableAction { r#type: Some(action) }),
        priority: 0,
        is_default_action: key.is_none(),
        r#match: key.unwrap_or_default(),
    })
    .into()
}
