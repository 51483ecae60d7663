//! YAML as a tree in which every node knows its place.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{
    DuplicateKeyPolicy, Location, NonFiniteFloatPolicy, Spanned, UserMessageFormatter,
};

use crate::{Place, Problem, Source};

const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 2_000_000;

pub struct Node {
    /// Where the node is used. For an alias, that is not where its value is written.
    used: Location,
    written: Location,
    pub value: Value,
}

pub enum Value {
    Null,
    Text(String),
    /// What YAML takes for a number or a boolean. Its text is read from the source.
    Literal,
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

impl Node {
    pub fn parse(source: &Source) -> Result<Self, Problem> {
        let options = serde_saphyr::options! {
            budget: serde_saphyr::budget! {
                max_depth: MAX_DEPTH,
                max_nodes: MAX_NODES,
                max_events: 2 * MAX_NODES,
                max_aliases: MAX_NODES,
                max_merge_keys: MAX_NODES,
                enforce_alias_anchor_ratio: false,
            },
            duplicate_keys: DuplicateKeyPolicy::PassThrough,
            non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
            with_snippet: false,
        };
        serde_saphyr::from_str_with_options(&source.text, options).map_err(|error| {
            let place = place(source, error.location().unwrap_or(Location::UNKNOWN));
            if error.budget_breach().is_some() {
                return place.problem(
                    format!("the file passes a limit: {MAX_DEPTH} levels, or {MAX_NODES} values with aliases expanded"),
                    "flatten or shorten it",
                );
            }
            let message = error.render_with_formatter(&UserMessageFormatter);
            let cause = message.split(" at line ").next().unwrap_or_default();
            place.problem(
                format!("this is not valid YAML: {cause}"),
                "indent with spaces, close each bracket and quote, and keep one document in the file",
            )
        })
    }

    pub fn place(&self, source: &Source) -> Place {
        place(source, self.used)
    }

    /// A scalar as it was written, so that `1.10` or `007` can be a name and `0.1` is exact.
    pub fn text<'a>(&'a self, source: &'a Source) -> Option<&'a str> {
        match &self.value {
            Value::Text(text) => Some(text.trim()),
            Value::Literal => {
                let span = self.written.span();
                let start = span.byte_offset()? as usize;
                source.text.get(start..start + span.byte_len()? as usize)
            }
            _ => None,
        }
    }
}

fn place(source: &Source, location: Location) -> Place {
    let (line, column) = (location.line().max(1) as u32, location.column().max(1) as u32);
    Place { file: source.name.clone(), line, column }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let node = Spanned::<Value>::deserialize(deserializer)?;
        Ok(Self { used: node.referenced, written: node.defined, value: node.value })
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor)
    }
}

struct ValueVisitor;

macro_rules! literals {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, _: $type) -> Result<Value, E> {
            Ok(Value::Literal)
        }
    )*};
}

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a list or a mapping")
    }

    literals!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Value::Map)
    }
}
