//! Compiles operations on whole headers, header unions and header stacks.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::expression::Value;
use super::fields::unwrap_expression;
use super::{Compiler, json, unsupported};
use crate::ir::{Alu, Operand};

/// A reference to a header or a union, which may be chosen at run time. It means the candidate at
/// `index`, or nothing if that is out of range. A candidate lists one header, or a union's members.
pub struct HeaderRef {
    pub index: Operand,
    pub candidates: Vec<Vec<usize>>,
}

impl HeaderRef {
    fn only(headers: Vec<usize>) -> Self {
        Self { index: Operand::ZERO, candidates: vec![headers] }
    }

    /// Returns the first header that the reference can mean.
    pub fn first(&self) -> Option<usize> {
        self.candidates.first()?.first().copied()
    }

    /// Narrows a reference to a union down to its member at `position`.
    fn member(mut self, position: usize) -> Result<Self> {
        for headers in &mut self.candidates {
            *headers = vec![*headers.get(position).context("the union has no such header")?];
        }
        Ok(self)
    }
}

/// Returns whether an operand is a header or a union rather than a number.
pub fn is_header_operand(operand: &Json) -> bool {
    let operand = unwrap_expression(operand);
    let operator = operand["value"]["op"].as_str().unwrap_or_default();
    matches!(operand["type"].as_str(), Some("header" | "header_union"))
        || operator.starts_with("dereference_")
        || operator == "access_union_header"
}

