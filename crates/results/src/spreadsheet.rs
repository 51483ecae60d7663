//! Keeps a spreadsheet from running a name in a CSV file as a formula.

use std::borrow::Cow;

/// Puts an apostrophe before a name that a spreadsheet would take for a formula.
pub fn escape_formula(name: &str) -> Cow<'_, str> {
    let is_formula = name.starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{name}").into() } else { name.into() }
}

pub(crate) fn serialize_escaped<S: serde::Serializer>(
    name: &str,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&escape_formula(name))
}
