//! Compiles reads and writes of fields, whichever slots they lie in.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::expression::Value;
use super::layout::{Field, Piece};
use super::{Compiler, json, unsupported};
use crate::code::{Alu, Operand, Work, mask};

/// An operand without the `expression`s that only wrap it.
pub fn bare(mut operand: &Json) -> &Json {
    while operand["type"] == "expression" && operand["value"].get("op").is_none() {
        operand = &operand["value"];
    }
    operand
}

/// For a field of a stack's element that is chosen as the program runs, the header and the member.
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
    /// Up to 64 bits of a field, from the bit `low` up.
    pub(super) fn slice(&mut self, pieces: &[Piece], low: u32, count: u32) -> Operand {
        let (mut result, mut start) = (Operand::ZERO, 0);
        for piece in pieces {
            let (from, to) = (low.max(start), (low + count).min(start + piece.bits));
            if from < to {
                let taken = piece.value.shifted((from - start).into()).masked(mask(to - from));
                result = self.code.compute(Alu::Or((from - low) as u8), result, taken);
            }
            start += piece.bits;
        }
        result
    }

    /// The least significant first.
    pub(super) fn words(&mut self, field: &Field) -> Vec<Operand> {
        (0..field.bits).step_by(64).map(|low| self.slice(&field.pieces, low, 64)).collect()
    }

    /// The field that an operand reads, if it is no more than that.
    pub(super) fn readable(&mut self, operand: &Json) -> Result<Option<Field>> {
        let operand = bare(operand);
        let body = &operand["value"];
        if let Some((header, member)) = member_of_stack(operand) {
            return self.gather(header, member).map(Some);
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

    /// A copy of a member of whichever header is meant. It is 0 past the ends of the stack.
    fn gather(&mut self, header: &Json, member: &Json) -> Result<Field> {
        let choice = self.choice(header)?;
        let first = choice.first().context("the stack is empty")?;
        let like = self.layout.instances[first].field(member)?.clone();
        let copy = Field::new(like.bits, like.signed, || self.code.scratch());
        let copy = Field { length: like.length.map(|_| self.code.scratch()), ..copy };
        self.store(&copy, &[]);
        copy.length.inspect(|&length| self.code.copy(length, Operand::ZERO));
        self.each(&choice, |compiler, headers| {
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

    /// Writes the low bits of a number. Words that are not given are 0.
    pub(super) fn store(&mut self, field: &Field, words: &[Operand]) {
        // The first piece may overwrite what the next one is taken from.
        let is_split = field.pieces.len() > 1;
        let source = |&word: &Operand| {
            let value = if is_split { self.code.result(Work::Move, &[word]) } else { word };
            Piece { value, bits: 64, others: 0 }
        };
        let (source, mut start): (Vec<_>, _) = (words.iter().map(source).collect(), 0);
        for &Piece { value: place, bits, others } in &field.pieces {
            let value = self.slice(&source, start, bits);
            if others == 0 && !is_split {
                self.code.deliver(place.slot, value);
            } else {
                let work = Work::Compute { how: Alu::Or(place.shift), keep: u64::MAX };
                self.code.emit(
                    work,
                    &[Operand::of(place.slot).masked(others), value],
                    &[place.slot],
                );
            }
            start += bits;
        }
    }

    /// Calls `write` for the field that `target` stands for.
    pub(super) fn writing(
        &mut self,
        target: &Json,
        mut write: impl FnMut(&mut Self, &Field) -> Result<()>,
    ) -> Result<()> {
        let target = bare(target);
        if let Some((header, member)) = member_of_stack(target) {
            let choice = self.choice(header)?;
            return self.each(&choice, |compiler, headers| {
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
        self.writing(target, |compiler, field| {
            if field.length.is_some() {
                let from = compiler.readable(source)?.filter(|from| from.length.is_some());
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
        let mut word = self.slice(&field.pieces, 0, 64);
        if field.signed && (1..64).contains(&field.bits) {
            word = self.code.compute(Alu::SignExtend, word, Operand::constant(field.bits.into()));
        }
        Value::new(word, field.bits, field.signed)
    }
}
