//! Compiles conditions to jumps.

use anyhow::Result;
use serde_json::Value as Json;

use super::Compiler;
use super::expression::Value;
use super::fields::bare;
use super::headers::is_of_headers;
use crate::code::{Label, Operand, Work};

impl Compiler<'_> {
    /// Goes on if the condition holds.
    pub(super) fn require(&mut self, condition: &Json, otherwise: Label) -> Result<()> {
        let next = self.code.label();
        self.branch(condition, next, otherwise)?;
        self.code.place(next);
        Ok(())
    }

    pub(super) fn branch(&mut self, condition: &Json, yes: Label, no: Label) -> Result<()> {
        let body = &bare(condition)["value"];
        let (left, right) = (&body["left"], &body["right"]);
        match body["op"].as_str().unwrap_or_default() {
            "b2d" | "d2b" if left.is_null() => return self.branch(right, yes, no),
            "not" if left.is_null() => return self.branch(right, no, yes),
            "and" => return self.require(left, no).and_then(|()| self.branch(right, yes, no)),
            "or" => {
                let next = self.code.label();
                self.branch(left, yes, next)?;
                self.code.place(next);
                return self.branch(right, yes, no);
            }
            operator @ ("==" | "!=" | "<" | "<=" | ">" | ">=") if !is_of_headers(left) => {
                let (a, b) = (self.value(left)?, self.value(right)?);
                let (work, mut inputs, targets) = match operator {
                    "==" => (Work::IfEqual, [a.word, b.word], [yes, no]),
                    "!=" => (Work::IfEqual, [a.word, b.word], [no, yes]),
                    "<" => (Work::IfLess, [a.word, b.word], [yes, no]),
                    ">" => (Work::IfLess, [b.word, a.word], [yes, no]),
                    "<=" => (Work::IfLess, [b.word, a.word], [no, yes]),
                    _ => (Work::IfLess, [a.word, b.word], [no, yes]),
                };
                let is_equality = matches!(work, Work::IfEqual);
                if Value::are_signed(&[a, b]).is_some_and(|signed| is_equality || !signed) {
                    if is_equality && a.known().is_some() {
                        inputs.reverse();
                    }
                    self.code.exit(work, &inputs, &[], &targets);
                    return Ok(());
                }
            }
            _ => {}
        }
        let mut value = self.value(condition)?;
        if Value::are_signed(&[value]).is_none() {
            let test = serde_json::json!({"op": "d2b", "left": null, "right": condition});
            value = self.wide_value(&serde_json::json!({"type": "expression", "value": test}))?;
        }
        self.code.exit(Work::IfEqual, &[value.word, Operand::ZERO], &[], &[no, yes]);
        Ok(())
    }
}
