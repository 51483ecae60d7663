//! Reads and writes table entries, and their direct counters and direct meters.

use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::table_action::Type as ActionType;
use p4runtime_proto::v1::table_entry::IdleTimeout;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{self, DirectCounterEntry, DirectMeterEntry, TableEntry};
use quench_dataplane::Pipeline;
use quench_dataplane::table::{
    DEFAULT_ENTRY, EntryData, EntryHandle, IdleTimer, Key, Table, TableAction, TableSchema,
};
use quench_units::Time;
use tonic::Status;

use super::schema::{Schema, TableIds, by_id, select_by_id};
use super::values::{self, ReadResults};
use super::{actions, keys, profiles};

fn no_entry() -> Status {
    Status::not_found("there is no such entry")
}

fn action_of(entry: &TableEntry) -> Option<&ActionType> {
    entry.action.as_ref()?.r#type.as_ref()
}

/// Decodes an entry's action. An indirect one takes a reference in the table's action profile, so
/// the write must not fail after this.
fn acquire_action(
    pipeline: &mut Pipeline,
    schema: &Schema,
    ids: &TableIds,
    entry: &TableEntry,
) -> Result<TableAction, Status> {
    let given = action_of(entry).ok_or_else(actions::missing)?;
    if let Some(ids) = schema.profile_of(ids) {
        let profile = pipeline.profile_mut(ids.position);
        return profiles::acquire(profile, ids, given).map(TableAction::Indirect);
    }
    let ActionType::Action(given) = given else {
        return Err(Status::invalid_argument("the table has no action profile; give an action"));
    };
    let call =
        actions::decode(&pipeline.table(ids.position).schema().actions, &ids.actions, given)?;
    let forbidden = if entry.is_default_action { Scope::TableOnly } else { Scope::DefaultOnly };
    if ids.scopes[call.action] == forbidden {
        let scope = forbidden.as_str_name();
        return Err(Status::permission_denied(format!("the action is {scope}")));
    }
    Ok(TableAction::Direct(call))
}

/// Gives up an entry's reference to a member, a group or an action set, if it has one.
fn release_action(pipeline: &mut Pipeline, table: usize, handle: EntryHandle) {
    let table = pipeline.table(table);
    if let Some(profile) = table.schema().profile
        && let TableAction::Indirect(reference) = table.action(handle)
    {
        pipeline.profile_mut(profile).release(reference);
    }
}

