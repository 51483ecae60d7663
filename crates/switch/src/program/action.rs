//! Compiles the statements of actions.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::code::{Alu, Op, Slot};
use super::expression::{Value, too_wide};
use super::json::{self, Action, Named};
use super::layout::Field;
use super::{Compiler, unsupported};
use crate::switch::DROP_PORT;

impl Compiler<'_> {
    pub(super) fn action(&mut self, action: &Named<Action>, in_egress: bool) -> Result<()> {
        let labels: Vec<_> = (0..=action.primitives.len()).map(|_| self.asm.label()).collect();
        for (position, primitive) in action.primitives.iter().enumerate() {
            self.asm.place(labels[position]);
            self.asm.begin_statement();
            let target = |operand: &Json| {
                let target = json::hexadecimal(json::text(&operand["value"])?)?;
                ensure!(target > position as i128, unsupported("loops in an action"));
                Ok(labels[target.min(action.primitives.len() as i128) as usize])
            };
            let mut compile = || match (primitive.op.as_str(), primitive.parameters.as_slice()) {
                ("_jump", [to]) => target(to).map(|target| self.asm.emit(Op::Jump { target })),
                ("_jump_if_zero", [condition, to]) => {
                    let condition = self.value(condition)?.whole()?;
                    target(to).map(|target| self.asm.emit(Op::JumpIfZero { condition, target }))
                }
                ("clone_egress_pkt_to_egress", _) if !in_egress => {
                    Err(unsupported("an egress clone outside egress"))
                }
                (name, operands) => self.statement(name, operands),
            };
            compile().with_context(|| format!("in the action `{}`", action.name))?;
        }
        self.asm.place(labels[action.primitives.len()]);
        Ok(())
    }

    pub(super) fn statement(&mut self, name: &str, operands: &[Json]) -> Result<()> {
        let array =
            |list, kind, operand: &Json| json::position(list, kind, json::text(&operand["value"])?);
        let (counters, registers) = (&self.json.counter_arrays, &self.json.register_arrays);
        match (name, operands) {
            ("assign" | "set", [target, source]) => self.assignment(target, source)?,
            ("add_header", [header]) => self.set_valid(header)?,
            ("remove_header", [header]) => self.asm.set(self.header_slots(header)?[0], 0),
            ("assign_header", [target, source]) => {
                let (target, source) = (self.header_slots(target)?, self.header_slots(source)?);
                ensure!(target.len() == source.len(), "the two headers are of different types");
                target.into_iter().zip(source).for_each(|(to, from)| self.asm.copy(to, from));
            }
            ("mark_to_drop", _) => {
                self.asm.set(self.layout.standard.egress_spec.slot, DROP_PORT.into());
                self.asm.set(self.layout.standard.mcast_grp.slot, 0);
            }
            ("exit", []) if !self.parsing => self.asm.emit(Op::End),
            ("truncate", [length]) => {
                let (to, b) = (self.layout.length_limit, self.value(length)?.unsigned()?);
                self.asm.emit(Op::Compute { how: Alu::Min, to, a: to, b });
            }
            ("clone_egress_pkt_to_egress", [session, list]) => {
                // bmv2 keeps 15 bits of the session, and one more that says "clone".
                let (session, requested) = (self.value(session)?, self.constant(1 << 15));
                let session = self.wrap(session, 15, false);
                let session = self.binary("|", session, requested)?;
                self.asm.copy(self.layout.clone_session, session.slot);
                let list = self.value(list)?.unsigned()?;
                self.asm.copy(self.layout.clone_fields, list);
            }
            ("modify_field_rng_uniform", [target, low, high]) => {
                let (low, high) = (self.value(low)?.unsigned()?, self.value(high)?.unsigned()?);
                let to = self.asm.scratch();
                self.asm.emit(Op::Random { to, low, high });
                self.assign(target, Value::of(Field { slot: to, bits: 64, signed: false }))?;
            }
            ("modify_field_with_hash_based_offset", [target, base, calculation, size]) => {
                let value = self.hash(base, calculation, size)?;
                self.assign(target, value)?;
            }
            ("count", [counter, index]) => {
                let counter = array(counters, "counter", counter)? as u32;
                let index = self.value(index)?.unsigned()?;
                self.asm.emit(Op::Count { counter, index });
            }
            ("register_read", [target, register, index]) => {
                let register = array(registers, "register", register)?;
                let bits = self.register_bits(register)?;
                let (index, to) = (self.value(index)?.unsigned()?, self.asm.scratch());
                self.asm.emit(Op::Load { to, register: register as u32, index });
                self.assign(target, Value::of(Field { slot: to, bits, signed: false }))?;
            }
            ("register_write", [register, index, source]) => {
                let register = array(registers, "register", register)?;
                let (index, source) = (self.value(index)?.unsigned()?, self.value(source)?);
                let from = self.wrap(source, self.register_bits(register)?, false).slot;
                self.asm.emit(Op::Store { register: register as u32, index, from });
            }
            ("no_op", []) => {}
            _ => return Err(unsupported(format_args!("`{name}`"))),
        }
        Ok(())
    }

    fn register_bits(&self, register: usize) -> Result<u32> {
        let bits = self.json.register_arrays[register].bitwidth;
        ensure!((1..=64).contains(&bits), unsupported("registers of more than 64 bits"));
        Ok(bits)
    }

    /// A header's validity, and then its fields.
    fn header_slots(&self, operand: &Json) -> Result<Vec<Slot>> {
        let header =
            &self.layout.headers[self.layout.packet_header(json::text(&operand["value"])?)?];
        Ok([header.valid].into_iter().chain(header.pieces.iter().map(|p| p.slot)).collect())
    }

    /// As on bmv2, a header that becomes valid starts as zeros.
    fn set_valid(&mut self, header: &Json) -> Result<()> {
        let slots = self.header_slots(header)?;
        let (one, done) = (self.asm.constant(1), self.asm.label());
        self.asm.emit(Op::JumpIfEqual { a: slots[0], b: one, target: done });
        self.asm.set(slots[0], 1);
        slots[1..].iter().for_each(|&slot| self.asm.set(slot, 0));
        self.asm.place(done);
        Ok(())
    }

    fn target(&self, operand: &Json) -> Result<Field> {
        let kind = json::text(&operand["type"])?;
        ensure!(kind == "field", unsupported(format_args!("assignments to a `{kind}`")));
        let field = self.layout.field(&operand["value"])?;
        ensure!(field.slot != self.layout.standard.priority.slot, unsupported("priority queues"));
        Ok(field)
    }

    fn assignment(&mut self, target: &Json, source: &Json) -> Result<()> {
        let field = self.target(target)?;
        if field.bits > 64 && source["type"] == "field" {
            let source = self.layout.field(&source["value"])?;
            ensure!(source.bits == field.bits, too_wide());
            field.slots().zip(source.slots()).for_each(|(to, from)| self.asm.copy(to, from));
            return Ok(());
        }
        let value = self.value(source)?;
        self.assign(target, value)
    }

    fn assign(&mut self, target: &Json, value: Value) -> Result<()> {
        let field = self.target(target)?;
        ensure!(field.bits <= 64, too_wide());
        let value = self.wrap(value, field.bits, field.signed);
        self.asm.copy(field.slot, value.slot);
        Ok(())
    }
}