impl Compiler<'_> {
    /// Refers to the stack element that is `back` places before `next`. For a stack of unions,
    /// `member` names the header.
    pub(super) fn element(
        &mut self,
        stack: &Json,
        member: Option<&Json>,
        back: u64,
    ) -> Result<HeaderRef> {
        let found = self.layout.stack(stack)?;
        let index =
            self.code.compute(Alu::Subtract, Operand::of(found.next), Operand::constant(back));
        let header_ref = HeaderRef { index, candidates: found.elements.clone() };
        let Some(member) = member else { return header_ref.member(0) };
        let stack = json::named(&self.json.header_union_stacks, "stack", json::text(stack)?)?;
        let kind = json::named(&self.json.header_union_types, "union type", &stack.union_type)?;
        header_ref
            .member(kind.headers.iter().position(|(name, _)| member == name).unwrap_or(usize::MAX))
    }

    pub(super) fn header_ref(&mut self, operand: &Json) -> Result<HeaderRef> {
        let operand = unwrap_expression(operand);
        let (kind, body) = (json::text(&operand["type"])?, &operand["value"]);
        let header_ref = match body["op"].as_str().unwrap_or(kind) {
            "header" | "regular" => HeaderRef::only(vec![self.layout.header(json::text(body)?)?]),
            "header_union" => {
                let members = self.layout.unions.get(json::text(body)?).cloned();
                HeaderRef::only(members.with_context(|| format!("there is no union {body}"))?)
            }
            "stack_field" => self.element(&body[0], None, 1)?,
            "union_stack_field" => self.element(&body[0], Some(&body[1]), 1)?,
            "dereference_header_stack" | "dereference_union_stack" => {
                let candidates =
                    self.layout.stack(&unwrap_expression(&body["left"])["value"])?.elements.clone();
                HeaderRef { index: self.number(&body["right"])?, candidates }
            }
            "access_union_header" => {
                self.header_ref(&body["left"])?.member(json::number(&body["right"])? as usize)?
            }
            other => return Err(unsupported(format_args!("`{other}` in place of a header"))),
        };
        ensure!(
            header_ref.candidates.iter().all(|headers| !headers.is_empty()),
            "a union is empty"
        );
        Ok(header_ref)
    }

    /// Compiles `body` once for each candidate. At run time, only the selected copy runs.
    pub(super) fn for_each_candidate(
        &mut self,
        header_ref: &HeaderRef,
        mut body: impl FnMut(&mut Self, &[usize]) -> Result<()>,
    ) -> Result<()> {
        let done = self.code.label();
        for (position, headers) in (0..).zip(&header_ref.candidates) {
            if header_ref.index.as_constant().is_none_or(|index| index == position) {
                let other = self.code.label();
                self.code.require_equal(header_ref.index, Operand::constant(position), other);
                body(self, headers)?;
                self.code.jump(done);
                self.code.start_block(other);
                self.check_size()?;
            }
        }
        self.code.start_block(done);
        Ok(())
    }

    /// Compiles an operator on headers, unions or stacks. Returns `None` for any other operator.
    pub(super) fn header_operation(&mut self, body: &Json) -> Result<Option<Value>> {
        let (operator, left, right) = (json::text(&body["op"])?, &body["left"], &body["right"]);
        Ok(Some(match operator {
            "size_stack" | "last_stack_index" => {
                let count =
                    Operand::of(self.layout.stack(&unwrap_expression(right)["value"])?.next);
                let less = Operand::constant((operator == "last_stack_index").into());
                Value::new(self.code.compute(Alu::Subtract, count, less), 64, false)
            }
            "valid" | "valid_union" => {
                let (header_ref, any) = (self.header_ref(right)?, self.code.scratch());
                self.code.copy(any, Operand::ZERO);
                self.for_each_candidate(&header_ref, |compiler, headers| {
                    let valid = headers.iter().map(|&at| compiler.layout.headers[at].validity());
                    valid.for_each(|valid| compiler.code.update(any, Alu::Or(0), valid));
                    Ok(())
                })?;
                Value::new(Operand::of(any), 1, false)
            }
            "==" | "!=" if is_header_operand(left) => {
                let result = self.code.scratch();
                self.code.copy(result, Operand::constant((operator == "!=").into()));
                self.for_each_pair(left, right, |compiler, a, b| {
                    let different = compiler.code.label();
                    // As on bmv2, an invalid header is equal to no header.
                    let (a, b) = (&compiler.layout.headers[a], &compiler.layout.headers[b]);
                    compiler.code.require_equal(a.validity(), Operand::ONE, different);
                    for (a, b) in a.slots().zip(b.slots()) {
                        compiler.code.require_equal(Operand::of(a), Operand::of(b), different);
                    }
                    compiler.code.copy(result, Operand::constant((operator == "==").into()));
                    compiler.code.start_block(different);
                })?;
                Value::new(Operand::of(result), 1, false)
            }
            _ => return Ok(None),
        }))
    }

    /// Compiles `body` for two headers, or for each pair of corresponding members of two unions.
    pub(super) fn for_each_pair(
        &mut self,
        first: &Json,
        second: &Json,
        mut body: impl FnMut(&mut Self, usize, usize),
    ) -> Result<()> {
        let (first, second) = (self.header_ref(first)?, self.header_ref(second)?);
        self.for_each_candidate(&first, |compiler, a| {
            compiler
                .for_each_candidate(&second, |compiler, b| compiler.zip_headers(a, b, &mut body))
        })
    }

    fn zip_headers(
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

    /// Invalidates the other members of the union, if any, in which `header` has become valid.
    pub(super) fn invalidate_siblings(&mut self, header: usize) {
        let union = self.layout.unions.values().filter(|members| members.contains(&header)).min();
        for &sibling in union.into_iter().flatten().filter(|sibling| **sibling != header) {
            self.code.copy(self.layout.headers[sibling].valid, Operand::ZERO);
        }
    }

    /// Compiles `setValid` or `setInvalid`. As on bmv2, a header that becomes valid is zeroed, and
    /// egress sees the change in `packet_length`.
    pub(super) fn set_validity(&mut self, operand: &Json, is_valid: bool) -> Result<()> {
        let (header_ref, length) = (self.header_ref(operand)?, self.layout.intrinsics.length.slot);
        self.for_each_candidate(&header_ref, |compiler, headers| {
            let (header, code) = (&compiler.layout.headers[headers[0]], &mut compiler.code);
            let (done, alu) = (code.label(), if is_valid { Alu::Add } else { Alu::Subtract });
            code.require_equal(header.validity(), Operand::constant((!is_valid).into()), done);
            code.update(length, alu, Operand::constant(header.fixed_bytes() as u64));
            header.length().inspect(|&varbit| code.update(length, alu, Operand::of(varbit)));
            code.copy(header.valid, Operand::constant(is_valid.into()));
            if is_valid {
                let words = header.slots().skip(1).take(header.words.len());
                words.for_each(|slot| code.copy(slot, Operand::ZERO));
                compiler.invalidate_siblings(headers[0]);
            }
            compiler.code.start_block(done);
            Ok(())
        })
    }

    fn move_header(&mut self, to: usize, from: usize) {
        let slots = self.layout.headers[to].slots().zip(self.layout.headers[from].slots());
        slots.for_each(|(to, from)| self.code.copy(to, Operand::of(from)));
    }

    /// Compiles the assignment of a header. From an invalid header, only the validity is copied.
    pub(super) fn copy_header(&mut self, to: usize, from: usize) {
        let (done, validity) = (self.code.label(), self.layout.headers[from].validity());
        self.code.copy(self.layout.headers[to].valid, validity);
        self.code.require_equal(validity, Operand::ONE, done);
        self.move_header(to, from);
        self.invalidate_siblings(to);
        self.code.start_block(done);
    }

    pub(super) fn copy_stack(&mut self, to: &Json, from: &Json) -> Result<()> {
        let (to, from) = (self.layout.stack(&to["value"])?, self.layout.stack(&from["value"])?);
        self.code.copy(to.next, Operand::of(from.next));
        self.zip_headers(&to.elements.concat(), &from.elements.concat(), Self::copy_header)
    }

    /// Compiles `push_front` if `is_push` is set, and otherwise `pop_front`.
    pub(super) fn shift_stack(&mut self, stack: &Json, count: &Json, is_push: bool) -> Result<()> {
        let count = self.number(count)?.as_constant().context("a stack shifts by a constant")?;
        let stack = self.layout.stack(&stack["value"])?;
        let (mut elements, next) = (stack.elements.clone(), stack.next);
        let size = Operand::constant(elements.len() as u64);
        let by = Operand::constant(count.min(size.mask));
        // A push reduces the free space just as a pop reduces the count, so both share this code.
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
                Some(from) => self.zip_headers(to, from, Self::move_header)?,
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
