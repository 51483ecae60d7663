//! A model's flags, and the values that they take.

use quench_units::{Bytes, Fraction, Packets, ParseError, QueueSize, Rate, Time};

#[derive(Debug, Clone, Copy)]
pub struct Parameter {
    /// Without its dashes.
    pub flag: &'static str,
    pub help: &'static str,
    pub absent: Absent,
    pub(super) kind: Kind,
    /// Whether it takes several values, with commas between them.
    pub(super) list: bool,
}

/// What leaving a flag out means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    Refused,
    Allowed,
    Default(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Rate,
    Time,
    Bytes,
    /// In packets, bytes or drain time.
    Queue,
    /// With or without `pkt`.
    Packets,
    Count,
    Fraction,
    /// A number of either sign.
    Real,
    /// One of these, which have `|` between them.
    Word(&'static str),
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
    Word(&'static str),
}

impl Parameter {
    pub(super) const fn new(flag: &'static str, kind: Kind, help: &'static str) -> Self {
        Self { flag, help, absent: Absent::Refused, kind, list: false }
    }

    pub(super) const fn or(self, default: &'static str) -> Self {
        Self { absent: Absent::Default(default), ..self }
    }

    pub(super) const fn optional(self) -> Self {
        Self { absent: Absent::Allowed, ..self }
    }

    pub(super) const fn list(self) -> Self {
        Self { list: true, ..self }
    }

    /// What stands for its value in the help.
    pub fn placeholder(&self) -> &'static str {
        let [one, several] = match self.kind {
            Kind::Rate => ["RATE", "RATE,..."],
            Kind::Time => ["TIME", "TIME,..."],
            Kind::Bytes | Kind::Queue => ["SIZE", "SIZE,..."],
            Kind::Packets => ["PACKETS", "PACKETS,..."],
            Kind::Count => ["COUNT", "COUNT,..."],
            Kind::Fraction | Kind::Real => ["NUMBER", "NUMBER,..."],
            Kind::Word(words) => [words; 2],
        };
        if self.list { several } else { one }
    }

    /// Its name in JSON and CSV, which ends in its unit.
    pub(super) fn key(&self) -> String {
        let unit = match self.kind {
            Kind::Rate => "_bps",
            Kind::Time => "_s",
            Kind::Bytes => "_bytes",
            Kind::Queue | Kind::Packets => "_packets",
            _ => "",
        };
        self.flag.replace('-', "_") + unit
    }
}

impl Kind {
    pub fn parse(self, text: &str) -> Result<Quantity, ParseError> {
        let refuse = |what: &str, fix: &str| {
            ParseError::new(format!("`{text}` is not {what}"), format!("write {fix}"))
        };
        let count = || match text.parse::<Fraction>() {
            Ok(number) if number.denominator() == 1 => Ok(number.numerator()),
            _ => Err(refuse("a whole number", "one such as `10`")),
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
                    return Err(refuse(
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
                    number.ok_or_else(|| refuse("a number", "one such as `1.6` or `-2e3`"))?,
                )
            }
            Self::Word(words) => {
                let word = words.split('|').find(|word| word.eq_ignore_ascii_case(text.trim()));
                Quantity::Word(word.ok_or_else(|| refuse("a choice", &words.replace('|', " or ")))?)
            }
        })
    }
}

impl Quantity {
    /// In its smallest unit. A word has none.
    pub fn number(self) -> Option<f64> {
        match self {
            Self::Rate(Rate(n))
            | Self::Time(Time(n))
            | Self::Bytes(Bytes(n))
            | Self::Packets(Packets(n))
            | Self::Count(n) => Some(n as f64),
            Self::Fraction(fraction) => Some(fraction.as_f64()),
            Self::Real(number) => Some(number),
            Self::Word(_) => None,
        }
    }

    /// The nearest to `number` in the same unit. None for a fraction too small to be written.
    pub fn like(self, number: f64) -> Option<Self> {
        let whole = number.round() as u64;
        Some(match self {
            Self::Rate(_) => Self::Rate(Rate(whole)),
            Self::Time(_) => Self::Time(Time(whole)),
            Self::Bytes(_) => Self::Bytes(Bytes(whole)),
            Self::Packets(_) => Self::Packets(Packets(whole)),
            Self::Count(_) => Self::Count(whole),
            Self::Fraction(_) => Self::Fraction(format!("{number:.8e}").parse().ok()?),
            Self::Real(_) => Self::Real(number),
            Self::Word(_) => self,
        })
    }
}
