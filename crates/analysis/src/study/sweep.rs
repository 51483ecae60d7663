//! Expands the text of the flags into every combination of their values.
//!
//! A range is `FROM..TO`, then optionally `:COUNT`, then optionally `:log`.

use std::mem::discriminant;

use quench_plot::format::round;
use quench_units::ParseError;

use super::inputs::Inputs;
use super::parameter::{Parameter, Presence, Quantity, ValueKind};
use crate::ParameterError;

pub const MAX_POINTS: usize = 1000;
const DEFAULT_COUNT: usize = 11;
const MAX_LIST: usize = 64;

pub struct Sweep {
    /// The flags that hold a range, and whether each range is logarithmic.
    pub swept: Vec<(&'static str, bool)>,
    pub points: Vec<Inputs>,
}

pub fn expand(
    parameters: &'static [Parameter],
    given: impl Fn(&str) -> Option<String>,
) -> Result<Sweep, ParameterError> {
    let mut sweep = Sweep { swept: Vec::new(), points: vec![Inputs::default()] };
    for parameter in parameters {
        let invalid = |cause: String, fix: &str| ParameterError::new(parameter.flag, cause, fix);
        let text = match (given(parameter.flag), parameter.presence) {
            (Some(text), _) => text,
            (None, Presence::Default(text)) => text.into(),
            (None, Presence::Optional) => continue,
            (None, Presence::Required) => return Err(invalid("it is missing".into(), "give it")),
        };
        let items: Vec<_> =
            if parameter.list { text.split(',').collect() } else { vec![text.as_str()] };
        if items.len() > MAX_LIST {
            return Err(invalid(format!("it has {} values", items.len()), "give fewer"));
        }
        if items.iter().filter(|item| item.contains("..")).count() > 1 {
            return Err(invalid("it has several ranges".into(), "make one of its values a range"));
        }
        for item in items {
            let (values, log) =
                values(parameter.kind, item).map_err(|error| invalid(error.cause, &error.fix))?;
            let points = sweep.points.len() * values.len();
            if points > MAX_POINTS {
                let fix = format!("keep it to {MAX_POINTS} with a lower count, as in `FROM..TO:5`");
                return Err(invalid(format!("the sweep comes to {points} points"), &fix));
            }
            sweep.swept.extend(log.map(|log| (parameter.flag, log)));
            let with_each = |inputs: &Inputs| {
                Vec::from_iter(
                    values.iter().map(|value| inputs.with(parameter, *value, log.is_some())),
                )
            };
            sweep.points = sweep.points.iter().flat_map(with_each).collect();
        }
    }
    Ok(sweep)
}

/// Parses a value or a range. For a range, it also returns whether that is logarithmic.
fn values(kind: ValueKind, text: &str) -> Result<(Vec<Quantity>, Option<bool>), ParseError> {
    let Some((from, rest)) = text.split_once("..") else {
        return Ok((vec![kind.parse(text)?], None));
    };
    let invalid =
        |cause: &str, fix: &str| ParseError::new(format!("the range `{text}` {cause}"), fix);
    let malformed =
        || invalid("is malformed", "write FROM..TO, FROM..TO:COUNT or FROM..TO:COUNT:log");
    let mut parts: Vec<_> = rest.split(':').map(str::trim).collect();
    let log = parts.pop_if(|last| last.eq_ignore_ascii_case("log")).is_some();
    let (to, count) = match parts[..] {
        [to, ..] if to.is_empty() || to.starts_with('.') || from.is_empty() => {
            return Err(malformed());
        }
        [to] => (to, DEFAULT_COUNT),
        [to, count] => (to, count.parse().map_err(|_| malformed())?),
        _ => return Err(malformed()),
    };
    if !(2..=MAX_POINTS).contains(&count) {
        return Err(invalid(
            &format!("has a count of {count}"),
            &format!("make that 2 to {MAX_POINTS}"),
        ));
    }
    let (from, to) = (kind.parse(from)?, kind.parse(to)?);
    let (low, high) =
        from.number().zip(to.number()).ok_or_else(|| invalid("is of words", "give one of them"))?;
    if discriminant(&from) != discriminant(&to) {
        return Err(invalid("mixes units", "write both ends as packets, as bytes or as times"));
    }
    if low >= high {
        return Err(invalid("does not rise", "write the lower end first"));
    }
    if log && low <= 0.0 {
        return Err(invalid("is logarithmic, so it cannot reach 0", "start it above 0"));
    }
    let between = (1..count - 1).map(|at| {
        let part = at as f64 / (count - 1) as f64;
        let number =
            if log { low * (high / low).powf(part) } else { low * (1.0 - part) + high * part };
        from.with_number(round(number, 9))
            .ok_or_else(|| invalid("has values too small to write", "start it higher"))
    });
    let mut values =
        [Ok(from)].into_iter().chain(between).chain([Ok(to)]).collect::<Result<Vec<_>, _>>()?;
    values.dedup();
    Ok((values, Some(log)))
}
