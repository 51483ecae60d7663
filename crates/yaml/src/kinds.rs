//! The kinds of value that a key can take. Each has a reader and a JSON Schema.
//!
//! A range, such as `1..=64` or `Time(0)..=MAX`, is the kind of the values within it. An array of
//! `(word, value)` pairs is a choice among those words. Any other kind is a [`NamedKind`].

use std::ops::RangeInclusive;

use quench_units::{Bytes, Fraction, QueueSize, Rate, Time};

use crate::document::Item;
use crate::schema::{self, Schema, json};
use crate::{FORMAT_VERSION, Located};

/// Every kind has a schema. A key that is read by hand has a bare [`Schema`] as its kind.
pub trait HasSchema {
    fn schema(self) -> Schema;
}

/// A kind of value that can be read without knowing the rest of the file.
pub trait ValueKind {
    type Value;

    /// Reads the value, or records in `item` what is wrong with it.
    fn read(self, item: Item<'_>) -> Option<Self::Value>;
}

/// A kind that has its own reading function, and whose schema is a [named](schema::named) one.
pub struct NamedKind<T> {
    pub definition: &'static str,
    pub read: fn(Item<'_>) -> Option<T>,
}

impl<T> NamedKind<T> {
    pub const fn new(definition: &'static str, read: fn(Item<'_>) -> Option<T>) -> Self {
        Self { definition, read }
    }
}

pub const BOOLEAN: NamedKind<bool> =
    NamedKind::new("boolean", |item| item.choice(&[("true", true), ("false", false)]));
pub const NAME: NamedKind<String> = NamedKind::new("name", |item| item.name());
pub const RATE: NamedKind<Rate> = NamedKind::new("rate", |item| item.parse());
pub const TIME: NamedKind<Time> = NamedKind::new("time", |item| item.parse());

/// A queue size keeps its location, because it can be checked only against a port.
pub const QUEUE_SIZE: NamedKind<Located<QueueSize>> =
    NamedKind::new("queue", |item| Some(item.located(item.parse()?)));

pub const PATH: NamedKind<String> = NamedKind::new("path", |item| match item.text()? {
    "" => item.refuse("the path is empty", "name a file"),
    path => Some(path.into()),
});

pub const VERSION: NamedKind<u32> =
    NamedKind::new("version", |item| match item.integer(1..=u32::MAX)? {
        FORMAT_VERSION => Some(FORMAT_VERSION),
        version => item.refuse(
            format!("this release reads version {FORMAT_VERSION}, not version {version}"),
            "upgrade Quench, or write `version: 1`",
        ),
    });

impl HasSchema for Schema {
    fn schema(self) -> Schema {
        self
    }
}

impl<T> HasSchema for NamedKind<T> {
    fn schema(self) -> Schema {
        schema::named(self.definition)
    }
}

impl<T> ValueKind for NamedKind<T> {
    type Value = T;

    fn read(self, item: Item<'_>) -> Option<T> {
        (self.read)(item)
    }
}

impl<T, const N: usize> HasSchema for [(&str, T); N] {
    fn schema(self) -> Schema {
        schema::words(&self.map(|(word, _)| word))
    }
}

impl<T: Copy, const N: usize> ValueKind for [(&str, T); N] {
    type Value = T;

    fn read(self, item: Item<'_>) -> Option<T> {
        item.choice(&self)
    }
}

/// Makes a kind of each type's ranges, from the `Item` method that reads it and from its schema.
macro_rules! range_kinds {
    ($($type:ty: $read:ident, $schema:expr;)*) => {$(
        impl HasSchema for RangeInclusive<$type> {
            fn schema(self) -> Schema {
                ($schema)(self)
            }
        }

        impl ValueKind for RangeInclusive<$type> {
            type Value = $type;

            fn read(self, item: Item<'_>) -> Option<$type> {
                item.$read(self)
            }
        }
    )*};
}

// A quantity is text with a unit, so a schema cannot check its range.
range_kinds! {
    Bytes: within, |_| schema::named("size");
    Fraction: within, |_| schema::named("fraction");
    Rate: within, |_| schema::named("rate");
    Time: within, |_| schema::named("time");
    u16: integer, integer_schema;
    u32: integer, integer_schema;
    u64: integer, integer_schema;
}

fn integer_schema<T: Into<u64>>(range: RangeInclusive<T>) -> Schema {
    let (min, max) = range.into_inner();
    let (min, max): (u64, u64) = (min.into(), max.into());
    let mut number = json!({"type": "integer", "minimum": min});
    // A larger maximum is only the limit of the Rust type, which would be noise in the manual.
    if max < u32::MAX.into() {
        number["maximum"] = max.into();
    }
    schema::any_of([number, schema::named("digits")])
}
