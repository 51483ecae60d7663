//! Rates and times, rounded for people to read.

use quench_plot::format::amount;
use quench_units::Rate;

/// Formats a rate to four significant digits.
pub fn rate(bits_per_second: u64) -> String {
    let unit = 10u64.pow(bits_per_second.checked_ilog10().unwrap_or(0).saturating_sub(3));
    Rate((bits_per_second + unit / 2) / unit * unit).to_string()
}

pub fn time(seconds: f64) -> String {
    amount("time_s", seconds, 3)
}
