//! Match-action tables.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::program::code::{Label, Slot};

/// A key field or an action parameter. One of more than 64 bits takes the next slot too.
#[derive(Debug)]
pub struct Input {
    pub name: String,
    pub slot: Slot,
    pub bits: u32,
}

#[derive(Debug)]
pub struct Action {
    pub name: String,
    pub parameters: Vec<Input>,
    pub code: Label,
}

/// One of a table's actions, with a value for each of its parameters.
#[derive(Debug, Clone)]
pub struct Call {
    pub action: usize,
    pub arguments: Box<[u64]>,
}

/// What an entry matches.
#[derive(Debug)]
pub struct Key {
    /// One for each key field.
    pub values: Vec<u128>,
    /// How many bits of the table's `lpm` field count. The others are 0.
    pub prefix_length: u32,
}

#[derive(Debug)]
pub struct Table {
    pub name: String,
    pub capacity: usize,
    pub keys: Vec<Input>,
    /// The position of the key that is matched by its longest prefix.
    pub lpm: Option<usize>,
    pub actions: Vec<Action>,
    /// Set to whether the last lookup found an entry.
    pub hit: Slot,
    pub entries: Entries,
    pub default: Call,
    pub initial_default: Call,
    pub fixed_default: bool,
    /// Whether its entries are part of the program.
    pub fixed_entries: bool,
}

#[derive(Debug, Default)]
pub struct Entries {
    /// By the words of the key fields and then, in a table with an `lpm` field, the prefix length.
    calls: HashMap<Box<[u64]>, Call>,
    /// How many entries have each prefix length. A lookup tries only these.
    lengths: BTreeMap<u32, usize>,
}

impl Input {
    fn words(&self) -> usize {
        self.bits.div_ceil(64) as usize
    }

    /// `value` without the bits that follow a prefix of `length`.
    pub fn prefix(&self, value: u128, length: u32) -> u128 {
        value & u128::MAX.unbounded_shl(self.bits - length)
    }
}

fn join(words: &[u64]) -> u128 {
    words.iter().fold(0, |value, &word| value << 64 | u128::from(word))
}

fn split(value: u128, words: &mut [u64]) {
    words.iter_mut().rev().zip([value, value >> 64]).for_each(|(word, part)| *word = part as u64);
}

impl Table {
    /// Looks up the key in `slots`, puts the arguments there, and gives the action's address.
    /// `key` is room to work in.
    pub fn apply(&self, slots: &mut [u64], key: &mut Vec<u64>) -> Label {
        key.clear();
        for field in &self.keys {
            key.push(slots[field.slot as usize]);
            if field.bits > 64 {
                key.push(slots[field.slot as usize + 1]);
            }
        }
        let entry = match self.lpm {
            None => self.entries.calls.get(key.as_slice()),
            Some(position) => self.longest_match(position, key),
        };
        slots[self.hit as usize] = entry.is_some().into();
        let call = entry.unwrap_or(&self.default);
        let action = &self.actions[call.action];
        for (parameter, value) in action.parameters.iter().zip(&call.arguments) {
            slots[parameter.slot as usize] = *value;
        }
        action.code
    }

    fn longest_match(&self, position: usize, key: &mut Vec<u64>) -> Option<&Call> {
        let field = &self.keys[position];
        let start = self.keys[..position].iter().map(Input::words).sum();
        let (words, last) = (start..start + field.words(), key.len());
        let value = join(&key[words.clone()]);
        key.push(0);
        self.entries.lengths.keys().rev().find_map(|&length| {
            split(field.prefix(value, length), &mut key[words.clone()]);
            key[last] = length.into();
            self.entries.calls.get(key.as_slice())
        })
    }

    fn encode(&self, key: &Key) -> Box<[u64]> {
        let mut words = Vec::new();
        for (field, &value) in self.keys.iter().zip(&key.values) {
            let start = words.len();
            words.resize(start + field.words(), 0);
            split(value, &mut words[start..]);
        }
        words.extend(self.lpm.map(|_| u64::from(key.prefix_length)));
        words.into()
    }

    fn decode(&self, mut words: &[u64]) -> Key {
        let value = |field: &Input| words.split_off(..field.words()).map_or(0, join);
        let values = self.keys.iter().map(value).collect();
        Key { values, prefix_length: join(words) as u32 }
    }

    pub fn is_full(&self) -> bool {
        self.entries.calls.len() >= self.capacity
    }

    pub fn get(&self, key: &Key) -> Option<&Call> {
        self.entries.calls.get(&self.encode(key))
    }

    pub fn all(&self) -> impl Iterator<Item = (Key, &Call)> {
        self.entries.calls.iter().map(|(words, call)| (self.decode(words), call))
    }

    /// Adds an entry, or replaces one.
    pub fn set(&mut self, key: &Key, call: Call) {
        if self.entries.calls.insert(self.encode(key), call).is_none() {
            *self.entries.lengths.entry(key.prefix_length).or_default() += 1;
        }
    }

    pub fn remove(&mut self, key: &Key) {
        if self.entries.calls.remove(&self.encode(key)).is_some() {
            self.entries.lengths.entry(key.prefix_length).and_modify(|count| *count -= 1);
            self.entries.lengths.retain(|_, count| *count != 0);
        }
    }
}
