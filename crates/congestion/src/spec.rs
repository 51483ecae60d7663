//! What an algorithm declares about itself: its name, its parameters and its traits.
//!
//! The policy reader, the serializers and the warnings work from these declarations, and so they
//! name no algorithm.

use std::fmt;
use std::ops::RangeInclusive;

use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use serde::Serialize;

/// The windows and queue shares, in segments, that a sender may be given.
pub const SEGMENTS: RangeInclusive<Packets> = Packets(1)..=Packets(100_000);
/// The highest of these is the highest rate that a fabric may give a port.
pub const RATES: RangeInclusive<Rate> = Rate(1)..=Rate(100_000_000_000_000);

/// The declaration of one algorithm. `T` holds the traits of a sender or of a reaction.
#[derive(Debug)]
pub struct Spec<T> {
    /// The value of `algorithm` in a policy.
    pub name: &'static str,
    /// What a sentence calls the algorithm, as in "hosts run DCTCP".
    pub title: &'static str,
    pub parameters: Vec<Parameter>,
    pub traits: T,
}

impl<T> Spec<T> {
    pub fn parameter(&self, key: &str) -> Option<&Parameter> {
        self.parameters.iter().find(|parameter| parameter.key == key)
    }
}

/// A key that a policy may write beside `algorithm`.
#[derive(Debug, Clone)]
pub struct Parameter {
    pub key: &'static str,
    pub range: Range,
    pub default: Value,
    /// Whether the default is derived from the link's rate and round trip. If so, `default` is
    /// its value on the link for which the standard or the paper gives it.
    pub is_derived: bool,
    /// One sentence, for the JSON Schema.
    pub description: &'static str,
}

impl Parameter {
    pub fn new<T: Kind>(
        key: &'static str,
        range: RangeInclusive<T>,
        default: T,
        description: &'static str,
    ) -> Self {
        let (range, default) = (T::range(range), default.into());
        Self { key, range, default, is_derived: false, description }
    }

    /// Marks the default as one that is derived from the link.
    #[must_use]
    pub fn derived(self) -> Self {
        Self { is_derived: true, ..self }
    }
}

/// A type that a parameter can have.
pub trait Kind: Into<Value> {
    fn range(range: RangeInclusive<Self>) -> Range;

    /// Gives `None` if `value` is of another kind.
    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! kinds {
    ($($variant:ident($kind:ty),)*) => {
        /// A parameter's value. It prints and serializes as the quantity that it holds.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
        #[serde(untagged)]
        pub enum Value {
            $($variant($kind),)*
        }

        /// A parameter's kind, with the values that a policy may give it.
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub enum Range {
            $($variant(RangeInclusive<$kind>),)*
        }

        impl fmt::Display for Value {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant(value) => value.fmt(f),)*
                }
            }
        }

        impl Range {
            /// The lowest and the highest value.
            pub fn ends(&self) -> [Value; 2] {
                match self {
                    $(Self::$variant(range) => [*range.start(), *range.end()].map(Value::$variant),)*
                }
            }

            pub fn contains(&self, value: Value) -> bool {
                match self {
                    $(Self::$variant(range) => value.get().is_some_and(|it: $kind| range.contains(&it)),)*
                }
            }
        }

        $(impl From<$kind> for Value {
            fn from(value: $kind) -> Self {
                Self::$variant(value)
            }
        }

        impl Kind for $kind {
            fn range(range: RangeInclusive<Self>) -> Range {
                Range::$variant(range)
            }

            fn from_value(value: Value) -> Option<Self> {
                if let Value::$variant(value) = value { Some(value) } else { None }
            }
        })*
    };
}

kinds! {
    Fraction(Fraction),
    Segments(Packets),
    Bytes(Bytes),
    Time(Time),
    Rate(Rate),
    Count(u32),
}

impl Value {
    /// Gives the quantity, or `None` if it is not a `T`.
    pub fn get<T: Kind>(self) -> Option<T> {
        T::from_value(self)
    }

    /// Reads a reaction's value of this one's kind, in the form in which it prints.
    pub fn parse_like(self, text: &str) -> Option<Self> {
        match self {
            Self::Fraction(_) => text.parse().ok().map(Self::Fraction),
            Self::Bytes(_) => text.parse().ok().map(Self::Bytes),
            Self::Time(_) => text.parse().ok().map(Self::Time),
            Self::Rate(_) => text.parse().ok().map(Self::Rate),
            Self::Count(_) => text.parse().ok().map(Self::Count),
            Self::Segments(_) => None,
        }
    }
}
