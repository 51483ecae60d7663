//! What a switch can do to the packets of a class: mark them, sample them or stamp them.
//!
//! Each mechanism is one module that implements [`Mechanism`], and one line in the list at the end
//! of this file. Its logic is a P4 control in `p4/include/quench/`.
//!
//! A profile holds [`Configs`], which are the mechanisms as the policy file writes them. On each
//! port they resolve to [`Settings`], in which sizes are packets and defaults are filled in.

mod context;
mod control;
mod depth;
pub mod ecn;
mod list;
pub mod qcn;
pub mod rcp;
pub mod rem;
pub mod virtual_queue;

use std::fmt::Debug;
use std::ops::RangeInclusive;

pub use context::{ClassContext, EgressPort};
pub use control::{Action, Control, Link, PROBABILITY_ONE, Scope};
pub use depth::{FormatDepth, MeasuredAt};
use quench_units::{Fraction, Packets};
use quench_yaml::Problem;
use quench_yaml::keys::Mapping;
use serde::Serialize;
use serde::ser::SerializeMap;

/// The smallest gain or probability that a policy may give.
pub const MIN_FRACTION: Fraction = Fraction::MILLIONTH;

/// The gains or probabilities from [`MIN_FRACTION`] to `max`.
pub fn fractions_up_to(max: Fraction) -> RangeInclusive<Fraction> {
    MIN_FRACTION..=max
}

/// Keys of a policy file, such as `ecn.k`, each with its value as text.
pub type KeyValues = Vec<(String, String)>;

/// Lists every field that `settings` serializes as a key below `section`, such as `rem.gamma`.
pub fn key_values(section: &str, settings: &impl Serialize) -> KeyValues {
    let serde_json::Value::Object(all) = serde_json::json!(settings) else { return Vec::new() };
    let text =
        |value: serde_json::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    all.into_iter().map(|(key, value)| (format!("{section}.{key}"), text(value))).collect()
}

/// A switch mechanism. It is implemented by the type that holds the mechanism's keys, which
/// [`quench_yaml::mapping!`] defines together with its reader, its serializer and its JSON Schema.
pub trait Mechanism: Mapping + Clone + Debug + Serialize {
    /// The mechanism's key in a profile.
    const KEY: &'static str;
    /// The P4 controls that implement the mechanism.
    const CONTROLS: &'static [Control];
    /// Whether the mechanism sets CE in packets.
    const MARKS: bool;
    /// The key of a mechanism that cannot share a profile with this one, and the reason.
    const EXCLUDED_BY: Option<(&'static str, &'static str)> = None;
    /// Whether the mechanism assumes that its class has the whole link. It then cannot work on a
    /// port with several queues.
    const NEEDS_WHOLE_LINK: bool = false;

    /// The mechanism's values on one port.
    type Settings: Copy + Debug + PartialEq + Serialize;

    /// Converts sizes to packets, and fills in the defaults that depend on the port.
    fn resolve(&self, port: EgressPort<'_>) -> Self::Settings;

    /// Finds the values that cannot work on this port, whatever the target is.
    fn validate(&self, _settings: Self::Settings, _class: &ClassContext<'_>) -> Vec<Problem> {
        Vec::new()
    }

    /// Finds the values that do not fit the fields or the arithmetic of the P4 controls.
    fn validate_controls(
        &self,
        _settings: Self::Settings,
        _class: &ClassContext<'_>,
    ) -> Vec<Problem> {
        Vec::new()
    }

    /// Names the keys on which two classes disagree, if they would share a [`Scope::Port`] control.
    fn conflict(_first: Self::Settings, _second: Self::Settings) -> Option<&'static str> {
        None
    }

    /// Selects the controls that these settings need.
    fn controls(_settings: Self::Settings) -> &'static [Control] {
        Self::CONTROLS
    }

    /// Gives the action of the table entry of each control that these settings need.
    fn actions(settings: Self::Settings, link: Link) -> Vec<(&'static Control, Action)>;

    /// Gives the depths between which the mechanism holds the queue, if it holds it at all. The
    /// protection for mixed traffic divides the queue by them.
    fn queue_range(_settings: Self::Settings) -> Option<RangeInclusive<Packets>> {
        None
    }

    /// Gives the lines that `quench policy check`, `diff` and `status` show.
    fn describe(&self, settings: Self::Settings, _depth: FormatDepth<'_>) -> KeyValues {
        key_values(Self::KEY, &settings)
    }

    /// Writes the settings into a class's JSON.
    fn serialize_settings<M: SerializeMap>(
        settings: Self::Settings,
        class: &mut M,
    ) -> Result<(), M::Error> {
        class.serialize_entry(Self::KEY, &settings)
    }
}

// Stored revisions are compared by a hash of the serialized policy, so add new lines at the end.
list::mechanisms! {
    ecn: ecn::EcnConfig,
    rem: rem::RemConfig,
    virtual_queue: virtual_queue::VirtualQueueConfig,
    qcn: qcn::QcnConfig,
    rcp: rcp::RcpConfig,
}
