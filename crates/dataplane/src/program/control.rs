//! Compiles the flow through the tables and conditions of ingress and egress.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::graph::Graph;
use super::json::{self, Named};
use super::layout::{ARGUMENTS, COLOR, Field, HIT};
use super::{Compiler, unsupported};
use crate::code::{Label, Operand, Work};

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

        let graph = Graph::new(control.init_table.as_deref(), &edges, &mut self.code)?;
        let (end, signals) = (self.code.label(), self.layout.signals);
        if name == "egress" {
            self.code.copy(
                signals.packet_length.slot,
                signals.length.masked(signals.packet_length.mask),
            );
        }
        let label = |node: &Option<String>| node.as_deref().map_or(end, |node| graph.label(node));
        for &node in &graph.order {
            if edges[node].iter().any(|next| graph.goes_back(node, next)) {
                return Err(unsupported(format_args!("the loop through `{node}`")));
            }
            self.code.place(graph.label(node));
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
        // A table that is never applied can still be written.
        for table in control.tables.iter().filter(|table| !graph.reaches(&table.name)) {
            self.table(table).with_context(|| format!("at `{}` in {name}", table.name))?;
        }
        self.code.place(end);
        Ok(())
    }

    fn apply(
        &mut self,
        node: &Named<json::Table>,
        label: impl Fn(&Option<String>) -> Label,
    ) -> Result<()> {
        let (table, (inputs, places)) = (self.tables.len(), self.table(node)?.into_iter().unzip());
        let (inputs, shape): (Vec<_>, _) = (inputs, self.tables[table].shape.clone());
        let labels: Vec<_> = shape.actions.iter().map(|_| self.code.label()).collect();
        let words = shape.actions.iter().map(|action| action.words()).max().unwrap_or(0);
        // p4c wraps each plain statement in a table with no key and one action.
        let is_wrapper = shape.fields.is_empty() && labels.len() == 1 && words == 0;
        let hit = if is_wrapper { Operand::ZERO } else { Operand::of(HIT) };
        if !is_wrapper {
            let outputs = Vec::from_iter(HIT..ARGUMENTS + words as u16);
            self.code.exit(Work::Apply { table, places }, &inputs, &outputs, &labels);
        }

        let next = |case: &str| node.next_tables.get(case).map(&label);
        let meter = self.direct_meter(&node.name);
        for (&id, start) in node.action_ids.iter().zip(labels) {
            let action = self.action(id)?;
            self.code.place(start);
            if let Some(meter) = meter {
                let missed = self.code.label();
                self.code.require(hit, Operand::ONE, missed);
                let target = serde_json::json!({"type": "field", "value": meter.result_target});
                self.writing(&target, |compiler, field| {
                    compiler.store(field, &[Operand::of(COLOR)]);
                    Ok(())
                })?;
                self.code.place(missed);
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
            self.code.exit(Work::IfEqual, &[hit, Operand::ZERO], &[], &targets);
            self.check_size()?;
        }
        Ok(())
    }
}
