//! Reads text files of values in columns, as other simulators and spreadsheets write them.

mod heading;
mod unit;

pub use heading::Column;
use quench_yaml::{Problem, Source, SourceLocation};
pub use unit::Unit;

/// How many of the lines above the data are kept. The heading is among the last.
const MAX_TITLES: usize = 16;
const MAX_NUMBER: f64 = 1e15;

/// A line that is not blank.
pub struct Row {
    pub location: SourceLocation,
    /// The line without its trailing comment. For a line that is only a comment, this is the text
    /// after the `#`.
    text: String,
    pub is_comment: bool,
}

/// A file, read as far as its first row of data.
pub struct Table<'a> {
    /// The titles, comments and headings above the data.
    pub titles: Vec<Row>,
    /// A line above the data that has only one value.
    pub lone_number: Option<Row>,
    /// The rest of the file, without its comments.
    pub rows: Box<dyn Iterator<Item = Result<Row, Problem>> + 'a>,
}

impl<'a> Table<'a> {
    /// Reads up to the first row of data. `is_title` is called for each line until then, with the
    /// titles above that line.
    pub fn read(
        source: &'a Source,
        is_title: impl Fn(&Row, &[Row]) -> bool,
    ) -> Result<Self, Problem> {
        let mut rows = source.lines().filter_map(|line| line.map(Row::new).transpose());
        let (mut titles, mut lone_number, mut first) = (Vec::new(), None, None);
        for row in rows.by_ref() {
            let row = row?;
            if lone_number.is_none() && !row.is_comment && row.is_lone_number() {
                lone_number = Some(row);
            } else if row.is_comment || is_title(&row, &titles) {
                titles.drain(..titles.len().saturating_sub(MAX_TITLES - 1));
                titles.push(row);
            } else {
                first = Some(Ok(row));
                break;
            }
        }
        let rest = rows.filter(|row| !matches!(row, Ok(Row { is_comment: true, .. })));
        Ok(Self { titles, lone_number, rows: Box::new(first.into_iter().chain(rest)) })
    }
}

impl Row {
    fn new((location, mut text): (SourceLocation, String)) -> Option<Self> {
        let is_comment = text.trim_start().starts_with('#');
        if is_comment {
            text = text.trim_start().trim_start_matches('#').into();
        }
        // In a heading such as `packet#`, the sign means "number".
        let mut signs = text.match_indices('#').map(|(at, _)| at);
        let comment = signs.find(|at| !text[..*at].ends_with(char::is_alphabetic));
        text.truncate(comment.unwrap_or(text.len()));
        let is_blank = text.chars().all(|letter| letter.is_whitespace() || ",;\"".contains(letter));
        (!is_blank).then_some(Self { location, text, is_comment })
    }

    fn is_lone_number(&self) -> bool {
        self.words().len() == 1 && !self.starts_with_letter() && !self.text.starts_with([',', ';'])
    }

    pub fn starts_with_letter(&self) -> bool {
        self.words()[0].starts_with(char::is_alphabetic)
    }

    pub fn words(&self) -> Vec<&str> {
        words(&self.text)
    }

    /// Splits the row into exactly `width` values. A spreadsheet's cell may be empty, or hold
    /// spaces.
    pub fn split(&self, width: usize) -> Result<Vec<&str>, Problem> {
        let fits = |values: &Vec<&str>| values.len() == width;
        let delimited = |delimiter| cells(&self.text, delimiter, width).filter(fits);
        // The comma in `10 0,5` is a decimal mark, and the one in `10,a note` is a delimiter.
        let spaced = || Some(self.words()).filter(|words| fits(words) && !words[0].contains(','));
        let values =
            delimited(';').or_else(spaced).or_else(|| delimited(',')).or_else(|| delimited('\t'));
        values.ok_or_else(|| {
            let cause =
                format!("this line has {} values, where {width} are due", self.words().len());
            self.location
                .problem(cause, "give it one for each column, or make it a comment with `#`")
        })
    }

    /// Reads the row as a heading, once for each delimiter that it may use.
    pub fn headings(&self) -> Vec<Vec<Column>> {
        let units_joined = self.text.replace(" (", "(").replace(" [", "[");
        let delimited = [';', ',', '\t'].map(|delimiter| cells(&self.text, delimiter, 0));
        let ways = delimited.into_iter().flatten().chain([words(&units_joined)]);
        ways.map(|names| names.into_iter().map(Column::named).collect()).collect()
    }

    pub fn first_number(&self) -> Result<f64, Problem> {
        self.number(self.words()[0])
    }

    /// Parses one of the row's values as a number that is not negative.
    pub fn number(&self, value: &str) -> Result<f64, Problem> {
        let number = value.trim_end_matches('%').parse().ok();
        number.filter(|number| (0.0..=MAX_NUMBER).contains(number)).ok_or_else(|| {
            let cause = format!("`{value}` is not a number from 0 to {MAX_NUMBER:e}");
            match value {
                "" => self
                    .location
                    .problem("a cell of this line is empty", "fill it in, or remove the line"),
                _ => self
                    .location
                    .problem(cause, "write digits, with a point for decimals and no other mark"),
            }
        })
    }
}

/// Splits a line at spaces, tabs and semicolons, or at commas if it has none of those.
fn words(text: &str) -> Vec<&str> {
    let text = text.trim();
    let is_gap = |letter: char| letter.is_whitespace() || letter == ';';
    let has_gaps = text.contains(is_gap);
    let words = text.split(|letter| if has_gaps { is_gap(letter) } else { letter == ',' });
    words.map(|word| word.trim_matches([',', '"'])).filter(|word| !word.is_empty()).collect()
}

/// Splits a line at `delimiter`, if it has one. Empty cells at the end are dropped beyond `width`.
fn cells(text: &str, delimiter: char, width: usize) -> Option<Vec<&str>> {
    text.find(delimiter)?;
    let mut is_quoted = false;
    let parts = text.split(|letter| {
        is_quoted ^= letter == '"';
        letter == delimiter && !is_quoted
    });
    let mut cells = Vec::from_iter(parts.map(|cell| cell.trim().trim_matches('"')));
    while cells.len() > width && cells.pop_if(|cell| cell.is_empty()).is_some() {}
    Some(cells)
}
