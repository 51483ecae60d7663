//! Reads a profile's `sender`.

use quench_yaml::document::Item;
use quench_yaml::schema::{self, Key, Schema, json};

use super::Sender;
use super::parameters::{self, read_parameter};

/// Reads `{algorithm: dctcp, g: 1/16}`, `dctcp, g = 1/16`, or just `dctcp`.
pub fn read_sender(item: Item<'_>) -> Option<Sender> {
    let choices = Vec::from_iter(Sender::specs().map(|spec| (spec.name, spec)));
    if item.as_text().is_some_and(|text| !text.contains(',')) {
        let spec = item.choice(&choices)?;
        return Sender::from_values(spec.name, |key| Some(spec.parameter(key)?.default));
    }
    let mut keys = vec!["algorithm"];
    keys.extend(parameters::distinct(Sender::specs()).iter().map(|parameter| parameter.key));
    let fields = item.inline_fields(&keys)?;
    let spec = fields.require("algorithm", "dctcp").and_then(|item| item.choice(&choices));
    let read = |&key| Some((key, read_parameter(&fields, key, spec, Sender::specs())?));
    let values = Vec::from_iter(keys[1..].iter().filter_map(read));
    let spec = spec?;
    for key in keys[1..].iter().filter(|key| spec.parameter(key).is_none()) {
        // Where several senders have the key, the message names the one with the shortest name.
        let owners = Sender::specs().filter(|other| other.parameter(key).is_some());
        let owner = owners.map(|owner| owner.name).min_by_key(|name| name.len())?;
        fields.forbid(&[key], &format!("belongs to `algorithm: {owner}`"));
    }
    Sender::from_values(spec.name, |key| {
        let written = values.iter().find(|(name, _)| *name == key).map(|(_, value)| *value);
        written.or(Some(spec.parameter(key)?.default))
    })
}

/// The JSON Schema of all the forms that [`read_sender`] reads.
pub(super) fn schema() -> Schema {
    let specs = Vec::from_iter(Sender::specs());
    let names = schema::words(&Vec::from_iter(specs.iter().map(|spec| spec.name)));
    let algorithm = Key::new(
        "algorithm",
        "The congestion control. `hpcc` and `timely` are for RoCE, and the others for TCP.",
        names.clone(),
    );
    let mut keys = vec![Key { is_required: true, ..algorithm }];
    keys.extend(parameters::schema_keys(&specs));
    let mapping = schema::mapping("A sender and its parameters.", keys, None);
    schema::any_of([names, json!({"type": "string", "pattern": ",.*="}), mapping])
}
