//! Table entries, and their own counters and meters, over P4Runtime.

use num_bigint::BigUint;
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{self, DirectCounterEntry, DirectMeterEntry, TableEntry, table_action};
use quench_dataplane::table::{Call, DEFAULT, Key, Row, Shape, Table};
use tonic::Status;

use super::keys;
use super::schema::{Schema, TableIds, by_id, chosen};
use super::values::{self, Found};

fn no_entry() -> Status {
    Status::not_found("there is no such entry")
}

fn action_of(entry: &TableEntry) -> Option<&v1::Action> {
    let table_action::Type::Action(action) = entry.action.as_ref()?.r#type.as_ref()?;
    Some(action)
}

fn call(shape: &Shape, ids: &TableIds, entry: &TableEntry) -> Result<Call, Status> {
    let asked =
        action_of(entry).ok_or_else(|| Status::invalid_argument("the entry has no action"))?;
    let action = ids.actions.iter().position(|action| action.id == asked.action_id);
    let action = action.ok_or_else(|| Status::invalid_argument("the table has no such action"))?;
    let forbidden = if entry.is_default_action { Scope::TableOnly } else { Scope::DefaultOnly };
    if ids.actions[action].scope == forbidden {
        return Err(Status::permission_denied(format!(
            "the action is {}",
            forbidden.as_str_name()
        )));
    }
    let given = Vec::from_iter(asked.params.iter().map(|param| (param.param_id, &param.value[..])));
    let wanted = shape.actions[action].parameters.iter().zip(&ids.actions[action].parameters);
    let arguments = values::numbers(wanted.map(|(one, id)| (*id, &*one.name, one.bits)), &given)?;
    Ok(Call { action, arguments })
}

fn check_resources(shape: &Shape, counter: bool, meter: bool) -> Result<(), Status> {
    if counter && !shape.has_counters || meter && shape.meters_bytes.is_none() {
        return Err(Status::invalid_argument(format!(
            "`{}` has no such direct resource",
            shape.name
        )));
    }
    Ok(())
}

fn check_default(entry: &TableEntry) -> Result<Row, Status> {
    if !entry.r#match.is_empty() || entry.priority != 0 {
        return Err(Status::invalid_argument("a default entry has no key and no priority"));
    }
    Ok(DEFAULT)
}

pub fn write(
    tables: &mut [Table],
    schema: &Schema,
    verb: Type,
    entry: &TableEntry,
) -> Result<(), Status> {
    let ids = by_id(&schema.tables, entry.table_id)?;
    let table = &mut tables[ids.position];
    let shape = table.shape.clone();
    let meter = if verb == Type::Delete { None } else { values::meter(entry.meter_config)? };
    if verb != Type::Delete {
        check_resources(&shape, entry.counter_data.is_some(), meter.is_some())?;
        if entry.idle_timeout_ns != 0 {
            return Err(Status::unimplemented("entries do not time out"));
        }
    }
    let row = match (entry.is_default_action, verb) {
        (true, Type::Modify) if shape.fixed_default => {
            return Err(Status::permission_denied("the default action is constant"));
        }
        (true, Type::Modify) => {
            let given = entry.action.as_ref().map(|_| call(&shape, ids, entry)).transpose()?;
            table.set_call(check_default(entry)?, given.as_ref().unwrap_or(&shape.default));
            DEFAULT
        }
        (true, _) => return Err(Status::invalid_argument("a default entry takes only MODIFY")),
        _ if ids.is_constant => return Err(Status::permission_denied("the entries are constant")),
        _ => {
            let key = keys::decode(&shape, &ids.keys, entry)?;
            match (verb, table.find(&key)) {
                (Type::Insert, Some(_)) => return Err(Status::already_exists("the entry exists")),
                (Type::Insert, None) if table.is_full() => {
                    return Err(Status::resource_exhausted("the table is full"));
                }
                (Type::Insert, None) => table.insert(&key, &call(&shape, ids, entry)?),
                (_, None) => return Err(no_entry()),
                (Type::Modify, Some(row)) => {
                    if entry.action.is_some() {
                        table.set_call(row, &call(&shape, ids, entry)?);
                    }
                    row
                }
                (_, Some(_)) => {
                    table.remove(&key);
                    return Ok(());
                }
            }
        }
    };
    let extras = &mut table.extras[row as usize];
    extras.count = entry.counter_data.map_or(extras.count, values::count);
    (extras.meter, extras.cookie) = (meter, entry.controller_metadata);
    extras.metadata = entry.metadata[..].into();
    Ok(())
}

