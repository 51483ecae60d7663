//! Links the four stages: optimizes them from last to first, finds the slots that must be zeroed
//! for each packet or kept in a queue, and renumbers the slots.

use std::collections::HashMap;

use anyhow::Result;

use super::json::{self, FieldList, Named};
use super::layout::Layout;
use super::unsupported;
use crate::ir::{Operand, Slot, optimize};
use crate::program::{DigestFields, Interface, Source};

fn fields(list: &Named<FieldList>, layout: &Layout<'_>) -> Result<Vec<Vec<(Operand, u32)>>> {
    let (mut fields, mut count) = (Vec::new(), 0);
    for element in &list.elements {
        let segments = match json::text(&element["type"])? {
            "field" => &layout.field(&element["value"])?.segments,
            other => return Err(unsupported(format_args!("a `{other}` in `{}`", list.name))),
        };
        count += segments.len();
        anyhow::ensure!(count <= 1024, unsupported("field lists of more than 1,024 words"));
        fields.push(segments.iter().map(|segment| (segment.value, segment.bits)).collect());
    }
    Ok(fields)
}

impl Interface {
    /// Optimizes the `source`, and renumbers its slots.
    pub(super) fn link(
        json: &json::Program,
        layout: &Layout<'_>,
        source: &mut Source,
    ) -> Result<Self> {
        let count = json.field_lists.len() + json.learn_lists.len();
        anyhow::ensure!(count <= 1024, unsupported("more than 1,024 field lists"));
        let (mut field_lists, mut digests) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for list in &json.field_lists {
            let segments = fields(list, layout)?.into_iter().flatten();
            field_lists.insert(list.id, segments.map(|(value, _)| value).collect());
        }
        for list in &json.learn_lists {
            digests.insert(
                list.id,
                DigestFields { name: list.name.clone(), fields: fields(list, layout)? },
            );
        }

        let headers = usize::from(layout.header_slots.start)..usize::from(layout.header_slots.end);
        let mut interface = Self {
            intrinsics: layout.intrinsics,
            zeroed_slots: headers.clone(),
            queued_slots: headers.clone(),
            metadata_start: headers.end,
            field_lists,
            digests,
        };
        let live = source.simplify(&interface, optimize);

        // Renumber the slots so that the queued and the zeroed ones each form a contiguous range. The
        // switch reads `digest` even in a program that has none.
        let class = |slot: &usize| match *slot {
            slot if slot < headers.end => 0,
            slot if live.queued[slot] => 1,
            slot => {
                2 + u8::from(
                    !live.zeroed[slot] && slot != usize::from(layout.intrinsics.digest.slot),
                )
            }
        };
        let mut slots: Vec<_> = (0..source.slot_count).collect();
        slots.sort_by_key(class);
        let mut slot_numbers = vec![0; slots.len()];
        slots.iter().zip(0 as Slot..).for_each(|(&slot, number)| slot_numbers[slot] = number);
        let Self { field_lists, digests, .. } = &mut interface;
        let digested = digests.values_mut().flat_map(|digest| digest.fields.iter_mut().flatten());
        let listed = field_lists.values_mut().flatten().chain(digested.map(|(value, _)| value));
        let code = source
            .blocks
            .iter_mut()
            .flat_map(|it| it.instructions.iter_mut().chain([&mut it.terminator]));
        let used = code.flat_map(|it| {
            it.inputs.iter_mut().map(|input| &mut input.slot).chain(&mut it.outputs)
        });
        for slot in listed.map(|operand| &mut operand.slot).chain(used) {
            *slot = slot_numbers[usize::from(*slot)];
        }
        let renumber = |one: Operand| Operand { slot: slot_numbers[usize::from(one.slot)], ..one };
        let through = |last| headers.start..slots.partition_point(|slot| class(slot) <= last);
        let intrinsics = interface.intrinsics.map(renumber);
        Ok(Self { intrinsics, queued_slots: through(1), zeroed_slots: through(2), ..interface })
    }
}
