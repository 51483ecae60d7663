//! Builds the JSON Schemas (draft 7) that editors use to complete and check files.
//!
//! The schemas in `schemas/` are generated from these parts. `schemas/source/values.yaml` says how.

pub use serde_json::{Value as Schema, json};

/// Schemas that others refer to by name, through [`named`].
pub type Definitions = Vec<(&'static str, Schema)>;

/// One key of a mapping.
pub struct Key {
    pub name: &'static str,
    pub description: String,
    pub is_required: bool,
    pub value: Schema,
}

impl Key {
    /// Makes a key that may be left out.
    pub fn new(name: &'static str, description: &str, value: Schema) -> Self {
        Self { name, description: description.trim().into(), is_required: false, value }
    }
}

/// Refers to one of a crate's [`Definitions`], or to a definition in `schemas/source/`.
pub fn named(definition: &str) -> Schema {
    json!({"$ref": format!("#/definitions/{definition}")})
}

/// Accepts a mapping of only these `keys`. `constraints` holds further keywords, such as `oneOf`.
pub fn mapping(description: &str, keys: Vec<Key>, constraints: Option<Schema>) -> Schema {
    let required = Vec::from_iter(keys.iter().filter(|key| key.is_required).map(|key| key.name));
    // In YAML, a key with nothing below it has the value null.
    let may_be_empty = required.is_empty() && constraints.is_none();
    let mut schema = json!({
        "description": description.trim(),
        "type": if may_be_empty { json!(["object", "null"]) } else { json!("object") },
        "additionalProperties": false,
    });
    if !required.is_empty() {
        schema["required"] = required.into();
    }
    for (keyword, value) in constraints.iter().filter_map(Schema::as_object).flatten() {
        schema[keyword] = value.clone();
    }
    for mut key in keys {
        key.value["description"] = key.description.into();
        schema["properties"][key.name] = key.value;
    }
    schema
}

pub fn any_of<const N: usize>(forms: [Schema; N]) -> Schema {
    json!({"anyOf": forms[..]})
}

/// Accepts a list that may be empty and has at most `max` items, or one item without the list.
pub fn list(item: Schema, max: Option<usize>) -> Schema {
    let mut list = json!({"type": ["array", "null"], "items": item});
    if let Some(max) = max {
        list["maxItems"] = max.into();
    }
    any_of([list, item])
}

/// Accepts a list of at least one item, or one item without the list.
pub fn non_empty_list(item: Schema) -> Schema {
    any_of([json!({"type": "array", "minItems": 1, "items": item}), item])
}

/// Accepts one of `words` in any letter case. The `enum` is what an editor offers.
pub fn words(words: &[&str]) -> Schema {
    // The patterns of JSON Schema have no flag that ignores case.
    let any_case = |letter: char| match letter.is_ascii_lowercase() {
        true => format!("[{letter}{}]", letter.to_ascii_uppercase()),
        false => letter.into(),
    };
    let patterns =
        Vec::from_iter(words.iter().map(|it| String::from_iter(it.chars().map(any_case))));
    let pattern = format!("^({})$", patterns.join("|"));
    any_of([json!({"enum": words}), json!({"type": "string", "pattern": pattern})])
}