fn encode_action(
    pipeline: &Pipeline,
    schema: &Schema,
    ids: &TableIds,
    handle: EntryHandle,
) -> Option<v1::TableAction> {
    let action = match pipeline.table(ids.position).action(handle) {
        TableAction::Nothing => return None,
        TableAction::Direct(call) => ActionType::Action(actions::encode(&ids.actions, &call)),
        TableAction::Indirect(reference) => {
            let ids = schema.profile_of(ids)?;
            profiles::encode(pipeline.profile(ids.position), ids, reference)
        }
    };
    Some(v1::TableAction { r#type: Some(action) })
}

/// Checks an entry's idle timeout, and starts its timer if the table has them.
fn idle_timer(ids: &TableIds, entry: &TableEntry, now: Time) -> Result<Option<IdleTimer>, Status> {
    let refuse = |cause| Err(Status::invalid_argument(cause));
    match (entry.idle_timeout_ns, ids.has_idle_timeout && !entry.is_default_action) {
        _ if entry.time_since_last_hit.is_some() => refuse("time_since_last_hit is only read"),
        (..0, _) => refuse("an idle timeout cannot be negative"),
        (0, false) => Ok(None),
        (_, false) => refuse("only the keyed entries of a table with `support_timeout` time out"),
        (timeout, true) => Ok(Some(IdleTimer::new(Time(timeout as u64), now))),
    }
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
    now: Time,
) -> Result<(), Status> {
    let ids = by_id(&schema.tables, entry.table_id)?;
    let table_schema = pipeline.table(ids.position).schema().clone();
    let (mut meter, mut timer) = (None, None);
    if update_type != Type::Delete {
        (meter, timer) = (values::meter(entry.meter_config)?, idle_timer(ids, entry, now)?);
        check_resources(&table_schema, entry.counter_data.is_some(), meter.is_some())?;
    }
    let handle = match (entry.is_default_action, update_type) {
        (true, Type::Modify) if table_schema.has_const_default || ids.profile.is_some() => {
            return Err(Status::permission_denied("the default action is constant"));
        }
        (true, Type::Modify) => {
            let handle = check_default(entry)?;
            let action = match entry.action {
                Some(_) => acquire_action(pipeline, schema, ids, entry)?,
                None => table_schema.default.clone(),
            };
            pipeline.table_mut(ids.position).set_action(handle, &action);
            handle
        }
        (true, _) => return Err(Status::invalid_argument("a default entry takes only MODIFY")),
        _ if ids.is_constant => return Err(Status::permission_denied("the entries are constant")),
        _ => {
            let key = keys::decode(&table_schema, &ids.keys, entry)?;
            let table = pipeline.table(ids.position);
            match (update_type, table.find(&key)) {
                (Type::Insert, Some(_)) => return Err(Status::already_exists("the entry exists")),
                (Type::Insert, None) if table.is_full() => {
                    return Err(Status::resource_exhausted("the table is full"));
                }
                (Type::Insert, None) => {
                    let action = acquire_action(pipeline, schema, ids, entry)?;
                    pipeline.table_mut(ids.position).insert(&key, &action)
                }
                (_, None) => return Err(no_entry()),
                (Type::Modify, Some(handle)) => {
                    if entry.action.is_some() {
                        let action = acquire_action(pipeline, schema, ids, entry)?;
                        release_action(pipeline, ids.position, handle);
                        pipeline.table_mut(ids.position).set_action(handle, &action);
                    }
                    handle
                }
                (_, Some(handle)) => {
                    release_action(pipeline, ids.position, handle);
                    pipeline.table_mut(ids.position).remove(&key);
                    return Ok(());
                }
            }
        }
    };
    let entry_data = pipeline.table_mut(ids.position).entry_data_mut(handle);
    entry_data.count = entry.counter_data.map_or(entry_data.count, values::count);
    (entry_data.meter, entry_data.idle_timer) = (meter, timer.map(Box::new));
    (entry_data.cookie, entry_data.metadata) =
        (entry.controller_metadata, entry.metadata[..].into());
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
    let has_action = |handle| match action_of(requested) {
        Some(ActionType::Action(v1::Action { action_id: wanted @ 1.., .. })) => {
            matches!(table.action(handle), TableAction::Direct(it) if ids.actions[it.action].id == *wanted)
        }
        _ => true,
    };
    let is_selected = |(key, handle): &(Key, EntryHandle)| {
        let entry_data = table.entry_data(*handle);
        [0, key.priority].contains(&(requested.priority as u32))
            && has_action(*handle)
            && [0, entry_data.cookie].contains(&requested.controller_metadata)
            && (requested.metadata.is_empty() || *entry_data.metadata == requested.metadata)
    };
    Ok(table.entries().filter(is_selected).map(|(key, handle)| (Some(key), handle)).collect())
}

/// Encodes the fields that identify an entry. The default entry has no key.
pub fn identity(table: &Table, table_id: u32, ids: &TableIds, key: Option<&Key>) -> TableEntry {
    TableEntry {
        table_id,
        r#match: key.map_or(Vec::new(), |key| keys::encode(table.schema(), &ids.keys, key)),
        priority: key.map_or(0, |key| key.priority as i32),
        is_default_action: key.is_none(),
        ..TableEntry::default()
    }
}

/// Adds the controller's opaque data and the idle timeout to an entry.
pub fn with_settings(entry: TableEntry, entry_data: &EntryData) -> TableEntry {
    TableEntry {
        controller_metadata: entry_data.cookie,
        metadata: entry_data.metadata.to_vec(),
        idle_timeout_ns: entry_data.idle_timer.as_ref().map_or(0, |timer| timer.timeout.0 as i64),
        ..entry
    }
}

/// Reads table entries, direct counters or direct meters.
pub fn read(
    pipeline: &Pipeline,
    schema: &Schema,
    entity: &Kind,
    now: Time,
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
            let entry = identity(table, table_id, ids, key.as_ref());
            let entry_data = table.entry_data(handle);
            let data = Some(values::counter_data(entry_data.count))
                .filter(|_| table_schema.has_direct_counter);
            let config = values::meter_config(entry_data.meter.as_deref());
            let elapsed =
                |timer: &IdleTimer| IdleTimeout { elapsed_ns: (now - timer.last_hit).0 as i64 };
            let idle = entry_data.idle_timer.as_deref().map(elapsed);
            found.push(match entity {
                Kind::DirectCounterEntry(_) => {
                    Kind::DirectCounterEntry(DirectCounterEntry { table_entry: Some(entry), data })
                }
                Kind::DirectMeterEntry(_) => {
                    Kind::DirectMeterEntry(DirectMeterEntry { table_entry: Some(entry), config })
                }
                _ => Kind::TableEntry(TableEntry {
                    action: encode_action(pipeline, schema, ids, handle),
                    counter_data: requested.counter_data.and(data),
                    meter_config: requested.meter_config.and(config),
                    time_since_last_hit: requested.time_since_last_hit.and(idle),
                    is_const: if key.is_some() {
                        ids.is_constant
                    } else {
                        table_schema.has_const_default
                    },
                    ..with_settings(entry, entry_data)
                }),
            })?;
        }
    }
    Ok(())
}
