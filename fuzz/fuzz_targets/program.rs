//! The switch's loader, on programs whose JSON is mutated as a tree.

#![no_main]

use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use quench_dataplane::{Program, Switch};
use quench_fuzz::switch::{FRAME, drain};
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

const NUMBERS: [i64; 14] = [-1, 0, 1, 7, 8, 9, 32, 63, 64, 65, 128, 1 << 16, 1 << 31, i64::MAX];

/// The pointer to each node, with the key under which it or its list stands.
fn nodes<'a>(node: &'a Value, path: String, key: &'a str, found: &mut Vec<(String, &'a str)>) {
    for (at, item) in node.as_array().into_iter().flatten().enumerate() {
        nodes(item, format!("{path}/{at}"), key, found);
    }
    for (key, item) in
        node.as_object().into_iter().flatten().filter(|it| !it.0.contains(['/', '~']))
    {
        nodes(item, format!("{path}/{key}"), key, found);
    }
    found.push((path, key));
}

fn mutated(text: &[u8], seed: u32) -> Option<String> {
    let (tree, mut found) = (serde_json::from_slice(text).ok()?, Vec::new());
    nodes(&tree, String::new(), "", &mut found);
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed.into());
    let (path, key) = found.choose(random)?;
    let alike = Vec::from_iter(found.iter().filter(|(_, own)| own == key));
    let (mut changed, number) = (tree.clone(), *NUMBERS.choose(random)?);
    match (changed.pointer_mut(path)?, random.random_range(0..4)) {
        (Value::Array(items), 0) if !items.is_empty() => {
            items.remove(random.random_range(0..items.len()));
        }
        (Value::Array(items), 1) => items.push(items.choose(random)?.clone()),
        (node @ Value::Number(_), 0..3) => *node = json!(number),
        (Value::String(word), 0..3) if word.starts_with("0x") => *word = format!("{number:#x}"),
        (node, _) => *node = tree.pointer(&alike.choose(random)?.0)?.clone(),
    }
    Some(changed.to_string())
}

fuzz_mutator!(|bytes: &mut [u8], size: usize, most: usize, seed: u32| {
    match mutated(&bytes[..size], seed)
        .filter(|text| text.len() <= most && !seed.is_multiple_of(16))
    {
        Some(text) => {
            bytes[..text.len()].copy_from_slice(text.as_bytes());
            text.len()
        }
        None => libfuzzer_sys::fuzzer_mutate(bytes, size, most),
    }
});

fuzz_target!(|text: &[u8]| {
    let Ok(program) = Program::compile(text) else { return };
    let [native, interpreted] =
        [program, Program::compile(text).unwrap().interpreted()].map(|program| {
            let mut switch = Switch::default();
            switch.load(program, 1);
            let frames: [&[u8]; 5] = [&FRAME, &FRAME[..20], &[0; 200], &[1; 200], &[0xff; 200]];
            frames.iter().for_each(|frame| switch.receive(1, frame, Time(0)));
            drain(&mut switch, frames.len() as u64)
        });
    assert!(native == interpreted, "the machine code and the interpreter differ");
});
