//! Compiles the statements of actions, of the parser and of the deparser.

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use super::Compiler;
use super::json::{self, Primitive};
use crate::ir::{Alu, Label, Opcode, Operand};

/// The limit on the total number of loop iterations for one packet.
const MAX_LOOP_ITERATIONS: u64 = 1 << 14;

/// Returns the operator of one of P4_14's arithmetic primitives.
fn operator_of(primitive: &str) -> Option<&'static str> {
    Some(match primitive {
        "add" | "add_to_field" => "+",
        "subtract" | "subtract_from_field" => "-",
        "bit_and" => "&",
        "bit_or" => "|",
        "bit_xor" => "^",
        "shift_left" => "<<",
        "shift_right" => ">>",
        _ => return None,
    })
}

impl Compiler<'_> {
    /// Compiles a list of statements. As on bmv2, an `exit` takes effect only after the last one.
    pub(super) fn statements(&mut self, statements: &[Primitive]) -> Result<()> {
        let has_exit = statements.iter().any(|statement| statement.op == "exit");
        self.exit_flag = has_exit.then(|| self.code.slot());
        self.exit_flag.inspect(|&flag| self.code.copy(flag, Operand::ZERO));
        // Each statement needs a block of its own only if the list contains a jump.
        let has_jump = statements.iter().any(|statement| statement.op.starts_with("_jump"));
        let count = if has_jump { statements.len() + 1 } else { 0 };
        let labels: Vec<_> = (0..count).map(|_| self.code.label()).collect();
        for (position, statement) in statements.iter().enumerate() {
            labels.get(position).inspect(|&&label| self.code.start_block(label));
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
            self.code.start_block(taken);
            match target > position {
                true => self.code.jump(labels[target]),
                false => self.or_abort(|compiler, endless| {
                    compiler.back_edge(labels[target], endless);
                    Ok(())
                })?,
            }
        }
        labels.last().inspect(|&&label| self.code.start_block(label));
        if let Some(flag) = self.exit_flag.take() {
            let end = self.code.label();
            self.code.require_equal(Operand::of(flag), Operand::ZERO, end);
        }
        Ok(())
    }

    /// Emits a loop's back edge to `target`, which goes to `endless` once the iteration limit is
    /// hit.
    pub(super) fn back_edge(&mut self, target: Label, endless: Label) {
        let loop_iterations = self.layout.intrinsics.loop_iterations;
        self.code.update(loop_iterations.slot, Alu::Add, Operand::ONE);
        self.code.terminate(
            Opcode::IfLess,
            &[loop_iterations, Operand::constant(MAX_LOOP_ITERATIONS)],
            &[],
            &[target, endless],
        );
    }

    /// Calls `compile` with a label that aborts the stage and drops the packet.
    fn or_abort(&mut self, compile: impl FnOnce(&mut Self, Label) -> Result<()>) -> Result<()> {
        let (failed, next) = (self.code.label(), self.code.label());
        compile(self, failed)?;
        self.code.jump(next);
        self.code.start_block(failed);
        self.code.copy(self.layout.intrinsics.aborted.slot, Operand::ONE);
        self.code.end();
        self.code.start_block(next);
        Ok(())
    }

    pub(super) fn statement(&mut self, name: &str, operands: &[Json]) -> Result<()> {
        if let (Some(op), [to, left, right] | [to @ left, right]) = (operator_of(name), operands) {
            let operation = serde_json::json!({"op": op, "left": left, "right": right});
            self.assign(to, &serde_json::json!({"type": "expression", "value": operation}))?;
            return self.check_size();
        }
        match (name, operands) {
            ("assign" | "assign_VL" | "modify_field" | "set", [to, from]) => {
                self.assign(to, from)?
            }
            ("add_header", [header]) => self.set_validity(header, true)?,
            ("remove_header", [header]) => self.set_validity(header, false)?,
            ("assign_header" | "assign_union" | "copy_header", [to, from]) => {
                self.for_each_pair(to, from, Self::copy_header)?;
            }
            ("assign_header_stack" | "assign_union_stack", [to, from]) => {
                self.copy_stack(to, from)?
            }
            ("push" | "pop", [stack, count]) => self.shift_stack(stack, count, name == "push")?,
            ("exit", []) => {
                ensure!(self.error_labels.is_none(), "a parser cannot exit");
                self.exit_flag.inspect(|&flag| self.code.copy(flag, Operand::ONE));
            }
            // A failed assertion drops the packet, whereas bmv2 would abort.
            ("assert" | "assume", [condition]) => {
                self.or_abort(|compiler, failed| compiler.require(condition, failed))?;
            }
            ("no_op" | "log_msg", _) => {}
            _ => self.extern_call(name, operands)?,
        }
        self.check_size()
    }
}
