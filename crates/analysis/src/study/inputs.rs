//! The value of each flag at one point of a sweep.

use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use serde_json::Value;

use super::parameter::{Parameter, Quantity, ValueKind};
use crate::error::check_range;
use crate::{Flows, ParameterError, Port};

#[derive(Debug, Clone, Default)]
pub struct Inputs(Vec<Entry>);

#[derive(Debug, Clone)]
struct Entry {
    parameter: &'static Parameter,
    value: Quantity,
    swept: bool,
}

/// A Rust type that a flag's value can be read as.
pub trait Input: Sized {
    fn from(value: Quantity) -> Option<Self>;
}

macro_rules! inputs {
    ($($variant:ident $type:ty),*) => {$(
        impl Input for $type {
            fn from(value: Quantity) -> Option<Self> {
                if let Quantity::$variant(value) = value { Some(value) } else { None }
            }
        }
    )*};
}

inputs!(Rate Rate, Time Time, Bytes Bytes, Packets Packets, Count u64, Fraction Fraction, Real f64, Keyword &'static str);

impl Inputs {
    pub fn with(&self, parameter: &'static Parameter, value: Quantity, swept: bool) -> Self {
        Self(self.0.iter().cloned().chain([Entry { parameter, value, swept }]).collect())
    }

    /// Returns the value of a flag.
    ///
    /// # Panics
    ///
    /// Panics if the model has no such flag of this type, or if the flag is optional and absent.
    pub fn get<T: Input>(&self, flag: &str) -> T {
        self.optional(flag).unwrap_or_else(|| panic!("the model's --{flag} is not as it is read"))
    }

    pub fn optional<T: Input>(&self, flag: &str) -> Option<T> {
        self.list(flag).into_iter().next()
    }

    pub fn list<T: Input>(&self, flag: &str) -> Vec<T> {
        self.entries(flag).filter_map(|entry| T::from(self.resolve(entry))).collect()
    }

    pub fn port(&self) -> Port {
        Port { rate: self.get("rate"), packet_size: self.get("packet-size") }
    }

    /// Returns the groups of flows that `--rtt` and `--flows` describe.
    pub fn flows(&self) -> Result<Vec<Flows>, ParameterError> {
        let groups = self.per_rtt("flows")?.into_iter().zip(self.list("rtt"));
        Ok(groups.map(|(count, rtt)| Flows { count, rtt }).collect())
    }

    /// Returns one value for each `--rtt`. The flag must have that many values, or one for all.
    pub fn per_rtt<T: Input + Clone>(&self, flag: &'static str) -> Result<Vec<T>, ParameterError> {
        let (values, rtts) = (self.list::<T>(flag), self.entries("rtt").count());
        match values.len() {
            1 => Ok(vec![values[0].clone(); rtts]),
            count if count == rtts => Ok(values),
            count => {
                let cause = format!("it has {count} values, and --rtt has {rtts}");
                Err(ParameterError::new(
                    flag,
                    cause,
                    "give one for all, or one for each round trip",
                ))
            }
        }
    }

    /// Returns an optional delay, which is to be compared with a margin.
    pub fn delay(&self, flag: &'static str) -> Result<Option<Time>, ParameterError> {
        self.optional(flag)
            .map(|time| check_range(flag, time, Time(0), Time::from_secs(100_000)))
            .transpose()
    }

    /// Fails if `flag` is given, because it would have no effect without `needed`.
    pub fn forbid(&self, flag: &'static str, needed: &str) -> Result<(), ParameterError> {
        match self.entries(flag).next() {
            Some(_) => Err(ParameterError::new(
                flag,
                "it has no effect here",
                format!("leave it out, or add {needed}"),
            )),
            None => Ok(()),
        }
    }

    pub fn json(&self) -> Value {
        let flags = self.0.chunk_by(|a, b| a.parameter.flag == b.parameter.flag);
        let pair = |entries: &[Entry]| {
            let (parameter, values) =
                (entries[0].parameter, entries.iter().map(|entry| self.value(entry)));
            (
                parameter.key(),
                if parameter.list { values.collect() } else { self.value(&entries[0]) },
            )
        };
        flags.map(pair).collect()
    }

    /// Returns the key and the value of each flag that is a range.
    pub fn swept(&self) -> Vec<(String, Value)> {
        self.0
            .iter()
            .filter(|entry| entry.swept)
            .map(|entry| (entry.parameter.key(), self.value(entry)))
            .collect()
    }

    fn entries<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a Entry> {
        self.0.iter().filter(move |entry| entry.parameter.flag == flag)
    }

    /// Converts a queue size to whole packets. Unlike in a policy, a drain time includes no
    /// framing.
    fn resolve(&self, entry: &Entry) -> Quantity {
        let bytes = match (entry.parameter.kind, entry.value) {
            (ValueKind::Queue, Quantity::Bytes(bytes)) => bytes,
            (ValueKind::Queue, Quantity::Time(time)) => self.port().rate.bytes_in(time),
            (_, value) => return value,
        };
        Quantity::Packets(Packets(bytes.0 / self.port().packet_size.0.max(1)))
    }

    fn value(&self, entry: &Entry) -> Value {
        match self.resolve(entry) {
            Quantity::Time(time) => time.as_secs_f64().into(),
            Quantity::Rate(Rate(n))
            | Quantity::Bytes(Bytes(n))
            | Quantity::Packets(Packets(n))
            | Quantity::Count(n) => n.into(),
            Quantity::Keyword(keyword) => keyword.into(),
            number => number.number().into(),
        }
    }
}
