//! Reads a switch's entries from the runtime JSON of p4lang/tutorials.

use std::collections::{HashMap, HashSet};

use quench_dataplane::table::{ActionCall, Key, MatchKind, Table, TableAction, TableSchema};
use quench_dataplane::{Contents, Program, ReplicaGroups, TableWrite};
use quench_fabric::MAX_PORT;
use quench_targets::v1model::is_of_control;
use quench_yaml::document::{self, Fields, Item};
use quench_yaml::{Problems, Source};

use crate::{names, values};

/// The scenario names the program, so the first three keys are not used.
const KEYS: [&str; 6] = [
    "target",
    "p4info",
    "bmv2_json",
    "table_entries",
    "multicast_group_entries",
    "clone_session_entries",
];
const ENTRY_KEYS: [&str; 6] =
    ["table", "match", "default_action", "action_name", "action_params", "priority"];
/// bmv2 has no higher id for a multicast group or a clone session.
const LAST_ID: u32 = 32_767;

/// `reserved` has the clone sessions that the policy needs.
pub fn read(source: &Source, program: &Program, reserved: &[u32]) -> Result<Contents, Problems> {
    document::read(source, |root| {
        let fields = root.fields(&KEYS)?;
        let mut reader = Reader { program, tables: HashMap::new(), defaults: HashSet::new() };
        let writes =
            fields.get(KEYS[3]).map_or(Vec::new(), |list| list.each(|item| reader.entry(item)));
        let groups = replica_groups(fields.get(KEYS[4]), &["multicast_group_id", "replicas"], &[]);
        let sessions = replica_groups(
            fields.get(KEYS[5]),
            &["clone_session_id", "replicas", "packet_length_bytes"],
            reserved,
        );
        Some(Contents {
            writes,
            multicast_groups: groups,
            clone_sessions: sessions,
            ..Contents::default()
        })
    })
}

struct Reader<'a> {
    program: &'a Program,
    /// Each table with the entries so far, to find one that is repeated or has no room.
    tables: HashMap<usize, Table>,
    defaults: HashSet<usize>,
}

fn position<'a>(
    item: Item<'_>,
    all: impl Iterator<Item = &'a str> + Clone,
    words: [&str; 2],
) -> Option<usize> {
    names::find(item.text()?, all, words, &item.location())
        .map_err(|problem| item.record(problem))
        .ok()
}

/// Gives the value that a mapping has for each of `names`.
fn by_position<'a>(
    map: Option<Item<'a>>,
    names: &[&str],
    words: [&str; 2],
) -> Option<Vec<Option<Item<'a>>>> {
    let mut values = vec![None; names.len()];
    for (name, value) in map.map_or(Some(Vec::new()), Item::entries)? {
        if values[position(name, names.iter().copied(), words)?].replace(value).is_some() {
            return name
                .refuse(format!("this {} is already given", words[1]), "keep one of the two");
        }
    }
    Some(values)
}

impl Reader<'_> {
    fn entry(&mut self, item: Item<'_>) -> Option<TableWrite> {
        let fields = item.fields(&ENTRY_KEYS)?;
        let name = fields.require("table", "MyIngress.ipv4_lpm")?;
        let names = Vec::from_iter(self.program.tables().map(|table| &*table.name));
        let table = position(name, names.iter().copied(), ["the program", "table"])?;
        let schema = self.program.initial_table(table).schema();
        if is_of_control(&schema.name) {
            return name.refuse(format!("the policy fills {}", schema.name), "remove this entry");
        } else if schema.profile.is_some() {
            return name.refuse(
                format!("{} has an action profile, which this format cannot fill", schema.name),
                "use a direct table",
            );
        }
        let call = action_call(item, &fields, schema)?;
        let is_default = fields.read_or("default_action", false, |it| {
            it.choice(&[("true", true), ("false", false)])
        })?;
        if is_default {
            fields.forbid(&["match", "priority"], "cannot stand beside `default_action`");
            if schema.has_const_default {
                return item.refuse(
                    format!("the default action of {} is `const`", schema.name),
                    "remove this entry",
                );
            } else if !self.defaults.insert(table) {
                return item.refuse(
                    format!("{} already has a default action here", schema.name),
                    "keep one of the two",
                );
            }
            return Some(TableWrite { table, key: None, call });
        }
        let key = key(item, &fields, schema)?;
        let so_far =
            self.tables.entry(table).or_insert_with(|| self.program.initial_table(table).clone());
        if so_far.find(&key).is_some() {
            return item.refuse(
                format!("{} already has an entry with this match", schema.name),
                "keep one of the two",
            );
        } else if so_far.is_full() {
            return item
                .refuse(format!("{} is full", schema.name), "raise its `size` in the program");
        }
        so_far.insert(&key, &TableAction::Nothing);
        Some(TableWrite { table, key: Some(key), call })
    }
}

