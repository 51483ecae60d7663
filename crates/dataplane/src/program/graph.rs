//! Orders the parser's states, or a control's tables and conditions, and finds their loops.

use std::collections::HashMap;

use anyhow::{Context, Result};

use crate::code::{Builder, Label};

pub struct Graph<'a> {
    /// The nodes that can be reached, each before all that follow it, except around a loop.
    pub order: Vec<&'a str>,
    /// Each one's position in that order, and its label.
    nodes: HashMap<&'a str, (usize, Label)>,
}

impl<'a> Graph<'a> {
    /// `edges` has the successors of each node.
    pub fn new(
        start: Option<&'a str>,
        edges: &HashMap<&'a str, Vec<&'a str>>,
        code: &mut Builder,
    ) -> Result<Self> {
        let (mut order, mut seen) = (Vec::new(), std::collections::HashSet::new());
        let mut stack = Vec::from_iter(start.map(|node| (node, false)));
        while let Some((node, is_leaving)) = stack.pop() {
            if is_leaving {
                order.push(node);
            } else if seen.insert(node) {
                stack.push((node, true));
                let next = edges.get(node).with_context(|| format!("there is no `{node}`"))?;
                stack.extend(next.iter().map(|&next| (next, false)));
            }
        }
        order.reverse();
        let nodes = order.iter().zip(0..).map(|(&node, at)| (node, (at, code.label()))).collect();
        Ok(Self { order, nodes })
    }

    pub fn reaches(&self, node: &str) -> bool {
        self.nodes.contains_key(node)
    }

    /// Of a node that can be reached.
    pub fn label(&self, node: &str) -> Label {
        self.nodes[node].1
    }

    /// Every loop has such an edge.
    pub fn goes_back(&self, from: &str, to: &str) -> bool {
        self.nodes[to].0 <= self.nodes[from].0
    }
}
