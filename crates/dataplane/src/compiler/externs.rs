//! Compiles calls of v1model's externs.

use anyhow::Result;
use serde_json::Value as Json;

use super::{Compiler, json, unsupported};
use crate::ir::{Alu, Opcode, Operand, mask};

impl Compiler<'_> {
    pub(super) fn extern_call(&mut self, name: &str, operands: &[Json]) -> Result<()> {
        let position =
            |list, kind, operand: &Json| json::position(list, kind, json::text(&operand["value"])?);
        let (json, intrinsics) = (self.json, self.layout.intrinsics);
        match (name, operands) {
            ("mark_to_drop" | "drop", []) => {
                let port =
                    Operand::constant(u64::from(self.drop_port) & intrinsics.egress_spec.mask);
                self.code.copy(intrinsics.egress_spec.slot, port);
                self.code.copy(intrinsics.mcast_grp.slot, Operand::ZERO);
            }
            ("mark_to_drop", [header]) => {
                // The argument may be a copy of `standard_metadata`.
                let instance = self.layout.instance(json::text(&header["value"])?)?;
                let port = instance.field(&"egress_spec".into())?.clone();
                let group = instance.field(&"mcast_grp".into()).ok().cloned();
                self.store(&port, &[Operand::constant(self.drop_port.into())]);
                group.inspect(|group| self.store(group, &[]));
            }
            ("truncate", [length]) => {
                let length = self.number(length)?;
                let truncation = self.code.compute(Alu::Xor, length, Operand::constant(u64::MAX));
                self.code.update(intrinsics.truncation.slot, Alu::Max, truncation);
            }
            ("clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress", [session, list]) => {
                let session = self.value(session)?.word.masked(mask(15));
                let request = self.code.compute(Alu::Or(15), session, Operand::ONE);
                self.code.copy_last_use(intrinsics.clone.slot, request);
                self.request(intrinsics.clone_fields, list)?;
            }
            ("resubmit", [list]) => self.request(intrinsics.resubmit, list)?,
            ("recirculate", [list]) => self.request(intrinsics.recirculate, list)?,
            ("generate_digest", [_, list]) => self.request(intrinsics.digest, list)?,
            ("modify_field_rng_uniform", [target, low, high]) => {
                let range = [self.number(low)?, self.number(high)?];
                self.update_field(target, Opcode::Random, &range)?;
            }
            ("modify_field_with_hash_based_offset", [target, base, calculation, size]) => {
                let (base, size) = (self.number(base)?, self.number(size)?);
                let hash = self.hash(json::text(&calculation["value"])?)?;
                // A size of 0 gives an offset of 0, just as a size of 1 does.
                let offset = self.code.compute(Alu::Remainder, hash, size);
                let sum = self.code.compute(Alu::Add, offset, base);
                self.with_lvalue(target, |compiler, field| {
                    compiler.store(field, &[sum]);
                    Ok(())
                })?;
            }
            ("count", [counter, index]) => {
                let counter = position(&json.counter_arrays, "counter", counter)?;
                let index = self.index(index)?;
                self.code.emit(Opcode::Count(self.arrays.counters[counter].cells), &[index], &[]);
            }
            ("execute_meter", [meter, index, target]) => {
                let meter = position(&json.meter_arrays, "meter", meter)?;
                let index = self.index(index)?;
                self.update_field(target, Opcode::Meter(meter), &[index])?;
            }
            ("register_read", [target, register, index]) => {
                let register = position(&json.register_arrays, "register", register)?;
                let index = self.index(index)?;
                self.with_lvalue(target, |compiler, field| {
                    let runs =
                        compiler.arrays.registers[register].runs().zip(compiler.words(field));
                    let load =
                        |(cells, old)| compiler.code.emit_value(Opcode::Load(cells), &[index, old]);
                    let words: Vec<_> = runs.map(load).collect();
                    compiler.store(field, &words);
                    Ok(())
                })?;
            }
            ("register_write", [register, index, source]) => {
                let register = position(&json.register_arrays, "register", register)?;
                let (index, bits) = (self.index(index)?, self.arrays.registers[register].bits);
                let mut words = self.low_words(source, bits)?.into_iter();
                for (cells, low) in self.arrays.registers[register].runs().zip((0..).step_by(64)) {
                    let word = words.next().unwrap_or_default().masked(mask(bits - low));
                    self.code.emit(Opcode::Store(cells), &[index, word], &[]);
                }
            }
            _ => return Err(unsupported(format_args!("`{name}`"))),
        }
        Ok(())
    }

    /// Compiles an array index. Like bmv2, it uses only the low 32 bits.
    fn index(&mut self, operand: &Json) -> Result<Operand> {
        Ok(self.number(operand)?.masked(mask(32)))
    }

    fn request(&mut self, intrinsic: Operand, list: &Json) -> Result<()> {
        let list = self.number(list)?;
        self.code.copy(intrinsic.slot, list.masked(mask(16)));
        Ok(())
    }

    /// Emits `opcode` with `inputs` and the target's old value, and stores the result in the
    /// target.
    fn update_field(&mut self, target: &Json, opcode: Opcode, inputs: &[Operand]) -> Result<()> {
        self.with_lvalue(target, |compiler, field| {
            let old = compiler.slice(&field.segments, 0, 64);
            let result = compiler.code.emit_value(opcode.clone(), &[inputs, &[old]].concat());
            compiler.store(field, &[result]);
            Ok(())
        })
    }
}
