//! The control-flow graph of a parser's states, or of a control's tables and conditionals.

use std::collections::HashMap;

use anyhow::{Result, bail};

use crate::graph::reverse_postorder;
use crate::ir::{Builder, Label};

pub struct FlowGraph<'a> {
    /// The reachable nodes in reverse postorder.
    pub order: Vec<&'a str>,
    /// Each node's position in `order`, and the label of its code.
    nodes: HashMap<&'a str, (usize, Label)>,
}

impl<'a> FlowGraph<'a> {
    /// Builds the graph from each node's successors in `edges`, and allocates the labels.
    pub fn new(
        start: Option<&'a str>,
        edges: &HashMap<&'a str, Vec<&'a str>>,
        code: &mut Builder,
    ) -> Result<Self> {
        let successors = |node: &'a str| edges.get(node).into_iter().flatten().copied();
        let order = start.map_or(Vec::new(), |start| reverse_postorder(start, successors));
        if let Some(node) = order.iter().rfind(|node| !edges.contains_key(*node)) {
            bail!("there is no `{node}`");
        }
        let nodes = order.iter().zip(0..).map(|(&node, at)| (node, (at, code.label()))).collect();
        Ok(Self { order, nodes })
    }

    pub fn reaches(&self, node: &str) -> bool {
        self.nodes.contains_key(node)
    }

    /// Returns the label of a node, which must be reachable.
    pub fn label(&self, node: &str) -> Label {
        self.nodes[node].1
    }

    /// Returns whether the edge leads back in the order. Every loop contains such an edge.
    pub fn is_back_edge(&self, from: &str, to: &str) -> bool {
        self.nodes[to].0 <= self.nodes[from].0
    }
}
