//! Lays out the parser's states, or a control's tables and conditions, so that all jumps go forward.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::code::{Assembler, Label};
use super::unsupported;

pub struct Graph<'a> {
    /// The nodes that can be reached, each before all that follow it.
    pub order: Vec<&'a str>,
    labels: HashMap<&'a str, Label>,
    pub end: Label,
}

impl<'a> Graph<'a> {
    /// `edges` has the successors of each node. The first one is placed next where it can be.
    pub fn new(
        start: Option<&'a str>,
        edges: &HashMap<&'a str, Vec<&'a str>>,
        asm: &mut Assembler,
    ) -> Result<Self> {
        let mut graph = Self { order: Vec::new(), labels: HashMap::new(), end: asm.label() };
        let mut finished = HashMap::new();
        let mut stack = Vec::from_iter(start.map(|node| (node, false)));
        while let Some((node, leaving)) = stack.pop() {
            match finished.get(node) {
                _ if leaving => {
                    finished.insert(node, true);
                    graph.order.push(node);
                    graph.labels.insert(node, asm.label());
                }
                Some(true) => {}
                Some(false) => return Err(unsupported(format_args!("the loop through `{node}`"))),
                None => {
                    finished.insert(node, false);
                    stack.push((node, true));
                    let next = edges.get(node).with_context(|| format!("there is no `{node}`"))?;
                    stack.extend(next.iter().map(|&next| (next, false)));
                }
            }
        }
        graph.order.reverse();
        Ok(graph)
    }

    /// The label of a node that can be reached, or of the end.
    pub fn label(&self, node: Option<&str>) -> Label {
        node.map_or(self.end, |node| self.labels[node])
    }
}
