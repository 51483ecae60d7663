//! Compiles the parser's state machine.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::flow_graph::FlowGraph;
use super::headers::HeaderRef;
use super::json::{self, Primitive, State};
use super::layout::Field;
use super::{Compiler, MAX_BITS, TOO_WIDE, unsupported};
use crate::ir::{Alu, Label, Opcode, Operand, mask};

/// The errors of `core.p4` that the parser itself raises, with the values that p4c gives them.
const ERRORS: [(&str, u64); 6] = [
    ("NoError", 0),
    ("PacketTooShort", 1),
    ("StackOutOfBounds", 3),
    ("HeaderTooShort", 4),
    ("ParserTimeout", 5),
    ("ParserInvalidArgument", 6),
];

/// The labels that end the parser with each error. `end` keeps the error that is already set.
#[derive(Clone, Copy)]
pub struct ErrorLabels {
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
        let error_labels = ErrorLabels { too_short, stack_full, too_long, invalid, end };
        self.error_labels = Some(error_labels);
        let states: HashMap<&str, &State> =
            parser.parse_states.iter().map(|state| (&*state.name, &**state)).collect();
        let edges = states.iter().map(|(&name, state)| {
            (name, state.transitions.iter().filter_map(|t| t.next_state.as_deref()).collect())
        });
        let graph = FlowGraph::new(Some(&parser.init_state), &edges.collect(), &mut self.code)?;
        for &name in &graph.order {
            self.code.start_block(graph.label(name));
            let go_to = |compiler: &mut Self, next: Option<&str>| match next {
                None => compiler.code.jump(none),
                Some(next) if graph.is_back_edge(name, next) => {
                    compiler.back_edge(graph.label(next), timeout);
                }
                Some(next) => compiler.code.jump(graph.label(next)),
            };
            let compiled =
                states[name].parser_ops.iter().try_for_each(|op| self.parse(op, error_labels));
            compiled
                .and_then(|()| self.transition(states[name], go_to))
                .with_context(|| format!("in the state `{name}`"))?;
        }
        let error = self.layout.intrinsics.parser_error;
        for ((name, default_code), label) in ERRORS.into_iter().zip(labels) {
            let own = self.json.errors.iter().find(|(own, _)| own == name);
            self.code.start_block(label);
            self.code.copy(
                error.slot,
                Operand::constant(own.map_or(default_code, |own| own.1) & error.mask),
            );
            self.code.jump(end);
        }
        self.code.start_block(end);
        self.error_labels = None;
        self.verify_checksums()
    }

    fn parse(&mut self, operation: &Primitive, error_labels: ErrorLabels) -> Result<()> {
        self.code.begin_statement();
        match (operation.op.as_str(), &operation.parameters[..]) {
            ("extract", [header]) => self.extract(header, None, error_labels),
            ("extract_VL", [header, bits]) => self.extract(header, Some(bits), error_labels),
            ("advance", [bits]) => {
                let bytes = self.whole_bytes(bits, error_labels)?;
                self.code.emit_fallible(Opcode::Advance, &[bytes], &[], &[error_labels.too_short]);
                Ok(())
            }
            ("shift", [bytes]) => {
                let bytes = Operand::constant(json::number(bytes)?.into());
                self.code.emit_fallible(Opcode::Advance, &[bytes], &[], &[error_labels.too_short]);
                Ok(())
            }
            ("verify", [condition, error]) => {
                let (failed, next) = (self.code.label(), self.code.label());
                self.branch(condition, next, failed)?;
                self.code.start_block(failed);
                let error = match error.as_u64() {
                    Some(code) => Operand::constant(code),
                    None => self.value(error)?.word,
                };
                let error_field = self.layout.intrinsics.parser_error;
                self.code.copy(error_field.slot, error.masked(error_field.mask));
                self.code.jump(error_labels.end);
                self.code.start_block(next);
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

    fn whole_bytes(&mut self, bits: &Json, error_labels: ErrorLabels) -> Result<Operand> {
        let bits = self.number(bits)?;
        self.code.require_equal(bits.masked(7), Operand::ZERO, error_labels.invalid);
        Ok(bits.shifted(3))
    }

    fn extract(
        &mut self,
        operand: &Json,
        bits: Option<&Json>,
        error_labels: ErrorLabels,
    ) -> Result<()> {
        let body = &operand["value"];
        let (stack, member) = match json::text(&operand["type"])? {
            "stack" => (body, None),
            "union_stack" => (&body[0], Some(&body[1])),
            _ => {
                return self
                    .header_ref(operand)
                    .and_then(|it| self.extract_to(&it, bits, error_labels));
            }
        };
        let header_ref = self.element(stack, member, 0)?;
        let size = Operand::constant(header_ref.candidates.len() as u64);
        self.code.emit_fallible(
            Opcode::IfLess,
            &[header_ref.index, size],
            &[],
            &[error_labels.stack_full],
        );
        self.extract_to(&header_ref, bits, error_labels)?;
        self.code.update(self.layout.stack(stack)?.next, Alu::Add, Operand::ONE);
        Ok(())
    }

    fn extract_to(
        &mut self,
        header_ref: &HeaderRef,
        bits: Option<&Json>,
        error_labels: ErrorLabels,
    ) -> Result<()> {
        let bytes = match (bits, header_ref.first()) {
            (Some(bits), _) => Some(self.whole_bytes(bits, error_labels)?),
            (None, Some(header)) => self.declared_length(header, error_labels)?,
            (None, None) => None,
        };
        self.for_each_candidate(header_ref, |compiler, headers| {
            let header = &compiler.layout.headers[headers[0]];
            ensure!(
                header.varbit.is_some() == bytes.is_some(),
                unsupported("a varbit that is extracted without its length")
            );
            let (slots, others) =
                (Vec::from_iter(header.slots()), [error_labels.too_short, error_labels.too_long]);
            let others = &others[..1 + bytes.iter().len()];
            compiler.code.emit_fallible(
                Opcode::Extract(headers[0]),
                bytes.as_slice(),
                &slots,
                others,
            );
            compiler.invalidate_siblings(headers[0]);
            Ok(())
        })
    }

    /// Compiles the length in bytes of a header's `varbit`, if its type has an expression for that.
    /// The expression's `local` operands are the fields before the `varbit`.
    fn declared_length(&mut self, header: usize, labels: ErrorLabels) -> Result<Option<Operand>> {
        let instance = &self.layout.instances[header];
        let length =
            &json::named(&self.json.header_types, "header type", instance.kind)?.length_exp;
        if length.is_null() || self.layout.headers[header].varbit.is_none() {
            return Ok(None);
        }
        let fixed = instance.declared().iter().take_while(|field| field.length.is_none());
        let (widths, mut offset) = (Vec::from_iter(fixed.map(|field| field.bits)), 0);
        for bits in widths {
            let field = self.lookahead(offset, bits)?;
            self.parameters.push(field);
            offset += bits;
        }
        let bytes = self.whole_bytes(length, labels);
        self.parameters.clear();
        bytes.map(Some)
    }

    /// Continues if the value set `name` has the `key` of a `select`, and else goes to `otherwise`.
    fn require_member(
        &mut self,
        name: &str,
        key: &Field,
        mask: &str,
        otherwise: Label,
    ) -> Result<()> {
        let set = json::position(&self.json.parse_vsets, "value set", name)?;
        let bits = key.bits.max(self.json.parse_vsets[set].compressed_bitwidth);
        let (mask, mut inputs) = (json::unsigned(mask, bits)?.to_u64_digits(), Vec::new());
        for (mask, low) in mask.into_iter().zip((0..).step_by(64)) {
            inputs.extend([self.slice(&key.segments, low, 64), Operand::constant(mask)]);
        }
        let is_member = self.code.emit_value(Opcode::InValueSet(set), &inputs);
        self.code.require_equal(is_member, Operand::ONE, otherwise);
        Ok(())
    }

    pub(super) fn lookahead(&mut self, offset: u32, bits: u32) -> Result<Field> {
        let error_labels = self.error_labels.context("only a parser can look ahead")?;
        ensure!(bits <= MAX_BITS && offset <= 1 << 24, unsupported(TOO_WIDE));
        let (field, mut end) = (Field::new(bits, false, || self.code.scratch()), offset + bits);
        for segment in &field.segments {
            end -= segment.bits;
            let opcode = Opcode::Peek { offset: end, bits: segment.bits };
            self.code.emit_fallible(opcode, &[], &[segment.value.slot], &[error_labels.too_short]);
        }
        Ok(field)
    }

    fn transition(&mut self, state: &State, go_to: impl Fn(&mut Self, Option<&str>)) -> Result<()> {
        // The key is the concatenation of its parts, each padded to whole bytes. The members of a
        // value set have no padding.
        self.code.begin_statement();
        let (mut words, mut key_bits, mut unpadded) = (Vec::new(), 0, Field::default());
        for part in state.transition_key.iter().rev() {
            let field = self.as_field(part)?.context("a `select` takes fields")?;
            let padded = field.bits.next_multiple_of(8);
            for (word, low) in self.words(&field).into_iter().zip((0..).step_by(64)) {
                words.push((word, key_bits + low, mask(padded - low)));
            }
            key_bits += padded;
            unpadded.bits += field.bits;
            unpadded.segments.extend(field.segments);
            ensure!(key_bits <= MAX_BITS, unsupported(TOO_WIDE));
        }
        words.reverse();

        let mut default = None;
        for case in &state.transitions {
            let (kind, value) = match (case.kind.as_deref(), case.value.as_deref()) {
                (Some("default"), _) | (_, None | Some("default")) => {
                    default = case.next_state.as_deref();
                    continue;
                }
                (kind, Some(value)) => (kind, value),
            };
            let (wanted, other) = (case.mask.as_deref().unwrap_or("-0x1"), self.code.label());
            if kind == Some("parse_vset") {
                self.require_member(value, &unpadded, wanted, other)?;
            } else {
                let numbers = [json::unsigned(value, key_bits)?, json::unsigned(wanted, key_bits)?];
                for &(word, low, all) in &words {
                    let part = |at: usize| {
                        (&numbers[at] >> low).iter_u64_digits().next().unwrap_or(0) & all
                    };
                    let (value, wanted) = (part(0), part(1));
                    self.code.require_equal(
                        word.masked(wanted),
                        Operand::constant(value & wanted),
                        other,
                    );
                }
            }
            go_to(self, case.next_state.as_deref());
            self.code.start_block(other);
            self.check_size()?;
        }
        go_to(self, default);
        Ok(())
    }
}
