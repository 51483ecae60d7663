//! A line of words, and the values that other simulators write in them.

use std::str::FromStr;

use quench_units::{Rate, Time};
use quench_yaml::{Problem, Source, SourceLocation, printable};

#[derive(Debug, Clone)]
pub struct Row {
    pub location: SourceLocation,
    pub words: Vec<String>,
}

/// Gives the lines that have words. A `#` starts a comment.
pub fn rows(source: &Source) -> impl Iterator<Item = Result<Row, Problem>> {
    let row = |(location, line): (SourceLocation, String)| {
        let words = line.split('#').next().unwrap_or_default().split_whitespace();
        Row { location, words: words.map(String::from).collect() }
    };
    source
        .lines()
        .map(move |line| line.map(row))
        .filter(|row| !row.as_ref().is_ok_and(|it| it.words.is_empty()))
}

impl Row {
    /// Parses the word at a position. `what` and `example` are for the error.
    pub fn read<T>(
        &self,
        at: usize,
        what: &str,
        example: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Problem> {
        let word = self.words.get(at);
        word.and_then(|word| parse(word)).ok_or_else(|| {
            let cause = word.map_or(format!("this line ends before {what}"), |word| {
                format!("`{}` cannot be {what}", printable(word, 40))
            });
            self.location.problem(cause, format!("write one such as `{example}`"))
        })
    }

    /// Reads a number that is not negative.
    pub fn number(&self, at: usize, what: &str) -> Result<f64, Problem> {
        self.read(at, what, "1", number)
    }

    /// Reads a whole number, which may be written as `1e6` or `25000.0`.
    pub fn whole<T: TryFrom<u64>>(&self, at: usize, what: &str) -> Result<T, Problem> {
        self.read(at, what, "1", |word| {
            let of_float =
                || number(word).filter(|it| it.fract() == 0.0 && *it < 1e19).map(|it| it as u64);
            word.parse().ok().or_else(of_float)?.try_into().ok()
        })
    }

    /// Reads a rate, which is in bit/s if it has no unit.
    pub fn rate(&self, at: usize) -> Result<Rate, Problem> {
        self.read(at, "a rate", "100Gbps", |word| with_unit(word, |bits| Rate(bits as u64)))
    }

    /// Reads a time, which is a number of `unit` if it has none of its own.
    pub fn time(&self, at: usize, unit: Time) -> Result<Time, Problem> {
        self.read(at, "a time", "2", |word| {
            with_unit(word, |count| Time((count * unit.0 as f64).round() as u64))
        })
    }
}

fn number(word: &str) -> Option<f64> {
    word.parse().ok().filter(|number| (0.0..f64::INFINITY).contains(number))
}

fn with_unit<T: FromStr>(word: &str, of_number: impl Fn(f64) -> T) -> Option<T> {
    number(word).map(of_number).or_else(|| word.parse().ok())
}
