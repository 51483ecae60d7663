//! Tells what a column holds from its name.

use quench_units::Time;

use super::Unit;

/// Words that add nothing to a name such as `src_host_id` or `flow size in bytes`.
const FILLERS: [&str; 16] = [
    "flow", "message", "msg", "host", "node", "id", "index", "name", "in", "of", "n", "num",
    "number", "count", "total", "skip",
];

/// The meaning of a column. A time column holds its unit, which is seconds unless the name gives
/// another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Column {
    Source,
    Destination,
    Size(Option<Unit>),
    Start(Time),
    /// In place of the start, the time since the flow on the line before.
    Interarrival(Time),
    /// The unit is `None` if it is not recognized, as in `stop_ticks`.
    Stop(Option<Time>),
    /// The destination port.
    Port,
    /// The share of flows that are no larger.
    Share,
    /// A column that is recognized but ignored, such as a priority.
    Unused,
    /// A size or a start in a unit that is not known, such as `size_bits` or `start_ticks`.
    UnknownUnit,
    Unknown,
}

impl Column {
    /// Interprets a name such as `src`, `size_kb`, `startUs` or `Start time (us)`.
    pub fn named(name: &str) -> Self {
        let is = |word: &str, one: &str| word.eq_ignore_ascii_case(one);
        let mut words = split(name);
        words.retain(|word| !FILLERS.iter().any(|filler| is(word, filler)));
        let is_time = words.first().is_some_and(|word| is(word, "time"));
        words.retain(|word| !is(word, "time"));
        if is_time && words.first().is_none_or(|word| time_unit(word).is_some()) {
            words.insert(0, "start");
        }
        let Some((first, rest)) = words.split_first() else { return Self::Unused };
        let (first, unit) = (first.to_lowercase(), rest.concat());
        let time = |column: fn(Time) -> Self| time_unit(&unit).map_or(Self::UnknownUnit, column);
        match (&*first, &*unit) {
            ("src" | "source" | "from" | "sender", "") => Self::Source,
            ("dst" | "dest" | "destination" | "to" | "receiver" | "sink", "") => Self::Destination,
            ("size" | "flowsize" | "length" | "len", "") => Self::Size(None),
            ("size" | "flowsize" | "length" | "len", _) => {
                size_unit(&unit).map_or(Self::UnknownUnit, |unit| Self::Size(Some(unit)))
            }
            ("start" | "starttime" | "begin" | "arrival" | "timestamp" | "t", _) => {
                time(Self::Start)
            }
            ("interarrival" | "gap", _) => time(Self::Interarrival),
            ("stop" | "stoptime", _) => Self::Stop(time_unit(&unit)),
            (
                "cdf" | "cumulative" | "share" | "probability" | "prob" | "percent" | "percentile",
                _,
            ) => Self::Share,
            ("port" | "dport", "") | ("dst", "port" | "Port") => Self::Port,
            ("priority" | "prio" | "pg" | "sport", "") | ("src", "port" | "Port") => Self::Unused,
            ("b" | "p", "") => Self::Unknown,
            _ => size_unit(&words.concat()).map_or(Self::Unknown, |unit| Self::Size(Some(unit))),
        }
    }
}

fn time_unit(word: &str) -> Option<Time> {
    if word.is_empty() { Some(Time::from_secs(1)) } else { format!("1 {word}").parse().ok() }
}

/// Parses a unit of size. In a lowercase name such as `size_kb`, the `b` means bytes.
fn size_unit(word: &str) -> Option<Unit> {
    let word = if word.contains(char::is_uppercase) { word.into() } else { word.to_uppercase() };
    word.parse().ok()
}

/// Splits a name into words, at punctuation and at camelCase boundaries.
fn split(name: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for mut rest in name.split(|letter: char| !letter.is_alphanumeric()) {
        while !rest.is_empty() {
            let mut capitals = rest.match_indices(char::is_uppercase).map(|(at, _)| at);
            let end = capitals.find(|at| rest[..*at].ends_with(char::is_lowercase));
            let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
            words.push(word);
            rest = after;
        }
    }
    words
}
