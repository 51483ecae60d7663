//! Compiles the tables and conditions of ingress and egress.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::code::{Label, Op};
use super::expression::Value;
use super::graph::Graph;
use super::json::{self, Named};
use super::layout::{Field, mask};
use super::{Compiler, unsupported};
use crate::table::{self, Call, Input, Table};

fn call(node: &json::Table, written: &json::Call) -> Result<Call> {
    let action = node.action_ids.iter().position(|id| *id == written.action_id);
    let action = action.context("an entry's action is not one of the table's")?;
    let arguments = written.action_data.iter().map(|text| Ok(json::hexadecimal(text)? as u64));
    Ok(Call { action, arguments: arguments.collect::<Result<_>>()? })
}

fn check_arguments(table: &Table, call: &Call) -> Result<()> {
    let inputs = &table.actions[call.action].parameters;
    let fits = |(input, value): (&Input, &u64)| *value <= mask(input.bits);
    let valid =
        inputs.len() == call.arguments.len() && inputs.iter().zip(&call.arguments).all(fits);
    ensure!(valid, "an entry's arguments do not fit its action's parameters");
    Ok(())
}

fn fixed_key(table: &Table, entry: &json::Entry) -> Result<table::Key> {
    ensure!(table.lpm.is_none(), unsupported("`lpm` entries that are part of the program"));
    ensure!(entry.match_key.len() == table.keys.len(), "an entry's key is not the table's");
    let value =
        |field: &serde_json::Value| Ok(json::hexadecimal(json::text(&field["key"])?)? as u128);
    let values = entry.match_key.iter().map(value).collect::<Result<_>>()?;
    Ok(table::Key { values, prefix_length: 0 })
}

impl Compiler<'_> {
    pub(super) fn control(&mut self, name: &str) -> Result<Label> {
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

        let graph = Graph::new(control.init_table.as_deref(), &edges, &mut self.asm)?;
        for &node in &graph.order {
            self.asm.place(graph.label(Some(node)));
            self.asm.begin_statement();
            self.parameters.clear();
            match tables.get(node) {
                Some(table) => self.table(table, &graph, name == "egress"),
                None => self.condition(conditions[node], &graph),
            }
            .with_context(|| format!("at `{node}` in {name}"))?;
        }
        self.asm.place(graph.end);
        self.asm.emit(Op::End);
        Ok(graph.label(control.init_table.as_deref()))
    }

    fn condition(&mut self, node: &json::Conditional, graph: &Graph<'_>) -> Result<()> {
        let condition = self.value(&node.expression)?.whole()?;
        self.asm
            .emit(Op::JumpIfZero { condition, target: graph.label(node.false_next.as_deref()) });
        self.asm.emit(Op::Jump { target: graph.label(node.true_next.as_deref()) });
        Ok(())
    }

    fn table(
        &mut self,
        node: &Named<json::Table>,
        graph: &Graph<'_>,
        in_egress: bool,
    ) -> Result<()> {
        ensure!(node.implementation == "simple", unsupported("action profiles and selectors"));
        ensure!(!node.support_timeout, unsupported("idle timeouts"));
        let keys = node.key.iter().map(|key| self.key(key)).collect::<Result<Vec<_>>>()?;
        let mut prefixes = (0..keys.len()).filter(|&at| node.key[at].match_type == "lpm");
        let lpm = prefixes.next();
        ensure!(prefixes.next().is_none(), "a table can have only one `lpm` key");
        let default = call(node, &node.default_entry)?;

        // p4c wraps each plain statement in a table with no key and one action.
        let is_wrapper =
            keys.is_empty() && node.action_ids.len() == 1 && default.arguments.is_empty();
        if !is_wrapper {
            self.asm.emit(Op::Apply { table: self.tables.len() as u32 });
        }
        let (hit, mut actions) = (self.asm.slot(0), Vec::new());
        let next = |case: &str| node.next_tables.get(case).map(|next| graph.label(next.as_deref()));
        for id in &node.action_ids {
            let action = self.json.actions.iter().find(|action| action.id == *id);
            let action = action.with_context(|| format!("there is no action {id}"))?;
            let (code, parameters) = (self.asm.label(), self.declare_parameters(action)?);
            self.asm.place(code);
            self.action(action, in_egress)?;
            let otherwise = graph.label(node.base_default_next.as_deref());
            let mut target = next(&action.name).unwrap_or(otherwise);
            if next("__HIT__").or(next("__MISS__")).is_some() {
                let on_miss = next("__MISS__").unwrap_or(target);
                self.asm.emit(Op::JumpIfZero { condition: hit, target: on_miss });
                target = next("__HIT__").unwrap_or(target);
            }
            self.asm.emit(Op::Jump { target });
            actions.push(table::Action { name: action.name.clone(), parameters, code });
        }

        let mut table = Table {
            name: node.name.clone(),
            capacity: node.max_size,
            keys,
            lpm,
            actions,
            hit,
            entries: Default::default(),
            fixed_default: node.default_entry.action_entry_const || is_wrapper,
            fixed_entries: !node.entries.is_empty(),
            initial_default: default.clone(),
            default,
        };
        check_arguments(&table, &table.default)?;
        for entry in &node.entries {
            let call = call(node, &entry.action_entry)?;
            check_arguments(&table, &call)?;
            table.set(&fixed_key(&table, entry)?, call);
        }
        self.tables.push(table);
        Ok(())
    }

    fn key(&mut self, key: &json::Key) -> Result<Input> {
        let kind = &key.match_type;
        ensure!(
            kind == "exact" || kind == "lpm",
            unsupported(format_args!("the match kind `{kind}`"))
        );
        ensure!(key.mask.is_none(), unsupported("keys that are part of a field"));
        let field = self.layout.field(&key.target)?;
        let slot = match field.bits {
            ..=64 => self.wrap(Value::of(field), field.bits, false).slot,
            65..=128 => field.slot,
            _ => return Err(unsupported("keys of more than 128 bits")),
        };
        Ok(Input { name: key.name.clone(), slot, bits: field.bits })
    }

    fn declare_parameters(&mut self, action: &json::Action) -> Result<Vec<Input>> {
        self.parameters.clear();
        let mut inputs = Vec::new();
        for parameter in &action.runtime_data {
            let (slot, bits) = (self.asm.slot(0), parameter.bitwidth);
            ensure!((1..=64).contains(&bits), unsupported("parameters of more than 64 bits"));
            self.parameters.push(Value::of(Field { slot, bits, signed: false }));
            inputs.push(Input { name: parameter.name.clone(), slot, bits });
        }
        Ok(inputs)
    }
}
