//! Compiles bmv2 JSON to a [`Program`].
//!
//! The compiler resolves every name, translates each stage to the IR, and links the stages. It
//! rejects any construct that it cannot run exactly as bmv2 does.

mod actions;
mod arrays;
mod condition;
mod control;
mod expression;
mod externs;
mod fields;
mod flow_graph;
mod hash;
mod headers;
mod json;
mod layout;
mod link;
mod parser;
mod statement;
mod table;
mod wide;

use anyhow::{Context, Result, anyhow};

use self::layout::{Field, Layout};
use crate::ir::{Builder, Label, Slot};
use crate::program::{Arrays, Interface, Program, Source};
use crate::switch::DROP_PORT;
use crate::table::Table;
use crate::value_set::ValueSet;

const MAX_BITS: u32 = 1 << 16;
const TOO_WIDE: &str = "numbers of more than 65,536 bits";

fn unsupported(construct: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the embedded switch does not support {construct}; run this program on bmv2")
}

fn value_set(declared: &json::Named<json::ValueSet>) -> Result<ValueSet> {
    let (name, bits) = (declared.name.clone(), declared.compressed_bitwidth);
    anyhow::ensure!(bits <= MAX_BITS, unsupported(TOO_WIDE));
    Ok(ValueSet { name, bits, members: Vec::new() })
}

/// The state of one compilation. Each submodule adds the methods for one kind of construct.
struct Compiler<'a> {
    json: &'a json::Program,
    drop_port: u16,
    code: Builder,
    layout: Layout<'a>,
    arrays: Arrays,
    tables: Vec<Table>,
    profiles: Vec<actions::Profile<'a>>,
    /// The parameters of the action that is being compiled.
    parameters: Vec<Field>,
    /// The parser's error exits, while the parser is being compiled.
    error_labels: Option<parser::ErrorLabels>,
    /// While an action with an `exit` is being compiled, the slot that records whether that has
    /// run.
    exit_flag: Option<Slot>,
}

impl Program {
    /// Compiles the JSON that `p4c-bm2-ss` or the older `p4c-bm` writes. The error names any
    /// unsupported construct.
    pub fn compile(text: &[u8]) -> Result<Self> {
        Self::compile_with(text, DROP_PORT)
    }

    /// Like [`compile`](Self::compile), for a switch on which `drop_port` drops a packet.
    pub fn compile_with(text: &[u8], drop_port: u16) -> Result<Self> {
        let json: json::Program = serde_json::from_slice(text)
            .context("this is not bmv2 JSON, as `p4c-bm2-ss` writes it")?;
        if let Some(first) = json.extern_instances.first() {
            return Err(unsupported(format_args!("extern instances, such as {}", first["name"])));
        }
        let value_sets = json.parse_vsets.iter().map(value_set).collect::<Result<_>>()?;
        let mut code = Builder::default();
        let (layout, arrays) = (Layout::new(&json, &mut code)?, Arrays::new(&json)?);
        let (tables, parameters, error_labels, exit_flag) = Default::default();
        let mut compiler = Compiler {
            json: &json,
            drop_port,
            code,
            layout,
            arrays,
            tables,
            profiles: actions::profiles(&json)?,
            parameters,
            error_labels,
            exit_flag,
        };
        let starts = [
            compiler.stage(Compiler::parser)?,
            compiler.stage(|compiler| compiler.control("ingress"))?,
            compiler.stage(|compiler| compiler.control("egress"))?,
            compiler.stage(Compiler::deparser)?,
        ];

        let Compiler { code, layout, arrays, tables, profiles, .. } = compiler;
        let profiles = profiles.into_iter().map(|profile| profile.schema).collect();
        let order = json::named(&json.deparsers, "deparser", "deparser")?.order.iter();
        let emitted = order.map(|name| Ok(layout.headers[layout.header(name)?].clone()));
        let emitted: Vec<_> = emitted.collect::<Result<_>>()?;
        if emitted.iter().map(|header| header.bytes).sum::<usize>() > 1 << 16 {
            return Err(unsupported("more than 64 KiB of headers"));
        }
        let mut source = Source { slot_count: code.slot_count(), blocks: code.blocks, starts };
        let interface = Interface::link(&json, &layout, &mut source)?;
        let headers = layout.headers;
        let [parser, ingress, egress, deparser] = source.stages(&headers);
        Ok(Self {
            parser,
            ingress,
            egress,
            deparser,
            fast_paths: Vec::new(),
            source,
            interface,
            headers,
            emitted,
            tables,
            profiles,
            value_sets,
            port_state: arrays.port_state(),
            arrays,
            drop_port,
        })
    }
}

impl Compiler<'_> {
    fn stage(&mut self, compile: impl FnOnce(&mut Self) -> Result<()>) -> Result<Label> {
        let start = self.code.label();
        self.code.start_block(start);
        compile(self)?;
        self.code.end();
        self.check_size().map(|()| start)
    }

    fn check_size(&self) -> Result<()> {
        self.code.exceeded_limit().map_or(Ok(()), |limit| Err(unsupported(limit)))
    }

    fn deparser(&mut self) -> Result<()> {
        self.update_checksums()?;
        let statements = &json::named(&self.json.deparsers, "deparser", "deparser")?.primitives;
        self.parameters.clear();
        self.statements(statements).context("in the deparser")
    }
}
