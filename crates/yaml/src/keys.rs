//! Declares the keys of a mapping once, for its reader and for its JSON Schema.
//!
//! Each key has a doc comment, which is its description in the schema and in the manual, and a
//! [kind of value](crate::kinds). Use [`mapping!`](crate::mapping) if the keys are independent of
//! each other, and [`keys!`](crate::keys!) if the mapping needs a reader of its own.

#[doc(hidden)]
pub use serde;

use crate::document::{Fields, Item};
use crate::kinds::ValueKind;
use crate::schema::Schema;

/// A type that a file writes as a mapping.
pub trait Mapping: Sized {
    /// Reads the keys, and records what is wrong with them in `item`.
    fn read(item: Item<'_>) -> Option<Self>;

    fn schema() -> Schema;
}

/// One declared key of a mapping that is being read.
pub struct Field<'f, 'a, K> {
    fields: &'f Fields<'a>,
    name: &'static str,
    /// This is a function, so that no schema is built while a file is read.
    kind: fn() -> K,
    /// A required key has a valid value here, which is suggested if the key is missing.
    example: Option<&'static str>,
}

impl<'f, 'a, K> Field<'f, 'a, K> {
    pub fn new(fields: &'f Fields<'a>, name: &'static str, kind: fn() -> K) -> Self {
        Self { fields, name, kind, example: None }
    }

    /// Makes it a problem if the key is missing. `example` is a valid value to suggest.
    pub fn required(self, example: &'static str) -> Self {
        Self { example: Some(example), ..self }
    }

    pub fn is_given(&self) -> bool {
        self.fields.get(self.name).is_some()
    }

    /// Gives the unread value, and reports a required key that is missing.
    pub fn item(&self) -> Option<Item<'a>> {
        match self.example {
            Some(example) => self.fields.require(self.name, example),
            None => self.fields.get(self.name),
        }
    }

    /// Like [`Fields::read_or`], for a key whose reader is written by hand.
    pub fn read_with<T>(&self, default: T, read: impl FnOnce(Item<'a>) -> Option<T>) -> Option<T> {
        self.fields.read_or(self.name, default, read)
    }
}

impl<K: ValueKind> Field<'_, '_, K> {
    /// Reads the value. The result is `None` if the key is missing or wrong.
    pub fn read(&self) -> Option<K::Value> {
        (self.kind)().read(self.item()?)
    }

    /// Reads the value, or gives `default` if the key is missing. The result is `None` only if the
    /// value is wrong, so that the caller can skip the checks that depend on it.
    pub fn read_or(&self, default: K::Value) -> Option<K::Value> {
        self.read_with(default, |item| (self.kind)().read(item))
    }

