//! Compiles a program once more for the packets that have one particular sequence of headers.
//!
//! Those headers are at fixed offsets, so a fast path changes them in the frame itself. It needs no
//! deparser, and a queued packet keeps only the few slots that egress reads. If a packet asks for more
//! than that, such as a clone or another header, the fast path leaves the slots as the general code
//! would have, and the switch goes on from there.

use std::sync::OnceLock;

use quench_units::Time;

use super::source::Liveness;
use super::specialize::tabulate;
use super::{Program, Source};
use crate::ir::{
    Builder, FrameWord, HIT, Instruction, Label, LiveSet, ONES, Op, Opcode, Operand, Slot,
    assemble, block_order, fold_zeros, instructions, optimize, remove_dead_code, written_slots,
};
use crate::jit::Stage;
use crate::packet::Packet;
use crate::pipeline::State;
use crate::slots::Slots;

/// Each round can find more slots that stay at 0.
const ROUNDS: usize = 3;

#[derive(Debug)]
pub struct FastPath {
    /// The parser and ingress, and then egress and the deparser.
    pub ingress: Stage,
    pub egress: Stage,
    /// How many words a packet takes through its queue.
    pub queued_words: usize,
    headers: Vec<usize>,
}

/// How a stage of a fast path has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Fast,
    General,
    /// The frame is not for this path, and nothing has changed.
    OtherHeaders,
}

impl Exit {
    #[inline]
    pub fn of(slots: &Slots) -> Self {
        match slots[usize::from(HIT)] {
            0 => Self::Fast,
            1 => Self::General,
            _ => Self::OtherHeaders,
        }
    }
}

/// The code of one fast path, while it is being made.
struct Draft<'a> {
    program: &'a Program,
    code: Builder,
    live: Liveness,
    /// The path's headers in their order, and the slot and the place of each of their words.
    headers: Vec<usize>,
    words: Vec<(Slot, FrameWord)>,
}

/// The first and the last blocks of a stage.
struct Ends {
    start: Label,
    fast: Label,
    general: Label,
}

impl Program {
    /// Adds a fast path for the headers of `packet`, if there is room for one and they can have one.
    #[cold]
    pub(crate) fn add_fast_path(&self, packet: &Packet, state: &mut State) {
        if let Some(free) = self.fast_paths.iter().find(|it| it.get().is_none())
            && let Some(path) = self.fast_path(packet, state)
        {
            // If another thread has just taken the place, a later frame tries again.
            let _ = free.set(path);
        }
    }

    fn fast_path(&self, packet: &Packet, state: &mut State) -> Option<FastPath> {
        let [parser, .., deparser] =
            self.source.starts.map(|start| move || instructions(&self.source.blocks, start));
        // A frame for another path is parsed again, so the parser must not count or store.
        let has_effect = |it: &Instruction| {
            matches!(
                it.opcode,
                Opcode::Count(_) | Opcode::Store(_) | Opcode::Meter(_) | Opcode::Random
            )
        };
        let sets_validity = |it: &Instruction| {
            !matches!(it.opcode, Opcode::Extract(_))
                && self.headers.iter().any(|header| it.outputs.contains(&header.valid))
        };
        if parser().any(has_effect) || parser().chain(deparser()).any(sets_validity) {
            return None;
        }
        let headers = self.parsed_headers(packet, state);
        let valid = Vec::from_iter(headers.iter().map(|&at| self.headers[at].valid));
        let emitted =
            self.emitted.iter().map(|header| header.valid).filter(|it| valid.contains(it));
        let is_unique = valid.iter().enumerate().all(|(at, it)| !valid[..at].contains(it));
        let is_new =
            self.fast_paths.iter().filter_map(OnceLock::get).all(|path| path.headers != headers);
        (is_new && is_unique && emitted.eq(valid.iter().copied()))
            .then(|| Draft::new(self, headers))?
            .map(Draft::compile)
    }

    /// Lists the headers of fixed length that the parser extracts from a packet.
    fn parsed_headers(&self, packet: &Packet, state: &mut State) -> Vec<usize> {
        let (mut slots, mut packet) =
            (crate::slots::zeroed(), Packet { parsed: 0, ..packet.clone() });
        let own = &self.interface.intrinsics;
        own.ingress_port.write(&mut slots, packet.ingress_port.into());
        own.packet_length.write(&mut slots, packet.length());
        let (ops, mut address, mut headers) =
            (assemble(&self.source.blocks, self.source.starts[0]), 0, Vec::new());
        while let Some(op) = ops.get(address as usize) {
            let target = state.execute(self, op, &mut slots, &mut packet, Time(0));
            if let (Op::Extract { header, .. }, None) = (op, target) {
                headers.push(*header);
            }
            address = target.unwrap_or(address + 1);
        }
        headers
    }
}

