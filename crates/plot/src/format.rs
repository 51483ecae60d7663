//! Formats numbers for people to read. The suffix of a value's JSON key gives its unit.

use quench_units::{Bytes, Rate, Time};
use serde_json::Value;

const UNITS: [&str; 4] = ["_s", "_bps", "_bytes", "_packets"];

/// Turns a key into words without its unit: `queue_packets.min` becomes `queue min`.
pub fn label(key: &str) -> String {
    let words = |part: &str| {
        UNITS.iter().find_map(|unit| part.strip_suffix(unit)).unwrap_or(part).replace('_', " ")
    };
    key.split('.').map(words).collect::<Vec<_>>().join(" ")
}

/// Formats a JSON value in the unit of its key.
pub fn show(key: &str, value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(word) => word.clone(),
        // Rates get more digits, because the two bounds on a rate can differ by under a thousandth.
        _ => amount(key, value.as_f64().unwrap_or(0.0), if unit(key) == "_bps" { 6 } else { 4 }),
    }
}

/// Formats `value` in the unit of `key`, with `digits` significant digits.
pub fn amount(key: &str, value: f64, digits: usize) -> String {
    let (sign, size) = (if value < 0.0 { "-" } else { "" }, round(value.abs(), digits));
    let plain = || match size {
        0.0 | 1e-4..1e3 => size.to_string(),
        1e3..1e9 => round(value.abs(), digits.max(value.abs().log10() as usize + 1)).to_string(),
        _ => format!("{size:e}"),
    };
    match unit(key) {
        "_s" => format!("{sign}{}", Time((size * 1e9).round() as u64)),
        "_bps" => format!("{sign}{}", Rate(size.round() as u64)),
        "_bytes" => format!("{sign}{}", Bytes(value.abs() as u64)),
        "_packets" => format!("{sign}{} pkt", plain()),
        _ => format!("{sign}{}", plain()),
    }
}

fn unit(key: &str) -> &'static str {
    let found = UNITS.into_iter().find(|unit| key.split('.').any(|part| part.ends_with(unit)));
    found.unwrap_or("")
}

/// Rounds to `digits` significant digits.
pub fn round(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

/// Formats a number without a unit, with three significant digits.
pub fn number(value: f64) -> String {
    amount("", value, 3)
}

/// Formats a fraction as a percentage. A value just below 1 is never rounded up to 100%.
pub fn percent(part: f64) -> String {
    format!("{}%", number(100.0 * if part < 1.0 { part.min(0.999) } else { part }))
}

/// Formats a time with three significant digits.
pub fn duration(time: Time) -> String {
    amount("_s", time.as_secs_f64(), 3)
}
