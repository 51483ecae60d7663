//! Compiles expressions.
//!
//! bmv2 computes with unbounded integers, and a slot holds only the low 64 bits of one. That is
//! enough for addition, multiplication and bitwise operations. The others need the whole number, so
//! each value carries bounds, and an operation is refused unless they prove that it fits.

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::code::{Alu, Op, Slot};
use super::layout::{Field, mask};
use super::{Compiler, json, unsupported};

/// The least and the greatest that a value can be, if they are known.
type Bounds = Option<(i128, i128)>;

const BOOLEAN: Bounds = Some((0, 1));

#[derive(Debug, Clone, Copy)]
pub struct Value {
    pub slot: Slot,
    bounds: Bounds,
}

fn bounds_of(bits: u32, signed: bool) -> Bounds {
    let count = (bits <= 64).then(|| 1i128 << bits)?;
    Some(if signed { (-count / 2, count / 2 - 1) } else { (0, count - 1) })
}

impl Value {
    pub fn of(field: Field) -> Self {
        Self { slot: field.slots().end - 1, bounds: bounds_of(field.bits, field.signed) }
    }

    fn fits(self, bits: u32, signed: bool) -> bool {
        let both = self.bounds.zip(bounds_of(bits, signed));
        both.is_some_and(|(own, allowed)| allowed.0 <= own.0 && own.1 <= allowed.1)
    }

    pub fn known(self) -> Option<i128> {
        self.bounds.filter(|(least, most)| least == most).map(|(value, _)| value)
    }

    /// The slot of a value that is used as an index, a length or a count.
    pub fn unsigned(self) -> Result<Slot> {
        ensure!(self.fits(64, false), too_wide());
        Ok(self.slot)
    }

    /// The slot of a value that is only compared with zero.
    pub fn whole(self) -> Result<Slot> {
        ensure!(self.fits(64, false) || self.fits(64, true), too_wide());
        Ok(self.slot)
    }
}

pub fn too_wide() -> anyhow::Error {
    unsupported("arithmetic on more than 64 bits")
}

/// The bounds of an operation that is monotonic in each operand.
fn corners(a: Bounds, b: Bounds, operation: impl Fn(i128, i128) -> Option<i128>) -> Bounds {
    let (a, b) = a.zip(b)?;
    let results =
        [operation(a.0, b.0)?, operation(a.0, b.1)?, operation(a.1, b.0)?, operation(a.1, b.1)?];
    Some((*results.iter().min()?, *results.iter().max()?))
}

/// The bounds of any bitwise combination.
fn hull(a: Bounds, b: Bounds) -> Bounds {
    let (a, b) = a.zip(b)?;
    let least = a.0.min(b.0);
    let ones = i128::MAX >> (a.1.max(b.1).max(!least).leading_zeros() - 1);
    Some((if least < 0 { !ones } else { 0 }, ones))
}

