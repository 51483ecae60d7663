//! Compiles expressions to instructions on 64-bit words.
//!
//! bmv2 computes with unbounded integers, but a slot holds only the low 64 bits of a value. That is
//! enough for addition, multiplication and bitwise operations. Other operations need the whole
//! number, so a range analysis tracks the bounds of each value. If the bounds do not prove that the
//! operands fit, the operation falls back to a `BigExpr`.

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use super::fields::unwrap_expression;
use super::{Compiler, json, unsupported};
use crate::bigint::to_words;
use crate::ir::{Alu, Opcode, Operand, mask};

/// The minimum and the maximum of a value, if they are known.
pub type Bounds = Option<(i128, i128)>;

const BOOLEAN: Bounds = Some((0, 1));

#[derive(Debug, Clone, Copy)]
pub struct Value {
    pub word: Operand,
    pub bounds: Bounds,
}

pub fn bounds_of(bits: u32, signed: bool) -> Bounds {
    let count = (bits < 127).then(|| 1i128 << bits)?;
    Some(if signed { (-count / 2, (count - 1) / 2) } else { (0, count - 1) })
}

impl Value {
    pub fn new(word: Operand, bits: u32, signed: bool) -> Self {
        Self { word, bounds: bounds_of(bits, signed) }
    }

    pub fn constant(value: i128) -> Self {
        Self { word: Operand::constant(value as u64), bounds: Some((value, value)) }
    }

    pub fn fits(self, bits: u32, signed: bool) -> bool {
        let both = self.bounds.zip(bounds_of(bits, signed));
        both.is_some_and(|(own, allowed)| allowed.0 <= own.0 && own.1 <= allowed.1)
    }

    pub fn as_constant(self) -> Option<i128> {
        self.bounds.filter(|(min, max)| min == max).map(|(value, _)| value)
    }

    /// Returns `Some(false)` if all `values` fit a `u64`, `Some(true)` if they fit only an `i64`,
    /// and `None` if neither type holds them all.
    pub fn common_signedness(values: &[Self]) -> Option<bool> {
        [false, true].into_iter().find(|&signed| values.iter().all(|one| one.fits(64, signed)))
    }
}

/// Returns the bounds of an operation that is monotonic in each operand.
fn monotonic_bounds(
    a: Bounds,
    b: Bounds,
    operation: impl Fn(i128, i128) -> Option<i128>,
) -> Bounds {
    let (a, b) = a.zip(b)?;
    let results =
        [operation(a.0, b.0)?, operation(a.0, b.1)?, operation(a.1, b.0)?, operation(a.1, b.1)?];
    Some((*results.iter().min()?, *results.iter().max()?))
}

/// Returns bounds that hold for any bitwise combination of two values.
fn bitwise_bounds(a: Bounds, b: Bounds) -> Bounds {
    let (a, b) = a.zip(b)?;
    let min = a.0.min(b.0);
    let ones = i128::MAX >> (a.1.max(b.1).max(!min).leading_zeros() - 1);
    Some((if min < 0 { !ones } else { 0 }, ones))
}