impl<'a> Draft<'a> {
    fn new(program: &'a Program, headers: Vec<usize>) -> Option<Self> {
        let mut source: Source = program.source.clone();
        let live = source.simplify(&program.interface, remove_dead_code);
        let (mut words, mut offset) = (Vec::new(), 0);
        for header in headers.iter().map(|&at| &program.headers[at]) {
            for (&(start, unused_bits), slot) in header.words.iter().zip(header.valid + 1..) {
                let start = u16::try_from(offset + usize::from(start)).ok()?;
                words.push((slot, FrameWord { start, bytes: 8 - unused_bits / 8 }));
            }
            offset += header.bytes;
        }
        Some(Self { program, code: Builder::extending(source.blocks), live, headers, words })
    }

    fn compile(mut self) -> FastPath {
        let (source, own) = (&self.program.source, &self.program.interface.intrinsics);
        let ingress = self.ingress();
        let mut from_ingress = self.simplify(&ingress, source.slots(own.set_on_arrival()));
        from_ingress.intersect_with(&self.live.queued);
        self.program.headers.iter().for_each(|header| from_ingress.remove(header.valid.into()));
        self.words.iter().for_each(|(slot, _)| from_ingress.remove(usize::from(*slot)));

        let egress = self.egress(&from_ingress);
        self.simplify(&egress, &from_ingress | &source.slots(own.set_at_dequeue()));
        let unchanged = self.write_back(&egress, []);
        let reads = unchanged.into_iter().map(|(slot, word)| load(Opcode::Read(word), slot));
        self.code.blocks[egress.general as usize].instructions.extend(reads);
        let mut queued = optimize(&mut self.code.blocks, egress.start, &source.slots([]));
        queued.intersect_with(&from_ingress);
        let queued = Vec::from_iter((0..).zip(queued.ones().map(|slot| slot as Slot)));
        let restores = queued.iter().map(|&(position, slot)| load(Opcode::Restore(position), slot));
        self.code.blocks[egress.start as usize].instructions.splice(0..0, restores);

        self.write_back(&ingress, [own.egress_spec, own.priority]);
        let saves = queued.iter().map(|&(position, slot)| store(Opcode::Save(position), slot));
        self.code.blocks[ingress.fast as usize].instructions.extend(saves);
        FastPath {
            ingress: self.finish(&ingress),
            egress: self.finish(&egress),
            queued_words: queued.len(),
            headers: self.headers,
        }
    }

    /// Joins the parser to ingress, and turns away the frames that have other headers.
    fn ingress(&mut self) -> Ends {
        let (program, own) = (self.program, &self.program.interface.intrinsics);
        let [parser, ingress, ..] = program.source.starts;
        let other = self.exit(Exit::OtherHeaders, &LiveSet::new());
        let states = block_order(&self.code.blocks, parser);
        self.continue_after(parser);
        self.require_path(&[own.aborted], other);
        self.code.jump(ingress);
        for at in states {
            let terminator = self.code.blocks[at].terminator.clone();
            let position = match terminator.opcode {
                Opcode::Extract(header) => self.headers.iter().position(|it| *it == header),
                Opcode::Advance => None,
                _ => continue,
            };
            let guard = self.code.label();
            self.code.blocks[at].terminator = Instruction::jump(position.map_or(other, |_| guard));
            let Some(position) = position else { continue };
            self.code.start_block(guard);
            for (&header, is_valid) in self.headers[..=position].iter().rev().zip([0, 1]) {
                self.code.require_equal(
                    program.headers[header].validity(),
                    Operand::constant(is_valid),
                    other,
                );
            }
            self.code.terminate(
                terminator.opcode,
                &terminator.inputs,
                &terminator.outputs,
                &terminator.targets,
            );
        }

        let live = self.live.after_ingress.clone();
        let (fast, general) = (
            self.exit(Exit::Fast, &live),
            self.exit(Exit::General, &(&live | &program.source.slots([own.digest]))),
        );
        self.continue_after(ingress);
        self.require_path(
            &[own.aborted, own.clone, own.resubmit, own.mcast_grp, own.instance_type],
            general,
        );
        self.code.jump(fast);

        let start =
            self.zeroing(&self.live.zeroed.clone(), &program.source.slots(own.set_on_arrival()));
        self.code.jump(parser);
        Ends { start, fast, general }
    }

    /// Joins egress to the deparser.
    fn egress(&mut self, from_ingress: &LiveSet) -> Ends {
        let (program, own) = (self.program, &self.program.interface.intrinsics);
        let [.., egress, deparser] = program.source.starts;
        let words = program.source.slots(self.words.iter().map(|(slot, _)| Operand::of(*slot)));
        let (fast, general) = (
            self.exit(Exit::Fast, &words),
            self.exit(Exit::General, &self.live.after_egress.clone()),
        );
        self.continue_after(deparser);
        self.code.jump(fast);
        self.continue_after(egress);
        self.require_path(&[own.aborted, own.clone, own.recirculate, own.truncation], general);
        let drop_port = Operand::constant(program.drop_port.into());
        self.code.terminate(
            Opcode::IfEqual,
            &[own.egress_spec, drop_port],
            &[],
            &[general, deparser],
        );

        let start = self.zeroing(&self.live.queued.clone(), from_ingress);
        self.headers.iter().for_each(|&at| self.code.copy(program.headers[at].valid, Operand::ONE));
        self.words
            .iter()
            .for_each(|&(slot, word)| self.code.emit(Opcode::Read(word), &[], &[slot]));
        self.code.jump(egress);
        Ends { start, fast, general }
    }

