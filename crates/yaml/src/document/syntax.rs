//! Turns the YAML parser's errors into problems that have a fix.

use serde_saphyr::granit_parser::{ErrorKind, ScanError};

use super::tree::{MAX_DEPTH, location};
use crate::{Problem, Source, SourceLocation};

pub fn explain(error: &ScanError, source: &Source) -> Problem {
    let location = location(source, *error.marker());
    let mut lines = (1..=location.line).zip(source.text.lines().map(str::trim_start));
    let foreign = ["//", "/*", "```"];
    if let Some((line, _)) =
        lines.find(|(_, text)| foreign.iter().any(|mark| text.starts_with(mark)))
    {
        let fix = "remove it, or make it a comment with `#`";
        return SourceLocation { line, column: 1, ..location }
            .problem("this line is not YAML or JSON", fix);
    }
    let fix = match error.kind() {
        ErrorKind::RecursionLimitExceeded => return too_deep(location),
        ErrorKind::TabNotAllowed
        | ErrorKind::TabInBlockIndentation
        | ErrorKind::TabInIndentation
        | ErrorKind::TabInPlainScalar => "indent with spaces",
        ErrorKind::UnknownAnchor => "mark a value with `&NAME` above it, or put this in quotes",
        ErrorKind::UnclosedQuotedScalar | ErrorKind::InvalidQuotedScalarIndent => "close the quote",
        ErrorKind::UnknownQuotedScalarEscape | ErrorKind::InvalidQuotedScalarHexEscape => {
            "use single quotes, or double the backslash"
        }
        ErrorKind::UnclosedFlowCollection { .. }
        | ErrorKind::MismatchedFlowCollectionEnd { .. }
        | ErrorKind::MisplacedFlowCollectionEnd
        | ErrorKind::ExpectedFlowMappingSeparator
        | ErrorKind::ExpectedFlowSequenceSeparator => {
            "close each bracket once, put commas between items, and quote a value that holds either"
        }
        _ => {
            "line up the keys of a block, put a space after each `:` and `-`, and quote odd values"
        }
    };
    location.problem(format!("this is not valid YAML: {}", error.kind()), fix)
}

pub fn too_deep(location: SourceLocation) -> Problem {
    let cause = format!("the file passes the limit of {MAX_DEPTH} levels of nesting here");
    location.problem(cause, "close its brackets, or flatten it")
}
