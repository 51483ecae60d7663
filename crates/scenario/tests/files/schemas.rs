//! Generates the JSON Schemas, and checks that they agree with the readers.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;

use serde_json::{Map, Value, json};

const SOURCE: &str = include_str!("../../../../schemas/source/values.yaml");
static HAND_WRITTEN: LazyLock<Value> = LazyLock::new(|| serde_saphyr::from_str(SOURCE).unwrap());

static DEFINITIONS: LazyLock<Value> = LazyLock::new(|| {
    let declared = [
        quench_policy::schema_definitions(),
        quench_targets::fabric_schema_definitions(),
        quench_scenario::schema_definitions(),
    ];
    let mut all = HAND_WRITTEN.as_object().unwrap().clone();
    for (name, schema) in declared.into_iter().flatten() {
        assert!(all.insert(name.into(), schema).is_none(), "`{name}` is defined twice");
    }
    all.into()
});

const UNKNOWN: &str = "zzzzzzzzzz";

fn referred(schema: &Value) -> Option<&str> {
    schema.get("$ref")?.as_str()?.strip_prefix("#/definitions/")
}

/// `value` and everything inside it.
fn descendants(value: &Value) -> Vec<&Value> {
    let inside = value.as_object().into_iter().flat_map(Map::values).chain(list(value));
    [value].into_iter().chain(inside.flat_map(descendants)).collect()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The schema of a whole file, with the definitions that it needs.
fn bundle(kind: &str) -> Value {
    let mut root = DEFINITIONS[kind].as_object().unwrap().clone();
    root["type"] = "object".into();
    // Only a policy inside a scenario may leave its version out.
    root.entry("required").or_insert(json!(["version"]));
    root.insert("patternProperties".into(), json!({r"^(\$schema$|x-)": {}}));

    let mut needed = BTreeSet::new();
    let mut pending = vec![kind];
    while let Some(name) = pending.pop() {
        assert!(DEFINITIONS[name].is_object(), "`{name}` is not defined");
        let names = descendants(&DEFINITIONS[name]).into_iter().filter_map(referred);
        pending.extend(names.filter(|name| needed.insert(*name)));
    }
    let mut file = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "This file is generated. See source/values.yaml.",
        "title": format!("Quench {kind}"),
    });
    file.as_object_mut().unwrap().extend(root);
    file["definitions"] =
        needed.into_iter().map(|name| (name, DEFINITIONS[name].clone())).collect();
    file
}

#[test]
fn the_published_schemas_are_made_from_their_source() {
    for (kind, _) in crate::samples::ALL {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../schemas");
        let (path, text) =
            (folder.join(format!("{kind}.schema.json")), format!("{:#}\n", bundle(kind)));
        if std::env::var_os("WRITE_SCHEMAS").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        assert!(std::fs::read_to_string(path).unwrap() == text, "see schemas/source/values.yaml");
    }
}

/// A value in a sample file, and one of the forms that the schema allows there.
struct Spot<'a> {
    kind: &'a str,
    file: &'a Value,
    pointer: String,
    schema: &'a Value,
}

