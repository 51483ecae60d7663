//! Describes a model's flags, and parses their values.

use quench_units::{Bytes, Fraction, Packets, ParseError, QueueSize, Rate, Time};

/// One flag of a model.
#[derive(Debug, Clone, Copy)]
pub struct Parameter {
    /// The flag's name without its dashes.
    pub flag: &'static str,
    pub help: &'static str,
    pub presence: Presence,
    pub(super) kind: ValueKind,
    /// Whether the flag takes several values, separated by commas.
    pub(super) list: bool,
}

/// What it means to omit a flag: an error, no value, or a default value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Required,
    Optional,
    Default(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ValueKind {
    Rate,
    Time,
    Bytes,
    /// A queue size in packets, bytes or drain time.
    Queue,
    /// A number of packets, with or without `pkt`.
    Packets,
    Count,
    Fraction,
    /// A number that may be negative.
    Real,
    /// One of these keywords, which are separated by `|`.
    Keyword(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quantity {
    Rate(Rate),
    Time(Time),
    Bytes(Bytes),
    Packets(Packets),
    Count(u64),
    Fraction(Fraction),
    Real(f64),
    Keyword(&'static str),
}

impl Parameter {
    pub(super) const fn new(flag: &'static str, kind: ValueKind, help: &'static str) -> Self {
        Self { flag, help, presence: Presence::Required, kind, list: false }
    }

    pub(super) const fn or(self, default: &'static str) -> Self {
        Self { presence: Presence::Default(default), ..self }
    }

    pub(super) const fn optional(self) -> Self {
        Self { presence: Presence::Optional, ..self }
    }

    pub(super) const fn list(self) -> Self {
        Self { list: true, ..self }
    }

    /// Returns the placeholder for the flag's value in the help.
    pub fn placeholder(&self) -> &'static str {
        let [one, several] = match self.kind {
            ValueKind::Rate => ["RATE", "RATE,..."],
            ValueKind::Time => ["TIME", "TIME,..."],
            ValueKind::Bytes | ValueKind::Queue => ["SIZE", "SIZE,..."],
            ValueKind::Packets => ["PACKETS", "PACKETS,..."],
            ValueKind::Count => ["COUNT", "COUNT,..."],
            ValueKind::Fraction | ValueKind::Real => ["NUMBER", "NUMBER,..."],
            ValueKind::Keyword(keywords) => [keywords; 2],
        };
        if self.list { several } else { one }
    }

    /// Returns the flag's key in JSON and CSV, which ends in its unit.
    pub(super) fn key(&self) -> String {
        let unit = match self.kind {
            ValueKind::Rate => "_bps",
            ValueKind::Time => "_s",
            ValueKind::Bytes => "_bytes",
            ValueKind::Queue | ValueKind::Packets => "_packets",
            _ => "",
        };
        self.flag.replace('-', "_") + unit
    }
}

impl ValueKind {
    pub fn parse(self, text: &str) -> Result<Quantity, ParseError> {
        let invalid = |what: &str, fix: &str| {
            ParseError::new(format!("`{text}` is not {what}"), format!("write {fix}"))
        };
        let count = || match text.parse::<Fraction>() {
            Ok(number) if number.denominator() == 1 => Ok(number.numerator()),
            _ => Err(invalid("a whole number", "one such as `10`")),
        };
        Ok(match self {
            Self::Rate if text.trim() == "0" => Quantity::Rate(Rate(0)),
            Self::Rate => Quantity::Rate(text.parse()?),
            Self::Time => Quantity::Time(text.parse()?),
            Self::Bytes => Quantity::Bytes(text.parse()?),
            Self::Queue => match text.parse()? {
                QueueSize::Packets(packets) => Quantity::Packets(packets),
                QueueSize::Bytes(bytes) => Quantity::Bytes(bytes),
                QueueSize::Time(time) => Quantity::Time(time),
            },
            Self::Packets => match (text.parse(), count()) {
                (Ok(QueueSize::Packets(packets)), _) => Quantity::Packets(packets),
                (_, Ok(count)) => Quantity::Packets(Packets(count)),
                _ => {
                    return Err(invalid(
                        "a whole number of packets",
                        "one such as `50` or `50 pkt`",
                    ));
                }
            },
            Self::Count => Quantity::Count(count()?),
            Self::Fraction => Quantity::Fraction(text.parse()?),
            Self::Real => {
                let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
                Quantity::Real(
                    number.ok_or_else(|| invalid("a number", "one such as `1.6` or `-2e3`"))?,
                )
            }
            Self::Keyword(keywords) => {
                let keyword =
                    keywords.split('|').find(|keyword| keyword.eq_ignore_ascii_case(text.trim()));
                Quantity::Keyword(
                    keyword.ok_or_else(|| invalid("a choice", &keywords.replace('|', " or ")))?,
                )
            }
        })
    }
}

impl Quantity {
    /// Returns the value in its smallest unit, or `None` for a keyword.
    pub fn number(self) -> Option<f64> {
        match self {
            Self::Rate(Rate(n))
            | Self::Time(Time(n))
            | Self::Bytes(Bytes(n))
            | Self::Packets(Packets(n))
            | Self::Count(n) => Some(n as f64),
            Self::Fraction(fraction) => Some(fraction.as_f64()),
            Self::Real(number) => Some(number),
            Self::Keyword(_) => None,
        }
    }

    /// Returns the quantity of the same type that is closest to `number`, or `None` if a fraction
    /// would be too small to represent.
    pub fn with_number(self, number: f64) -> Option<Self> {
        let whole = number.round() as u64;
        Some(match self {
            Self::Rate(_) => Self::Rate(Rate(whole)),
            Self::Time(_) => Self::Time(Time(whole)),
            Self::Bytes(_) => Self::Bytes(Bytes(whole)),
            Self::Packets(_) => Self::Packets(Packets(whole)),
            Self::Count(_) => Self::Count(whole),
            Self::Fraction(_) => Self::Fraction(format!("{number:.8e}").parse().ok()?),
            Self::Real(_) => Self::Real(number),
            Self::Keyword(_) => self,
        })
    }
}
