//! Reads a profile's `reaction`.

use quench_congestion::flow::Scope;
use quench_congestion::reaction::{Algorithm, Constants};
use quench_congestion::spec::Value;
use quench_yaml::document::Item;
use quench_yaml::is_default;
use quench_yaml::schema::{self, Key, Schema};
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::parameters::{self, read_parameter};

/// A reaction as the policy writes it. The constants that it leaves out are derived for each port.
#[derive(Debug, Clone, Copy)]
pub struct Reaction {
    pub algorithm: Algorithm,
    pub per: Scope,
    /// The value that the policy gives to each of [`Constants::KEYS`].
    values: [Option<Value>; Constants::KEYS.len()],
}

impl Default for Reaction {
    fn default() -> Self {
        let (algorithm, per) = Default::default();
        Self { algorithm, per, values: [None; _] }
    }
}

impl Reaction {
    /// `has_qcn` says whether the profile has the `qcn` mechanism.
    pub(super) fn read(item: Item<'_>, has_qcn: bool) -> Option<Self> {
        let read_algorithm = |item: Item<'_>| {
            let choices = Vec::from_iter(Algorithm::ALL.iter().map(|one| (one.name(), *one)));
            let chosen = item.choice(&choices)?;
            if has_qcn && chosen.reacts_to_marks() {
                let name = chosen.name();
                item.report(
                    format!("`{name}` reacts to marks, so nothing would heed this profile's `qcn`"),
                    "write `ecn` in place of `qcn`",
                );
            }
            Some(chosen)
        };
        if item.as_text().is_some() {
            return Some(Self { algorithm: read_algorithm(item)?, ..Self::default() });
        }
        let fields = item.fields(&[&["algorithm", "per"], Constants::KEYS].concat())?;
        let algorithm = fields.read_or("algorithm", Algorithm::default(), read_algorithm);
        if let Some(algorithm) = algorithm {
            let unused = Constants::KEYS.iter().copied().filter(|key| !algorithm.uses(key));
            let reason = format!("has no effect with `algorithm: {}`", algorithm.name());
            fields.forbid(&Vec::from_iter(unused), &reason);
        }
        let spec = algorithm.map(Algorithm::spec);
        let per = fields.read("per", |item| item.choice(&Scope::ALL.map(|one| (one.name(), one))));
        Some(Self {
            algorithm: algorithm.unwrap_or_default(),
            per: per.unwrap_or_default(),
            values: std::array::from_fn(|at| {
                read_parameter(&fields, Constants::KEYS[at], spec, Algorithm::specs())
            }),
        })
    }

    /// The JSON Schema of both the forms that [`read`](Self::read) reads.
    pub(super) fn schema() -> Schema {
        let specs = Vec::from_iter(Algorithm::specs());
        let names = schema::words(&Vec::from_iter(specs.iter().map(|spec| spec.name)));
        let scopes = schema::words(&Scope::ALL.map(Scope::name));
        let mut keys = vec![
            Key::new("algorithm", "The rate control. The default is `qcn`.", names.clone()),
            Key::new("per", "The traffic that shares one limiter. The default is `flow`.", scopes),
        ];
        keys.extend(parameters::schema_keys(&specs));
        let about = "Constants that are left out are derived from the port's rate and the RTT.";
        schema::any_of([names, schema::mapping(about, keys, None)])
    }

    /// The keys and values that the policy sets.
    fn written(&self) -> impl Iterator<Item = (&'static str, Value)> {
        Constants::KEYS.iter().zip(self.values).filter_map(|(key, value)| Some((*key, value?)))
    }

    /// The value that the policy gives to `key`.
    pub(super) fn value(&self, key: &str) -> Option<Value> {
        Some(self.written().find(|(name, _)| *name == key)?.1)
    }
}

/// Defaults are left out, so that a new key does not change the hash of a stored policy.
impl Serialize for Reaction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (has_algorithm, has_per) = (!is_default(&self.algorithm), !is_default(&self.per));
        let count = usize::from(has_algorithm) + usize::from(has_per) + self.written().count();
        let mut fields = serializer.serialize_struct("Reaction", count)?;
        if has_algorithm {
            fields.serialize_field("algorithm", &self.algorithm)?;
        }
        if has_per {
            fields.serialize_field("per", &self.per)?;
        }
        self.written().try_for_each(|(key, value)| fields.serialize_field(key, &value))?;
        fields.end()
    }
}
