//! A program's intermediate representation, which is kept so that it can be specialized.

use super::Interface;
use crate::header::Header;
use crate::ir::{Block, Instruction, Label, LiveSet, Operand, assemble, instructions};
use crate::jit::Stage;

#[derive(Debug, Clone)]
pub struct Source {
    pub blocks: Vec<Block>,
    /// Where the parser, ingress, egress and the deparser begin.
    pub starts: [Label; 4],
    pub slot_count: usize,
}

/// The slots that are read later, at several points on a packet's way.
pub struct Liveness {
    /// Those that may be read before anything has written them.
    pub zeroed: LiveSet,
    pub after_ingress: LiveSet,
    pub queued: LiveSet,
    pub after_egress: LiveSet,
}

/// Simplifies one stage, given the slots that are read after it, and gives those that it needs.
pub type Pass = fn(&mut [Block], Label, &LiveSet) -> LiveSet;

impl Source {
    pub fn slots(&self, operands: impl IntoIterator<Item = Operand>) -> LiveSet {
        let mut slots = LiveSet::with_capacity(self.slot_count);
        slots.extend(operands.into_iter().map(|operand| usize::from(operand.slot)));
        slots
    }

    pub fn instructions(&self) -> impl Iterator<Item = &Instruction> {
        self.starts.iter().flat_map(|&start| instructions(&self.blocks, start))
    }

    /// Runs `pass` on the stages, from the last to the first.
    pub fn simplify(&mut self, interface: &Interface, pass: Pass) -> Liveness {
        let own = &interface.intrinsics;
        let mut always = self.slots([
            own.egress_spec,
            own.priority,
            own.clone,
            own.clone_fields,
            own.recirculate,
            own.truncation,
            own.length,
            own.aborted,
        ]);
        always |= self.slots(interface.field_lists.values().flatten().copied());
        always.insert_range(interface.zeroed_slots.start..interface.metadata_start);
        let digested = interface.digests.values().flat_map(|digest| digest.fields.iter().flatten());
        let digest = (!interface.digests.is_empty()).then_some(own.digest);
        let requests =
            digested.map(|(value, _)| *value).chain(digest).chain([own.mcast_grp, own.resubmit]);
        let (requests, set_at_dequeue) = (self.slots(requests), self.slots(own.set_at_dequeue()));

        let mut live_into = |stage: usize, later: &LiveSet| {
            pass(&mut self.blocks, self.starts[stage], &(later | &always))
        };
        let after_egress = live_into(3, &LiveSet::new());
        let mut queued = live_into(2, &after_egress);
        queued.difference_with(&set_at_dequeue);
        let after_ingress = &(&queued | &requests) | &always;
        let ingress_inputs = live_into(1, &after_ingress);
        let zeroed = &live_into(0, &ingress_inputs) | &after_ingress;
        Liveness { zeroed, after_ingress, queued, after_egress: &after_egress | &always }
    }

    pub fn stages(&self, headers: &[Header]) -> [Stage; 4] {
        self.starts.map(|start| Stage::new(assemble(&self.blocks, start), headers))
    }
}
