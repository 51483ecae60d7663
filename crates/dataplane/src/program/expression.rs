//! Compiles expressions to steps on words.
//!
//! bmv2 computes with unbounded integers, and a slot holds only the low 64 bits of one. That is
//! enough for addition, multiplication and bitwise operations. The others need the whole number, so
//! each value carries bounds. Unless they prove that it fits, the operation becomes a formula.

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use super::fields::bare;
use super::{Compiler, json, unsupported};
use crate::code::{Alu, Operand, Work, mask};
use crate::formula::to_words;

/// The least and the greatest that a value can be, if they are known.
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

    pub fn known(self) -> Option<i128> {
        self.bounds.filter(|(least, most)| least == most).map(|(value, _)| value)
    }

    /// Whether all of `values` fit a word, and if so whether it takes a signed one.
    pub fn are_signed(values: &[Self]) -> Option<bool> {
        [false, true].into_iter().find(|&signed| values.iter().all(|one| one.fits(64, signed)))
    }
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
    pub(super) fn value(&mut self, operand: &Json) -> Result<Value> {
        self.check_size()?;
        if let Some(field) = self.readable(operand)? {
            return Ok(self.value_of(&field));
        }
        let operand = bare(operand);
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

    /// For an index, a length or a count.
    pub(super) fn number(&mut self, operand: &Json) -> Result<Operand> {
        let value = self.value(operand)?;
        ensure!(Value::are_signed(&[value]).is_some(), unsupported("indices of more than 64 bits"));
        let known_bits = value.bounds.filter(|bounds| bounds.0 >= 0);
        Ok(value.word.masked(known_bits.map_or(!0, |(_, most)| mask(128 - most.leading_zeros()))))
    }

    /// Gives `None` where a word is not enough.
    fn operation(&mut self, body: &Json) -> Result<Option<Value>> {
        let (operator, left, right) = (json::text(&body["op"])?, &body["left"], &body["right"]);
        if let Some(value) = self.header_operation(body)? {
            return Ok(Some(value));
        }
        let zero = Value::constant(0);
        Ok(match operator {
            "?" => {
                let (test, yes, no) =
                    (self.value(&body["cond"])?, self.value(left)?, self.value(right)?);
                Value::are_signed(&[test]).map(|_| self.select(test, yes, no))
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

    fn select(&mut self, test: Value, yes: Value, no: Value) -> Value {
        let bounds = yes.bounds.zip(no.bounds).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        Value { word: self.code.result(Work::Select, &[test.word, yes.word, no.word]), bounds }
    }

    fn binary(&mut self, operator: &str, a: Value, b: Value) -> Result<Option<Value>> {
        let either = |unsigned: Alu, signed: Alu, operands: &[Value]| {
            Value::are_signed(operands).map(|is_signed| if is_signed { signed } else { unsigned })
        };
        let if_unsigned = |how: Option<Alu>, operands: &[Value]| {
            how.filter(|_| Value::are_signed(operands) == Some(false))
        };
        let width = b.known().filter(|bits| (1..=64).contains(bits)).map(|bits| bits as u32);
        let (how, bounds) = match operator {
            "+" => (Some(Alu::Add), corners(a.bounds, b.bounds, i128::checked_add)),
            "-" => (Some(Alu::Subtract), corners(a.bounds, b.bounds, i128::checked_sub)),
            "*" => (Some(Alu::Multiply), corners(a.bounds, b.bounds, i128::checked_mul)),
            "/" | "%" => {
                let how = if operator == "/" { Alu::Divide } else { Alu::Remainder };
                (if_unsigned(Some(how), &[a, b]), a.bounds.map(|(_, most)| (0, most)))
            }
            "|" | "or" => (Some(Alu::Or(0)), hull(a.bounds, b.bounds)),
            "^" => (Some(Alu::Xor), hull(a.bounds, b.bounds)),
            "&" | "and" => {
                let caps = [a.bounds, b.bounds].into_iter().flatten().filter(|range| range.0 >= 0);
                (Some(Alu::And), caps.map(|range| (0, range.1)).min().or(hull(a.bounds, b.bounds)))
            }
            "<<" => {
                let shift = |a: i128, by: i128| {
                    (0..127).contains(&by).then(|| a.checked_mul(1i128 << by))?
                };
                (if_unsigned(Some(Alu::ShiftLeft), &[b]), corners(a.bounds, b.bounds, shift))
            }
            ">>" => {
                let how = if_unsigned(either(Alu::ShiftRight, Alu::ShiftRightSigned, &[a]), &[b]);
                (how, corners(a.bounds, b.bounds, |a, by| Some(a >> by.clamp(0, 127))))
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
        Ok(how.map(|how| match bounds {
            Some((least, most)) if least == most => Value::constant(least),
            _ => Value { word: self.code.compute(how, a.word, b.word), bounds },
        }))
    }

    fn clamp(&mut self, value: Value, ends: (i128, i128)) -> Result<Option<Value>> {
        let (least, most) = (Value::constant(ends.0), Value::constant(ends.1));
        let tests = self.binary("<", value, least)?.zip(self.binary("<", most, value)?);
        Ok(tests.map(|(is_below, is_above)| {
            let raised = self.select(is_below, least, value);
            Value { bounds: Some(ends), ..self.select(is_above, most, raised) }
        }))
    }
}
