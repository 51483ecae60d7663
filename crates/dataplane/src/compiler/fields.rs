//! Compiles reads and writes of fields, which may share a slot or span several.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::expression::Value;
use super::layout::{Field, Segment};
use super::{Compiler, json, unsupported};
use crate::ir::{Alu, Opcode, Operand, mask};

/// Strips the `expression` nodes that only wrap an operand.
pub fn unwrap_expression(mut operand: &Json) -> &Json {
    while operand["type"] == "expression" && operand["value"].get("op").is_none() {
        operand = &operand["value"];
    }
    operand
}

/// If the operand is a field of a stack element that is chosen at run time, returns the JSON of the
/// header and of the member.
fn member_of_stack(operand: &Json) -> Option<(&Json, &Json)> {
    let body = &operand["value"];
    match operand["type"].as_str()? {
        "stack_field" => Some((operand, &body[1])),
        "union_stack_field" => Some((operand, &body[2])),
        "expression" if body["op"] == "access_field" => Some((&body["left"], &body["right"])),
        _ => None,
    }
}

impl Compiler<'_> {
    /// Reads `count` bits of a field, at most 64, starting at the bit `low`.
    pub(super) fn slice(&mut self, segments: &[Segment], low: u32, count: u32) -> Operand {
        let (mut result, mut start) = (Operand::ZERO, 0);
        for segment in segments {
            let (from, to) = (low.max(start), (low + count).min(start + segment.bits));
            if from < to {
                let taken = segment.value.shifted((from - start).into()).masked(mask(to - from));
                result = self.code.compute(Alu::Or((from - low) as u8), result, taken);
            }
            start += segment.bits;
        }
        result
    }

    /// Reads a field as words, least significant first.
    pub(super) fn words(&mut self, field: &Field) -> Vec<Operand> {
        (0..field.bits).step_by(64).map(|low| self.slice(&field.segments, low, 64)).collect()
    }

    /// Returns the field that an operand reads, or `None` if the operand is not a plain field.
    pub(super) fn as_field(&mut self, operand: &Json) -> Result<Option<Field>> {
        let operand = unwrap_expression(operand);
        let body = &operand["value"];
        if let Some((header, member)) = member_of_stack(operand) {
            return self.read_stack_field(header, member).map(Some);
        }
        Ok(Some(match json::text(&operand["type"])? {
            "field" => self.layout.field(body)?.clone(),
            "runtime_data" | "local" => {
                let parameter = self.parameters.get(json::number(body)? as usize);
                parameter.cloned().with_context(|| format!("there is no parameter {body}"))?
            }
            "lookahead" => self.lookahead(json::number(&body[0])?, json::number(&body[1])?)?,
            _ => return Ok(None),
        }))
    }

    /// Copies a field of the selected stack element to temporary slots. The copy is 0 if the index
    /// is out of range.
    fn read_stack_field(&mut self, header: &Json, member: &Json) -> Result<Field> {
        let header_ref = self.header_ref(header)?;
        let first = header_ref.first().context("the stack is empty")?;
        let like = self.layout.instances[first].field(member)?.clone();
        let copy = Field::new(like.bits, like.signed, || self.code.scratch());
        let copy = Field { length: like.length.map(|_| self.code.scratch()), ..copy };
        self.store(&copy, &[]);
        copy.length.inspect(|&length| self.code.copy(length, Operand::ZERO));
        self.for_each_candidate(&header_ref, |compiler, headers| {
            let field = compiler.layout.instances[headers[0]].field(member)?.clone();
            compiler.copy_field(&copy, &field);
            Ok(())
        })?;
        Ok(copy)
    }

    fn copy_field(&mut self, to: &Field, from: &Field) {
        let words = self.words(from);
        self.store(to, &words);
        to.length.zip(from.length).inspect(|&(to, from)| self.code.copy(to, Operand::of(from)));
    }

    /// Stores the low bits of a number in `field`. Missing high words count as 0.
    pub(super) fn store(&mut self, field: &Field, words: &[Operand]) {
        // Writing the first segment could overwrite the source of the next, so copy the source.
        let is_split = field.segments.len() > 1;
        let source = |&word: &Operand| {
            let value = if is_split { self.code.emit_value(Opcode::Move, &[word]) } else { word };
            Segment { value, bits: 64, others: 0 }
        };
        let (source, mut start): (Vec<_>, _) = (words.iter().map(source).collect(), 0);
        for &Segment { value: place, bits, others } in &field.segments {
            let value = self.slice(&source, start, bits);
            if others == 0 && !is_split {
                self.code.copy_last_use(place.slot, value);
            } else {
                let opcode = Opcode::Compute { alu: Alu::Or(place.shift), result_mask: u64::MAX };
                self.code.emit(
                    opcode,
                    &[Operand::of(place.slot).masked(others), value],
                    &[place.slot],
                );
            }
            start += bits;
        }
    }

    /// Calls `write` for each field that the assignment target `target` can refer to.
    pub(super) fn with_lvalue(
        &mut self,
        target: &Json,
        mut write: impl FnMut(&mut Self, &Field) -> Result<()>,
    ) -> Result<()> {
        let target = unwrap_expression(target);
        if let Some((header, member)) = member_of_stack(target) {
            let header_ref = self.header_ref(header)?;
            return self.for_each_candidate(&header_ref, |compiler, headers| {
                let field = compiler.layout.instances[headers[0]].field(member)?.clone();
                write(compiler, &field)
            });
        }
        let kind = json::text(&target["type"])?;
        ensure!(kind == "field", unsupported(format_args!("assignments to a `{kind}`")));
        ensure!(target["value"][1] != "$valid$", unsupported("assignments to `$valid$`"));
        let field = self.layout.field(&target["value"])?.clone();
        write(self, &field)
    }

    pub(super) fn assign(&mut self, target: &Json, source: &Json) -> Result<()> {
        self.with_lvalue(target, |compiler, field| {
            if field.length.is_some() {
                let from = compiler.as_field(source)?.filter(|from| from.length.is_some());
                let from = from.filter(|from| from.bits == field.bits);
                compiler.copy_field(field, &from.context("a varbit takes one of its own type")?);
            } else {
                let words = compiler.low_words(source, field.bits)?;
                compiler.store(field, &words);
            }
            Ok(())
        })
    }

    pub(super) fn value_of(&mut self, field: &Field) -> Value {
        let mut word = self.slice(&field.segments, 0, 64);
        if field.signed && (1..64).contains(&field.bits) {
            word = self.code.compute(Alu::SignExtend, word, Operand::constant(field.bits.into()));
        }
        Value::new(word, field.bits, field.signed)
    }
}