    /// Adds a block that ends the stage, after which the `live` slots are read.
    fn exit(&mut self, exit: Exit, live: &LiveSet) -> Label {
        let label = self.code.label();
        self.code.start_block(label);
        self.code.copy(HIT, Operand::constant(exit as u64));
        let inputs = live.ones().map(|slot| slot as Slot).chain([HIT]).map(Operand::of);
        self.code.terminate(Opcode::End, &Vec::from_iter(inputs), &[], &[]);
        label
    }

    /// Starts a block that follows wherever the code from `start` ended.
    fn continue_after(&mut self, start: Label) {
        let next = self.code.label();
        for at in block_order(&self.code.blocks, start) {
            let terminator = &mut self.code.blocks[at].terminator;
            if matches!(terminator.opcode, Opcode::End) {
                *terminator = Instruction::jump(next);
            }
        }
        self.code.start_block(next);
    }

    /// Goes on if none of the `requests` is made, and exactly the path's headers are valid.
    fn require_path(&mut self, requests: &[Operand], otherwise: Label) {
        requests
            .iter()
            .for_each(|&request| self.code.require_equal(request, Operand::ZERO, otherwise));
        for (at, header) in self.program.headers.iter().enumerate() {
            let is_valid = Operand::constant(self.headers.contains(&at).into());
            self.code.require_equal(header.validity(), is_valid, otherwise);
        }
    }

    /// Starts a block that zeroes the `slots` that are not `given`.
    fn zeroing(&mut self, slots: &LiveSet, given: &LiveSet) -> Label {
        let start = self.code.label();
        self.code.start_block(start);
        slots.difference(given).for_each(|slot| self.code.copy(slot as Slot, Operand::ZERO));
        start
    }

    /// Optimizes a stage, and gives the slots that are `given` to it or that it may write. Each other
    /// one is zeroed only on the way to the general code.
    fn simplify(&mut self, ends: &Ends, given: LiveSet) -> LiveSet {
        let (blocks, nothing) = (&mut self.code.blocks, self.program.source.slots([]));
        let mut written = given.clone();
        for _ in 0..ROUNDS {
            written.clone_from(&given);
            written.insert(HIT.into());
            written_slots(blocks, ends.start, &mut written);
            fold_zeros(blocks, ends.start, &written);
            optimize(blocks, ends.start, &nothing);
        }
        // The switch reads the port and the priority after the fast exit.
        for exit in [ends.fast, ends.general] {
            let block = &mut blocks[exit as usize];
            let is_unwritten = |it: &&Operand| it.slot != ONES && !written[it.slot.into()];
            let unwritten = block.terminator.inputs.iter().filter(is_unwritten);
            block
                .instructions
                .extend(unwritten.map(|it| Instruction::copy(it.slot, Operand::ZERO)));
        }
        written
    }

    /// Makes the fast exit store the header words that the stage may change, and keep only the slots
    /// that are `live`. Gives the other words.
    fn write_back(
        &mut self,
        ends: &Ends,
        live: impl IntoIterator<Item = Operand>,
    ) -> Vec<(Slot, FrameWord)> {
        // The first block only zeroes the slots, before a word is read.
        let later = block_order(&self.code.blocks, ends.start)
            .into_iter()
            .filter(|&at| ![ends.start, ends.general].contains(&(at as Label)));
        let changes = later
            .flat_map(|at| {
                self.code.blocks[at].instructions.iter().chain([&self.code.blocks[at].terminator])
            })
            .filter(|it| !matches!(it.opcode, Opcode::Extract(_) | Opcode::Read(_)));
        let changed = self
            .program
            .source
            .slots(changes.flat_map(|it| &it.outputs).map(|&slot| Operand::of(slot)));
        let (changed, unchanged): (Vec<_>, _) =
            self.words.iter().partition(|(slot, _)| changed[usize::from(*slot)]);
        let block = &mut self.code.blocks[ends.fast as usize];
        block
            .instructions
            .extend(changed.into_iter().map(|(slot, word)| store(Opcode::Write(word), slot)));
        block.terminator.inputs = live.into_iter().chain([Operand::of(HIT)]).collect();
        unchanged
    }

    fn finish(&mut self, ends: &Ends) -> Stage {
        let blocks = &mut self.code.blocks;
        optimize(blocks, ends.start, &self.program.source.slots([]));
        blocks.iter_mut().flat_map(|block| &mut block.instructions).for_each(tabulate);
        Stage::new(assemble(blocks, ends.start), &self.program.headers)
    }
}

fn load(opcode: Opcode, slot: Slot) -> Instruction {
    Instruction { opcode, outputs: vec![slot], ..Instruction::default() }
}

fn store(opcode: Opcode, slot: Slot) -> Instruction {
    Instruction { opcode, inputs: vec![Operand::of(slot)], ..Instruction::default() }
}
