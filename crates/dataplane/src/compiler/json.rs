//! The schema of bmv2 JSON, as `docs/JSON_format.md` of behavioral-model describes it.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use num_bigint::{BigInt, BigUint};
use serde::Deserialize;
use serde_json::Value;

use super::{MAX_BITS, TOO_WIDE, unsupported};
use crate::bigint::ones;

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
    /// Further names of fields, such as `intrinsic_metadata.priority`.
    #[serde(default)]
    pub field_aliases: Vec<(String, Value)>,
    #[serde(default)]
    pub header_stacks: Vec<Named<Members>>,
    #[serde(default)]
    pub header_union_types: Vec<Named<UnionType>>,
    #[serde(default)]
    pub header_unions: Vec<Named<Members>>,
    #[serde(default)]
    pub header_union_stacks: Vec<Named<Members>>,
    #[serde(default)]
    pub parse_vsets: Vec<Named<ValueSet>>,
    #[serde(default)]
    pub field_lists: Vec<Named<FieldList>>,
    #[serde(default)]
    pub learn_lists: Vec<Named<FieldList>>,
    #[serde(default)]
    pub calculations: Vec<Named<Calculation>>,
    #[serde(default)]
    pub checksums: Vec<Named<Checksum>>,
    #[serde(default)]
    pub counter_arrays: Vec<Named<Array>>,
    #[serde(default)]
    pub meter_arrays: Vec<Named<Array>>,
    #[serde(default)]
    pub register_arrays: Vec<Named<Array>>,
    #[serde(default)]
    pub extern_instances: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Named<T> {
    pub name: String,
    #[serde(default)]
    pub id: u64,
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
    /// Each field is a list of its name, its width, and optional flags for signed and saturating.
    pub fields: Vec<Value>,
    /// The maximum size in bytes of a header with a `varbit`.
    pub max_length: Option<u32>,
    /// P4_14 computes a `varbit`'s length in bits from the fields before it, with this expression.
    #[serde(default)]
    pub length_exp: Value,
}

#[derive(Deserialize)]
pub struct ValueSet {
    pub compressed_bitwidth: u32,
}

/// The members of a stack or a union.
#[derive(Deserialize)]
pub struct Members {
    #[serde(alias = "header_union_ids")]
    pub header_ids: Vec<u64>,
    #[serde(default)]
    pub union_type: String,
}

#[derive(Deserialize)]
pub struct UnionType {
    /// The name and the type of each member.
    pub headers: Vec<(String, String)>,
}

#[derive(Deserialize)]
pub struct Checksum {
    pub target: Value,
    pub calculation: String,
    pub verify: Option<bool>,
    pub update: Option<bool>,
    #[serde(default)]
    pub if_cond: Value,
}

#[derive(Deserialize)]
pub struct Header {
    pub header_type: String,
    pub metadata: bool,
}

#[derive(Deserialize)]
pub struct FieldList {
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
    pub is_direct: bool,
    /// The table that a direct counter or meter belongs to.
    #[serde(default)]
    pub binding: String,
    /// Whether a meter counts bytes or packets. The next two fields are also for meters: the number
    /// of rates, and the field to which a direct meter writes its color.
    #[serde(default, rename = "type")]
    pub unit: String,
    #[serde(default)]
    pub rate_count: u32,
    #[serde(default)]
    pub result_target: Value,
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
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub value: Option<String>,
    pub mask: Option<String>,
    pub next_state: Option<String>,
}

#[derive(Deserialize)]
pub struct Deparser {
    pub order: Vec<String>,
    #[serde(default)]
    pub primitives: Vec<Primitive>,
}

#[derive(Deserialize)]
pub struct Action {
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
    #[serde(default)]
    pub action_profiles: Vec<Named<ActionProfile>>,
}

#[derive(Deserialize)]
pub struct ActionProfile {
    pub selector: Option<Calculation>,
}

#[derive(Deserialize)]
pub struct Table {
    /// The action profile of an indirect table.
    #[serde(alias = "act_prof_name")]
    pub action_profile: Option<String>,
    /// Older compilers give the selector here, and list no action profiles.
    pub selector: Option<Calculation>,
    pub key: Vec<Key>,
    pub max_size: usize,
    /// Older compilers list the actions only by their names.
    pub action_ids: Option<Vec<u64>>,
    #[serde(default)]
    pub actions: Vec<String>,
    #[serde(default)]
    pub with_counters: bool,
    pub direct_meters: Option<String>,
    #[serde(default)]
    pub support_timeout: bool,
    /// The next node for each action's name, or for `__HIT__` and `__MISS__`.
    pub next_tables: HashMap<String, Option<String>>,
    pub base_default_next: Option<String>,
    pub default_entry: Option<Call>,
    #[serde(default)]
    pub entries: Vec<Entry>,
}

/// A table entry that the program itself declares.
#[derive(Deserialize)]
pub struct Entry {
    pub match_key: Vec<Value>,
    pub action_entry: Call,
    /// Unlike in P4Runtime, the lower priority wins.
    #[serde(default)]
    pub priority: u32,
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

/// Parses a number such as `0x2a` or `-0x2a`.
pub fn hexadecimal(text: &str) -> Result<BigInt> {
    ensure!(text.len() <= MAX_BITS as usize / 4, unsupported(TOO_WIDE));
    let digits = text.replacen("0x", "", 1);
    let parsed = BigInt::parse_bytes(if text == "0x" { b"0" } else { digits.as_bytes() }, 16);
    parsed.with_context(|| format!("expected a hexadecimal number, and found `{text:.80}`"))
}

/// Parses a hexadecimal number, and returns the low `bits` bits of its two's complement.
pub fn unsigned(text: &str, bits: u32) -> Result<BigUint> {
    Ok((hexadecimal(text)? & ones(bits)).into_parts().1)
}
