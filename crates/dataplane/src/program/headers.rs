//! Compiles what is done to whole headers, unions and stacks.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::expression::Value;
use super::fields::bare;
use super::{Compiler, json, unsupported};
use crate::code::{Alu, Operand};

/// A header or a union: the one of `options` at `index`, or none past their ends.
pub struct Choice {
    pub index: Operand,
    pub options: Vec<Vec<usize>>,
}

impl Choice {
    fn only(headers: Vec<usize>) -> Self {
        Self { index: Operand::ZERO, options: vec![headers] }
    }

    /// The first header that it can mean.
    pub fn first(&self) -> Option<usize> {
        self.options.first()?.first().copied()
    }

    /// Of each union, the header at `position`.
    fn member(mut self, position: usize) -> Result<Self> {
        for headers in &mut self.options {
            *headers = vec![*headers.get(position).context("the union has no such header")?];
        }
        Ok(self)
    }
}

/// Whether an operand is a header or a union, and not a number.
pub fn is_of_headers(operand: &Json) -> bool {
    let operand = bare(operand);
    let operator = operand["value"]["op"].as_str().unwrap_or_default();
    matches!(operand["type"].as_str(), Some("header" | "header_union"))
        || operator.starts_with("dereference_")
        || operator == "access_union_header"
}

