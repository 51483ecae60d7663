//! Reads YAML files, and reports each problem with its location, its cause and a fix.
//!
//! A [`Source`] is a file's text. [`document::read`] parses it and hands the root to a reader,
//! which takes typed values out of it. The result is the value, or all [`Problems`] at once.
//!
//! Each key of a file is declared once, with [`mapping!`] or [`keys!`]. The reader and the JSON
//! Schema both follow from that declaration.

pub mod config;
pub mod document;
pub mod keys;
pub mod kinds;
pub mod names;
mod problem;
pub mod schema;
pub mod source;
pub mod suggest;

pub use document::Edit;
pub use problem::{Located, Problem, ProblemSet, Problems, SourceLocation, printable};
pub use source::Source;

/// The `version` of policies, fabrics and scenarios.
pub const FORMAT_VERSION: u32 = 1;

/// For `skip_serializing_if`. A key at its default is not serialized, so that adding a key does not
/// change the hash of a stored file.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
