//! Compiles the parser.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::graph::Graph;
use super::headers::Choice;
use super::json::{self, Primitive, State};
use super::layout::Field;
use super::{Compiler, MAX_BITS, TOO_WIDE, unsupported};
use crate::code::{Alu, Label, Operand, Work, mask};

/// The errors of `core.p4` that the parser itself raises, with the values that p4c gives them.
const ERRORS: [(&str, u64); 6] = [
    ("NoError", 0),
    ("PacketTooShort", 1),
    ("StackOutOfBounds", 3),
    ("HeaderTooShort", 4),
    ("ParserTimeout", 5),
    ("ParserInvalidArgument", 6),
];

/// Where the parser goes to end with each error, and to end with the one that it has set.
#[derive(Clone, Copy)]
pub struct Failures {
    too_short: Label,
    stack_full: Label,
    too_long: Label,
    invalid: Label,
    end: Label,
}

impl Compiler<'_> {
    pub(super) fn parser(&mut self) -> Result<()> {
        let parser = json::named(&self.json.parsers, "parser", "parser")?;
        let labels = ERRORS.map(|_| self.code.label());
        let ([none, too_short, stack_full, too_long, timeout, invalid], end) =
            (labels, self.code.label());
        let failures = Failures { too_short, stack_full, too_long, invalid, end };
        self.failures = Some(failures);
        let states: HashMap<&str, &State> =
            parser.parse_states.iter().map(|state| (&*state.name, &**state)).collect();
        let edges = states.iter().map(|(&name, state)| {
            (name, state.transitions.iter().filter_map(|t| t.next_state.as_deref()).collect())
        });
        let graph = Graph::new(Some(&parser.init_state), &edges.collect(), &mut self.code)?;
        for &name in &graph.order {
            self.code.place(graph.label(name));
            let go_to = |compiler: &mut Self, next: Option<&str>| match next {
                None => compiler.code.jump(none),
                Some(next) if graph.goes_back(name, next) => {
                    compiler.go_round(graph.label(next), timeout);
                }
                Some(next) => compiler.code.jump(graph.label(next)),
            };
            let compiled =
                states[name].parser_ops.iter().try_for_each(|op| self.parse(op, failures));
            compiled
                .and_then(|()| self.transition(states[name], go_to))
                .with_context(|| format!("in the state `{name}`"))?;
        }
        let error = self.layout.signals.parser_error;
        for ((name, usual), label) in ERRORS.into_iter().zip(labels) {
            let own = self.json.errors.iter().find(|(own, _)| own == name);
            self.code.place(label);
            self.code
                .copy(error.slot, Operand::constant(own.map_or(usual, |own| own.1) & error.mask));
            self.code.jump(end);
        }
        self.code.place(end);
        self.failures = None;
        self.verify_checksums()
    }

    fn parse(&mut self, operation: &Primitive, failures: Failures) -> Result<()> {
        self.code.begin_statement();
        match (operation.op.as_str(), &operation.parameters[..]) {
            ("extract", [header]) => self.extract(header, None, failures),
            ("extract_VL", [header, bits]) => self.extract(header, Some(bits), failures),
            ("advance", [bits]) => {
                let bytes = self.whole_bytes(bits, failures)?;
                self.code.attempt(Work::Advance, &[bytes], &[], &[failures.too_short]);
                Ok(())
            }
            ("verify", [condition, error]) => {
                let (failed, next) = (self.code.label(), self.code.label());
                self.branch(condition, next, failed)?;
                self.code.place(failed);
                let (error, signal) = (self.value(error)?.word, self.layout.signals.parser_error);
                self.code.copy(signal.slot, error.masked(signal.mask));
                self.code.jump(failures.end);
                self.code.place(next);
                Ok(())
            }
            ("set", operands) => self.statement("set", operands),
            ("primitive", [call]) => {
                let operands = call["parameters"].as_array().map_or(&[][..], Vec::as_slice);
                self.statement(json::text(&call["op"])?, operands)
            }
            (other, _) => Err(unsupported(format_args!("`{other}` in a parser"))),
        }
    }

    fn whole_bytes(&mut self, bits: &Json, failures: Failures) -> Result<Operand> {
        let bits = self.number(bits)?;
        self.code.require(bits.masked(7), Operand::ZERO, failures.invalid);
        Ok(bits.shifted(3))
    }

    fn extract(&mut self, operand: &Json, bits: Option<&Json>, failures: Failures) -> Result<()> {
        let body = &operand["value"];
        let (stack, member) = match json::text(&operand["type"])? {
            "stack" => (body, None),
            "union_stack" => (&body[0], Some(&body[1])),
            _ => return self.choice(operand).and_then(|it| self.extract_to(&it, bits, failures)),
        };
        let choice = self.element(stack, member, 0)?;
        let size = Operand::constant(choice.options.len() as u64);
        self.code.attempt(Work::IfLess, &[choice.index, size], &[], &[failures.stack_full]);
        self.extract_to(&choice, bits, failures)?;
        self.code.update(self.layout.stack(stack)?.next, Alu::Add, Operand::ONE);
        Ok(())
    }

    fn extract_to(
        &mut self,
        choice: &Choice,
        bits: Option<&Json>,
        failures: Failures,
    ) -> Result<()> {
        let bytes = bits.map(|bits| self.whole_bytes(bits, failures)).transpose()?;
        self.each(choice, |compiler, headers| {
            let header = &compiler.layout.headers[headers[0]];
            ensure!(
                header.varbit.is_some() == bytes.is_some(),
                unsupported("a varbit that is extracted without its length")
            );
            let (slots, others) =
                (Vec::from_iter(header.slots()), [failures.too_short, failures.too_long]);
            let others = &others[..1 + bytes.iter().len()];
            compiler.code.attempt(Work::Extract(headers[0]), bytes.as_slice(), &slots, others);
            compiler.invalidate_siblings(headers[0]);
            Ok(())
        })
    }

    pub(super) fn lookahead(&mut self, offset: u32, bits: u32) -> Result<Field> {
        let failures = self.failures.context("only a parser can look ahead")?;
        ensure!(bits <= MAX_BITS && offset <= 1 << 24, unsupported(TOO_WIDE));
        let (field, mut end) = (Field::new(bits, false, || self.code.scratch()), offset + bits);
        for piece in &field.pieces {
            end -= piece.bits;
            let work = Work::Peek { offset: end, bits: piece.bits };
            self.code.attempt(work, &[], &[piece.value.slot], &[failures.too_short]);
        }
        Ok(field)
    }

    fn transition(&mut self, state: &State, go_to: impl Fn(&mut Self, Option<&str>)) -> Result<()> {
        // The key is its parts side by side, each padded to whole bytes.
        self.code.begin_statement();
        let (mut words, mut key_bits) = (Vec::new(), 0);
        for part in state.transition_key.iter().rev() {
            let field = self.readable(part)?.context("a `select` takes fields")?;
            let padded = field.bits.next_multiple_of(8);
            for (word, low) in self.words(&field).into_iter().zip((0..).step_by(64)) {
                words.push((word, key_bits + low, mask(padded - low)));
            }
            key_bits += padded;
            ensure!(key_bits <= MAX_BITS, unsupported(TOO_WIDE));
        }
        words.reverse();

        let mut default = None;
        for case in &state.transitions {
            let value = match (case.kind.as_deref(), case.value.as_deref()) {
                // Nothing can fill a value set, as with bmv2's P4Runtime.
                (Some("parse_vset"), _) => continue,
                (Some("default"), _) | (_, None | Some("default")) => {
                    default = case.next_state.as_deref();
                    continue;
                }
                (_, Some(value)) => json::unsigned(value, key_bits)?,
            };
            let wanted = json::unsigned(case.mask.as_deref().unwrap_or("-0x1"), key_bits)?;
            let other = self.code.label();
            for &(word, low, all) in &words {
                let [value, wanted] = [&value, &wanted]
                    .map(|number| (number >> low).iter_u64_digits().next().unwrap_or(0) & all);
                self.code.require(word.masked(wanted), Operand::constant(value & wanted), other);
            }
            go_to(self, case.next_state.as_deref());
            self.code.place(other);
            self.check_size()?;
        }
        go_to(self, default);
        Ok(())
    }
}
