//! What the switch and a program pass each other, and which slots must last how long.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::Result;
use serde_json::json;

use super::json::{self, FieldList, Named};
use super::layout::{Field, Layout};
use super::unsupported;
use crate::code::{Builder, Label, Live, Op, Operand, Slot, assemble, optimize};

macro_rules! signals {
    (standard: $($field:ident),*; own: $($(#[$doc:meta])* $own:ident),*) => {
        /// The fields of v1model's `standard_metadata_t` that the switch uses, and then what externs
        /// ask of it. Each has a slot to itself.
        #[derive(Debug, Clone, Copy, Default)]
        pub struct Signals {
            $(pub $field: Operand,)*
            $($(#[$doc])* pub $own: Operand,)*
        }

        impl Signals {
            pub fn new(layout: &Layout<'_>, code: &mut Builder) -> Result<Self> {
                Ok(Self {
                    $($field: standard(layout, stringify!($field))?,)*
                    $($own: Operand::of(code.slot()),)*
                })
            }

            fn map(self, f: impl Fn(Operand) -> Operand) -> Self {
                Self { $($field: f(self.$field),)* $($own: f(self.$own),)* }
            }
        }
    };
}

signals!(
    standard: ingress_port, egress_spec, egress_port, instance_type, packet_length, enq_timestamp,
    enq_qdepth, deq_timedelta, deq_qdepth, ingress_global_timestamp, egress_global_timestamp,
    mcast_grp, egress_rid, parser_error, checksum_error, priority;
    own:
    /// The session and 2^15.
    clone,
    /// These four have the id of a field list.
    clone_fields, resubmit, recirculate, digest,
    /// The complement of the most bytes to send.
    cut,
    /// The frame's bytes, with the headers that were added and without those that were removed.
    length,
    /// How often loops have gone round.
    turns,
    /// An assertion failed, or a loop in an action did not end.
    abandoned
);

fn standard(layout: &Layout<'_>, name: &str) -> Result<Operand> {
    let instance = layout.instance("standard_metadata").ok().filter(|one| one.header.is_none());
    match instance.and_then(|instance| instance.field(&json!(name)).ok()) {
        Some(Field { pieces, signed: false, .. }) if pieces.len() == 1 => Ok(pieces[0].value),
        _ => Err(unsupported(format_args!("architectures without v1model's `{name}`"))),
    }
}

/// A field list of `digest`.
#[derive(Debug)]
pub struct Digest {
    pub name: String,
    /// The pieces of each field with their bits, the least significant first.
    pub fields: Vec<Vec<(Operand, u32)>>,
}

#[derive(Debug)]
pub struct Interface {
    pub signals: Signals,
    /// These start as zeros: the headers, and the metadata that may be read before it is written.
    pub cleared: Range<usize>,
    /// Of those, these go through a queue.
    pub carried: Range<usize>,
    /// Where the metadata begins among them.
    pub metadata: usize,
    /// By their ids.
    pub field_lists: HashMap<u64, Vec<Operand>>,
    pub digests: HashMap<u64, Digest>,
}

fn fields(list: &Named<FieldList>, layout: &Layout<'_>) -> Result<Vec<Vec<(Operand, u32)>>> {
    let (mut fields, mut count) = (Vec::new(), 0);
    for element in &list.elements {
        let pieces = match json::text(&element["type"])? {
            "field" => &layout.field(&element["value"])?.pieces,
            other => return Err(unsupported(format_args!("a `{other}` in `{}`", list.name))),
        };
        count += pieces.len();
        anyhow::ensure!(count <= 1024, unsupported("field lists of more than 1,024 words"));
        fields.push(pieces.iter().map(|piece| (piece.value, piece.bits)).collect());
    }
    Ok(fields)
}

impl Interface {
    /// Finishes the parser, ingress, egress and the deparser, which begin at `starts`.
    pub(super) fn link(
        json: &json::Program,
        layout: &Layout<'_>,
        code: &mut Builder,
        starts: [Label; 4],
    ) -> Result<(Self, [Vec<Op>; 4])> {
        let count = json.field_lists.len() + json.learn_lists.len();
        anyhow::ensure!(count <= 1024, unsupported("more than 1,024 field lists"));
        let (mut field_lists, mut digests) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for list in &json.field_lists {
            let pieces = fields(list, layout)?.into_iter().flatten();
            field_lists.insert(list.id, pieces.map(|(value, _)| value).collect());
        }
        for list in &json.learn_lists {
            digests
                .insert(list.id, Digest { name: list.name.clone(), fields: fields(list, layout)? });
        }

        let (s, headers) = (layout.signals, &layout.header_slots);
        let headers = usize::from(headers.start)..usize::from(headers.end);
        let add = |live: &mut Live, operands: &[Operand]| {
            live.extend(operands.iter().map(|operand| operand.slot.into()));
        };
        let mut always = Live::with_capacity(code.slot_count());
        always.insert_range(headers.clone());
        add(&mut always, &[s.egress_spec, s.priority, s.clone, s.clone_fields, s.recirculate]);
        add(&mut always, &[s.cut, s.length, s.abandoned]);
        field_lists.values().for_each(|list| add(&mut always, list));
        let mut needed_from = |part: usize, later: &Live| {
            optimize(&mut code.blocks, starts[part], &(later | &always))
        };
        let after_egress = needed_from(3, &Live::new());
        let mut carried = needed_from(2, &after_egress);
        let on_leaving = [s.egress_port, s.egress_spec, s.egress_global_timestamp, s.enq_qdepth];
        for given in on_leaving.iter().chain(&[s.enq_timestamp, s.deq_timedelta, s.deq_qdepth]) {
            carried.remove(given.slot.into());
        }
        let mut after_ingress = carried.clone();
        add(&mut after_ingress, &[s.mcast_grp, s.resubmit, s.digest]);
        let digested = digests.values().flat_map(|digest| digest.fields.iter().flatten());
        after_ingress.extend(digested.map(|(value, _)| value.slot.into()));
        let after_parser = needed_from(1, &after_ingress);
        let cleared = &(&needed_from(0, &after_parser) | &after_ingress) | &always;

        // The slots are renumbered so that each of the two sets is one run.
        let class = |slot: &usize| match *slot {
            slot if slot < headers.end => 0,
            slot if carried[slot] => 1,
            slot => 2 + u8::from(!cleared[slot]),
        };
        let mut slots: Vec<_> = (0..code.slot_count()).collect();
        slots.sort_by_key(class);
        let mut numbers = vec![0; slots.len()];
        slots.iter().zip(0 as Slot..).for_each(|(&slot, number)| numbers[slot] = number);
        let renumber = |one: Operand| Operand { slot: numbers[usize::from(one.slot)], ..one };
        let digested = digests.values_mut().flat_map(|digest| digest.fields.iter_mut().flatten());
        let listed = field_lists.values_mut().flatten().chain(digested.map(|(value, _)| value));
        listed.for_each(|operand| *operand = renumber(*operand));
        let through = |last| headers.start..slots.partition_point(|slot| class(slot) <= last);
        let (signals, carried, cleared) = (s.map(renumber), through(1), through(2));
        let parts = starts.map(|start| assemble(&mut code.blocks, start, &numbers));
        Ok((Self { signals, cleared, carried, metadata: headers.end, field_lists, digests }, parts))
    }
}