fn action_call(item: Item<'_>, fields: &Fields<'_>, schema: &TableSchema) -> Option<ActionCall> {
    let name = fields.require("action_name", "MyIngress.ipv4_forward")?;
    let action =
        position(name, schema.actions.iter().map(|it| &*it.name), [&schema.name, "action"])?;
    let (own, map) = (&schema.actions[action], fields.get("action_params"));
    let given = by_position(
        map,
        &Vec::from_iter(own.parameters.iter().map(|it| &*it.name)),
        [&own.name, "parameter"],
    )?;
    let arguments = own.parameters.iter().zip(given).map(|(parameter, value)| match value {
        Some(value) => values::number(value, parameter.bits),
        None => item.refuse(
            format!("{} needs `{}`", own.name, parameter.name),
            "add it to `action_params`",
        ),
    });
    Some(ActionCall { action, arguments: arguments.collect::<Option<_>>()? })
}

fn key(item: Item<'_>, fields: &Fields<'_>, schema: &TableSchema) -> Option<Key> {
    if schema.fields.is_empty() {
        return item
            .refuse(format!("{} has no key", schema.name), "add `\"default_action\": true`");
    }
    let names = Vec::from_iter(schema.fields.iter().map(|it| &*it.name));
    let given = by_position(fields.get("match"), &names, [&schema.name, "match field"])?;
    let matches = schema.fields.iter().zip(given).map(|(field, value)| match value {
        Some(value) => values::field_match(value, field),
        None if field.kind != MatchKind::Exact => Some(field.wildcard()),
        None => item.refuse(format!("{} needs `{}`", schema.name, field.name), "add it to `match`"),
    });
    let priority = match schema.has_priorities() {
        true => fields.require("priority", "1")?.integer(1..=i32::MAX as u32),
        false => fields.read_or("priority", 0, |it| match it.text()? {
            "0" => Some(0),
            _ => it.refuse(
                format!("{} has no ternary, range or optional field", schema.name),
                "remove `priority`",
            ),
        }),
    };
    Some(Key { matches: matches.collect::<Option<_>>()?, priority: priority? })
}

/// Reads multicast groups or clone sessions. The first of `keys` is that of the id.
fn replica_groups(
    list: Option<Item<'_>>,
    keys: &[&'static str],
    reserved: &[u32],
) -> ReplicaGroups {
    let mut all = ReplicaGroups::new();
    let read = |item: Item<'_>| {
        let fields = item.fields(keys)?;
        let id = fields.require(keys[0], "1")?.integer(1..=LAST_ID)?;
        if let Some(length) =
            fields.get("packet_length_bytes").filter(|it| it.as_text() != Some("0"))
        {
            return length
                .refuse("bmv2 does not truncate a session's clones", "call `truncate` in egress");
        }
        let mut seen = HashSet::new();
        let replica = |item: Item<'_>| {
            let fields = item.fields(&["egress_port", "instance"])?;
            let port = fields.require("egress_port", "1")?.integer(0..=MAX_PORT)?;
            let replica = (port, fields.read_or("instance", 0, |it| it.integer(0..=u16::MAX))?);
            if seen.insert(replica) {
                Some(replica)
            } else {
                item.refuse("this replica is already listed", "keep one of the two")
            }
        };
        let replicas =
            fields.require("replicas", r#"[{"egress_port": 1, "instance": 1}]"#)?.each(replica);
        if reserved.contains(&id) {
            item.report(
                format!("QCN needs the clone session {id}"),
                format!("use an id above {}", MAX_PORT + 1),
            );
        } else if all.insert(id, replicas).is_some() {
            item.report(format!("the id {id} is already given"), "keep one of the two");
        }
        Some(())
    };
    list.into_iter().flat_map(Item::items).filter_map(read).for_each(drop);
    all
}
