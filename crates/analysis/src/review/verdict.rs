//! The results of checking one setting: the models' predictions, and diagnostics.

use std::fmt;

use quench_plot::format::{number, percent};
use quench_yaml::SourceLocation;
use serde::Serialize;

use crate::ParameterError;
use crate::criteria::Figures;
use crate::rate_loop::Start;
use crate::transient::Transient;

/// An inclusive range of values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Span<T> {
    pub min: T,
    pub max: T,
}

/// A model's prediction, with the worst value of each figure over all flow counts and RTTs.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Prediction {
    /// The model's name in `quench analyze`.
    pub model: &'static str,
    /// The safety factor: K divided by the minimum K, the delay margin divided by the delay, or the
    /// critical gamma divided by gamma. Below 1, the queue runs empty or oscillates.
    pub margin: f64,
    /// The fraction of the link's rate that is used, or `None` if all that is known is that the loop is
    /// unstable.
    pub throughput: Option<f64>,
    /// The range of DCTCP's limit cycle, or of the other algorithms' equilibrium if that is stable.
    pub queue_packets: Span<f64>,
}

/// What the models expect of one flow count at the longest RTT.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Corner {
    pub flows: u64,
    pub utilization: f64,
    pub mean_queue_packets: f64,
    /// Only QCN and DCQCN have this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Transient>,
}

impl From<Start> for Corner {
    fn from(Start { flows, transient }: Start) -> Self {
        let Figures { utilization, mean_queue_packets, .. } = transient.settled;
        Self { flows, utilization, mean_queue_packets, start: Some(transient) }
    }
}

/// Something to tell the user about one value of a policy.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Diagnostic {
    /// A model predicts this effect, and the fix avoids it.
    Warning { effect: String, fix: String },
    /// No model describes the setting, for this reason.
    NotModeled(String),
    /// Something that is worth knowing, and is no fault.
    Note(String),
}

/// The predictions and diagnostics for one setting. `At` locates the value that a diagnostic is
/// about.
#[derive(Debug, Clone)]
pub struct Verdict<At = SourceLocation> {
    pub outlooks: Vec<Prediction>,
    pub corners: Vec<Corner>,
    pub diagnostics: Vec<(At, Diagnostic)>,
}

/// A verdict whose diagnostics are located by a profile's keys, such as `reaction.gd`.
pub type KeyedVerdict = Verdict<&'static str>;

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

impl Prediction {
    pub const HEADER: [&str; 3] = ["queue", "throughput", "margin"];

    /// Combines two predictions of one model into the worst of each figure.
    pub(crate) fn worse(self, other: Self) -> Self {
        let (ours, theirs) = (self.queue_packets, other.queue_packets);
        Self {
            margin: self.margin.min(other.margin),
            throughput: self.throughput.zip(other.throughput).map(|(a, b)| a.min(b)),
            queue_packets: Span::of([ours.min, ours.max, theirs.min, theirs.max]),
            ..self
        }
    }

    pub fn table_cells(&self) -> [String; 3] {
        [
            format!("{} pkt", self.queue_packets.map(number)),
            self.throughput.map_or("unstable".into(), percent),
            // A margin just below 1 must not be rounded up to 1.
            number(if self.margin < 1.0 { self.margin.min(0.999) } else { self.margin }),
        ]
    }
}

impl Diagnostic {
    pub fn is_warning(&self) -> bool {
        matches!(self, Self::Warning { .. })
    }

    pub fn not_modeled(what: impl fmt::Display) -> Self {
        Self::NotModeled(format!("no model describes {what}"))
    }
}

impl<At> Default for Verdict<At> {
    fn default() -> Self {
        Self { outlooks: Vec::new(), corners: Vec::new(), diagnostics: Vec::new() }
    }
}

impl KeyedVerdict {
    pub fn of(outlook: Prediction) -> Self {
        Self { outlooks: vec![outlook], ..Self::default() }
    }

    pub fn from_error(key: &'static str, error: &ParameterError) -> Self {
        let why = format!("this setting ({}: {})", error.flag, error.cause);
        Self { diagnostics: vec![(key, Diagnostic::not_modeled(why))], ..Self::default() }
    }

    pub fn warn(&mut self, key: &'static str, effect: String, fix: String) {
        self.diagnostics.push((key, Diagnostic::Warning { effect, fix }));
    }
}

impl Verdict {
    /// Merges `other` into this verdict. Of two predictions from one model, it keeps the one with
    /// the smaller margin.
    pub fn merge(&mut self, other: KeyedVerdict, location: impl Fn(&str) -> SourceLocation) {
        self.diagnostics.extend(
            other.diagnostics.into_iter().map(|(key, diagnostic)| (location(key), diagnostic)),
        );
        self.outlooks.extend(other.outlooks);
        self.corners.extend(other.corners);
        self.outlooks.sort_by(|a, b| a.model.cmp(b.model).then(a.margin.total_cmp(&b.margin)));
        self.outlooks.dedup_by_key(|outlook| outlook.model);
    }
}
