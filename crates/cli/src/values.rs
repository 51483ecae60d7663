//! Quantities in flags, which are written as in files.

use std::time::Duration;

use quench_congestion::units::{Fraction, ParseError, Time};

fn explain(error: ParseError) -> String {
    format!("{}; {}", error.cause, error.fix)
}

pub fn period(text: &str) -> Result<Duration, String> {
    let time: Time = text.parse().map_err(explain)?;
    let fits = (Time::from_millis(100)..=Time::from_secs(24 * 3600)).contains(&time);
    fits.then(|| Duration::from_nanos(time.0)).ok_or_else(|| "make it 100 ms to 24 hours".into())
}

/// A fraction, or `off`, which is infinity.
pub fn limit(text: &str) -> Result<f64, String> {
    match text.eq_ignore_ascii_case("off") {
        true => Ok(f64::INFINITY),
        false => text.parse().map(Fraction::as_f64).map_err(explain),
    }
}
