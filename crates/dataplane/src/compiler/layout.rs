//! Assigns slots to the fields of a program's headers and metadata.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::json::{self, Named};
use super::{MAX_BITS, TOO_WIDE, unsupported};
use crate::header::Header;
use crate::ir::{ARGUMENTS, Builder, HIT, Operand, Slot, mask};
use crate::program::Intrinsics;

const MAX_FIELDS: usize = 1 << 17;

/// The fields of `standard_metadata` without which bmv2 refuses a program.
const REQUIRED_FIELDS: [&str; 5] =
    ["ingress_port", "egress_spec", "egress_port", "instance_type", "packet_length"];

/// bmv2 fills no field of `queueing_metadata` unless the program has all of these.
const QUEUEING_FIELDS: [&str; 4] = ["enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth"];

/// The part of a field that lies in one slot.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub value: Operand,
    pub bits: u32,
    /// The bits of the slot that belong to other fields.
    pub others: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Field {
    /// The segments, least significant first.
    pub segments: Vec<Segment>,
    pub bits: u32,
    pub signed: bool,
    /// For a `varbit`, the slot that holds its length in bytes.
    pub length: Option<Slot>,
}

/// A header instance or a metadata struct.
pub struct Instance<'a> {
    pub kind: &'a str,
    /// The index in [`Layout::headers`], or `None` for metadata.
    pub header: Option<usize>,
    pub fields: Vec<Field>,
    names: HashMap<&'a str, usize>,
}

pub struct Stack {
    /// The headers of each element: a single header, or the members of a union.
    pub elements: Vec<Vec<usize>>,
    pub next: Slot,
}

/// The slots of every header and metadata field. `instances` starts with the headers, in the same
/// order as `headers`.
pub struct Layout<'a> {
    pub instances: Vec<Instance<'a>>,
    pub headers: Vec<Header>,
    pub unions: HashMap<&'a str, Vec<usize>>,
    pub stacks: HashMap<&'a str, Stack>,
    /// The slots of the headers and of the stacks' `next` indices. The metadata's slots follow.
    pub header_slots: Range<Slot>,
    pub intrinsics: Intrinsics,
    names: HashMap<&'a str, usize>,
}

impl Field {
    /// Creates a field that shares no slot, and calls `slot` for every 64 bits.
    pub fn new(bits: u32, signed: bool, mut slot: impl FnMut() -> Slot) -> Self {
        let segment = |start: u32| {
            let bits = (bits - start).min(64);
            Segment { value: Operand::of(slot()).masked(mask(bits)), bits, others: 0 }
        };
        Self { segments: (0..bits).step_by(64).map(segment).collect(), bits, signed, length: None }
    }

    pub fn of(value: Operand, bits: u32) -> Self {
        Self { segments: vec![Segment { value, bits, others: 0 }], bits, ..Self::default() }
    }
}

/// A field as its header type declares it.
struct Member<'a> {
    name: &'a str,
    bits: u32,
    signed: bool,
    is_varbit: bool,
}

fn members(kind: &json::HeaderType) -> Result<Vec<Member<'_>>> {
    let mut members = Vec::new();
    for field in &kind.fields {
        let (name, is_varbit) = (json::text(&field[0])?, field[1] == "*");
        let bits = if is_varbit { 0 } else { json::number(&field[1])? };
        ensure!(field[3] != true, unsupported(format_args!("saturating fields, such as `{name}`")));
        members.push(Member { name, bits, signed: field[2] == true || field[2] == 1, is_varbit });
    }
    let fixed: u64 = members.iter().map(|member| u64::from(member.bits)).sum();
    let mut variable = members.iter_mut().filter(|member| member.is_varbit);
    if let Some(varbit) = variable.next() {
        let bits = (8 * u64::from(kind.max_length.unwrap_or(0))).saturating_sub(fixed);
        varbit.bits = bits.try_into().unwrap_or(u32::MAX);
    }
    ensure!(variable.next().is_none(), "a header can have only one varbit");
    ensure!(members.iter().all(|member| member.bits <= MAX_BITS), unsupported(TOO_WIDE));
    Ok(members)
}

