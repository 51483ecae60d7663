//! Compiles bmv2 JSON. Every name is resolved here, and what cannot be run exactly is refused.

mod action;
pub mod code;
mod control;
mod expression;
mod graph;
mod hash;
mod json;
pub mod layout;
mod parser;

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, ensure};
use code::{Assembler, Label, Op, Slot};
use layout::Layout;

use crate::hash::Calculation;
use crate::table::Table;

/// The most counter and register cells that a program may have in all.
const MAX_CELLS: usize = 1 << 26;

/// Instructions over numbered 64-bit slots, and the things that they work on.
#[derive(Debug)]
pub struct Program {
    pub(crate) code: Vec<Op>,
    /// Each slot's first value. The fields of a packet come first.
    pub(crate) slots: Vec<u64>,
    pub(crate) layout: Layout,
    /// Where the code of each part starts.
    pub(crate) parser: Label,
    pub(crate) ingress: Label,
    pub(crate) egress: Label,
    /// The headers that the deparser emits, in order.
    pub(crate) emitted: Vec<usize>,
    pub(crate) tables: Vec<Table>,
    pub(crate) calculations: Vec<Calculation>,
    /// The name and the size of each.
    pub(crate) counters: Vec<(String, usize)>,
    pub(crate) registers: Vec<usize>,
    /// The metadata that a clone keeps, by the id of the field list.
    pub(crate) field_lists: HashMap<u64, Vec<Slot>>,
}

fn unsupported(construct: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the embedded switch does not support {construct}; run this program on bmv2")
}

/// The state of one compilation. Each file beside this one adds the methods for its part.
struct Compiler<'a> {
    json: &'a json::Program,
    layout: Layout,
    asm: Assembler,
    tables: Vec<Table>,
    calculations: Vec<Calculation>,
    /// The parameters of the action at hand.
    parameters: Vec<expression::Value>,
    /// Whether the parser is at hand.
    parsing: bool,
}

impl Program {
    pub fn compile(text: &[u8]) -> Result<Self> {
        let json: json::Program = serde_json::from_slice(text)
            .context("this is not bmv2 JSON, as `p4c-bm2-ss` writes it")?;
        json.check()?;
        let arrays = json.counter_arrays.iter().chain(&json.register_arrays);
        let cells = arrays.fold(0, |cells: usize, array| cells.saturating_add(array.size));
        ensure!(cells <= MAX_CELLS, unsupported("more than 2^26 counter and register cells"));

        let mut asm = Assembler::default();
        let layout = Layout::new(&json, &mut asm)?;
        let (tables, calculations, parameters) = Default::default();
        let mut compiler =
            Compiler { json: &json, layout, asm, tables, calculations, parameters, parsing: true };
        let parser = compiler.parser()?;
        compiler.parsing = false;
        let (ingress, egress) = (compiler.control("ingress")?, compiler.control("egress")?);

        let Compiler { layout, asm, mut tables, calculations, .. } = compiler;
        let mut field_lists = HashMap::new();
        for list in &json.field_lists {
            let mut slots = Vec::new();
            for element in list.elements.iter().filter(|element| element["type"] == "field") {
                slots.extend(layout.field(&element["value"])?.slots());
            }
            field_lists.insert(list.id, slots);
        }
        let order = &json::named(&json.deparsers, "deparser", "deparser")?.order;
        let (code, slots, address) = asm.finish();
        let actions = tables.iter_mut().flat_map(|table| &mut table.actions);
        actions.for_each(|action| action.code = address(action.code));
        Ok(Self {
            code,
            slots,
            parser: address(parser),
            ingress: address(ingress),
            egress: address(egress),
            emitted: order.iter().map(|name| layout.packet_header(name)).collect::<Result<_>>()?,
            layout,
            tables,
            calculations,
            counters: json.counter_arrays.iter().map(|c| (c.name.clone(), c.size)).collect(),
            registers: json.register_arrays.iter().map(|register| register.size).collect(),
            field_lists,
        })
    }
}
