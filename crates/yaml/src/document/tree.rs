//! Parses YAML into a tree in which every node knows its location.
//!
//! The tree is built from the parser's events. A scalar stays text, so that `1.10` or `007` can be
//! a name and `0.1` is exact. An alias shares its anchor's nodes, so its expansion is counted
//! against the limits but never allocated.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use serde_saphyr::granit_parser::{self, Event, Marker, Parser, ScalarStyle, StrInput, Tag};

use super::syntax;
use crate::{Problem, Source, SourceLocation, source};

pub const MAX_DEPTH: usize = 32;
const MAX_VALUES: usize = 2_000_000;
const MAX_SCALAR_BYTES: usize = 4096;

#[derive(Clone)]
pub struct Node<'a> {
    /// Where the node is used. For an alias, that is not where its value is written.
    line: u32,
    column: u32,
    pub value: Value<'a>,
}

#[derive(Clone)]
pub enum Value<'a> {
    Null,
    Text(Cow<'a, str>),
    List(Rc<[Node<'a>]>),
    Map(Rc<[(Node<'a>, Node<'a>)]>),
}

impl<'a> Node<'a> {
    /// Parses `source`, which may have at most one document that is not empty.
    pub fn parse(source: &'a Source) -> Result<Self, Problem> {
        source.check()?;
        let options = granit_parser::options! { emit_comments: false };
        let mut builder = Builder {
            source,
            parser: Parser::new_from_str_with_options(&source.text, options),
            anchors: HashMap::new(),
            size: Size::default(),
        };
        let mut root = Self { line: 1, column: 1, value: Value::Null };
        loop {
            let (event, at) = builder.next()?;
            if matches!(event, Event::StreamEnd { .. }) {
                return Ok(root);
            } else if event.is_node() {
                match (&root.value, builder.node(event, at, 0)?) {
                    (_, Self { value: Value::Null, .. }) => {}
                    (Value::Null, node) => root = node,
                    (_, node) => {
                        let fix = "keep one, or join the two by removing the `---` between them";
                        return Err(node
                            .location(source)
                            .problem("a second document starts here", fix));
                    }
                }
            }
        }
    }

    fn new(at: Marker, value: Value<'a>) -> Self {
        Self { line: at.line() as u32, column: at.col() as u32 + 1, value }
    }

    /// Makes a node that an edit adds, and that therefore has no location in the file.
    pub fn synthetic(value: Value<'a>) -> Self {
        Self { line: 0, column: 0, value }
    }

    pub fn position(&self) -> (u32, u32) {
        (self.line, self.column)
    }

    pub fn location(&self, source: &Source) -> SourceLocation {
        SourceLocation { file: source.name.clone(), line: self.line, column: self.column }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text.trim()) } else { None }
    }
}

pub fn location(source: &Source, at: Marker) -> SourceLocation {
    Node::new(at, Value::Null).location(source)
}

/// The size of a part of the file, with its aliases expanded.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
    depth: usize,
}

