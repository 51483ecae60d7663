//! Prints to the terminal. Results go to standard output, and everything else to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use comfy_table::{CellAlignment, Row, Table, presets};
use serde::Serialize;

static ARE_RESULTS_MOVED: AtomicBool = AtomicBool::new(false);

/// Sends later results to standard error. A command that writes a file to /dev/stdout must not mix
/// anything else into it.
pub fn move_results_to_standard_error() {
    ARE_RESULTS_MOVED.store(true, Ordering::Relaxed);
}

/// Prints a result. It is not an error if the reader has exited, as `head` does.
pub fn show(text: impl Display) -> Result<()> {
    try_show(text).map(drop)
}

/// Prints a result like [`show`], and returns whether the reader is still there.
pub fn try_show(text: impl Display) -> Result<bool> {
    let written = match ARE_RESULTS_MOVED.load(Ordering::Relaxed) {
        true => writeln!(io::stderr(), "{text}"),
        false => writeln!(io::stdout(), "{text}"),
    };
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

pub fn json(value: &impl Serialize) -> Result<()> {
    show(serde_json::to_string_pretty(value)?)
}

/// Prints a line to standard error as it is, such as a line of progress.
pub fn status(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(warnings: impl IntoIterator<Item = impl Display>) {
    warnings.into_iter().for_each(|warning| status(format_args!("warning: {warning}")));
}

/// Prints each text after `note:`, for information that is not a warning.
pub fn note(notes: impl IntoIterator<Item = impl Display>) {
    notes.into_iter().for_each(|text| status(format_args!("note: {text}")));
}

/// Lays out a table. The columns from `first_number` on are aligned to the right.
pub fn table<const N: usize>(
    header: [&str; N],
    first_number: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table_of_any_width(header, first_number, rows)
}

pub fn table_of_any_width(
    header: impl Into<Row>,
    first_number: usize,
    rows: impl IntoIterator<Item = impl Into<Row>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for (position, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if position >= first_number {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
