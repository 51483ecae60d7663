//! Removes unknown fields from protobuf text, which `prost-reflect` would refuse.

use prost_reflect::MessageDescriptor;

const MAX_DEPTH: usize = 64;
const PUNCTUATION: &str = "{}<>[]:,;";

/// Gives `source` with only the fields that `message` defines.
pub fn known_fields(source: &str, message: &MessageDescriptor) -> Result<String, String> {
    let mut reader = Reader { rest: source, kept: String::new() };
    reader.fields(Some(message), "", 0).map_err(|cause| {
        let line = source[..source.len() - reader.rest.len()].matches('\n').count() + 1;
        format!("line {line}: {cause}")
    })?;
    Ok(reader.kept)
}

struct Reader<'a> {
    rest: &'a str,
    kept: String,
}

type Step<T = ()> = Result<T, &'static str>;

impl<'a> Reader<'a> {
    /// Reads fields up to the token `end`. All are dropped if `message` is `None`.
    fn fields(&mut self, message: Option<&MessageDescriptor>, end: &str, depth: usize) -> Step {
        while self.peek()? != end {
            let name = self.take(false)?;
            if name == "[" {
                while self.take(false)? != "]" {}
            } else if PUNCTUATION.contains(name) {
                return Err("expected a field name");
            }
            let field = message.and_then(|message| message.get_field_by_name(name));
            if field.is_some() {
                self.kept.extend([name, ": "]);
            }
            self.skip(&[":"])?;
            let kind = field.map(|field| field.kind());
            self.value(kind.is_some(), kind.as_ref().and_then(|kind| kind.as_message()), depth)?;
            self.skip(&[",", ";"])?;
        }
        Ok(())
    }

    fn value(&mut self, keep: bool, message: Option<&MessageDescriptor>, depth: usize) -> Step {
        if depth > MAX_DEPTH {
            return Err("messages are nested more than 64 deep");
        }
        match self.take(keep)? {
            "{" => self.fields(message, "}", depth + 1)?,
            "<" => self.fields(message, ">", depth + 1)?,
            "[" => {
                while self.peek()? != "]" {
                    self.value(keep, message, depth + 1)?;
                    if self.peek()? == "," {
                        self.take(keep)?;
                    }
                }
            }
            token if PUNCTUATION.contains(token) => return Err("expected a value"),
            _ => {
                while self.peek()?.starts_with(['"', '\'']) {
                    self.take(keep)?;
                }
                return Ok(());
            }
        }
        self.take(keep).map(drop)
    }

    fn skip(&mut self, optional: &[&str]) -> Step {
        if optional.contains(&self.peek()?) {
            self.take(false)?;
        }
        Ok(())
    }

    fn take(&mut self, keep: bool) -> Step<&'a str> {
        let token = self.peek()?;
        if token.is_empty() {
            return Err("the text ends too early");
        }
        self.rest = &self.rest[token.len()..];
        if keep {
            self.kept.extend([token, " "]);
        }
        Ok(token)
    }

    /// Gives the next token without consuming it. It is empty at the end of the text.
    fn peek(&mut self) -> Step<&'a str> {
        self.rest = self.rest.trim_start();
        while self.rest.starts_with('#') {
            self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest).trim_start();
        }
        let length = match self.rest.chars().next() {
            Some(quote @ ('"' | '\'')) => {
                let mut escaped = false;
                let closes = |letter: char| {
                    let closes = letter == quote && !escaped;
                    escaped = letter == '\\' && !escaped;
                    closes
                };
                self.rest[1..].find(closes).ok_or("a string is not closed")? + 2
            }
            Some(letter) if PUNCTUATION.contains(letter) => 1,
            _ => {
                let ends = |c: char| c.is_whitespace() || PUNCTUATION.contains(c) || c == '#';
                self.rest.find(ends).unwrap_or(self.rest.len())
            }
        };
        Ok(&self.rest[..length])
    }
}
