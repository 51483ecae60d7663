//! Compiles the statements of actions, of the parser and of the deparser.

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use super::Compiler;
use super::json::{self, Primitive};
use crate::code::{Alu, Label, Operand, Work};

/// How often the loops of one packet may go round in all.
const MAX_TURNS: u64 = 1 << 14;

impl Compiler<'_> {
    /// As on bmv2, an `exit` takes effect after the last of them.
    pub(super) fn statements(&mut self, statements: &[Primitive]) -> Result<()> {
        let has_exit = statements.iter().any(|statement| statement.op == "exit");
        self.has_exited = has_exit.then(|| self.code.slot());
        self.has_exited.inspect(|&flag| self.code.copy(flag, Operand::ZERO));
        // Only where one jumps does each statement need a block.
        let has_jump = statements.iter().any(|statement| statement.op.starts_with("_jump"));
        let count = if has_jump { statements.len() + 1 } else { 0 };
        let labels: Vec<_> = (0..count).map(|_| self.code.label()).collect();
        for (position, statement) in statements.iter().enumerate() {
            labels.get(position).inspect(|&&label| self.code.place(label));
            self.code.begin_statement();
            let (condition, target) = match (statement.op.as_str(), &statement.parameters[..]) {
                ("_jump", [target]) => (None, target),
                ("_jump_if_zero", [condition, target]) => (Some(condition), target),
                (name, operands) => {
                    self.statement(name, operands)?;
                    continue;
                }
            };
            let target = usize::try_from(json::hexadecimal(json::text(&target["value"])?)?);
            let target = target.unwrap_or(usize::MAX).min(statements.len());
            let taken = self.code.label();
            if let Some(condition) = condition {
                self.branch(condition, labels[position + 1], taken)?;
            }
            self.code.place(taken);
            match target > position {
                true => self.code.jump(labels[target]),
                false => self.or_abandon(|compiler, endless| {
                    compiler.go_round(labels[target], endless);
                    Ok(())
                })?,
            }
        }
        labels.last().inspect(|&&label| self.code.place(label));
        if let Some(flag) = self.has_exited.take() {
            let end = self.code.label();
            self.code.require(Operand::of(flag), Operand::ZERO, end);
        }
        Ok(())
    }

    /// A jump back.
    pub(super) fn go_round(&mut self, target: Label, endless: Label) {
        let turns = self.layout.signals.turns;
        self.code.update(turns.slot, Alu::Add, Operand::ONE);
        self.code.exit(
            Work::IfLess,
            &[turns, Operand::constant(MAX_TURNS)],
            &[],
            &[target, endless],
        );
    }

    /// Gives `compile` a label at which the packet is dropped.
    fn or_abandon(&mut self, compile: impl FnOnce(&mut Self, Label) -> Result<()>) -> Result<()> {
        let (failed, next) = (self.code.label(), self.code.label());
        compile(self, failed)?;
        self.code.jump(next);
        self.code.place(failed);
        self.code.copy(self.layout.signals.abandoned.slot, Operand::ONE);
        self.code.end();
        self.code.place(next);
        Ok(())
    }

    pub(super) fn statement(&mut self, name: &str, operands: &[Json]) -> Result<()> {
        match (name, operands) {
            ("assign" | "assign_VL" | "modify_field" | "set", [to, from]) => {
                self.assign(to, from)?
            }
            ("add_header", [header]) => self.set_validity(header, true)?,
            ("remove_header", [header]) => self.set_validity(header, false)?,
            ("assign_header" | "assign_union" | "copy_header", [to, from]) => {
                self.pairs(to, from, Self::copy_header)?;
            }
            ("assign_header_stack" | "assign_union_stack", [to, from]) => {
                self.copy_stack(to, from)?
            }
            ("push" | "pop", [stack, count]) => self.shift_stack(stack, count, name == "push")?,
            ("exit", []) => {
                ensure!(self.failures.is_none(), "a parser cannot exit");
                self.has_exited.inspect(|&flag| self.code.copy(flag, Operand::ONE));
            }
            // bmv2 aborts.
            ("assert" | "assume", [condition]) => {
                self.or_abandon(|compiler, failed| compiler.require(condition, failed))?;
            }
            ("no_op" | "log_msg", _) => {}
            _ => self.external(name, operands)?,
        }
        self.check_size()
    }
}
