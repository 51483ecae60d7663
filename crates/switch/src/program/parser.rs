//! Compiles the parser.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::code::{Label, Op};
use super::graph::Graph;
use super::json::{self, State};
use super::{Compiler, unsupported};

impl Compiler<'_> {
    pub(super) fn parser(&mut self) -> Result<Label> {
        let parser = json::named(&self.json.parsers, "parser", "parser")?;
        let states: HashMap<&str, &State> =
            parser.parse_states.iter().map(|state| (&*state.name, &**state)).collect();
        let edges = states.iter().map(|(&name, state)| {
            (name, state.transitions.iter().filter_map(|t| t.next_state.as_deref()).collect())
        });
        let graph = Graph::new(Some(&parser.init_state), &edges.collect(), &mut self.asm)?;
        for &name in &graph.order {
            self.asm.place(graph.label(Some(name)));
            self.state(states[name], &graph).with_context(|| format!("in the state `{name}`"))?;
        }
        self.asm.place(graph.end);
        self.asm.emit(Op::End);
        Ok(graph.label(Some(&parser.init_state)))
    }

    fn state(&mut self, state: &State, graph: &Graph<'_>) -> Result<()> {
        for operation in &state.parser_ops {
            self.asm.begin_statement();
            match (operation.op.as_str(), operation.parameters.as_slice()) {
                ("extract", [header]) if header["type"] == "regular" => {
                    let header = self.layout.packet_header(json::text(&header["value"])?)? as u32;
                    self.asm.emit(Op::Extract { header });
                }
                ("set", operands) => self.statement("set", operands)?,
                ("primitive", [call]) => {
                    let operands = call["parameters"].as_array().map_or(&[][..], Vec::as_slice);
                    self.statement(json::text(&call["op"])?, operands)?;
                }
                (other, _) => return Err(unsupported(format_args!("`{other}` in a parser"))),
            }
        }

        // The key is its parts side by side, each padded to whole bytes.
        self.asm.begin_statement();
        let (mut key, mut key_bits) = (self.constant(0), 0);
        for part in &state.transition_key {
            let value = self.value(part)?;
            let bits = match json::text(&part["type"])? {
                "lookahead" => json::number(&part["value"][1])?,
                _ => self.layout.field(&part["value"])?.bits,
            };
            key_bits += bits.next_multiple_of(8);
            ensure!(key_bits <= 64, unsupported("a `select` on more than 64 bits"));
            let value = self.wrap(value, bits, false);
            let shift = self.constant(bits.next_multiple_of(8).into());
            let earlier = self.binary("<<", key, shift)?;
            key =
                if earlier.known() == Some(0) { value } else { self.binary("|", earlier, value)? };
        }
        for transition in &state.transitions {
            let target = graph.label(transition.next_state.as_deref());
            let Some(value) = transition.value.as_deref().filter(|value| *value != "default")
            else {
                self.asm.emit(Op::Jump { target });
                return Ok(());
            };
            let (mut value, mut key) = (json::hexadecimal(value)?, key);
            if let Some(mask) = &transition.mask {
                let mask = json::hexadecimal(mask)?;
                value &= mask;
                let mask = self.constant(mask);
                key = self.binary("&", key, mask)?;
            }
            let value = self.constant(value).unsigned()?;
            self.asm.emit(Op::JumpIfEqual { a: key.slot, b: value, target });
        }
        self.asm.emit(Op::Jump { target: graph.end });
        Ok(())
    }
}
