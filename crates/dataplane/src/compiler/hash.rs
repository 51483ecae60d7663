//! Compiles hashes and checksums.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::layout::Field;
use super::{Compiler, MAX_BITS, TOO_WIDE, json, unsupported};
use crate::hash::{Algorithm, Calculation};
use crate::ir::{Alu, Opcode, Operand, mask};

/// The parts of a hash's input. Each has a value, a width in bits, and a flag for its presence.
#[derive(Default)]
struct Parts(Vec<(Operand, u32, Operand)>);

impl Parts {
    /// Appends a part, and merges it with the previous one if they are adjacent in one slot.
    fn push(&mut self, value: Operand, bits: u32, present: Operand) {
        if let Some((last, last_bits, last_present)) = self.0.last_mut()
            && (last.slot, *last_present) == (value.slot, present)
            && value.as_constant().is_none()
            && u32::from(last.shift) == u32::from(value.shift) + bits
        {
            (*last, *last_bits) =
                (Operand { mask: last.mask << bits | value.mask, ..value }, *last_bits + bits);
        } else {
            self.0.push((value, bits, present));
        }
    }
}

impl Compiler<'_> {
    /// Compiles the calculation `name`.
    pub(super) fn hash(&mut self, name: &str) -> Result<Operand> {
        self.calculate(json::named(&self.json.calculations, "calculation", name)?)
    }

    /// Compiles a calculation. As on bmv2, the fields of invalid headers are left out.
    pub(super) fn calculate(&mut self, calculation: &json::Calculation) -> Result<Operand> {
        let json::Calculation { algo, input } = calculation;
        let algorithm = Algorithm::named(algo)
            .ok_or_else(|| unsupported(format_args!("the hash algorithm `{algo}`")))?;
        let (mut parts, mut has_payload) = (Parts::default(), false);
        for part in input {
            let body = &part["value"];
            match json::text(&part["type"])? {
                "field" => {
                    let valid = self.layout.instance(json::text(&body[0])?)?.validity();
                    self.add_field(&self.layout.field(body)?.clone(), valid, &mut parts);
                }
                "header" => {
                    let header = self.layout.instance(json::text(body)?)?;
                    let (fields, valid) = (header.declared().to_vec(), header.validity());
                    fields.iter().for_each(|field| self.add_field(field, valid, &mut parts));
                }
                "hexstr" => {
                    let bits = json::number(&part["bitwidth"])?;
                    ensure!(bits <= MAX_BITS, unsupported(TOO_WIDE));
                    let words = json::unsigned(json::text(body)?, bits)?.to_u64_digits();
                    for at in (0..bits.div_ceil(64)).rev() {
                        let word = Operand::constant(words.get(at as usize).copied().unwrap_or(0));
                        parts.push(word, (bits - 64 * at).min(64), Operand::ONE);
                    }
                }
                "payload" => has_payload = true,
                other => return Err(unsupported(format_args!("a `{other}` in a hash's input"))),
            }
            ensure!(parts.0.len() <= 1 << 14, unsupported("hashes of more than 2^14 fields"));
        }
        let widths = parts.0.iter().map(|(_, bits, _)| *bits).collect();
        let inputs =
            Vec::from_iter(parts.0.iter().flat_map(|&(value, _, present)| [value, present]));
        Ok(self
            .code
            .emit_value(Opcode::Hash(Calculation { algorithm, widths, has_payload }), &inputs))
    }

    fn add_field(&mut self, field: &Field, valid: Operand, parts: &mut Parts) {
        let Some(length) = field.length else {
            return field
                .segments
                .iter()
                .rev()
                .for_each(|one| parts.push(one.value, one.bits, valid));
        };
        for byte in (0..field.bits / 8).rev() {
            let is_within =
                self.code.compute(Alu::Less, Operand::constant(byte.into()), Operand::of(length));
            let present = self.code.compute(Alu::And, is_within, valid);
            parts.push(self.slice(&field.segments, 8 * byte, 8), 8, present);
        }
    }

    pub(super) fn verify_checksums(&mut self) -> Result<()> {
        let error = self.layout.intrinsics.checksum_error.slot;
        self.code.copy(error, Operand::ZERO);
        self.checksums(
            |checksum| checksum.verify,
            |compiler, target, sum| {
                let valid = compiler.layout.instance(json::text(&target[0])?)?.validity();
                let given = compiler.slice(&compiler.layout.field(target)?.segments.clone(), 0, 64);
                let is_right = compiler.code.compute(Alu::Equal, sum, given);
                let is_wrong = compiler.code.compute(Alu::Less, is_right, valid);
                compiler.code.update(error, Alu::Or(0), is_wrong.masked(mask(1)));
                Ok(())
            },
        )
    }

    pub(super) fn update_checksums(&mut self) -> Result<()> {
        self.checksums(
            |checksum| checksum.update,
            |compiler, target, sum| {
                compiler.with_lvalue(
                    &serde_json::json!({"type": "field", "value": target}),
                    |compiler, field| {
                        compiler.store(field, &[sum]);
                        Ok(())
                    },
                )
            },
        )
    }

    /// Compiles each checksum that `is_wanted` selects. `finish` gets its target field and its sum,
    /// and its code runs only if the checksum's condition holds.
    fn checksums(
        &mut self,
        is_wanted: fn(&json::Checksum) -> Option<bool>,
        finish: impl Fn(&mut Self, &Json, Operand) -> Result<()>,
    ) -> Result<()> {
        for checksum in self.json.checksums.iter().filter(|one| is_wanted(one).unwrap_or(true)) {
            let done = self.code.label();
            let mut compile = || {
                self.code.begin_statement();
                if !checksum.if_cond.is_null() {
                    self.require(&checksum.if_cond, done)?;
                }
                let sum = self.hash(&checksum.calculation)?;
                finish(self, &checksum.target, sum).and_then(|()| self.check_size())
            };
            compile().with_context(|| format!("in the checksum `{}`", checksum.name))?;
            self.code.start_block(done);
        }
        Ok(())
    }
}
