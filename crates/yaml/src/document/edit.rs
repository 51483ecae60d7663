//! Overrides one value of a file from the command line.

use std::fmt;
use std::str::FromStr;

use quench_units::ParseError;

use super::tree::{MAX_DEPTH, Node, Value};
use crate::{Problem, Source};

/// An override such as `traffic.0.count=4`. List indices count from 0. If a key holds the path of
/// another file, the remaining keys continue in that file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edit {
    keys: Vec<String>,
    pub value: String,
}

/// The remainder of an edit whose keys reached a scalar, which must be the path of another file.
pub struct ForwardedEdit {
    /// The line and column of that scalar.
    pub from: (u32, u32),
    pub edit: Edit,
}

impl Edit {
    pub fn key(&self) -> String {
        self.keys.join(".")
    }

    /// Makes an edit of the same key with another value.
    pub fn with(&self, value: &str) -> Self {
        Self { keys: self.keys.clone(), value: crate::source::normalize(value).trim().into() }
    }

    pub(super) fn apply(
        &self,
        root: &mut Node<'_>,
        source: &Source,
    ) -> Result<Option<ForwardedEdit>, Problem> {
        let mut node = root;
        for (depth, key) in self.keys.iter().enumerate() {
            let (location, from) = (node.location(source), node.position());
            match node.value {
                Value::Null => node.value = Value::Map([].into()),
                Value::Text(_) => {
                    let edit = Self { keys: self.keys[depth..].into(), value: self.value.clone() };
                    return Ok(Some(ForwardedEdit { from, edit }));
                }
                _ => {}
            }
            node = child(node, key).ok_or_else(|| {
                location
                    .problem(format!("for `{self}`, this list has no item `{key}`"), "count from 0")
            })?;
        }
        *node = Node::synthetic(Value::Text(self.value.clone().into()));
        Ok(None)
    }
}

/// Finds the child at `key`, and adds the key if a mapping lacks it. Index 0 of a mapping is the
/// mapping itself, as a single item may stand for a list of one.
fn child<'n, 'a>(node: &'n mut Node<'a>, key: &str) -> Option<&'n mut Node<'a>> {
    let has_key = |(name, _): &(Node<'_>, Node<'_>)| name.text() == Some(key);
    if key == "0" && matches!(&node.value, Value::Map(pairs) if !pairs.iter().any(has_key)) {
        return Some(node);
    }
    match &mut node.value {
        Value::List(items) => std::rc::Rc::make_mut(items).get_mut(key.parse::<usize>().ok()?),
        Value::Map(pairs) => {
            if !pairs.iter().any(has_key) {
                let added = [Value::Text(key.to_owned().into()), Value::Null].map(Node::synthetic);
                *pairs = pairs.iter().cloned().chain([added.into()]).collect();
            }
            let pair = std::rc::Rc::make_mut(pairs).iter_mut().find(|pair| has_key(pair))?;
            Some(&mut pair.1)
        }
        _ => None,
    }
}

impl FromStr for Edit {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (key, value) = text.split_once('=').unwrap_or_default();
        let key = key.replace('[', ".").replace(']', "");
        let keys: Vec<String> = key.split('.').map(|key| key.trim().into()).collect();
        if keys.len() > MAX_DEPTH || keys.iter().any(String::is_empty) || value.trim().is_empty() {
            let fix = "write KEY=VALUE, such as topology.rtt=100us";
            return Err(ParseError::new(format!("`{text}` sets nothing"), fix));
        }
        Ok(Self { keys, value: String::new() }.with(value))
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key(), self.value)
    }
}
