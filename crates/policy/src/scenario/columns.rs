//! Text files of numbers in columns, as the HPCC simulator has them.

use crate::{Place, Problem, Source};

/// A line that has words.
pub struct Row<'a> {
    pub place: Place,
    pub words: Vec<&'a str>,
}

/// Spaces, tabs or semicolons part the words, and in a line with none of those commas do. `#` starts
/// a comment.
pub fn rows(source: &Source) -> Result<impl Iterator<Item = Row<'_>>, Problem> {
    source.check()?;
    let lines = source.text.lines().flat_map(|line| line.split('\r')).zip(1..);
    let rows = lines.map(|(text, line)| {
        let text = text.split('#').next().unwrap_or_default().trim();
        let is_gap = |letter: char| letter.is_whitespace() || letter == ';';
        let has_gaps = text.contains(is_gap);
        let words = text.split(|letter| if has_gaps { is_gap(letter) } else { letter == ',' });
        let words = words.map(|word| word.trim_matches([',', '"'])).filter(|word| !word.is_empty());
        Row { place: Place { file: source.name.clone(), line, column: 1 }, words: words.collect() }
    });
    Ok(rows.filter(|row| !row.words.is_empty()))
}

impl Row<'_> {
    /// As a heading or a note is.
    pub fn is_prose(&self) -> bool {
        self.words[0].starts_with(char::is_alphabetic)
    }

    /// Numbers from 0 up. `form` says what each is.
    pub fn numbers<const N: usize>(&self, form: &str) -> Result<[f64; N], Problem> {
        let refuse = |cause| self.place.problem(cause, format!("write {form}"));
        let number = |word: &&str| {
            let value =
                word.trim_end_matches('%').parse().ok().filter(|n| (0.0..=1e15).contains(n));
            value.ok_or_else(|| refuse(format!("`{word}` is not a number from 0 to 1e15")))
        };
        let all = self.words.iter().map(number).collect::<Result<Vec<f64>, _>>()?;
        all.try_into().map_err(|all: Vec<_>| refuse(format!("this line has {} numbers", all.len())))
    }
}
