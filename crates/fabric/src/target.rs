//! A switch's `target`, and what each kind of target adds to the fabric file.
//!
//! This crate knows no kind of target. The `targets` crate implements [`TargetKind`] for each, and
//! passes the list to [`Fabric::parse`](crate::Fabric::parse).

use quench_units::{Bytes, Packets};
use quench_yaml::document::Fields;
use quench_yaml::kinds::NamedKind;
use quench_yaml::{Problem, SourceLocation};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::keys::SwitchKeys;
use crate::{DEFAULT_BUFFER, Forwarding, Port};

/// What the fabric file says about the kind of one switch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    /// The value of the key `target`.
    pub name: &'static str,
    /// The values of the keys that only this kind of target has, such as bmv2's `thrift`.
    /// A key that has a list is here once for each item.
    pub options: Vec<(&'static str, String)>,
    /// See [`TargetKind::is_fixed_function`].
    pub is_fixed_function: bool,
}

/// A key of a switch that only some kinds of target have.
pub struct TargetKey {
    pub name: &'static str,
    /// The key's description in the JSON Schema and in the manual.
    pub description: &'static str,
    pub kind: NamedKind<String>,
    /// Whether the key also takes a list of values.
    pub takes_list: bool,
}

/// The keys, the defaults and the limits that one kind of target has in a fabric file.
pub trait TargetKind {
    /// The value of the key `target` that selects this kind.
    fn name(&self) -> &'static str;

    fn keys(&self) -> &'static [TargetKey] {
        &[]
    }

    /// Whether the switch has an operating system of its own in place of a P4 program. That system
    /// routes, turns PFC on port by port, and takes thresholds that its buffer never reaches.
    fn is_fixed_function(&self) -> bool {
        false
    }

    /// Gives the name of a port that has no `name`.
    fn default_port_name(&self, _id: u16) -> Option<String> {
        None
    }

    fn default_device_id(&self) -> u64 {
        0
    }

    fn default_buffer(&self, _packet_size: Bytes) -> Packets {
        DEFAULT_BUFFER
    }

    /// Whether its program answers for a `gateway`, and keeps floods within a `vlan`.
    fn has_gateway_and_vlans(&self) -> bool {
        false
    }

    /// Whether Quench can give it a shared buffer and a PFC watchdog.
    fn has_shared_buffer(&self) -> bool {
        false
    }

    /// Checks the port with this `id`, which follows `earlier` other ports in its switch.
    fn validate_port(&self, _id: u16, _earlier: usize, _: &SourceLocation) -> Option<Problem> {
        None
    }

    /// Checks a switch's keys against each other, and records the problems in their items.
    fn validate_switch(&self, _switch: &Fields<'_>, _ports: &[Port]) {}

    /// Checks that a switch's forwarding state fits its tables. That state is computed only if
    /// `forwarding` is called, because it takes a search of the whole fabric.
    fn validate_forwarding<'a>(
        &self,
        _switch: &str,
        _forwarding: &dyn Fn() -> &'a Forwarding,
        _: &SourceLocation,
    ) -> Vec<Problem> {
        Vec::new()
    }
}

impl Target {
    /// Quench's own software switch, which generated topologies use.
    pub const EMBEDDED: Self =
        Self { name: "embedded", options: Vec::new(), is_fixed_function: false };

    pub fn option(&self, key: &str) -> Option<&str> {
        self.values(key).next()
    }

    /// Whether one of the target's own keys is given as `true`.
    pub fn is_true(&self, key: &str) -> bool {
        self.option(key) == Some("true")
    }

    pub fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.options.iter().filter(move |(own, _)| *own == key).map(|(_, value)| &**value)
    }
}

/// The keys that belong to any of `kinds`, each once.
pub(crate) fn all_keys(kinds: &[&dyn TargetKind]) -> Vec<&'static TargetKey> {
    let mut keys: Vec<&TargetKey> = Vec::new();
    for key in kinds.iter().flat_map(|kind| kind.keys()) {
        if keys.iter().all(|known| known.name != key.name) {
            keys.push(key);
        }
    }
    keys
}

/// Reads a switch's `target` and that target's keys, and refuses the keys of other targets.
pub(crate) fn read<'k>(
    switch: &SwitchKeys<'_>,
    kinds: &[&'k dyn TargetKind],
) -> Option<(&'k dyn TargetKind, Target)> {
    let keys = all_keys(kinds);
    let mut options = Vec::new();
    for key in &keys {
        let values = switch.read(key.name, |item| match key.takes_list {
            true => Some(item.each_non_empty(key.kind.read)),
            false => Some(vec![(key.kind.read)(item)?]),
        });
        options.extend(values.into_iter().flatten().map(|value| (key.name, value)));
    }
    let choices = Vec::from_iter(kinds.iter().map(|&kind| (kind.name(), kind)));
    let kind = switch.target().item()?.choice(&choices)?;
    let has = |kind: &dyn TargetKind, key: &str| kind.keys().iter().any(|own| own.name == key);
    for key in keys.iter().map(|key| key.name).filter(|key| !has(kind, key)) {
        let owners = Vec::from_iter(kinds.iter().filter(|it| has(**it, key)).map(|it| it.name()));
        switch.forbid(&[key], &format!("belongs to `target: {}`", owners.join("` or `")));
    }
    Some((kind, Target { name: kind.name(), options, is_fixed_function: kind.is_fixed_function() }))
}

impl Serialize for Target {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("target", self.name)?;
        for of_key in self.options.chunk_by(|a, b| a.0 == b.0) {
            match of_key {
                [(key, value)] => map.serialize_entry(key, value)?,
                _ => map
                    .serialize_entry(of_key[0].0, &Vec::from_iter(of_key.iter().map(|it| &it.1)))?,
            }
        }
        map.end()
    }
}
