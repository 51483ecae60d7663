//! Links the four stages: optimizes them from last to first, finds the slots that must be zeroed
//! for each packet or kept in a queue, and renumbers the slots.

use std::collections::HashMap;

use anyhow::Result;

use super::json::{self, FieldList, Named};
use super::layout::Layout;
use super::unsupported;
use crate::ir::{Builder, Label, LiveSet, Op, Operand, Slot, assemble, optimize};
use crate::program::{DigestFields, Interface};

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
    /// Optimizes and assembles the parser, ingress, egress and the deparser, which begin at
    /// `starts`.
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
            let segments = fields(list, layout)?.into_iter().flatten();
            field_lists.insert(list.id, segments.map(|(value, _)| value).collect());
        }
        for list in &json.learn_lists {
            digests.insert(
                list.id,
                DigestFields { name: list.name.clone(), fields: fields(list, layout)? },
            );
        }

        let (intrinsics, headers) = (layout.intrinsics, &layout.header_slots);
        let headers = usize::from(headers.start)..usize::from(headers.end);
        let add = |live: &mut LiveSet, operands: &[Operand]| {
            live.extend(operands.iter().map(|operand| operand.slot.into()));
        };
        let mut always_live = LiveSet::with_capacity(code.slot_count());
        always_live.insert_range(headers.clone());
        add(
            &mut always_live,
            &[
                intrinsics.egress_spec,
                intrinsics.priority,
                intrinsics.clone,
                intrinsics.clone_fields,
                intrinsics.recirculate,
            ],
        );
        add(&mut always_live, &[intrinsics.truncation, intrinsics.length, intrinsics.aborted]);
        field_lists.values().for_each(|list| add(&mut always_live, list));
        let mut live_into = |stage: usize, later: &LiveSet| {
            optimize(&mut code.blocks, starts[stage], &(later | &always_live))
        };
        let deparser_inputs = live_into(3, &LiveSet::new());
        let mut queued_slots = live_into(2, &deparser_inputs);
        let set_at_dequeue = [
            intrinsics.egress_port,
            intrinsics.egress_spec,
            intrinsics.egress_global_timestamp,
            intrinsics.enq_qdepth,
            intrinsics.enq_timestamp,
            intrinsics.deq_timedelta,
            intrinsics.deq_qdepth,
            intrinsics.qid,
        ];
        for field in set_at_dequeue {
            queued_slots.remove(field.slot.into());
        }
        let mut ingress_outputs = queued_slots.clone();
        add(&mut ingress_outputs, &[intrinsics.mcast_grp, intrinsics.resubmit, intrinsics.digest]);
        let digested = digests.values().flat_map(|digest| digest.fields.iter().flatten());
        ingress_outputs.extend(digested.map(|(value, _)| value.slot.into()));
        let ingress_inputs = live_into(1, &ingress_outputs);
        let zeroed_slots = &(&live_into(0, &ingress_inputs) | &ingress_outputs) | &always_live;

        // Renumber the slots so that the queued and the zeroed ones each form a contiguous range.
        let class = |slot: &usize| match *slot {
            slot if slot < headers.end => 0,
            slot if queued_slots[slot] => 1,
            slot => 2 + u8::from(!zeroed_slots[slot]),
        };
        let mut slots: Vec<_> = (0..code.slot_count()).collect();
        slots.sort_by_key(class);
        let mut slot_numbers = vec![0; slots.len()];
        slots.iter().zip(0 as Slot..).for_each(|(&slot, number)| slot_numbers[slot] = number);
        let renumber = |one: Operand| Operand { slot: slot_numbers[usize::from(one.slot)], ..one };
        let digested = digests.values_mut().flat_map(|digest| digest.fields.iter_mut().flatten());
        let listed = field_lists.values_mut().flatten().chain(digested.map(|(value, _)| value));
        listed.for_each(|operand| *operand = renumber(*operand));
        let through = |last| headers.start..slots.partition_point(|slot| class(slot) <= last);
        let (intrinsics, queued_slots, zeroed_slots) =
            (intrinsics.map(renumber), through(1), through(2));
        let stages = starts.map(|start| assemble(&mut code.blocks, start, &slot_numbers));
        Ok((
            Self {
                intrinsics,
                zeroed_slots,
                queued_slots,
                metadata_start: headers.end,
                field_lists,
                digests,
            },
            stages,
        ))
    }
}
