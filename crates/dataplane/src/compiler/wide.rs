//! Compiles the expressions that need more than 64 bits to a [`BigExpr`].

use anyhow::{Result, ensure};
use num_bigint::BigInt;
use serde_json::Value as Json;

use super::expression::Value;
use super::fields::unwrap_expression;
use super::{Compiler, MAX_BITS, TOO_WIDE, json, unsupported};
use crate::bigint::{BigExpr, Operator, ones, to_words};
use crate::ir::{Opcode, Operand};

/// An expression whose absolute value is below 2^`bits`.
struct Term {
    expr: BigExpr,
    bits: u32,
    may_be_negative: bool,
}

impl Term {
    fn constant(value: impl Into<BigInt>) -> Self {
        let value = value.into();
        let (bits, may_be_negative) = (value.bits() as u32, value < BigInt::ZERO);
        Self { expr: BigExpr::Constant(value), bits, may_be_negative }
    }

    fn as_constant(&self) -> Option<u32> {
        if let BigExpr::Constant(value) = &self.expr { value.try_into().ok() } else { None }
    }

    fn signed(self, bits: u32) -> Self {
        Self { expr: BigExpr::Signed(Box::new(self.expr), bits), bits, may_be_negative: true }
    }

    fn with(self, operator: Operator, other: Self) -> Self {
        let (either, wider) =
            (self.may_be_negative || other.may_be_negative, self.bits.max(other.bits));
        let natural =
            [&self, &other].map(|term| (!term.may_be_negative).then_some((term.bits, false)));
        let (bits, may_be_negative) = match operator {
            Operator::Add => (wider + 1, either),
            Operator::Subtract => (wider + 1, true),
            Operator::Multiply => (self.bits + other.bits, either),
            Operator::Divide | Operator::Remainder => (self.bits, either),
            Operator::And => natural.into_iter().flatten().min().unwrap_or((wider + 1, true)),
            Operator::Or | Operator::Xor => (wider + u32::from(either), either),
            Operator::ShiftLeft => {
                let max = other.as_constant().unwrap_or(!u32::MAX.unbounded_shl(other.bits));
                (self.bits.saturating_add(max), self.may_be_negative)
            }
            Operator::ShiftRight => {
                let left = self.bits.saturating_sub(other.as_constant().unwrap_or(0));
                (left + u32::from(self.may_be_negative), self.may_be_negative)
            }
            Operator::Equal | Operator::Less => (1, false),
        };
        let expr = BigExpr::Binary(operator, Box::new([self.expr, other.expr]));
        Self { expr, bits, may_be_negative }
    }

    fn not(self) -> Self {
        self.with(Operator::Equal, Self::constant(0))
    }

    fn binary(self, operator: &str, other: Self) -> Result<Self> {
        let width = other.as_constant().filter(|bits| (1..=MAX_BITS).contains(bits));
        let plain = match (operator, width) {
            ("+", _) => Operator::Add,
            ("-", _) => Operator::Subtract,
            ("*", _) => Operator::Multiply,
            ("/", _) => Operator::Divide,
            ("%", _) => Operator::Remainder,
            ("&" | "and", _) => Operator::And,
            ("|" | "or", _) => Operator::Or,
            ("^", _) => Operator::Xor,
            ("<<", _) => Operator::ShiftLeft,
            (">>", _) => Operator::ShiftRight,
            ("==", _) => Operator::Equal,
            ("<", _) => Operator::Less,
            (">", _) => return other.binary("<", self),
            ("!=", _) => return self.binary("==", other).map(Self::not),
            ("<=", _) => return other.binary("<", self).map(Self::not),
            (">=", _) => return self.binary("<", other).map(Self::not),
            ("two_comp_mod", Some(bits)) => return Ok(self.signed(bits)),
            ("sat_cast" | "usat_cast", Some(bits)) => {
                let may_be_negative = operator == "sat_cast";
                let max = ones(bits - u32::from(may_be_negative));
                let min = if may_be_negative { !&max } else { BigInt::ZERO };
                let expr = BigExpr::Clamped(Box::new(self.expr), Box::new([min, max]));
                return Ok(Self { expr, bits, may_be_negative });
            }
            _ => return Err(unsupported(format_args!("the operator `{operator}`"))),
        };
        Ok(self.with(plain, other))
    }
}

