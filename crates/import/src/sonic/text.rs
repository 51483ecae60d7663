//! Writes names and lists as YAML.

/// The longest line of an imported file, unless one item is longer.
const WIDTH: usize = 116;
/// This leaves room for a port's name behind a host's, within the longest name that Quench takes.
const MAX_NAME: usize = 48;

/// Makes a name that a fabric takes, and that no list or SWITCH:PORT would split.
pub fn name(text: &str) -> String {
    let letter = |it: char| {
        if it.is_control() || it.is_whitespace() || ",:".contains(it) { '-' } else { it }
    };
    quench_yaml::source::normalize(text).chars().map(letter).take(MAX_NAME).collect()
}

/// Quotes text unless YAML reads it as it is.
pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|it: char| it.is_ascii_alphabetic())
        && text.chars().all(|it| it.is_ascii_alphanumeric() || "-_./".contains(it))
        && !["null", "true", "false", "yes", "no", "on", "off", "y", "n"]
            .contains(&&*text.to_lowercase());
    if is_plain { text.into() } else { serde_json::Value::from(text).to_string() }
}

/// Joins `items` by commas after `start`, and indents each further line by `indent` spaces.
pub fn wrapped(
    start: &str,
    items: impl IntoIterator<Item = String>,
    end: &str,
    indent: usize,
) -> String {
    let (mut text, mut column, mut is_first) = (start.to_owned(), start.len(), true);
    for item in items {
        if !std::mem::take(&mut is_first) {
            let is_full = column + item.len() + 2 > WIDTH;
            text += &if is_full { format!(",\n{:indent$}", "") } else { ", ".into() };
            column = if is_full { indent } else { column + 2 };
        }
        text += &item;
        column += item.len();
    }
    text + end + "\n"
}

/// Turns text into the lines of a comment.
pub fn comment(text: &str, indent: usize) -> String {
    let mut lines = vec![String::new()];
    for word in quench_yaml::printable(text, 2000).split(' ') {
        if lines
            .last()
            .is_some_and(|line| !line.is_empty() && indent + line.len() + word.len() + 2 > WIDTH)
        {
            lines.push("  ".into());
        }
        lines.last_mut().into_iter().for_each(|line| line.extend([" ", word]));
    }
    lines.iter().map(|line| format!("{:indent$}#{line}\n", "")).collect()
}
