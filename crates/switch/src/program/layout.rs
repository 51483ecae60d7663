//! The slots that hold a packet's headers and metadata.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::code::{Assembler, Slot};
use super::{json, unsupported};

const MAX_SLOTS: usize = 1 << 16;

/// A field takes a slot for each 64 bits, the most significant first.
/// A signed one is kept sign-extended.
#[derive(Debug, Clone, Copy)]
pub struct Field {
    pub slot: Slot,
    pub bits: u32,
    pub signed: bool,
}

impl Field {
    pub fn slots(self) -> Range<Slot> {
        self.slot..self.slot + self.bits.div_ceil(64)
    }

    /// The field in pieces of one slot each.
    pub fn pieces(self) -> impl Iterator<Item = Self> {
        let top = (self.bits - 1) % 64 + 1;
        let bits = move |slot| if slot == self.slot { top } else { 64 };
        let signed = self.signed && self.bits <= 64;
        self.slots().map(move |slot| Self { slot, bits: bits(slot), signed })
    }
}

#[derive(Debug)]
pub struct Header {
    pub valid: Slot,
    /// In the order of the wire, none wider than a slot.
    pub pieces: Vec<Field>,
    pub bytes: usize,
}

macro_rules! standard_metadata {
    ($($name:ident),*) => {
        /// The fields of v1model's `standard_metadata_t` that the switch itself uses.
        #[derive(Debug, Clone, Copy)]
        pub struct Standard {
            $(pub $name: Field,)*
        }

        impl Standard {
            fn find(fields: &Fields) -> Result<Self> {
                Ok(Self { $($name: Self::field(fields, stringify!($name))?,)* })
            }
        }
    };
}

standard_metadata!(
    ingress_port,
    egress_spec,
    egress_port,
    instance_type,
    packet_length,
    enq_timestamp,
    enq_qdepth,
    deq_timedelta,
    deq_qdepth,
    ingress_global_timestamp,
    egress_global_timestamp,
    mcast_grp,
    egress_rid,
    parser_error,
    priority
);

impl Standard {
    fn field(fields: &Fields, name: &str) -> Result<Field> {
        let field = fields.get(&("standard_metadata".into(), name.into())).copied();
        let plain = field.filter(|field| field.bits <= 64 && !field.signed);
        plain.ok_or_else(|| unsupported(format_args!("architectures without v1model's `{name}`")))
    }
}

type Fields = HashMap<(String, String), Field>;

#[derive(Debug)]
pub struct Layout {
    /// A packet's slots are the first `size`. Its headers come before `metadata`.
    pub size: usize,
    pub metadata: usize,
    pub headers: Vec<Header>,
    pub standard: Standard,
    /// What externs ask of the switch: a clone, its field list, and the most bytes to send.
    pub clone_session: Slot,
    pub clone_fields: Slot,
    pub length_limit: Slot,
    /// The value of `error.PacketTooShort`.
    pub too_short: u64,
    header_names: HashMap<String, usize>,
    fields: Fields,
}

impl Layout {
    pub(super) fn new(program: &json::Program, asm: &mut Assembler) -> Result<Self> {
        let (mut fields, mut headers, mut header_names) =
            (Fields::new(), Vec::new(), HashMap::new());
        for header in program.headers.iter().filter(|header| !header.metadata) {
            let valid = asm.slot(0);
            let validity = Field { slot: valid, bits: 1, signed: false };
            fields.insert((header.name.clone(), "$valid$".into()), validity);
            let pieces = allocate(program, header, &mut fields, asm)?;
            let bits: u32 = pieces.iter().map(|piece| piece.bits).sum();
            ensure!(bits.is_multiple_of(8), "the header `{}` is not whole bytes", header.name);
            header_names.insert(header.name.clone(), headers.len());
            headers.push(Header { valid, pieces, bytes: bits as usize / 8 });
        }
        let metadata = asm.slot_count();
        for header in program.headers.iter().filter(|header| header.metadata) {
            allocate(program, header, &mut fields, asm)?;
        }
        let too_short = program.errors.iter().find(|(name, _)| name == "PacketTooShort");
        Ok(Self {
            clone_session: asm.slot(0),
            clone_fields: asm.slot(0),
            length_limit: asm.slot(u64::MAX),
            size: asm.slot_count(),
            metadata,
            headers,
            standard: Standard::find(&fields)?,
            too_short: too_short.map_or(1, |(_, code)| *code),
            header_names,
            fields,
        })
    }

    /// The field that `[header, member]` names.
    pub(super) fn field(&self, name: &Value) -> Result<Field> {
        let key = (json::text(&name[0])?.to_owned(), json::text(&name[1])?.to_owned());
        let found = self.fields.get(&key).copied();
        found.with_context(|| format!("there is no field `{}.{}`", key.0, key.1))
    }

    pub(super) fn packet_header(&self, name: &str) -> Result<usize> {
        self.header_names.get(name).copied().with_context(|| format!("there is no header `{name}`"))
    }
}

/// Gives a header's fields their slots, and returns their pieces.
fn allocate(
    program: &json::Program,
    header: &json::Named<json::Header>,
    fields: &mut Fields,
    asm: &mut Assembler,
) -> Result<Vec<Field>> {
    let mut pieces = Vec::new();
    for member in &json::named(&program.header_types, "header type", &header.header_type)?.fields {
        let name = json::text(&member[0])?;
        if member[1] == "*" {
            return Err(unsupported(format_args!(
                "varbit fields, such as `{}.{name}`",
                header.name
            )));
        }
        let (slot, bits) = (asm.slot_count() as Slot, json::number(&member[1])?);
        ensure!(bits != 0, unsupported(format_args!("fields of no bits, such as `{name}`")));
        let field = Field { slot, bits, signed: member[2] == true || member[2] == 1 };
        ensure!(field.slots().end as usize <= MAX_SLOTS, unsupported("more than 2^16 fields"));
        field.slots().for_each(|_| _ = asm.slot(0));
        fields.insert((header.name.clone(), name.into()), field);
        pieces.extend(field.pieces());
    }
    Ok(pieces)
}

/// The low `bits` bits, for 1 to 64 of them.
pub fn mask(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}
