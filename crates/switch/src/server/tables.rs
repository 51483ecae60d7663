//! Reads and writes table entries, and their direct counters and direct meters.

use num_bigint::BigUint;
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{self, DirectCounterEntry, DirectMeterEntry, TableEntry, table_action};
use quench_dataplane::Pipeline;
use quench_dataplane::table::{ActionCall, DEFAULT_ENTRY, EntryHandle, Key, Table, TableSchema};
use tonic::Status;

use super::keys;
use super::schema::{Schema, TableIds, by_id, select_by_id};
use super::values::{self, ReadResults};

fn no_entry() -> Status {
    Status::not_found("there is no such entry")
}

fn action_of(entry: &TableEntry) -> Option<&v1::Action> {
    let table_action::Type::Action(action) = entry.action.as_ref()?.r#type.as_ref()?;
    Some(action)
}

fn decode_action(
    table_schema: &TableSchema,
    ids: &TableIds,
    entry: &TableEntry,
) -> Result<ActionCall, Status> {
    let requested =
        action_of(entry).ok_or_else(|| Status::invalid_argument("the entry has no action"))?;
    let action = ids.actions.iter().position(|action| action.id == requested.action_id);
    let action = action.ok_or_else(|| Status::invalid_argument("the table has no such action"))?;
    let forbidden = if entry.is_default_action { Scope::TableOnly } else { Scope::DefaultOnly };
    if ids.actions[action].scope == forbidden {
        return Err(Status::permission_denied(format!(
            "the action is {}",
            forbidden.as_str_name()
        )));
    }
    let given =
        Vec::from_iter(requested.params.iter().map(|param| (param.param_id, &param.value[..])));
    let wanted =
        table_schema.actions[action].parameters.iter().zip(&ids.actions[action].parameters);
    let arguments = values::numbers(wanted.map(|(one, id)| (*id, &*one.name, one.bits)), &given)?;
    Ok(ActionCall { action, arguments })
}

fn check_resources(table_schema: &TableSchema, counter: bool, meter: bool) -> Result<(), Status> {
    if counter && !table_schema.has_direct_counter
        || meter && table_schema.meter_counts_bytes.is_none()
    {
        return Err(Status::invalid_argument(format!(
            "`{}` has no such direct resource",
            table_schema.name
        )));
    }
    Ok(())
}

fn check_default(entry: &TableEntry) -> Result<EntryHandle, Status> {
    if !entry.r#match.is_empty() || entry.priority != 0 {
        return Err(Status::invalid_argument("a default entry has no key and no priority"));
    }
    Ok(DEFAULT_ENTRY)
}

pub fn write(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    entry: &TableEntry,
) -> Result<(), Status> {
    let ids = by_id(&schema.tables, entry.table_id)?;
    let table = pipeline.table_mut(ids.position);
    let table_schema = table.schema().clone();
    let meter = if update_type == Type::Delete { None } else { values::meter(entry.meter_config)? };
    if update_type != Type::Delete {
        check_resources(&table_schema, entry.counter_data.is_some(), meter.is_some())?;
        if entry.idle_timeout_ns != 0 {
            return Err(Status::unimplemented("entries do not time out"));
        }
    }
    let handle = match (entry.is_default_action, update_type) {
        (true, Type::Modify) if table_schema.has_const_default => {
            return Err(Status::permission_denied("the default action is constant"));
        }
        (true, Type::Modify) => {
            let given = entry
                .action
                .as_ref()
                .map(|_| decode_action(&table_schema, ids, entry))
                .transpose()?;
            table.set_action_call(
                check_default(entry)?,
                given.as_ref().unwrap_or(&table_schema.default),
            );
            DEFAULT_ENTRY
        }
        (true, _) => return Err(Status::invalid_argument("a default entry takes only MODIFY")),
        _ if ids.is_constant => return Err(Status::permission_denied("the entries are constant")),
        _ => {
            let key = keys::decode(&table_schema, &ids.keys, entry)?;
            match (update_type, table.find(&key)) {
                (Type::Insert, Some(_)) => return Err(Status::already_exists("the entry exists")),
                (Type::Insert, None) if table.is_full() => {
                    return Err(Status::resource_exhausted("the table is full"));
                }
                (Type::Insert, None) => {
                    table.insert(&key, &decode_action(&table_schema, ids, entry)?)
                }
                (_, None) => return Err(no_entry()),
                (Type::Modify, Some(handle)) => {
                    if entry.action.is_some() {
                        table.set_action_call(handle, &decode_action(&table_schema, ids, entry)?);
                    }
                    handle
                }
                (_, Some(_)) => {
                    table.remove(&key);
                    return Ok(());
                }
            }
        }
    };
    let entry_data = table.entry_data_mut(handle);
    entry_data.count = entry.counter_data.map_or(entry_data.count, values::count);
    (entry_data.meter, entry_data.cookie) = (meter, entry.controller_metadata);
    entry_data.metadata = entry.metadata[..].into();
    Ok(())
}