impl Compiler<'_> {
    pub(super) fn constant(&mut self, value: i128) -> Value {
        Value { slot: self.asm.constant(value as u64), bounds: Some((value, value)) }
    }

    pub(super) fn value(&mut self, operand: &Json) -> Result<Value> {
        let body = &operand["value"];
        match json::text(&operand["type"])? {
            "expression" if body.get("op").is_some() => self.operation(body),
            "expression" => self.value(body),
            "field" => Ok(Value::of(self.layout.field(body)?)),
            "hexstr" => Ok(self.constant(json::hexadecimal(json::text(body)?)?)),
            "bool" => Ok(self.constant((*body == true).into())),
            "runtime_data" | "local" => {
                let parameter = self.parameters.get(json::number(body)? as usize);
                parameter.copied().with_context(|| format!("there is no parameter {body}"))
            }
            "lookahead" if self.parsing => {
                let (offset, bits) = (json::number(&body[0])?, json::number(&body[1])?);
                ensure!((1..=64).contains(&bits), unsupported("a lookahead of more than 64 bits"));
                let to = self.asm.scratch();
                self.asm.emit(Op::Peek { to, offset, bits });
                Ok(Value { slot: to, bounds: bounds_of(bits, false) })
            }
            other => Err(unsupported(format_args!("operands of the type `{other}`"))),
        }
    }

    fn operation(&mut self, body: &Json) -> Result<Value> {
        let (operator, left, right) = (json::text(&body["op"])?, &body["left"], &body["right"]);
        let (zero, all_ones) = (self.constant(0), self.constant(-1));
        match operator {
            "?" => {
                let condition = self.value(&body["cond"])?.whole()?;
                let (yes, no, to) = (self.value(left)?, self.value(right)?, self.asm.scratch());
                self.asm.emit(Op::Select { to, condition, yes: yes.slot, no: no.slot });
                let bounds = yes.bounds.zip(no.bounds).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
                Ok(Value { slot: to, bounds })
            }
            "valid" => {
                let header = self.layout.packet_header(json::text(&right["value"])?)?;
                Ok(Value { slot: self.layout.headers[header].valid, bounds: BOOLEAN })
            }
            "b2d" | "d2b" | "not" | "~" | "-" if left.is_null() => {
                let a = self.value(right)?;
                match operator {
                    "b2d" | "d2b" if a.fits(1, false) => Ok(a),
                    "b2d" | "d2b" => self.binary("!=", a, zero),
                    "not" => self.binary("==", a, zero),
                    "~" => self.binary("-", all_ones, a),
                    _ => self.binary("-", zero, a),
                }
            }
            _ if left.is_null() => Err(unsupported(format_args!("the operator `{operator}`"))),
            _ => {
                let (a, b) = (self.value(left)?, self.value(right)?);
                self.binary(operator, a, b)
            }
        }
    }

    pub(super) fn binary(&mut self, operator: &str, a: Value, b: Value) -> Result<Value> {
        let either = |unsigned: Alu, signed: Alu, operands: &[Value]| {
            let all = |signed| operands.iter().all(|value| value.fits(64, signed));
            all(false).then_some(unsigned).or(all(true).then_some(signed)).ok_or_else(too_wide)
        };
        let (how, bounds) = match operator {
            "+" => (Alu::Add, corners(a.bounds, b.bounds, i128::checked_add)),
            "-" => (Alu::Subtract, corners(a.bounds, b.bounds, i128::checked_sub)),
            "*" => (Alu::Multiply, corners(a.bounds, b.bounds, i128::checked_mul)),
            "|" | "or" => (Alu::Or, hull(a.bounds, b.bounds)),
            "^" => (Alu::Xor, hull(a.bounds, b.bounds)),
            "&" | "and" => {
                let low_bits =
                    b.known().filter(|ones| *ones > 0 && ones & ones.wrapping_add(1) == 0);
                if low_bits.is_some_and(|ones| a.fits(ones.count_ones(), false)) {
                    return Ok(a);
                }
                let caps = [a.bounds, b.bounds].into_iter().flatten().filter(|range| range.0 >= 0);
                let cap = caps.map(|range| (0, range.1)).min();
                (Alu::And, cap.or(hull(a.bounds, b.bounds)))
            }
            "<<" => {
                b.unsigned()?;
                let shift = |a: i128, by: i128| (by < 127).then(|| a.checked_mul(1i128 << by))?;
                (Alu::ShiftLeft, corners(a.bounds, b.bounds, shift))
            }
            ">>" => {
                b.unsigned()?;
                let bounds = corners(a.bounds, b.bounds, |a, by| Some(a >> by.min(127)));
                (either(Alu::ShiftRight, Alu::ShiftRightSigned, &[a])?, bounds)
            }
            "two_comp_mod" => {
                let bits = b.known().filter(|bits| (1..=64).contains(bits)).ok_or_else(too_wide)?;
                return Ok(self.wrap(a, bits as u32, true));
            }
            "==" => (either(Alu::Equal, Alu::Equal, &[a, b])?, BOOLEAN),
            "!=" => (either(Alu::NotEqual, Alu::NotEqual, &[a, b])?, BOOLEAN),
            "<" => (either(Alu::Less, Alu::LessSigned, &[a, b])?, BOOLEAN),
            "<=" => (either(Alu::LessOrEqual, Alu::LessOrEqualSigned, &[a, b])?, BOOLEAN),
            ">" => return self.binary("<", b, a),
            ">=" => return self.binary("<=", b, a),
            other => return Err(unsupported(format_args!("the operator `{other}`"))),
        };
        Ok(self.compute(how, a, b, bounds))
    }

    fn compute(&mut self, how: Alu, a: Value, b: Value, bounds: Bounds) -> Value {
        if let Some((value, _)) = bounds.filter(|(least, most)| least == most) {
            return self.constant(value);
        }
        let to = self.asm.scratch();
        self.asm.emit(Op::Compute { how, to, a: a.slot, b: b.slot });
        Value { slot: to, bounds }
    }

    /// `value` as a field of 1 to 64 bits would hold it.
    pub(super) fn wrap(&mut self, value: Value, bits: u32, signed: bool) -> Value {
        if value.fits(bits, signed) {
            return value;
        }
        let (how, operand) =
            if signed { (Alu::SignExtend, bits.into()) } else { (Alu::And, mask(bits)) };
        let operand = self.constant(operand.into());
        self.compute(how, value, operand, bounds_of(bits, signed))
    }
}