struct Builder<'a> {
    source: &'a Source,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, (Value<'a>, Size)>,
    /// The values and bytes so far, and the deepest level within the node being built.
    size: Size,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Marker), Problem> {
        let next = self.parser.next().expect("nothing is read past an error or the stream's end");
        let (event, span) = next.map_err(|error| syntax::explain(&error, self.source))?;
        Ok((event, span.start))
    }

    fn refuse<T>(&self, at: Marker, cause: impl Into<String>, fix: &str) -> Result<T, Problem> {
        Err(location(self.source, at).problem(cause, fix))
    }

    /// Adds `more` to the size and checks the limits. `level` is the nesting depth at which it
    /// starts.
    fn grow(&mut self, more: Size, level: usize, at: Marker) -> Result<(), Problem> {
        self.size.values += more.values;
        self.size.bytes += more.bytes;
        self.size.depth = self.size.depth.max(level + more.depth);
        let limit = match self.size {
            Size { depth, .. } if depth > MAX_DEPTH => {
                return Err(syntax::too_deep(location(self.source, at)));
            }
            Size { values, .. } if values > MAX_VALUES => format!("{MAX_VALUES} values"),
            Size { bytes, .. } if bytes > Source::MAX_BYTES => {
                format!("{} MiB", Source::MAX_BYTES >> 20)
            }
            _ => return Ok(()),
        };
        let cause = format!("with its aliases expanded, the file passes the limit of {limit} here");
        self.refuse(at, cause, "shorten it, or use fewer aliases")
    }

    /// Builds the node that starts with `event`.
    fn node(&mut self, event: Event<'a>, at: Marker, level: usize) -> Result<Node<'a>, Problem> {
        if let Some(tag) = event.tag().filter(|tag| !is_supported(tag)) {
            let cause = format!("the tag `{}` means nothing to Quench", tag.original());
            return self.refuse(at, cause, "remove it, or put the value in quotes");
        }
        let (anchor, before) = (event.anchor_id(), self.size);
        self.size.depth = level;
        let value = self.value(event, at, level)?;
        if let Some(anchor) = anchor {
            let size = Size {
                values: self.size.values - before.values,
                bytes: self.size.bytes - before.bytes,
                depth: self.size.depth - level,
            };
            self.anchors.insert(anchor, (value.clone(), size));
        }
        self.size.depth = self.size.depth.max(before.depth);
        Ok(Node::new(at, value))
    }

    fn value(&mut self, event: Event<'a>, at: Marker, level: usize) -> Result<Value<'a>, Problem> {
        match event {
            Event::Alias { anchor_id, .. } => {
                let Some((value, size)) = self.anchors.get(&anchor_id).cloned() else {
                    let fix = "use it after the anchor's value ends";
                    return self.refuse(at, "this alias is inside its own anchor", fix);
                };
                self.grow(size, level, at)?;
                Ok(value)
            }
            Event::Scalar { value, .. } if value.len() > MAX_SCALAR_BYTES => {
                let cause = format!("this value passes the limit of {MAX_SCALAR_BYTES} bytes");
                self.refuse(at, cause, "close its quotes, or check that it is the right file")
            }
            Event::Scalar { value, style, tag, .. } => {
                self.grow(Size { values: 1, bytes: value.len(), depth: 0 }, level, at)?;
                let bare = matches!(style, ScalarStyle::Plain { .. })
                    && !tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                Ok(match &*value {
                    "" | "~" | "null" | "Null" | "NULL" if bare => Value::Null,
                    // An escape such as `\u00a0` can bring in a character that `Source` would have
                    // normalized.
                    text if !text.is_ascii() => Value::Text(source::normalize(text).into()),
                    _ => Value::Text(value),
                })
            }
            Event::SequenceStart { .. } => Ok(Value::List(self.children(at, level)?.into())),
            _ => {
                let mut children = self.children(at, level)?.into_iter();
                let pairs = std::iter::from_fn(|| children.next().zip(children.next()));
                self.merge(pairs.collect())
            }
        }
    }

    /// Builds the nodes up to the end of the list or mapping that starts `at`.
    fn children(&mut self, at: Marker, level: usize) -> Result<Vec<Node<'a>>, Problem> {
        self.grow(Size { values: 1, bytes: 0, depth: 1 }, level, at)?;
        let mut nodes = Vec::new();
        loop {
            let (event, at) = self.next()?;
            if !event.is_node() {
                return Ok(nodes);
            }
            nodes.push(self.node(event, at, level + 1)?);
        }
    }

    /// Replaces each `<<` by the keys of its mappings. A mapping's own keys win, then earlier ones.
    fn merge(&self, pairs: Vec<(Node<'a>, Node<'a>)>) -> Result<Value<'a>, Problem> {
        let (merges, own): (Vec<_>, Vec<_>) =
            pairs.into_iter().partition(|(key, _)| key.text() == Some("<<"));
        if merges.is_empty() {
            return Ok(Value::Map(own.into()));
        }
        let mut taken: HashSet<_> = own.iter().map(|(key, _)| key.text()).collect();
        let mut all = own.clone();
        let mappings = merges.iter().flat_map(|(_, node)| match &node.value {
            Value::List(nodes) => nodes,
            _ => std::slice::from_ref(node),
        });
        for mapping in mappings {
            let Value::Map(pairs) = &mapping.value else {
                let fix = "write `<<: *NAME`, where `&NAME` marks a mapping";
                return Err(mapping
                    .location(self.source)
                    .problem("`<<` merges only mappings", fix));
            };
            all.extend(pairs.iter().filter(|(key, _)| !taken.contains(&key.text())).cloned());
            taken.extend(pairs.iter().map(|(key, _)| key.text()));
        }
        Ok(Value::Map(all.into()))
    }
}

/// Whether the tag leaves the meaning of a value's text as it is.
fn is_supported(tag: &Tag) -> bool {
    let name = tag.suffix_in_namespace("tag:yaml.org,2002:").unwrap_or_default();
    ["str", "int", "float", "bool", "null", "seq", "map", "merge"].contains(&&*name)
}
