//! Loads a P4Info and finds things in it, so that numeric ids stay out of callers' code.

use prost_reflect::{DescriptorPool, DynamicMessage};

use crate::config::{
    Action, ActionProfile, ControllerPacketMetadata, Counter, Digest, Meter, P4Info, Preamble,
    Register, Table, ValueSet,
};
use crate::{DESCRIPTORS, text};

/// Why a P4Info could not be read, or lacks something.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the P4Info is not valid protobuf text: {0}")]
    Syntax(String),
    #[error("the P4Info has no {kind} named `{name}`")]
    NoSuchName { kind: &'static str, name: String },
    #[error("the P4Info has no {kind} with id {id}")]
    NoSuchId { kind: &'static str, id: u32 },
}

impl P4Info {
    /// Parses p4c's `.txtpb` output. Fields that this crate does not define are skipped.
    pub fn from_text(source: &str) -> Result<Self, Error> {
        let descriptor = DescriptorPool::decode(DESCRIPTORS)
            .ok()
            .and_then(|pool| pool.get_message_by_name("p4.config.v1.P4Info"))
            .expect("the build script compiled P4Info");
        let known = text::known_fields(source, &descriptor).map_err(Error::Syntax)?;
        DynamicMessage::parse_text_format(descriptor, &known)
            .map_err(|error| Error::Syntax(error.to_string()))?
            .transcode_to()
            .map_err(|error| Error::Syntax(error.to_string()))
    }

    /// Finds the object with this full name or alias.
    pub fn by_name<T: Object>(&self, name: &str) -> Result<&T, Error> {
        let named = |preamble: &Preamble| preamble.name == name || preamble.alias == name;
        let found = T::all(self).iter().find(|object| object.preamble().is_some_and(named));
        found.ok_or_else(|| Error::NoSuchName { kind: T::KIND, name: name.into() })
    }

    /// Finds the object with this id.
    pub fn by_id<T: Object>(&self, id: u32) -> Result<&T, Error> {
        let found = T::all(self).iter().find(|object| object.id() == id);
        found.ok_or(Error::NoSuchId { kind: T::KIND, id })
    }
}

/// A table, an action or another thing that has an id and a name.
pub trait Object: Sized {
    /// The name of this kind of object in error messages.
    const KIND: &'static str;

    /// Gives every object of this kind in a P4Info.
    fn all(info: &P4Info) -> &[Self];

    fn preamble(&self) -> Option<&Preamble>;

    fn id(&self) -> u32 {
        self.preamble().map_or(0, |preamble| preamble.id)
    }

    /// Gives the full name, as opposed to the alias.
    fn name(&self) -> &str {
        self.preamble().map_or("", |preamble| &preamble.name)
    }
}

macro_rules! object {
    ($type:ty, $kind:literal, $list:ident) => {
        impl Object for $type {
            const KIND: &'static str = $kind;

            fn all(info: &P4Info) -> &[Self] {
                &info.$list
            }

            fn preamble(&self) -> Option<&Preamble> {
                self.preamble.as_ref()
            }
        }
    };
}

object!(Table, "table", tables);
object!(Action, "action", actions);
object!(ActionProfile, "action profile", action_profiles);
object!(ValueSet, "value set", value_sets);
object!(Counter, "counter", counters);
object!(Meter, "meter", meters);
object!(Register, "register", registers);
object!(Digest, "digest", digests);
object!(ControllerPacketMetadata, "controller header", controller_packet_metadata);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn unknown_fields_are_skipped_at_any_depth() {
        let info = P4Info::from_text(
            r#"# a comment with a {
            future { nested: { text: "a \" and a }" } list: [1, 2] }
            tables {
              preamble { id: 7 name: "ingress.l2" alias: "l2" later: -1.5e3, more: "a" 'b' }
              other_properties { [type.googleapis.com/x.Y] { z: 1 } }
              many: [{ a: 1 }, < a: 2 >]
              size: 1024
            }"#,
        )
        .unwrap();
        let table: &Table = info.by_name("l2").unwrap();
        assert_eq!((table.id(), table.name(), table.size), (7, "ingress.l2", 1024));
    }

    #[test]
    fn broken_text_is_an_error() {
        for text in ["tables {", "tables { size: }", "}", "x: \"open", &"a {".repeat(10_000)] {
            assert!(P4Info::from_text(text).is_err(), "{text:.20}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_unknown_string_never_changes_what_follows(body in r#"([a-z{}<>#:\[\]' é]|\\"|\\\\)*"#) {
            let text = format!("extra {{ note: \"{body}\" }} counters {{ size: 3 }}");
            prop_assert_eq!(P4Info::from_text(&text).unwrap().counters[0].size, 3);
        }
    }
}
