//! Compares the machine code with the interpreter on random operations.

use std::sync::{Arc, LazyLock};

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ir::{Alu, Binary, Cells, FrameWord, Operand, Slot, mask};
use crate::pipeline::Pipeline;
use crate::slots::with_slots;

const OPS: Label = 24;
/// This covers the slots that the random operations use, and those of the program's headers.
const SLOTS: usize = 64;

static PROGRAM: LazyLock<Arc<Program>> =
    LazyLock::new(|| Program::compile(quench_targets::v1model::PROGRAM.as_bytes()).unwrap().into());

fn word() -> impl Strategy<Value = u64> + Clone {
    let edges = (0..=64u32, 0..3u64).prop_map(|(bits, step)| mask(bits).wrapping_add(step));
    prop_oneof![0..4u64, 60..68u64, edges.clone(), edges.prop_map(|word| !word), any::<u64>()]
}

fn operand() -> impl Strategy<Value = Operand> + Clone {
    let shift = prop_oneof![Just(0), (0..8u64).prop_map(|bytes| 8 * bytes), 0..64u64];
    (0..5 as Slot, shift, word())
        .prop_map(|(slot, by, result_mask)| Operand::of(slot).shifted(by).masked(result_mask))
}

fn op(address: Label) -> impl Strategy<Value = Op> {
    use Alu::*;
    let alus = select(vec![
        Add,
        Subtract,
        Multiply,
        Divide,
        Remainder,
        And,
        Or(0),
        Or(17),
        Xor,
        ShiftLeft,
        ShiftRight,
        ShiftRightSigned,
        SignExtend,
        Max,
        Equal,
        Less,
        LessSigned,
    ]);
    let numbers = (1..5 as Slot, address + 1..=OPS, 0..90u32, 1..=64u32, any::<bool>());
    let parts = (0..28, alus, [operand(), operand(), operand()], word(), numbers);
    parts.prop_map(|(kind, alu, [a, b, c], result_mask, (to, target, offset, bits, when))| {
        let cells = Cells { start: offset % 8, count: bits % 5 };
        let word = FrameWord { start: (offset % 8) as u16, bytes: (bits % 8 + 1) as u8 };
        match kind {
            0 | 1 => Op::Move { to, from: a },
            2 => Op::Select { to, condition: a, yes: b, no: c },
            3 => Op::Count { cells, index: a },
            4 => Op::Load { to, cells, index: a, old: b },
            5 => Op::Store { cells, index: a, from: b },
            6 | 7 => Op::IfEqual { when, target, a, b },
            8 => Op::IfLess { when, target, a, b },
            9 => Op::Extract { header: offset as usize % PROGRAM.headers.len(), target },
            10 | 11 => Op::Peek { to, offset, bits, target },
            12 => Op::Read { to, word },
            13 => Op::Write { word, from: a },
            14 => {
                let table = |at: u32| {
                    std::array::from_fn(|index| {
                        (index as u32 + at).wrapping_mul(result_mask as u32)
                    })
                };
                Op::Tabulated { to, tables: [0, 300].map(table).into(), indices: [a, b].into() }
            }
            15 => Op::Save { position: (bits % 3) as u16, from: a },
            16 => Op::Restore { to, position: (bits % 3) as u16 },
            _ => {
                let b = if alu == SignExtend { Operand::constant(bits.into()) } else { b };
                Op::Compute(alu, Binary { a, b, result_mask, to })
            }
        }
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1500, ..Default::default() })]

    #[test]
    #[cfg_attr(not(target_arch = "x86_64"), ignore = "this processor has only the interpreter")]
    fn machine_code_does_what_the_interpreter_does(
        ops in Vec::from_iter((0..OPS).map(op)),
        words in prop::collection::vec(word(), 4),
        frame in prop::collection::vec(any::<u8>(), 16..90),
    ) {
        let run = |stage: &Stage| with_slots(|slots| {
            let Pipeline { mut state, .. } = Pipeline::new(PROGRAM.clone(), 1);
            let mut packet = Packet { frame: frame[..].into(), queued_slots: words[..].into(), ..Packet::default() };
            slots[1..SLOTS].fill(0);
            slots[1..5].copy_from_slice(&words);
            stage.run(&mut state, &PROGRAM, slots, &mut packet, Time(0));
            (slots[..SLOTS].to_vec(), state.cells[..20].to_vec(), packet.parsed, packet.frame, packet.queued_slots)
        });
        let mut stage = Stage::new(ops, &PROGRAM.headers);
        prop_assert!(stage.machine_code.is_some());
        let native = run(&stage);
        stage.discard_machine_code();
        prop_assert_eq!(native, run(&stage));
    }
}
