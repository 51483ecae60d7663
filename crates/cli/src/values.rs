//! Parses the quantities in flags, which are written as they are in files.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use quench_units::{Fraction, ParseError, Time, split_range};

pub fn quantity<T: FromStr<Err = ParseError>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: ParseError| error.to_string())
}

/// A function that clap can use as a flag's `value_parser`.
pub trait Parser<T>: Fn(&str) -> Result<T, String> + Clone + Send + Sync + 'static {}

impl<T, F: Fn(&str) -> Result<T, String> + Clone + Send + Sync + 'static> Parser<T> for F {}

pub fn within<T>(range: RangeInclusive<T>) -> impl Parser<T>
where
    T: FromStr<Err = ParseError> + PartialOrd + Display + Clone + Send + Sync + 'static,
{
    move |text: &str| {
        let value = Some(quantity(text)?).filter(|value| range.contains(value));
        value.ok_or_else(|| format!("make it {} to {}", range.start(), range.end()))
    }
}

/// Parses one value, a range such as `FROM..TO` or a list, and returns the minimum and the maximum.
pub fn span<T: Ord + Copy>(parse: impl Parser<T>) -> impl Parser<(T, T)> {
    move |text: &str| {
        let parts = text.split(',').flat_map(|part| {
            let (from, to) = split_range(part).unwrap_or((part, part));
            [from, to]
        });
        let mut values = parts.map(&parse).collect::<Result<Vec<_>, _>>()?;
        values.sort_unstable();
        Ok((values[0], values[values.len() - 1]))
    }
}

pub fn period(text: &str) -> Result<Duration, String> {
    let time: Time = quantity(text)?;
    let fits = (Time::from_millis(100)..=Time::from_secs(24 * 3600)).contains(&time);
    fits.then(|| Duration::from_nanos(time.0)).ok_or_else(|| "make it 100 ms to 24 hours".into())
}

/// Parses a fraction, or `off`, which gives infinity.
pub fn limit(text: &str) -> Result<f64, String> {
    match text.eq_ignore_ascii_case("off") {
        true => Ok(f64::INFINITY),
        false => quantity(text).map(Fraction::as_f64),
    }
}
