//! The shape of bmv2 JSON, as `docs/JSON_format.md` of behavioral-model describes it.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::unsupported;

/// Sections that must be empty, and what a P4 programmer calls their contents.
const UNSUPPORTED: [(&str, &str); 8] = [
    ("header_stacks", "header stacks"),
    ("header_unions", "header unions"),
    ("header_union_stacks", "header union stacks"),
    ("parse_vsets", "parser value sets"),
    ("meter_arrays", "meters"),
    ("checksums", "checksums (`verify_checksum`, `update_checksum`)"),
    ("learn_lists", "digests"),
    ("extern_instances", "extern instances"),
];

#[derive(Deserialize)]
pub struct Program {
    pub header_types: Vec<Named<HeaderType>>,
    pub headers: Vec<Named<Header>>,
    pub parsers: Vec<Named<Parser>>,
    pub deparsers: Vec<Named<Deparser>>,
    pub actions: Vec<Named<Action>>,
    pub pipelines: Vec<Named<Control>>,
    #[serde(default)]
    pub errors: Vec<(String, u64)>,
    #[serde(default)]
    pub field_lists: Vec<FieldList>,
    #[serde(default)]
    pub calculations: Vec<Named<Calculation>>,
    #[serde(default)]
    pub counter_arrays: Vec<Named<Array>>,
    #[serde(default)]
    pub register_arrays: Vec<Named<Array>>,
    #[serde(flatten)]
    others: HashMap<String, Value>,
}

#[derive(Deserialize)]
pub struct Named<T> {
    pub name: String,
    #[serde(flatten)]
    body: T,
}

impl<T> std::ops::Deref for Named<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.body
    }
}

#[derive(Deserialize)]
pub struct HeaderType {
    /// Each is a name, a width and perhaps whether it is signed.
    pub fields: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Header {
    pub header_type: String,
    pub metadata: bool,
}

#[derive(Deserialize)]
pub struct FieldList {
    pub id: u64,
    pub elements: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Calculation {
    pub algo: String,
    pub input: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Array {
    #[serde(default)]
    pub size: usize,
    #[serde(default)]
    pub bitwidth: u32,
    #[serde(default)]
    is_direct: bool,
}

#[derive(Deserialize)]
pub struct Parser {
    pub init_state: String,
    pub parse_states: Vec<Named<State>>,
}

#[derive(Deserialize)]
pub struct State {
    pub parser_ops: Vec<Primitive>,
    pub transition_key: Vec<Value>,
    pub transitions: Vec<Transition>,
}

#[derive(Deserialize)]
pub struct Transition {
    pub value: Option<String>,
    pub mask: Option<String>,
    pub next_state: Option<String>,
}

#[derive(Deserialize)]
pub struct Deparser {
    pub order: Vec<String>,
    #[serde(default)]
    primitives: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Action {
    pub id: u64,
    pub runtime_data: Vec<Named<Parameter>>,
    pub primitives: Vec<Primitive>,
}

#[derive(Deserialize)]
pub struct Parameter {
    pub bitwidth: u32,
}

#[derive(Deserialize)]
pub struct Primitive {
    pub op: String,
    #[serde(default)]
    pub parameters: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Control {
    pub init_table: Option<String>,
    pub tables: Vec<Named<Table>>,
    pub conditionals: Vec<Named<Conditional>>,
}

#[derive(Deserialize)]
pub struct Table {
    #[serde(rename = "type")]
    pub implementation: String,
    pub key: Vec<Key>,
    pub max_size: usize,
    pub action_ids: Vec<u64>,
    /// By the action's name, or by `__HIT__` and `__MISS__`.
    pub next_tables: HashMap<String, Option<String>>,
    pub base_default_next: Option<String>,
    pub default_entry: Call,
    #[serde(default)]
    pub entries: Vec<Entry>,
    #[serde(default)]
    pub support_timeout: bool,
}

/// One that is part of the program.
#[derive(Deserialize)]
pub struct Entry {
    pub match_key: Vec<Value>,
    pub action_entry: Call,
}

#[derive(Deserialize)]
pub struct Key {
    #[serde(default)]
    pub name: String,
    pub match_type: String,
    pub target: Value,
    pub mask: Option<String>,
}

#[derive(Deserialize)]
pub struct Call {
    pub action_id: u64,
    #[serde(default)]
    pub action_data: Vec<String>,
    #[serde(default)]
    pub action_entry_const: bool,
}

#[derive(Deserialize)]
pub struct Conditional {
    pub expression: Value,
    pub true_next: Option<String>,
    pub false_next: Option<String>,
}

impl Program {
    /// Refuses the constructs that show in the sections alone.
    pub fn check(&self) -> Result<()> {
        for (section, construct) in UNSUPPORTED {
            if let Some(first) = self.others.get(section).and_then(|items| items.get(0)) {
                return Err(unsupported(format_args!("{construct}, such as {}", first["name"])));
            }
        }
        if let Some(counter) = self.counter_arrays.iter().find(|counter| counter.is_direct) {
            return Err(unsupported(format_args!("direct counters, such as `{}`", counter.name)));
        }
        let plain = self.deparsers.iter().all(|deparser| deparser.primitives.is_empty());
        ensure!(plain, unsupported("statements other than `emit` in the deparser"));
        Ok(())
    }
}

pub fn position<T>(list: &[Named<T>], kind: &str, name: &str) -> Result<usize> {
    let found = list.iter().position(|item| item.name == name);
    found.with_context(|| format!("there is no {kind} `{name}`"))
}

pub fn named<'a, T>(list: &'a [Named<T>], kind: &str, name: &str) -> Result<&'a T> {
    Ok(&list[position(list, kind, name)?].body)
}

pub fn text(value: &Value) -> Result<&str> {
    value
        .as_str()
        .with_context(|| format!("expected a string, and found {:.80}", value.to_string()))
}

pub fn number(value: &Value) -> Result<u32> {
    let number = value.as_u64().and_then(|number| number.try_into().ok());
    number.with_context(|| format!("expected a number, and found {:.80}", value.to_string()))
}

/// Reads `0x2a` or `-0x2a`.
pub fn hexadecimal(text: &str) -> Result<i128> {
    i128::from_str_radix(&text.replacen("0x", "", 1), 16)
        .map_err(|_| unsupported(format_args!("the constant `{text:.80}`")))
}