/// Writes a direct counter or a direct meter.
pub fn write_resource(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    entity: &Kind,
) -> Result<(), Status> {
    if update_type != Type::Modify {
        return Err(Status::invalid_argument("a direct resource takes only MODIFY"));
    }
    let entry = entry_of(entity).ok_or_else(|| Status::invalid_argument("the entry is missing"))?;
    let ids = by_id(&schema.tables, entry.table_id)?;
    let table = pipeline.table_mut(ids.position);
    let is_counter = matches!(entity, Kind::DirectCounterEntry(_));
    check_resources(table.schema(), is_counter, !is_counter)?;
    let handle = match entry.is_default_action {
        true => check_default(entry)?,
        false => {
            table.find(&keys::decode(table.schema(), &ids.keys, entry)?).ok_or_else(no_entry)?
        }
    };
    let entry_data = table.entry_data_mut(handle);
    match entity {
        Kind::DirectCounterEntry(it) => {
            entry_data.count = values::count(it.data.unwrap_or_default())
        }
        Kind::DirectMeterEntry(it) => entry_data.meter = values::meter(it.config)?,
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

/// Returns the entries that a read selects. The default entry has no key.
fn select_entries(
    table: &Table,
    ids: &TableIds,
    requested: &TableEntry,
) -> Result<Vec<(Option<Key>, EntryHandle)>, Status> {
    if requested.is_default_action {
        return Ok(vec![(None, check_default(requested)?)]);
    }
    if !requested.r#match.is_empty() {
        let key = keys::decode(table.schema(), &ids.keys, requested)?;
        return Ok(Vec::from_iter(table.find(&key).map(|handle| (Some(key), handle))));
    }
    let action = action_of(requested).map_or(0, |action| action.action_id);
    let is_selected = |(key, handle): &(Key, EntryHandle)| {
        let entry_data = table.entry_data(*handle);
        [0, key.priority].contains(&(requested.priority as u32))
            && [0, ids.actions[table.action_index(*handle)].id].contains(&action)
            && [0, entry_data.cookie].contains(&requested.controller_metadata)
            && (requested.metadata.is_empty() || *entry_data.metadata == requested.metadata)
    };
    Ok(table.entries().filter(is_selected).map(|(key, handle)| (Some(key), handle)).collect())
}

/// Reads table entries, direct counters or direct meters.
pub fn read(
    pipeline: &Pipeline,
    schema: &Schema,
    entity: &Kind,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let requested = entry_of(entity).cloned().unwrap_or_default();
    for (table_id, ids) in select_by_id(&schema.tables, requested.table_id)? {
        let table = pipeline.table(ids.position);
        let table_schema = table.schema();
        let is_counter = matches!(entity, Kind::DirectCounterEntry(_));
        match check_resources(table_schema, is_counter, matches!(entity, Kind::DirectMeterEntry(_)))
        {
            Err(_) if requested.table_id == 0 => continue,
            checked => checked?,
        }
        for (key, handle) in select_entries(table, ids, &requested)? {
            let entry = TableEntry {
                table_id,
                r#match: key
                    .as_ref()
                    .map_or(Vec::new(), |key| keys::encode(table_schema, &ids.keys, key)),
                priority: key.as_ref().map_or(0, |key| key.priority as i32),
                is_default_action: key.is_none(),
                ..TableEntry::default()
            };
            let entry_data = table.entry_data(handle);
            let data = Some(values::counter_data(entry_data.count))
                .filter(|_| table_schema.has_direct_counter);
            let config = values::meter_config(entry_data.meter.as_deref());
            found.push(match entity {
                Kind::DirectCounterEntry(_) => {
                    Kind::DirectCounterEntry(DirectCounterEntry { table_entry: Some(entry), data })
                }
                Kind::DirectMeterEntry(_) => {
                    Kind::DirectMeterEntry(DirectMeterEntry { table_entry: Some(entry), config })
                }
                _ => Kind::TableEntry(TableEntry {
                    action: Some(encode_action(ids, &table.action_call(handle))),
                    counter_data: requested.counter_data.and(data),
                    meter_config: requested.meter_config.and(config),
                    controller_metadata: entry_data.cookie,
                    metadata: entry_data.metadata.to_vec(),
                    is_const: if key.is_some() {
                        ids.is_constant
                    } else {
                        table_schema.has_const_default
                    },
                    ..entry
                }),
            })?;
        }
    }
    Ok(())
}

fn encode_action(ids: &TableIds, call: &ActionCall) -> v1::TableAction {
    let param = |(&param_id, value): (&u32, &BigUint)| v1::action::Param {
        param_id,
        value: value.to_bytes_be().into(),
    };
    let action = &ids.actions[call.action];
    let params = action.parameters.iter().zip(&call.arguments).map(param).collect();
    let action = table_action::Type::Action(v1::Action { action_id: action.id, params });
    v1::TableAction { r#type: Some(action) }
}