impl Compiler<'_> {
    /// The element of a stack that is `back` places before its `next`. For a stack of unions,
    /// `member` names the header.
    pub(super) fn element(
        &mut self,
        stack: &Json,
        member: Option<&Json>,
        back: u64,
    ) -> Result<Choice> {
        let found = self.layout.stack(stack)?;
        let index =
            self.code.compute(Alu::Subtract, Operand::of(found.next), Operand::constant(back));
        let choice = Choice { index, options: found.elements.clone() };
        let Some(member) = member else { return choice.member(0) };
        let stack = json::named(&self.json.header_union_stacks, "stack", json::text(stack)?)?;
        let kind = json::named(&self.json.header_union_types, "union type", &stack.union_type)?;
        choice
            .member(kind.headers.iter().position(|(name, _)| member == name).unwrap_or(usize::MAX))
    }

    pub(super) fn choice(&mut self, operand: &Json) -> Result<Choice> {
        let operand = bare(operand);
        let (kind, body) = (json::text(&operand["type"])?, &operand["value"]);
        let choice = match body["op"].as_str().unwrap_or(kind) {
            "header" | "regular" => Choice::only(vec![self.layout.header(json::text(body)?)?]),
            "header_union" => {
                let members = self.layout.unions.get(json::text(body)?).cloned();
                Choice::only(members.with_context(|| format!("there is no union {body}"))?)
            }
            "stack_field" => self.element(&body[0], None, 1)?,
            "union_stack_field" => self.element(&body[0], Some(&body[1]), 1)?,
            "dereference_header_stack" | "dereference_union_stack" => {
                let options = self.layout.stack(&bare(&body["left"])["value"])?.elements.clone();
                Choice { index: self.number(&body["right"])?, options }
            }
            "access_union_header" => {
                self.choice(&body["left"])?.member(json::number(&body["right"])? as usize)?
            }
            other => return Err(unsupported(format_args!("`{other}` in place of a header"))),
        };
        ensure!(choice.options.iter().all(|headers| !headers.is_empty()), "a union is empty");
        Ok(choice)
    }

    /// Compiles `body` for each option, to be run for the one that is chosen.
    pub(super) fn each(
        &mut self,
        choice: &Choice,
        mut body: impl FnMut(&mut Self, &[usize]) -> Result<()>,
    ) -> Result<()> {
        let done = self.code.label();
        for (position, headers) in (0..).zip(&choice.options) {
            if choice.index.known().is_none_or(|index| index == position) {
                let other = self.code.label();
                self.code.require(choice.index, Operand::constant(position), other);
                body(self, headers)?;
                self.code.jump(done);
                self.code.place(other);
                self.check_size()?;
            }
        }
        self.code.place(done);
        Ok(())
    }

    /// The operators on headers, unions and stacks. It gives `None` for any other.
    pub(super) fn header_operation(&mut self, body: &Json) -> Result<Option<Value>> {
        let (operator, left, right) = (json::text(&body["op"])?, &body["left"], &body["right"]);
        Ok(Some(match operator {
            "size_stack" | "last_stack_index" => {
                let count = Operand::of(self.layout.stack(&bare(right)["value"])?.next);
                let less = Operand::constant((operator == "last_stack_index").into());
                Value::new(self.code.compute(Alu::Subtract, count, less), 64, false)
            }
            "valid" | "valid_union" => {
                let (choice, any) = (self.choice(right)?, self.code.scratch());
                self.code.copy(any, Operand::ZERO);
                self.each(&choice, |compiler, headers| {
                    let valid = headers.iter().map(|&at| compiler.layout.headers[at].validity());
                    valid.for_each(|valid| compiler.code.update(any, Alu::Or(0), valid));
                    Ok(())
                })?;
                Value::new(Operand::of(any), 1, false)
            }
            "==" | "!=" if is_of_headers(left) => {
                let result = self.code.scratch();
                self.code.copy(result, Operand::constant((operator == "!=").into()));
                self.pairs(left, right, |compiler, a, b| {
                    let different = compiler.code.label();
                    // As on bmv2, a header that is not valid equals none.
                    let (a, b) = (&compiler.layout.headers[a], &compiler.layout.headers[b]);
                    compiler.code.require(a.validity(), Operand::ONE, different);
                    for (a, b) in a.slots().zip(b.slots()) {
                        compiler.code.require(Operand::of(a), Operand::of(b), different);
                    }
                    compiler.code.copy(result, Operand::constant((operator == "==").into()));
                    compiler.code.place(different);
                })?;
                Value::new(Operand::of(result), 1, false)
            }
            _ => return Ok(None),
        }))
    }

    /// Compiles `body` for two headers, or for the members of two unions.
    pub(super) fn pairs(
        &mut self,
        first: &Json,
        second: &Json,
        mut body: impl FnMut(&mut Self, usize, usize),
    ) -> Result<()> {
        let (first, second) = (self.choice(first)?, self.choice(second)?);
        self.each(&first, |compiler, a| {
            compiler.each(&second, |compiler, b| compiler.in_step(a, b, &mut body))
        })
    }

    fn in_step(
        &mut self,
        first: &[usize],
        second: &[usize],
        mut body: impl FnMut(&mut Self, usize, usize),
    ) -> Result<()> {
        let kinds = |headers: &[usize]| {
            Vec::from_iter(headers.iter().map(|&at| self.layout.instances[at].kind))
        };
        ensure!(kinds(first) == kinds(second), "the two headers are of different types");
        first.iter().zip(second).try_for_each(|(&a, &b)| {
            body(self, a, b);
            self.check_size()
        })
    }

    /// For a header that has become valid.
    pub(super) fn invalidate_siblings(&mut self, header: usize) {
        let union = self.layout.unions.values().filter(|members| members.contains(&header)).min();
        for &sibling in union.into_iter().flatten().filter(|sibling| **sibling != header) {
            self.code.copy(self.layout.headers[sibling].valid, Operand::ZERO);
        }
    }

    /// As on bmv2, a header that becomes valid starts as zeros, and `packet_length` follows in egress.
    pub(super) fn set_validity(&mut self, operand: &Json, is_valid: bool) -> Result<()> {
        let (choice, length) = (self.choice(operand)?, self.layout.signals.length.slot);
        self.each(&choice, |compiler, headers| {
            let (header, code) = (&compiler.layout.headers[headers[0]], &mut compiler.code);
            let (done, how) = (code.label(), if is_valid { Alu::Add } else { Alu::Subtract });
            code.require(header.validity(), Operand::constant((!is_valid).into()), done);
            code.update(length, how, Operand::constant(header.fixed_bytes() as u64));
            header.length().inspect(|&varbit| code.update(length, how, Operand::of(varbit)));
            code.copy(header.valid, Operand::constant(is_valid.into()));
            if is_valid {
                let words = header.slots().skip(1).take(header.words.len());
                words.for_each(|slot| code.copy(slot, Operand::ZERO));
                compiler.invalidate_siblings(headers[0]);
            }
            compiler.code.place(done);
            Ok(())
        })
    }

    fn move_header(&mut self, to: usize, from: usize) {
        let slots = self.layout.headers[to].slots().zip(self.layout.headers[from].slots());
        slots.for_each(|(to, from)| self.code.copy(to, Operand::of(from)));
    }

    /// One that is not valid passes on only that.
    pub(super) fn copy_header(&mut self, to: usize, from: usize) {
        let (done, validity) = (self.code.label(), self.layout.headers[from].validity());
        self.code.copy(self.layout.headers[to].valid, validity);
        self.code.require(validity, Operand::ONE, done);
        self.move_header(to, from);
        self.invalidate_siblings(to);
        self.code.place(done);
    }

    pub(super) fn copy_stack(&mut self, to: &Json, from: &Json) -> Result<()> {
        let (to, from) = (self.layout.stack(&to["value"])?, self.layout.stack(&from["value"])?);
        self.code.copy(to.next, Operand::of(from.next));
        self.in_step(&to.elements.concat(), &from.elements.concat(), Self::copy_header)
    }

    /// `push_front`, or else `pop_front`.
    pub(super) fn shift_stack(&mut self, stack: &Json, count: &Json, is_push: bool) -> Result<()> {
        let count = self.number(count)?.known().context("a stack shifts by a constant")?;
        let stack = self.layout.stack(&stack["value"])?;
        let (mut elements, next) = (stack.elements.clone(), stack.next);
        let size = Operand::constant(elements.len() as u64);
        let by = Operand::constant(count.min(size.mask));
        // A push takes from the room that is left as a pop takes from the count.
        let flip = |compiler: &mut Self, value| match is_push {
            true => compiler.code.compute(Alu::Subtract, size, value),
            false => value,
        };
        let amount = flip(self, Operand::of(next));
        let amount = self.code.compute(Alu::Max, amount, by);
        let amount = self.code.compute(Alu::Subtract, amount, by);
        let amount = flip(self, amount);
        self.code.copy(next, amount);

        if is_push {
            elements.reverse();
        }
        for (position, to) in elements.iter().enumerate() {
            match elements.get(position + by.mask as usize) {
                Some(from) => self.in_step(to, from, Self::move_header)?,
                None => {
                    to.iter().for_each(|&at| {
                        self.code.copy(self.layout.headers[at].valid, Operand::ZERO)
                    });
                }
            }
        }
        Ok(())
    }
}