    /// Like [`read_or`](Self::read_or), with a default of `None`.
    pub fn read_optional(&self) -> Option<Option<K::Value>> {
        self.read_with(None, |item| (self.kind)().read(item).map(Some))
    }
}

/// Defines a struct whose fields are a mapping's keys, and implements [`Mapping`] and `Serialize`.
///
/// A key is `required`, with an example for the error message, or has a `default`, or else is an
/// `Option` that is serialized only if it is set.
///
/// ```
/// use quench_units::{Fraction, Time};
///
/// quench_yaml::mapping! {
///     /// Marks the packets that have waited too long.
///     #[derive(Debug, Clone)]
///     pub struct Config {
///         /// The queueing delay at which marking starts.
///         target: Time = Time(1)..=Time::from_secs(1), required "5 ms";
///         /// The marking probability. The default is 100%.
///         probability: Fraction = Fraction::ZERO..=Fraction::ONE, default Fraction::ONE;
///         /// The time between two marks. The default is the round-trip time.
///         interval: Option<Time> = quench_yaml::kinds::TIME;
///     }
/// }
/// ```
#[macro_export]
macro_rules! mapping {
    (
        $(#[doc = $about:literal])+
        #[derive($($derive:path),*)]
        $vis:vis struct $name:ident {$(
            $(#[doc = $doc:literal])+
            $key:ident: $type:ty = $kind:expr
                $(, required $example:literal)? $(, default $default:expr)?;
        )+}
    ) => {
        $(#[doc = $about])+
        #[derive($($derive),*)]
        $vis struct $name {
            $($(#[doc = $doc])+ pub $key: $type,)+
        }

        impl $crate::keys::Mapping for $name {
            fn read(item: $crate::document::Item<'_>) -> Option<Self> {
                let fields = item.fields(&[$(stringify!($key)),+])?;
                // Every key is read before any is unwrapped, so that one pass reports them all.
                $(let $key = $crate::keys::Field::new(&fields, stringify!($key), || $kind)
                    $(.required($example))?
                    .read()
                    $(.unwrap_or($default))?;)+
                $($(let ($key, _) = ($key?, $example);)?)+
                Some(Self { $($key),+ })
            }

            fn schema() -> $crate::schema::Schema {
                let keys = vec![$($crate::keys!(@key $key, [$($doc)+], $kind, $($example)?)),+];
                $crate::schema::mapping(concat!($($about),+), keys, None)
            }
        }

        impl $crate::keys::serde::Serialize for $name {
            fn serialize<S>(&self, serializer: S) -> Result<S::Ok, S::Error>
            where
                S: $crate::keys::serde::Serializer,
            {
                use $crate::keys::serde::ser::SerializeStruct;
                let length = [$(stringify!($key)),+].len();
                let mut fields = serializer.serialize_struct(stringify!($name), length)?;
                $(if $crate::mapping!(@is_set self.$key, $($example)? $($default)?) {
                    fields.serialize_field(stringify!($key), &self.$key)?;
                })+
                fields.end()
            }
        }
    };
    (@is_set $option:expr,) => { $option.is_some() };
    (@is_set $value:expr, $example_or_default:expr) => { true };
}

/// Defines a view of a mapping, for a reader that is written by hand. The view has a method for
/// each key, which gives that key's [`Field`].
///
/// A key with a type is read by its kind. A key without one has only a schema, and the reader takes
/// its [`item`](Field::item). A `where` clause adds JSON Schema keywords that relate the keys.
///
/// ```
/// use quench_yaml::{document, schema};
///
/// quench_yaml::keys! {
///     /// A port of a switch.
///     struct PortKeys {
///         /// The port's number.
///         id: u16 = 0..=510u16, required "1";
///         /// The host at the other end.
///         peer = schema::named("name");
///     }
/// }
///
/// let port = document::read(&quench_yaml::Source::new("port.yaml", "id: 7"), |item| {
///     let keys = PortKeys::open(item)?;
///     Some((keys.id().read()?, keys.peer().is_given()))
/// });
/// assert_eq!(port, Ok((7, false)));
/// ```
#[macro_export]
macro_rules! keys {
    (
        $(#[doc = $about:literal])+
        $vis:vis struct $name:ident {$(
            $(#[doc = $doc:literal])+
            $key:ident $(: $type:ty)? = $kind:expr $(, required $example:literal)?;
        )+}
        $(where $constraints:tt)?
    ) => {
        $(#[doc = $about])+
        $vis struct $name<'a>($crate::document::Fields<'a>);

        // A mapping uses only some of these. An unused method of a key still gets its warning.
        #[allow(dead_code)]
        impl<'a> $name<'a> {
            $vis const NAMES: &'static [&'static str] = &[$(stringify!($key)),+];
            $vis const DESCRIPTION: &'static str = concat!($($about),+);

            /// Reports the keys of `item` that are not declared.
            $vis fn open(item: $crate::document::Item<'a>) -> Option<Self> {
                item.fields(Self::NAMES).map(Self)
            }

            $vis fn keys() -> Vec<$crate::schema::Key> {
                vec![$($crate::keys!(@key $key, [$($doc)+], $kind, $($example)?)),+]
            }

            $vis fn schema() -> $crate::schema::Schema {
                let constraints = None$(.or(Some($crate::schema::json!($constraints))))?;
                $crate::schema::mapping(Self::DESCRIPTION, Self::keys(), constraints)
            }
        }

        impl<'a> $name<'a> {$(
            $(#[doc = $doc])+
            $vis fn $key(&self) -> $crate::keys::Field<
                '_,
                'a,
                impl $crate::kinds::HasSchema $(+ $crate::kinds::ValueKind<Value = $type>)? + use<>,
            > {
                $crate::keys::Field::new(&self.0, stringify!($key), || $kind)$(.required($example))?
            }
        )+}

        impl<'a> std::ops::Deref for $name<'a> {
            type Target = $crate::document::Fields<'a>;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }
    };
    (@key $key:ident, [$($doc:literal)+], $kind:expr, $($example:literal)?) => {
        $crate::schema::Key {
            is_required: !<[&str]>::is_empty(&[$($example)?]),
            ..$crate::schema::Key::new(
                stringify!($key),
                concat!($($doc),+),
                $crate::kinds::HasSchema::schema($kind),
            )
        }
    };
}