impl Compiler<'_> {
    pub(super) fn value(&mut self, operand: &Json) -> Result<Value> {
        self.check_size()?;
        if let Some(field) = self.as_field(operand)? {
            return Ok(self.value_of(&field));
        }
        let operand = unwrap_expression(operand);
        let body = &operand["value"];
        match json::text(&operand["type"])? {
            "hexstr" => {
                let number = json::hexadecimal(json::text(body)?)?;
                let bounds = i128::try_from(&number).ok().map(|value| (value, value));
                Ok(Value { word: Operand::constant(to_words(&number, 1)[0]), bounds })
            }
            "bool" => Ok(Value::constant((*body == true).into())),
            "expression" => match self.operation(body)? {
                Some(value) => Ok(value),
                None => self.wide_value(operand),
            },
            other => Err(unsupported(format_args!("operands of the type `{other}`"))),
        }
    }

    /// Compiles an index, a length or a count, which must fit a word.
    pub(super) fn number(&mut self, operand: &Json) -> Result<Operand> {
        let value = self.value(operand)?;
        ensure!(
            Value::common_signedness(&[value]).is_some(),
            unsupported("indices of more than 64 bits")
        );
        let known_bits = value.bounds.filter(|bounds| bounds.0 >= 0);
        Ok(value.word.masked(known_bits.map_or(!0, |(_, max)| mask(128 - max.leading_zeros()))))
    }

    /// Compiles an operation on words. Returns `None` if 64 bits are not enough for it.
    fn operation(&mut self, body: &Json) -> Result<Option<Value>> {
        let (operator, left, right) = (json::text(&body["op"])?, &body["left"], &body["right"]);
        if let Some(value) = self.header_operation(body)? {
            return Ok(Some(value));
        }
        if operator == "usat_cast"
            && let Some(value) = self.saturating_difference(left, right)?
        {
            return Ok(Some(value));
        }
        let zero = Value::constant(0);
        Ok(match operator {
            "?" => {
                let (test, yes, no) =
                    (self.value(&body["cond"])?, self.value(left)?, self.value(right)?);
                Value::common_signedness(&[test]).map(|_| self.select(test, yes, no))
            }
            _ if left.is_null() => match (operator, self.value(right)?) {
                ("b2d" | "d2b", a) if a.fits(1, false) => Some(a),
                ("b2d" | "d2b", a) => self.binary("!=", a, zero)?,
                ("not", a) => self.binary("==", a, zero)?,
                ("~", a) => self.binary("-", Value::constant(-1), a)?,
                ("+" | "-", a) => self.binary(operator, zero, a)?,
                _ => return Err(unsupported(format_args!("the operator `{operator}`"))),
            },
            _ => {
                let (a, b) = (self.value(left)?, self.value(right)?);
                self.binary(operator, a, b)?
            }
        })
    }

    /// Compiles P4's `|-|` on two words. Their difference needs 65 bits, but the result does not.
    fn saturating_difference(&mut self, operand: &Json, width: &Json) -> Result<Option<Value>> {
        let body = &unwrap_expression(operand)["value"];
        let is_difference = body["op"] == "-" && !body["left"].is_null();
        if !is_difference || self.value(width)?.as_constant() != Some(64) {
            return Ok(None);
        }
        let (a, b) = (self.value(&body["left"])?, self.value(&body["right"])?);
        Ok((a.fits(64, false) && b.fits(64, false)).then(|| {
            let greater = self.code.compute(Alu::Max, a.word, b.word);
            Value {
                word: self.code.compute(Alu::Subtract, greater, b.word),
                bounds: a.bounds.map(|(_, max)| (0, max)),
            }
        }))
    }

    fn select(&mut self, test: Value, yes: Value, no: Value) -> Value {
        let bounds = yes.bounds.zip(no.bounds).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        Value {
            word: self.code.emit_value(Opcode::Select, &[test.word, yes.word, no.word]),
            bounds,
        }
    }

    fn binary(&mut self, operator: &str, a: Value, b: Value) -> Result<Option<Value>> {
        let either = |unsigned: Alu, signed: Alu, operands: &[Value]| {
            Value::common_signedness(operands)
                .map(|is_signed| if is_signed { signed } else { unsigned })
        };
        let if_unsigned = |alu: Option<Alu>, operands: &[Value]| {
            alu.filter(|_| Value::common_signedness(operands) == Some(false))
        };
        let width = b.as_constant().filter(|bits| (1..=64).contains(bits)).map(|bits| bits as u32);
        let (alu, bounds) = match operator {
            "+" => (Some(Alu::Add), monotonic_bounds(a.bounds, b.bounds, i128::checked_add)),
            "-" => (Some(Alu::Subtract), monotonic_bounds(a.bounds, b.bounds, i128::checked_sub)),
            "*" => (Some(Alu::Multiply), monotonic_bounds(a.bounds, b.bounds, i128::checked_mul)),
            "/" | "%" => {
                let alu = if operator == "/" { Alu::Divide } else { Alu::Remainder };
                (if_unsigned(Some(alu), &[a, b]), a.bounds.map(|(_, max)| (0, max)))
            }
            "|" | "or" => (Some(Alu::Or(0)), bitwise_bounds(a.bounds, b.bounds)),
            "^" => (Some(Alu::Xor), bitwise_bounds(a.bounds, b.bounds)),
            "&" | "and" => {
                let caps = [a.bounds, b.bounds].into_iter().flatten().filter(|range| range.0 >= 0);
                (
                    Some(Alu::And),
                    caps.map(|range| (0, range.1)).min().or(bitwise_bounds(a.bounds, b.bounds)),
                )
            }
            "<<" => {
                let shift = |a: i128, by: i128| {
                    (0..127).contains(&by).then(|| a.checked_mul(1i128 << by))?
                };
                (
                    if_unsigned(Some(Alu::ShiftLeft), &[b]),
                    monotonic_bounds(a.bounds, b.bounds, shift),
                )
            }
            ">>" => {
                let alu = if_unsigned(either(Alu::ShiftRight, Alu::ShiftRightSigned, &[a]), &[b]);
                (alu, monotonic_bounds(a.bounds, b.bounds, |a, by| Some(a >> by.clamp(0, 127))))
            }
            "two_comp_mod" if width.is_some_and(|bits| a.fits(bits, true)) => return Ok(Some(a)),
            "two_comp_mod" => {
                (width.map(|_| Alu::SignExtend), width.and_then(|n| bounds_of(n, true)))
            }
            "sat_cast" | "usat_cast" => {
                let ends = width.and_then(|bits| bounds_of(bits, operator == "sat_cast"));
                return ends.map_or(Ok(None), |ends| self.clamp(a, ends));
            }
            "==" => (either(Alu::Equal, Alu::Equal, &[a, b]), BOOLEAN),
            "<" => (either(Alu::Less, Alu::LessSigned, &[a, b]), BOOLEAN),
            ">" => return self.binary("<", b, a),
            "!=" | "<=" | ">=" => {
                let opposite = match operator {
                    "!=" => self.binary("==", a, b)?,
                    "<=" => self.binary("<", b, a)?,
                    _ => self.binary("<", a, b)?,
                };
                return opposite.map_or(Ok(None), |it| self.binary("^", it, Value::constant(1)));
            }
            other => return Err(unsupported(format_args!("the operator `{other}`"))),
        };
        Ok(alu.map(|alu| match bounds {
            Some((min, max)) if min == max => Value::constant(min),
            _ => Value { word: self.code.compute(alu, a.word, b.word), bounds },
        }))
    }

    fn clamp(&mut self, value: Value, ends: (i128, i128)) -> Result<Option<Value>> {
        let (min, max) = (Value::constant(ends.0), Value::constant(ends.1));
        let tests = self.binary("<", value, min)?.zip(self.binary("<", max, value)?);
        Ok(tests.map(|(is_below, is_above)| {
            let raised = self.select(is_below, min, value);
            Value { bounds: Some(ends), ..self.select(is_above, max, raised) }
        }))
    }
}
