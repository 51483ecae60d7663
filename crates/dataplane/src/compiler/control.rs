//! Compiles the control flow between the tables and conditionals of ingress and egress.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::flow_graph::FlowGraph;
use super::json::{self, Named};
use super::layout::Field;
use super::{Compiler, unsupported};
use crate::ir::{ARGUMENTS, COLOR, HIT, Label, Opcode, Operand};

impl Compiler<'_> {
    pub(super) fn control(&mut self, name: &str) -> Result<()> {
        let control = json::named(&self.json.pipelines, "pipeline", name)?;
        let tables: HashMap<_, _> = control.tables.iter().map(|t| (&*t.name, t)).collect();
        let conditions: HashMap<_, _> =
            control.conditionals.iter().map(|c| (&*c.name, c)).collect();
        let mut edges: HashMap<&str, Vec<&str>> = HashMap::new();
        for (name, condition) in &conditions {
            let next = [&condition.true_next, &condition.false_next];
            edges.insert(name, next.into_iter().filter_map(Option::as_deref).collect());
        }
        for (name, table) in &tables {
            let next = table.next_tables.values().chain([&table.base_default_next]);
            let mut next: Vec<_> = next.filter_map(Option::as_deref).collect();
            next.sort_unstable();
            edges.insert(name, next);
        }

        let graph = FlowGraph::new(control.init_table.as_deref(), &edges, &mut self.code)?;
        let (end, intrinsics) = (self.code.label(), self.layout.intrinsics);
        if name == "egress" {
            self.code.copy(
                intrinsics.packet_length.slot,
                intrinsics.length.masked(intrinsics.packet_length.mask),
            );
        }
        let label = |node: &Option<String>| node.as_deref().map_or(end, |node| graph.label(node));
        for &node in &graph.order {
            if edges[node].iter().any(|next| graph.is_back_edge(node, next)) {
                return Err(unsupported(format_args!("the loop through `{node}`")));
            }
            self.code.start_block(graph.label(node));
            self.code.begin_statement();
            self.parameters.clear();
            match tables.get(node) {
                Some(table) => self.apply(table, label),
                None => {
                    let json::Conditional { expression, true_next, false_next } =
                        &**conditions[node];
                    self.branch(expression, label(true_next), label(false_next))
                }
            }
            .with_context(|| format!("at `{node}` in {name}"))?;
        }
        // The control plane can write to a table even if the program never applies it.
        for table in control.tables.iter().filter(|table| !graph.reaches(&table.name)) {
            self.table(table).with_context(|| format!("at `{}` in {name}", table.name))?;
        }
        self.code.start_block(end);
        Ok(())
    }

    fn apply(
        &mut self,
        node: &Named<json::Table>,
        label: impl Fn(&Option<String>) -> Label,
    ) -> Result<()> {
        let (table, (inputs, places)) = (self.tables.len(), self.table(node)?.into_iter().unzip());
        let (inputs, schema): (Vec<_>, _) = (inputs, self.tables[table].schema.clone());
        let labels: Vec<_> = schema.actions.iter().map(|_| self.code.label()).collect();
        let words = schema.actions.iter().map(|action| action.words()).max().unwrap_or(0);
        // p4c wraps each plain statement in a table with no key and one action, which needs no
        // lookup.
        let is_wrapper = schema.fields.is_empty() && labels.len() == 1 && words == 0;
        let hit = if is_wrapper { Operand::ZERO } else { Operand::of(HIT) };
        if !is_wrapper {
            let outputs = Vec::from_iter(HIT..ARGUMENTS + words as u16);
            self.code.terminate(Opcode::Apply { table, places }, &inputs, &outputs, &labels);
        }

        let next = |case: &str| node.next_tables.get(case).map(&label);
        let meter = self.direct_meter(&node.name);
        for (&id, start) in node.action_ids.iter().zip(labels) {
            let action = self.action(id)?;
            self.code.start_block(start);
            if let Some(meter) = meter {
                let missed = self.code.label();
                self.code.require_equal(hit, Operand::ONE, missed);
                let target = serde_json::json!({"type": "field", "value": meter.result_target});
                self.with_lvalue(&target, |compiler, field| {
                    compiler.store(field, &[Operand::of(COLOR)]);
                    Ok(())
                })?;
                self.code.start_block(missed);
            }
            let mut slots = ARGUMENTS..;
            let declare = |one: &Named<json::Parameter>| {
                Field::new(one.bitwidth, false, || slots.next().unwrap_or_default())
            };
            self.parameters = action.runtime_data.iter().map(declare).collect();
            self.statements(&action.primitives)
                .with_context(|| format!("in the action `{}`", action.name))?;
            let own = next(&action.name).unwrap_or(label(&node.base_default_next));
            let targets = ["__MISS__", "__HIT__"].map(|case| next(case).unwrap_or(own));
            self.code.terminate(Opcode::IfEqual, &[hit, Operand::ZERO], &[], &targets);
            self.check_size()?;
        }
        Ok(())
    }
}
