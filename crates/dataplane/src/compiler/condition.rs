//! Compiles conditions to branches, with short-circuit evaluation.

use anyhow::Result;
use serde_json::Value as Json;

use super::Compiler;
use super::expression::Value;
use super::fields::unwrap_expression;
use super::headers::is_header_operand;
use crate::ir::{Label, Opcode, Operand};

impl Compiler<'_> {
    /// Continues if the condition holds, and jumps to `otherwise` if not.
    pub(super) fn require(&mut self, condition: &Json, otherwise: Label) -> Result<()> {
        let next = self.code.label();
        self.branch(condition, next, otherwise)?;
        self.code.start_block(next);
        Ok(())
    }

    pub(super) fn branch(&mut self, condition: &Json, yes: Label, no: Label) -> Result<()> {
        let body = &unwrap_expression(condition)["value"];
        let (left, right) = (&body["left"], &body["right"]);
        match body["op"].as_str().unwrap_or_default() {
            "b2d" | "d2b" if left.is_null() => return self.branch(right, yes, no),
            "not" if left.is_null() => return self.branch(right, no, yes),
            "and" => return self.require(left, no).and_then(|()| self.branch(right, yes, no)),
            "or" => {
                let next = self.code.label();
                self.branch(left, yes, next)?;
                self.code.start_block(next);
                return self.branch(right, yes, no);
            }
            operator @ ("==" | "!=" | "<" | "<=" | ">" | ">=") if !is_header_operand(left) => {
                let (a, b) = (self.value(left)?, self.value(right)?);
                let (opcode, mut inputs, targets) = match operator {
                    "==" => (Opcode::IfEqual, [a.word, b.word], [yes, no]),
                    "!=" => (Opcode::IfEqual, [a.word, b.word], [no, yes]),
                    "<" => (Opcode::IfLess, [a.word, b.word], [yes, no]),
                    ">" => (Opcode::IfLess, [b.word, a.word], [yes, no]),
                    "<=" => (Opcode::IfLess, [b.word, a.word], [no, yes]),
                    _ => (Opcode::IfLess, [a.word, b.word], [no, yes]),
                };
                let is_equality = matches!(opcode, Opcode::IfEqual);
                if Value::common_signedness(&[a, b]).is_some_and(|signed| is_equality || !signed) {
                    if is_equality && a.as_constant().is_some() {
                        inputs.reverse();
                    }
                    self.code.terminate(opcode, &inputs, &[], &targets);
                    return Ok(());
                }
            }
            _ => {}
        }
        let mut value = self.value(condition)?;
        if Value::common_signedness(&[value]).is_none() {
            let test = serde_json::json!({"op": "d2b", "left": null, "right": condition});
            value = self.wide_value(&serde_json::json!({"type": "expression", "value": test}))?;
        }
        self.code.terminate(Opcode::IfEqual, &[value.word, Operand::ZERO], &[], &[no, yes]);
        Ok(())
    }
}