/// A direct counter or a direct meter.
pub fn write_resource(
    tables: &mut [Table],
    schema: &Schema,
    verb: Type,
    entity: &Kind,
) -> Result<(), Status> {
    if verb != Type::Modify {
        return Err(Status::invalid_argument("a direct resource takes only MODIFY"));
    }
    let entry = entry_of(entity).ok_or_else(|| Status::invalid_argument("the entry is missing"))?;
    let ids = by_id(&schema.tables, entry.table_id)?;
    let table = &mut tables[ids.position];
    let is_counter = matches!(entity, Kind::DirectCounterEntry(_));
    check_resources(&table.shape, is_counter, !is_counter)?;
    let row = match entry.is_default_action {
        true => check_default(entry)?,
        false => table.find(&keys::decode(&table.shape, &ids.keys, entry)?).ok_or_else(no_entry)?,
    };
    let extras = &mut table.extras[row as usize];
    match entity {
        Kind::DirectCounterEntry(it) => extras.count = values::count(it.data.unwrap_or_default()),
        Kind::DirectMeterEntry(it) => extras.meter = values::meter(it.config)?,
        _ => {}
    }
    Ok(())
}

fn entry_of(entity: &Kind) -> Option<&TableEntry> {
    match entity {
        Kind::TableEntry(entry) => Some(entry),
        Kind::DirectCounterEntry(counter) => counter.table_entry.as_ref(),
        Kind::DirectMeterEntry(meter) => meter.table_entry.as_ref(),
        _ => None,
    }
}

/// The entries that a read means. The default one has no key.
fn rows(
    table: &Table,
    ids: &TableIds,
    asked: &TableEntry,
) -> Result<Vec<(Option<Key>, Row)>, Status> {
    if asked.is_default_action {
        return Ok(vec![(None, check_default(asked)?)]);
    }
    if !asked.r#match.is_empty() {
        let key = keys::decode(&table.shape, &ids.keys, asked)?;
        return Ok(Vec::from_iter(table.find(&key).map(|row| (Some(key), row))));
    }
    let action = action_of(asked).map_or(0, |action| action.action_id);
    let is_meant = |(key, row): &(Key, Row)| {
        let extras = &table.extras[*row as usize];
        [0, key.priority].contains(&(asked.priority as u32))
            && [0, ids.actions[table.action(*row).0].id].contains(&action)
            && [0, extras.cookie].contains(&asked.controller_metadata)
            && (asked.metadata.is_empty() || *extras.metadata == asked.metadata)
    };
    Ok(table.entries().filter(is_meant).map(|(key, row)| (Some(key), row)).collect())
}

/// Table entries, direct counters or direct meters.
pub fn read(
    tables: &[Table],
    schema: &Schema,
    entity: &Kind,
    found: &mut Found,
) -> Result<(), Status> {
    let asked = entry_of(entity).cloned().unwrap_or_default();
    for (table_id, ids) in chosen(&schema.tables, asked.table_id)? {
        let (table, shape) = (&tables[ids.position], &tables[ids.position].shape);
        let is_counter = matches!(entity, Kind::DirectCounterEntry(_));
        match check_resources(shape, is_counter, matches!(entity, Kind::DirectMeterEntry(_))) {
            Err(_) if asked.table_id == 0 => continue,
            checked => checked?,
        }
        for (key, row) in rows(table, ids, &asked)? {
            let entry = TableEntry {
                table_id,
                r#match: key.as_ref().map_or(Vec::new(), |key| keys::encode(shape, &ids.keys, key)),
                priority: key.as_ref().map_or(0, |key| key.priority as i32),
                is_default_action: key.is_none(),
                ..TableEntry::default()
            };
            let extras = &table.extras[row as usize];
            let data = Some(values::counter_data(&extras.count)).filter(|_| shape.has_counters);
            let config = values::meter_config(extras.meter.as_deref());
            found.push(match entity {
                Kind::DirectCounterEntry(_) => {
                    Kind::DirectCounterEntry(DirectCounterEntry { table_entry: Some(entry), data })
                }
                Kind::DirectMeterEntry(_) => {
                    Kind::DirectMeterEntry(DirectMeterEntry { table_entry: Some(entry), config })
                }
                _ => Kind::TableEntry(TableEntry {
                    action: Some(action(ids, &table.call(row))),
                    counter_data: asked.counter_data.and(data),
                    meter_config: asked.meter_config.and(config),
                    controller_metadata: extras.cookie,
                    metadata: extras.metadata.to_vec(),
                    is_const: if key.is_some() { ids.is_constant } else { shape.fixed_default },
                    ..entry
                }),
            })?;
        }
    }
    Ok(())
}

fn action(ids: &TableIds, call: &Call) -> v1::TableAction {
    let param = |(&param_id, value): (&u32, &BigUint)| v1::action::Param {
        param_id,
        value: value.to_bytes_be().into(),
    };
    let action = &ids.actions[call.action];
    let params = action.parameters.iter().zip(&call.arguments).map(param).collect();
    let action = table_action::Type::Action(v1::Action { action_id: action.id, params });
    v1::TableAction { r#type: Some(action) }
}
