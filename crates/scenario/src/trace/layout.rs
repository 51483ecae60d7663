//! Finds the meaning of a trace's columns, from the workload's `columns`, a heading or the values.

use quench_units::Time;
use quench_yaml::Problem;
use quench_yaml::document::Item;
use serde::{Serialize, Serializer};

use super::formats::{FORMATS, NAME_THE_COLUMNS, TraceFormat, recognize};
use super::titles::{agrees, contradicts, names_hosts};
use crate::columns::{Column, Row, Unit};

/// A workload's `columns`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ColumnNames(Vec<String>);

/// The position of each column that is read. A time comes with its unit.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    pub width: usize,
    pub hosts: [usize; 2],
    pub size: (usize, Option<Unit>),
    pub start: (usize, Time),
    /// Whether the start counts from that of the line before.
    pub is_interarrival: bool,
    pub stop: Option<(usize, Time)>,
    pub port: Option<usize>,
}

impl ColumnNames {
    /// Reads the name of a simulator whose format the file has, or a name for each column.
    pub fn read(list: Item<'_>) -> Option<Self> {
        let items = Vec::from_iter(list.items().into_iter().flat_map(Item::split_at_commas));
        if let [format] = items[..] {
            return Some(Self(format.choice(&FORMATS)?.iter().map(|&name| name.into()).collect()));
        }
        let name = |item: Item<'_>| {
            let name = item.name()?;
            if matches!(
                Column::named(&name),
                Column::Unknown | Column::UnknownUnit | Column::Stop(None)
            ) {
                let fix =
                    "write `src`, `dst`, `size`, `start` or `skip`; a unit goes as in `size_kb`";
                return item.refuse(format!("`{name}` is no known column"), fix);
            }
            Some(name)
        };
        let names = items.into_iter().map(name).collect::<Option<Vec<_>>>()?;
        match Layout::new(&columns(&names)) {
            Ok(_) => Some(Self(names)),
            Err(cause) => list.refuse(cause, "name each once, and call other columns `skip`"),
        }
    }

    pub fn layout(&self) -> Layout {
        Layout::new(&columns(&self.0)).expect("it was checked when it was read")
    }
}

impl Serialize for ColumnNames {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

fn columns(names: &[impl AsRef<str>]) -> Vec<Column> {
    names.iter().map(|name| Column::named(name.as_ref())).collect()
}

impl Layout {
    /// The error says which column is missing, or is there twice.
    fn new(columns: &[Column]) -> Result<Self, String> {
        let hosts = [("source", Column::Source), ("destination", Column::Destination)].map(
            |(what, wanted)| required(columns, what, |column| (column == wanted).then_some(())),
        );
        let size = required(columns, "size", |column| match column {
            Column::Size(unit) => Some(unit),
            _ => None,
        });
        let start = required(columns, "start", |column| match column {
            Column::Start(unit) | Column::Interarrival(unit) => Some(unit),
            _ => None,
        });
        let stop = optional(columns, "stop", |column| match column {
            Column::Stop(unit) => Some(unit),
            _ => None,
        });
        let [source, destination] = hosts;
        let (hosts, size, start) = ([source?.0, destination?.0], size?, start?);
        let stop =
            stop?.map(|(at, unit)| Ok::<_, String>((at, unit.ok_or_else(|| unknown_unit(at))?)));
        let is_interarrival = matches!(columns[start.0], Column::Interarrival(_));
        Ok(Self {
            width: columns.len(),
            hosts,
            size,
            start,
            is_interarrival,
            stop: stop.transpose()?,
            port: columns.iter().rposition(|column| *column == Column::Port),
        })
    }

    /// Reads the layout from `row`, if that names every column that a trace needs.
    pub fn of_heading(row: &Row) -> Option<Self> {
        row.headings().iter().find_map(|columns| Self::new(columns).ok())
    }

    /// Finds the layout from the titles, or else from `sample`, which has at least one row of data.
    pub fn find(
        titles: &[Row],
        sample: &[Row],
        warnings: &mut Vec<String>,
    ) -> Result<Self, Problem> {
        let fits = |columns: &[Column]| sample[0].split(columns.len()).is_ok();
        let mut partial = None;
        for row in titles.iter().rev() {
            for columns in row.headings() {
                // A heading of the wrong width is found out at the first row of data.
                let is_surely_heading = !row.is_comment && !columns.contains(&Column::Unknown);
                match Self::new(&columns) {
                    Ok(layout) if fits(&columns) || is_surely_heading => return Ok(layout),
                    Err(cause) if fits(&columns) && columns.len() >= 4 && partial.is_none() => {
                        partial =
                            (!row.is_comment || names_hosts(row)).then_some((row, columns, cause));
                    }
                    _ => {}
                }
            }
        }
        let format = match partial {
            Some((row, named, cause)) => {
                let is_named = |format: &TraceFormat| {
                    format.len() == named.len()
                        && named.iter().zip(columns(format)).all(|(one, usual)| agrees(*one, usual))
                };
                let format = recognize(sample).ok().filter(is_named).ok_or_else(|| {
                    row.location.problem(format!("by this heading, {cause}"), NAME_THE_COLUMNS)
                })?;
                let names = format.join(", ");
                let warning =
                    format!("by this heading, {cause}, so the columns are taken for {names}");
                warnings.push(row.location.problem(warning, NAME_THE_COLUMNS).in_one_line());
                format
            }
            None => recognize(sample)?,
        };
        let guessed = columns(format);
        if let Some(row) = titles.iter().rev().find(|row| contradicts(row, &guessed)) {
            let cause = format!(
                "this line is no clear heading, and differs from the form that the values have ({})",
                format.join(", ")
            );
            return Err(row.location.problem(cause, NAME_THE_COLUMNS));
        }
        Ok(Self::new(&guessed).expect("each form has every column"))
    }
}

fn unknown_unit(at: usize) -> String {
    format!("the unit of column {} is not known", at + 1)
}

fn optional<T>(
    columns: &[Column],
    what: &str,
    pick: impl Fn(Column) -> Option<T>,
) -> Result<Option<(usize, T)>, String> {
    let mut found =
        columns.iter().enumerate().filter_map(|(at, column)| Some((at, pick(*column)?)));
    match (found.next(), found.next()) {
        (Some((one, _)), Some((other, _))) => {
            Err(format!("columns {} and {} both hold the {what}", one + 1, other + 1))
        }
        (only, _) => Ok(only),
    }
}

fn required<T>(
    columns: &[Column],
    what: &str,
    pick: impl Fn(Column) -> Option<T>,
) -> Result<(usize, T), String> {
    optional(columns, what, pick)?.ok_or_else(|| {
        match columns.iter().position(|column| *column == Column::UnknownUnit) {
            Some(at) => unknown_unit(at),
            None => format!("no column holds the {what}"),
        }
    })
}
