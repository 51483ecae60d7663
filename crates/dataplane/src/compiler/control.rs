//! Compiles the control flow between the tables and conditionals of ingress and egress.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::flow_graph::FlowGraph;
use super::json::{self, Named};
use super::layout::Field;
use super::{Compiler, actions, unsupported};
use crate::ir::{ARGUMENTS, COLOR, HIT, Label, Opcode, Operand};
use crate::table::{TableAction, TableSchema};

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
        let mut labels: Vec<_> = schema.actions.iter().map(|_| self.code.label()).collect();
        let words = schema.argument_words();
        // p4c wraps each plain statement in a table with no key and one action, which needs no
        // lookup.
        let has_default = schema.default != TableAction::Nothing;
        let is_wrapper = schema.fields.is_empty() && labels.len() == 1 && words == 0 && has_default;
        let hit = if is_wrapper { Operand::ZERO } else { Operand::of(HIT) };
        if !is_wrapper {
            if !has_default || schema.profile.is_some() {
                labels.push(self.code.label());
            }
            let indirect = schema.profile.map(|profile| (profile, self.code.label()));
            let outputs = Vec::from_iter(HIT..ARGUMENTS + words as u16);
            let targets = labels.iter().copied().chain(indirect.map(|(_, start)| start));
            let opcode = Opcode::Apply { table, is_pure: !schema.has_direct_resources(), places };
            self.code.terminate(opcode, &inputs, &outputs, &Vec::from_iter(targets));
            if let Some((profile, start)) = indirect {
                self.code.start_block(start);
                self.select_member(profile, &schema, &labels)?;
            }
        }

        let next = |case: &str| node.next_tables.get(case).map(&label);
        let meter = self.direct_meter(node);
        // A label after those of the actions is for the packets that get no action.
        let actions = actions::of_table(self.json, node)?.into_iter().map(Some).chain([None]);
        for (action, start) in actions.zip(labels) {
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
            if let Some(action) = action {
                let mut slots = ARGUMENTS..;
                let declare = |one: &Named<json::Parameter>| {
                    Field::new(one.bitwidth, false, || slots.next().unwrap_or_default())
                };
                self.parameters = action.runtime_data.iter().map(declare).collect();
                self.statements(&action.primitives)
                    .with_context(|| format!("in the action `{}`", action.name))?;
            }
            let own = action.and_then(|action| next(&action.name));
            let own = own.unwrap_or(label(&node.base_default_next));
            let targets = ["__MISS__", "__HIT__"].map(|case| next(case).unwrap_or(own));
            self.code.terminate(Opcode::IfEqual, &[hit, Operand::ZERO], &[], &targets);
            self.check_size()?;
        }
        Ok(())
    }

    /// Compiles the step from an entry of an indirect table to its action. `labels` has one label
    /// for each of the table's actions, and a last one for no action.
    fn select_member(
        &mut self,
        profile: usize,
        table: &TableSchema,
        labels: &[Label],
    ) -> Result<()> {
        let selector = self.profiles[profile].selector;
        let hash = selector.map_or(Ok(Operand::ZERO), |selector| self.calculate(selector))?;
        let (names, nothing) =
            (table.actions.iter().map(|it| &it.name), labels[table.actions.len()]);
        let own: HashMap<_, _> = names.zip(labels.iter().copied()).collect();
        let shared = self.profiles[profile].schema.actions.iter();
        let targets = shared.map(|action| own.get(&action.name).copied().unwrap_or(nothing));
        let targets = Vec::from_iter(targets.chain([nothing]));
        let outputs = Vec::from_iter(ARGUMENTS..ARGUMENTS + table.argument_words() as u16);
        let inputs = [Operand::of(ARGUMENTS), hash];
        self.code.terminate(Opcode::SelectMember(profile), &inputs, &outputs, &targets);
        Ok(())
    }
}
