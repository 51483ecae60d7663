//! Compiles bmv2 JSON. Every name is resolved here, and what cannot be run exactly is refused.

mod arrays;
mod condition;
mod control;
mod expression;
mod externs;
mod fields;
mod graph;
mod hash;
mod headers;
mod interface;
mod json;
mod layout;
mod parser;
mod statement;
mod table;
mod wide;

use anyhow::{Context, Result, anyhow};
pub use arrays::{Array, Arrays};
pub use interface::Interface;
pub use layout::{ARGUMENTS, COLOR, HIT};
use layout::{Field, Layout};

use crate::code::{Builder, Label, Slot};
use crate::header::Header;
use crate::native::Part;
use crate::table::Table;

const MAX_BITS: u32 = 1 << 16;
const TOO_WIDE: &str = "numbers of more than 65,536 bits";

/// Instructions over numbered 64-bit slots, and the things that they work on.
#[derive(Debug)]
pub struct Program {
    /// The parser has `verify_checksum` too, and the deparser has `update_checksum`.
    pub parser: Part,
    pub ingress: Part,
    pub egress: Part,
    pub deparser: Part,
    pub interface: Interface,
    pub headers: Vec<Header>,
    /// Those that the deparser emits, in order.
    pub emitted: Vec<Header>,
    /// With the entries that are part of the program.
    pub tables: Vec<Table>,
    pub arrays: Arrays,
}

fn unsupported(construct: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the embedded switch does not support {construct}; run this program on bmv2")
}

/// The state of one compilation. Each file beside this one adds the methods for its part.
struct Compiler<'a> {
    json: &'a json::Program,
    code: Builder,
    layout: Layout<'a>,
    arrays: Arrays,
    tables: Vec<Table>,
    /// Those of the action at hand.
    parameters: Vec<Field>,
    /// While the parser is at hand, where it goes with each error.
    failures: Option<parser::Failures>,
    /// While an action with an `exit` is at hand, whether that has been run.
    has_exited: Option<Slot>,
}

impl Program {
    pub fn compile(text: &[u8]) -> Result<Self> {
        let json: json::Program = serde_json::from_slice(text)
            .context("this is not bmv2 JSON, as `p4c-bm2-ss` writes it")?;
        if let Some(first) = json.extern_instances.first() {
            return Err(unsupported(format_args!("extern instances, such as {}", first["name"])));
        }
        let mut code = Builder::default();
        let (layout, arrays) = (Layout::new(&json, &mut code)?, Arrays::new(&json)?);
        let (tables, parameters, failures, has_exited) = Default::default();
        let mut compiler = Compiler {
            json: &json,
            code,
            layout,
            arrays,
            tables,
            parameters,
            failures,
            has_exited,
        };
        let starts = [
            compiler.part(Compiler::parser)?,
            compiler.part(|compiler| compiler.control("ingress"))?,
            compiler.part(|compiler| compiler.control("egress"))?,
            compiler.part(Compiler::deparser)?,
        ];

        let Compiler { mut code, layout, arrays, tables, .. } = compiler;
        let order = json::named(&json.deparsers, "deparser", "deparser")?.order.iter();
        let emitted = order.map(|name| Ok(layout.headers[layout.header(name)?].clone()));
        let emitted: Vec<_> = emitted.collect::<Result<_>>()?;
        if emitted.iter().map(|header| header.bytes).sum::<usize>() > 1 << 16 {
            return Err(unsupported("more than 64 KiB of headers"));
        }
        let (interface, parts) = Interface::link(&json, &layout, &mut code, starts)?;
        let headers = layout.headers;
        let [parser, ingress, egress, deparser] = parts.map(|ops| Part::new(ops, &headers));
        Ok(Self { parser, ingress, egress, deparser, interface, headers, emitted, tables, arrays })
    }

    /// As it runs where there is no machine code, for tests.
    pub fn interpreted(mut self) -> Self {
        let parts = [&mut self.parser, &mut self.ingress, &mut self.egress, &mut self.deparser];
        parts.into_iter().for_each(Part::forget_machine_code);
        self
    }
}

impl Compiler<'_> {
    fn part(&mut self, compile: impl FnOnce(&mut Self) -> Result<()>) -> Result<Label> {
        let start = self.code.label();
        self.code.place(start);
        compile(self)?;
        self.code.end();
        self.check_size().map(|()| start)
    }

    fn check_size(&self) -> Result<()> {
        self.code.excess().map_or(Ok(()), |limit| Err(unsupported(limit)))
    }

    fn deparser(&mut self) -> Result<()> {
        self.update_checksums()?;
        let statements = &json::named(&self.json.deparsers, "deparser", "deparser")?.primitives;
        self.parameters.clear();
        self.statements(statements).context("in the deparser")
    }
}
