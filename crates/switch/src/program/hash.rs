//! Compiles calls of `hash`.

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use super::code::{Alu, Op};
use super::expression::Value;
use super::layout::Field;
use super::{Compiler, json, unsupported};
use crate::hash::{Calculation, Piece};

impl Compiler<'_> {
    /// `base + hash % size`, where a size of 0 counts as 1.
    pub(super) fn hash(&mut self, base: &Json, calculation: &Json, size: &Json) -> Result<Value> {
        let name = json::text(&calculation["value"])?;
        let json::Calculation { algo, input } =
            json::named(&self.json.calculations, "calculation", name)?;
        ensure!(algo == "crc32", unsupported(format_args!("the hash algorithm `{algo}`")));
        let mut pieces = Vec::new();
        for part in input {
            let kind = json::text(&part["type"])?;
            ensure!(kind == "field", unsupported(format_args!("a `{kind}` in a hash's input")));
            let header = self.layout.packet_header(json::text(&part["value"][0])?);
            let valid = header.map_or(self.asm.constant(1), |at| self.layout.headers[at].valid);
            let field = self.layout.field(&part["value"])?;
            pieces.extend(field.pieces().map(|Field { slot, bits, .. }| Piece {
                slot,
                bits,
                valid,
            }));
        }

        let (base, size) = (self.value(base)?, self.value(size)?.unsigned()?);
        base.unsigned()?;
        let to = self.asm.scratch();
        self.asm.emit(Op::Hash { to, calculation: self.calculations.len() as u32 });
        self.calculations.push(Calculation(pieces));
        self.asm.emit(Op::Compute { how: Alu::Remainder, to, a: to, b: size });
        self.binary("+", base, Value::of(Field { slot: to, bits: 32, signed: false }))
    }
}