impl<'a> Spot<'a> {
    fn value(&self) -> &'a Value {
        self.file.pointer(&self.pointer).unwrap()
    }

    /// Visits this spot, its other forms, and the spots inside it.
    fn walk(&self, visit: &mut impl FnMut(&Spot<'_>)) {
        visit(self);
        let mut enter = |step: String, schema: &'a Value| {
            Spot { pointer: format!("{}{step}", self.pointer), schema, ..*self }.walk(visit);
        };
        let forms = referred(self.schema).map(|name| &DEFINITIONS[name]).into_iter();
        forms.chain(list(&self.schema["anyOf"])).for_each(|form| enter(String::new(), form));
        for index in 0..list(self.value()).len() {
            enter(format!("/{index}"), &self.schema["items"]);
        }
        for key in self.value().as_object().into_iter().flat_map(Map::keys) {
            let schema = self.schema["properties"].get(key);
            enter(format!("/{key}"), schema.unwrap_or(&self.schema["additionalProperties"]));
        }
    }

    /// What the parser says once this value is edited: each cause, and its fix.
    fn complaints(&self, edit: impl FnOnce(&mut Value)) -> Vec<(String, String)> {
        let mut file = self.file.clone();
        edit(file.pointer_mut(&self.pointer).unwrap());
        let problems = crate::samples::problems(self.kind, &file.to_string());
        problems.into_iter().map(|problem| (problem.cause, problem.fix)).collect()
    }

    /// The words that the parser offers in place of [`UNKNOWN`].
    fn offered(&self, edit: impl FnOnce(&mut Value)) -> Vec<String> {
        let complaints = self.complaints(edit);
        let (_, fix) = complaints.iter().find(|(cause, _)| cause.contains(UNKNOWN)).unwrap();
        fix.split('`').skip(1).step_by(2).map(String::from).collect()
    }

    /// The keys that the schema allows, if this is a mapping with fixed ones.
    fn keys(&self) -> Option<&'a Map<String, Value>> {
        self.schema["properties"].as_object().filter(|_| self.value().is_object())
    }
}

fn each_spot(mut visit: impl FnMut(&Spot<'_>)) {
    for (kind, text) in crate::samples::ALL {
        let (file, schema) = (&serde_saphyr::from_str(text).unwrap(), &bundle(kind));
        Spot { kind, file, pointer: String::new(), schema }.walk(&mut visit);
    }
}

#[test]
fn every_mapping_has_the_keys_of_the_parser_each_with_a_description() {
    each_spot(|spot| {
        let Some(keys) = spot.keys() else { return };
        let known = spot.offered(|mapping| mapping[UNKNOWN] = 1.into());
        assert_eq!(Vec::from_iter(keys.keys().cloned()), known, "{}", spot.pointer);
        assert!(keys.values().all(|key| key["description"].is_string()), "{}", spot.pointer);
        assert_eq!(spot.schema["additionalProperties"], false, "{}", spot.pointer);
    });
}

#[test]
fn a_key_is_required_if_the_parser_misses_it() {
    each_spot(|spot| {
        let present = spot.keys().into_iter().flat_map(Map::keys);
        for key in present.filter(|key| spot.value().get(key).is_some()) {
            let complaints = spot.complaints(|m| _ = m.as_object_mut().unwrap().remove(key));
            let missed =
                complaints.iter().any(|(cause, _)| cause.ends_with(&format!("lacks `{key}`")));
            let demands = ["required", "dependencies", "oneOf"].map(|word| &spot.schema[word]);
            // A topology needs `buffer` only because the samples have no `shared_buffer`.
            let missed = missed && (&*spot.pointer, &**key) != ("/topology", "buffer");
            let required = demands.into_iter().flat_map(descendants).any(|name| name == key);
            assert_eq!(required, missed, "{}/{key}", spot.pointer);
        }
    });
}

#[test]
fn words_and_ranges_are_those_of_the_parser() {
    each_spot(|spot| {
        let words = list(&spot.schema["enum"]);
        if words.first().is_some_and(Value::is_string) {
            assert_eq!(words, spot.offered(|value| *value = UNKNOWN.into()), "{}", spot.pointer);
        }
        for (bound, step) in [("minimum", -1), ("maximum", 1)] {
            let bound = spot.schema[bound].as_i64().filter(|_| spot.schema["type"] == "integer");
            let Some(bound) = bound else { continue };
            let refused = [bound, bound + step].map(|number| {
                let complaints = spot.complaints(|value| *value = number.into());
                complaints.iter().any(|(cause, _)| cause.ends_with(&format!("be `{number}`")))
            });
            assert_eq!(refused, [false, true], "{} at {bound}", spot.pointer);
        }
    });
}