impl Compiler<'_> {
    /// Returns the words that hold the low `bits` bits of an operand, least significant first.
    pub(super) fn low_words(&mut self, operand: &Json, bits: u32) -> Result<Vec<Operand>> {
        let count = bits.div_ceil(64) as usize;
        let value = self.value(operand)?;
        if count <= 1 || value.fits(64, false) {
            return Ok(vec![value.word]);
        }
        let mut inputs = Vec::new();
        Ok(match self.term(operand, &mut inputs)?.expr {
            BigExpr::Input(_) => inputs,
            BigExpr::Constant(value) => {
                to_words(&value, count).into_iter().map(Operand::constant).collect()
            }
            expr => self.evaluate(expr, &inputs, count),
        })
    }

    pub(super) fn wide_value(&mut self, operand: &Json) -> Result<Value> {
        let mut inputs = Vec::new();
        let Term { expr, bits, may_be_negative } = self.term(operand, &mut inputs)?;
        let word = self.evaluate(expr, &inputs, 1)[0];
        Ok(Value::new(word, bits + u32::from(may_be_negative), may_be_negative))
    }

    fn evaluate(&mut self, expr: BigExpr, inputs: &[Operand], words: usize) -> Vec<Operand> {
        let outputs: Vec<_> = (0..words).map(|_| self.code.scratch()).collect();
        self.code.emit(Opcode::BigExpr(expr), inputs, &outputs);
        outputs.into_iter().map(Operand::of).collect()
    }

    fn term(&mut self, operand: &Json, inputs: &mut Vec<Operand>) -> Result<Term> {
        self.check_size()?;
        let operand = unwrap_expression(operand);
        let (body, first) = (&operand["value"], inputs.len());
        let input =
            |end, bits| Term { expr: BigExpr::Input(first..end), bits, may_be_negative: false };
        if let Some(field) = self.as_field(operand)? {
            inputs.extend(self.words(&field));
            let term = input(inputs.len(), field.bits);
            return Ok(if field.signed && field.bits != 0 {
                term.signed(field.bits)
            } else {
                term
            });
        }
        match json::text(&operand["type"])? {
            "hexstr" => return Ok(Term::constant(json::hexadecimal(json::text(body)?)?)),
            "bool" => return Ok(Term::constant(*body == true)),
            "expression" => {}
            other => return Err(unsupported(format_args!("operands of the type `{other}`"))),
        }
        if let Some(value) = self.header_operation(body)? {
            inputs.push(value.word);
            return Ok(input(inputs.len(), 64));
        }
        let (operator, right) = (json::text(&body["op"])?, self.term(&body["right"], inputs)?);
        let term = match operator {
            "?" => {
                let (test, yes) =
                    (self.term(&body["cond"], inputs)?, self.term(&body["left"], inputs)?);
                let (bits, may_be_negative) =
                    (yes.bits.max(right.bits), yes.may_be_negative || right.may_be_negative);
                let expr = BigExpr::Select(Box::new([test.expr, yes.expr, right.expr]));
                Term { expr, bits, may_be_negative }
            }
            _ if !body["left"].is_null() => {
                self.term(&body["left"], inputs)?.binary(operator, right)?
            }
            "b2d" | "d2b" => right.not().not(),
            "not" => right.not(),
            "~" => Term::constant(-1).binary("-", right)?,
            "+" | "-" => Term::constant(0).binary(operator, right)?,
            _ => return Err(unsupported(format_args!("the operator `{operator}`"))),
        };
        ensure!(term.bits <= MAX_BITS, unsupported(TOO_WIDE));
        Ok(term)
    }
}
