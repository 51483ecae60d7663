//! Reads the compiler's `bfrt.json`, which is a device config's only description of its tables.

use anyhow::Result;
use p4runtime_proto::config::action::Param;
use p4runtime_proto::config::{Action, ActionRef, Counter, MatchField, P4Info, Preamble, Table};
use serde::Deserialize;

#[derive(Deserialize)]
struct Schema {
    tables: Vec<Object>,
}

/// A table, an extern, an action or a field.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Object {
    id: u32,
    name: String,
    table_type: String,
    size: i64,
    key: Vec<Object>,
    action_specs: Vec<Object>,
    data: Vec<Object>,
    r#type: Type,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Type {
    width: i32,
}

fn preamble(id: u32, name: &str) -> Option<Preamble> {
    Some(Preamble { id, name: name.into(), ..Default::default() })
}

fn action(spec: &Object) -> Action {
    let param = |of: &Object| Param {
        id: of.id,
        name: of.name.clone(),
        bitwidth: of.r#type.width,
        ..Param::default()
    };
    Action {
        preamble: preamble(spec.id, &spec.name),
        params: spec.data.iter().map(param).collect(),
    }
}

fn key(of: &Object) -> MatchField {
    MatchField {
        id: of.id,
        name: of.name.clone(),
        bitwidth: of.r#type.width,
        ..MatchField::default()
    }
}

/// Gives the tables, actions and counters of `bfrt.json`, under the names that they have in a
/// P4Info.
pub fn program(json: &[u8]) -> Result<P4Info> {
    let mut info = P4Info::default();
    for object in serde_json::from_slice::<Schema>(json)?.tables {
        let without_pipe = object.name.split_once('.').map_or(&*object.name, |(_, name)| name);
        let (preamble, size) = (preamble(object.id, without_pipe), object.size);
        if object.table_type == "Counter" {
            info.counters.push(Counter { preamble, size, spec: None });
        } else if object.table_type == "MatchAction_Direct" {
            let reference = |spec: &Object| ActionRef { id: spec.id, ..Default::default() };
            info.actions.extend(object.action_specs.iter().map(action));
            info.tables.push(Table {
                preamble,
                size,
                match_fields: object.key.iter().map(key).collect(),
                action_refs: object.action_specs.iter().map(reference).collect(),
                ..Default::default()
            });
        }
    }
    Ok(info)
}
