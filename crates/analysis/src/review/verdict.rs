//! What a model says of a setting.

use std::fmt;

use quench_plot::format::{number, percent};
use quench_yaml::SourceLocation;
use serde::Serialize;

use crate::Refusal;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Span<T> {
    pub min: T,
    pub max: T,
}

/// The worst of each figure, over the range of flows and round trips.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Outlook {
    /// As in `quench analyze`.
    pub model: &'static str,
    /// What the loop has over what it needs: K over the least K, the delay margin over the delay, or
    /// the critical gamma over gamma. Below 1 the queue runs empty or oscillates.
    pub margin: f64,
    /// The part of the link's rate that is used. None if the loop is unstable.
    pub throughput: Option<f64>,
    /// DCTCP's cycle, or where the others settle if they are stable.
    pub queue_packets: Span<f64>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remark {
    Fault {
        effect: String,
        fix: String,
    },
    /// Why no model describes it.
    Outside(String),
}

/// `At` says which value a remark is about.
#[derive(Debug, Clone)]
pub struct Verdict<At = SourceLocation> {
    pub outlooks: Vec<Outlook>,
    pub remarks: Vec<(At, Remark)>,
}

/// A verdict whose remarks name a profile's keys, such as `reaction.gd`.
pub type Keyed = Verdict<&'static str>;

impl<T> Span<T> {
    pub(crate) fn map<U>(self, increasing: impl Fn(T) -> U) -> Span<U> {
        Span { min: increasing(self.min), max: increasing(self.max) }
    }
}

impl Span<f64> {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let widen = |span: Self, x: f64| Self { min: span.min.min(x), max: span.max.max(x) };
        values.into_iter().fold(Self { min: f64::MAX, max: f64::MIN }, widen)
    }
}

impl<T: PartialEq + fmt::Display> fmt::Display for Span<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.min == self.max {
            true => self.min.fmt(f),
            false => write!(f, "{} to {}", self.min, self.max),
        }
    }
}

impl Outlook {
    pub const HEADER: [&str; 3] = ["queue", "throughput", "margin"];

    pub fn in_words(&self) -> [String; 3] {
        [
            format!("{} pkt", self.queue_packets.map(number)),
            self.throughput.map_or("unstable".into(), percent),
            // A margin just short of 1 is not rounded up to it.
            number(if self.margin < 1.0 { self.margin.min(0.999) } else { self.margin }),
        ]
    }
}

impl Remark {
    pub fn outside(what: impl fmt::Display) -> Self {
        Self::Outside(format!("no model describes {what}"))
    }
}

impl<At> Default for Verdict<At> {
    fn default() -> Self {
        Self { outlooks: Vec::new(), remarks: Vec::new() }
    }
}

impl Keyed {
    pub fn of(outlook: Outlook) -> Self {
        Self { outlooks: vec![outlook], remarks: Vec::new() }
    }

    pub fn refused(key: &'static str, refusal: &Refusal) -> Self {
        let why = format!("this setting ({}: {})", refusal.flag, refusal.cause);
        Self { outlooks: Vec::new(), remarks: vec![(key, Remark::outside(why))] }
    }

    pub fn fault(&mut self, key: &'static str, effect: String, fix: String) {
        self.remarks.push((key, Remark::Fault { effect, fix }));
    }
}

impl Verdict {
    /// Of two outlooks from one model, that with the lesser margin stays.
    pub fn absorb(&mut self, other: Keyed, location: impl Fn(&str) -> SourceLocation) {
        self.remarks.extend(other.remarks.into_iter().map(|(key, remark)| (location(key), remark)));
        self.outlooks.extend(other.outlooks);
        self.outlooks.sort_by(|a, b| a.model.cmp(b.model).then(a.margin.total_cmp(&b.margin)));
        self.outlooks.dedup_by_key(|outlook| outlook.model);
    }
}