/// Returns the bit offsets at which a header's words begin, followed by the header's end. A word
/// always holds whole bytes, and holds whole fields where possible.
fn word_boundaries(members: &[Member<'_>]) -> Vec<u32> {
    let (mut boundaries, mut start, mut aligned, mut end) = (vec![0], 0, 0, 0);
    for member in members {
        end += member.bits;
        while end - start > 64 {
            start = if aligned > start { aligned } else { start + 64 };
            boundaries.push(start);
        }
        aligned = if end % 8 == 0 { end } else { aligned };
    }
    boundaries.extend((end > start).then_some(end));
    boundaries
}

fn layout_header(members: &[Member<'_>], code: &mut Builder) -> Result<(Header, Vec<Field>)> {
    let bits: u64 = members.iter().map(|member| u64::from(member.bits)).sum();
    ensure!(bits <= MAX_BITS.into(), unsupported("headers of more than 8 KiB"));
    ensure!(bits.is_multiple_of(8), "it is not whole bytes");
    let mut header = Header { valid: code.slot(), bytes: bits as usize / 8, ..Header::default() };
    let boundaries = word_boundaries(members);
    let words: Vec<_> = boundaries.windows(2).map(|ends| (code.slot(), ends[0], ends[1])).collect();
    let place = |&(_, from, to): &(Slot, u32, u32)| ((from / 8) as u16, (64 - (to - from)) as u8);
    header.words = words.iter().map(place).collect();

    let (mut fields, mut start) = (Vec::new(), 0);
    for &Member { bits, signed, is_varbit, .. } in members {
        let end = start + bits;
        let segment = |&(slot, from, to): &(Slot, u32, u32)| {
            let bits = end.min(to).checked_sub(start.max(from)).filter(|bits| *bits != 0)?;
            let value = Operand::of(slot).shifted((to - end.min(to)).into()).masked(mask(bits));
            Some(Segment { value, bits, others: mask(to - from) & !value.slot_mask() })
        };
        let segments = words.iter().rev().filter_map(segment).collect();
        if is_varbit {
            ensure!((start | end) % 8 == 0, unsupported("a varbit that is not whole bytes"));
            header.varbit = Some(start as usize / 8..end as usize / 8);
        }
        fields.push(Field { segments, bits, signed, length: is_varbit.then(|| code.slot()) });
        start = end;
    }
    Ok((header, fields))
}

impl<'a> Layout<'a> {
    pub(super) fn new(program: &'a json::Program, code: &mut Builder) -> Result<Self> {
        let words = |action: &Named<json::Action>| -> u64 {
            action.runtime_data.iter().map(|one| u64::from(one.bitwidth.div_ceil(64))).sum()
        };
        // An entry of an indirect table has one word, its reference, in place of arguments.
        let arguments = program.actions.iter().map(words).fold(1, u64::max);
        ensure!(arguments <= 256, unsupported("actions with more than 256 words of parameters"));
        (HIT..ARGUMENTS + arguments as Slot).for_each(|_| _ = code.slot());

        let first = code.slot_count() as Slot;
        let (instances, headers, unions, stacks, names) = Default::default();
        let (header_slots, intrinsics) = (first..first, Intrinsics::default());
        let mut layout =
            Self { instances, headers, unions, stacks, header_slots, intrinsics, names };
        let (metadata, headers): (Vec<_>, Vec<_>) =
            program.headers.iter().partition(|h| h.metadata);
        let mut count = 0;
        let mut add = |layout: &mut Self, one: &'a Named<json::Header>, code: &mut Builder| {
            count +=
                layout.add(program, one, code).with_context(|| format!("in `{}`", one.name))?;
            ensure!(count <= MAX_FIELDS, unsupported("more than 2^17 fields"));
            code.exceeded_limit().map_or(Ok(()), |limit| Err(unsupported(limit)))
        };
        headers.iter().try_for_each(|header| add(&mut layout, header, code))?;
        layout.resolve_groups(program, &headers, code)?;
        layout.header_slots.end = code.slot_count() as Slot;
        metadata.iter().try_for_each(|header| add(&mut layout, header, code))?;
        let find = |header: &str, name: &str| layout.intrinsic(program, header, name);
        layout.intrinsics = Intrinsics::new(find, || code.slot())?;
        Ok(layout)
    }

    /// Adds a header or a metadata struct, and returns its number of fields.
    fn add(
        &mut self,
        program: &'a json::Program,
        instance: &'a Named<json::Header>,
        code: &mut Builder,
    ) -> Result<usize> {
        let kind = &instance.header_type;
        let members = members(json::named(&program.header_types, "header type", kind)?)?;
        let (mut fields, mut header, mut validity) = (Vec::new(), None, Operand::ONE);
        if instance.metadata {
            for member in &members {
                let field = Field::new(member.bits, member.signed, || code.slot());
                fields.push(Field { length: member.is_varbit.then(|| code.slot()), ..field });
                ensure!(
                    code.exceeded_limit().is_none(),
                    unsupported(code.exceeded_limit().unwrap_or_default())
                );
            }
        } else {
            let header_layout;
            (header_layout, fields) = layout_header(&members, code)?;
            (header, validity) = (Some(self.headers.len()), header_layout.validity());
            self.headers.push(header_layout);
        }
        fields.push(Field::of(validity, 1));
        let names = members.iter().map(|member| member.name).chain(["$valid$"]).zip(0..).collect();
        self.names.insert(&instance.name, self.instances.len());
        self.instances.push(Instance { kind, header, fields, names });
        Ok(members.len() + 1)
    }

    /// Resolves the members of the unions and the stacks.
    fn resolve_groups(
        &mut self,
        program: &'a json::Program,
        headers: &[&Named<json::Header>],
        code: &mut Builder,
    ) -> Result<()> {
        let positions: HashMap<_, _> = headers.iter().map(|header| header.id).zip(0..).collect();
        let header =
            |id| positions.get(id).copied().with_context(|| format!("there is no header {id}"));
        let mut unions = HashMap::new();
        for union in &program.header_unions {
            ensure!(union.header_ids.len() <= 256, unsupported("unions of more than 256 headers"));
            let members: Vec<_> = union.header_ids.iter().map(header).collect::<Result<_>>()?;
            unions.insert(union.id, members.clone());
            self.unions.insert(&union.name, members);
        }
        let plain = program.header_stacks.iter().map(|stack| (stack, false));
        for (stack, of_unions) in plain.chain(program.header_union_stacks.iter().map(|s| (s, true)))
        {
            ensure!(stack.header_ids.len() <= 1024, unsupported("stacks of more than 1,024"));
            let element = |id| match of_unions {
                true => unions.get(id).cloned().with_context(|| format!("there is no union {id}")),
                false => Ok(vec![header(id)?]),
            };
            let elements = stack.header_ids.iter().map(element).collect::<Result<_>>()?;
            self.stacks.insert(&stack.name, Stack { elements, next: code.slot() });
            ensure!(self.stacks.len() <= 256, unsupported("more than 256 stacks"));
        }
        Ok(())
    }

    /// Returns the slot of a field that the switch reads or writes, or `None` if the program does
    /// without it. p4c gives most of them as aliases, and older compilers as headers of their own.
    fn intrinsic(
        &self,
        program: &json::Program,
        header: &str,
        name: &str,
    ) -> Result<Option<Operand>> {
        let find = |name: &str| {
            let full_name = format!("{header}.{name}");
            let alias = program.field_aliases.iter().find(|(alias, _)| *alias == full_name);
            let path = alias.map_or_else(|| [header, name].into(), |(_, path)| Value::clone(path));
            let instance = self.instance(path[0].as_str()?).ok()?;
            Some((instance.header, instance.field(&path[1]).ok()?))
        };
        if header == "queueing_metadata" && QUEUEING_FIELDS.iter().any(|one| find(one).is_none()) {
            return Ok(None);
        }
        match find(name) {
            Some((None, Field { segments, signed: false, .. })) if segments.len() == 1 => {
                Ok(Some(segments[0].value))
            }
            None if !REQUIRED_FIELDS.contains(&name) => Ok(None),
            _ => Err(unsupported(format_args!("architectures without v1model's `{name}`"))),
        }
    }

    pub fn instance(&self, name: &str) -> Result<&Instance<'a>> {
        let position = self.names.get(name).with_context(|| format!("there is no `{name}`"))?;
        Ok(&self.instances[*position])
    }

    pub fn header(&self, name: &str) -> Result<usize> {
        self.instance(name)?.header.with_context(|| format!("`{name}` is not a header"))
    }

    /// Returns the field that the JSON pair `[header, member]` names.
    pub fn field(&self, name: &Value) -> Result<&Field> {
        self.instance(json::text(&name[0])?)?.field(&name[1])
    }

    pub fn stack(&self, name: &Value) -> Result<&Stack> {
        self.stacks.get(json::text(name)?).with_context(|| format!("there is no stack {name}"))
    }
}

impl Instance<'_> {
    /// Returns a field by its name or by its index.
    pub fn field(&self, member: &Value) -> Result<&Field> {
        let named = || self.names.get(member.as_str()?).copied();
        let position = member.as_u64().map(|position| position as usize).or_else(named);
        let field = position.and_then(|position| self.fields.get(position));
        field.with_context(|| format!("`{}` has no field {member}", self.kind))
    }

    /// Returns the fields without the implicit `$valid$`.
    pub fn declared(&self) -> &[Field] {
        &self.fields[..self.fields.len() - 1]
    }

    pub fn validity(&self) -> Operand {
        self.fields[self.fields.len() - 1].segments[0].value
    }
}
