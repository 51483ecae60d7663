//! A table that no longer changes, in a form that machine code can search and switches can share.
//!
//! The table is one array of words, which begins with a *level* for each mask, in the order of their
//! ranks. Each level has a perfect hash table of *buckets*, and each bucket leads to a *call*. The last
//! level matches every key, and leads to the default action. All offsets count words.

use std::sync::Arc;

use foldhash::HashMap;

use super::{DEFAULT_ENTRY, EntryHandle, KEY, Table};
use crate::prefetch::{Indirection, prefetch};

/// A level has its mask, the multiplier and the shift of its hash, and the offset of its buckets. A
/// bucket has a key and the offset of its call. A call has its action, whether it is a hit, and its
/// arguments.
pub const LEVEL_WORDS: usize = 4;
/// A perfect hash is sought with so many multipliers, at each of so many sizes.
const MULTIPLIERS: usize = 48;
const SIZES: u32 = 5;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
/// The packets of one window would use too little of a larger table.
const PREFETCHED_WORDS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FrozenTable(Arc<[u64]>);

/// The frozen tables of one switch, by their positions in the program.
pub struct FrozenTables {
    tables: Vec<Option<FrozenTable>>,
    /// The address of each one's words, or 0.
    addresses: Vec<usize>,
    /// Those that few other switches share, and that are thus seldom in the cache.
    unshared: Vec<FrozenTable>,
}

#[inline(always)]
fn home(key: u64, multiplier: u64, shift: u64) -> usize {
    (key.wrapping_mul(multiplier) >> (shift % 64)) as usize
}

/// Finds a multiplier and a shift under which no two of the `keys` collide.
fn perfect_hash(keys: &[u64]) -> Option<[u64; 2]> {
    let least = keys.len().next_power_of_two().max(2).ilog2();
    let mut taken_in = vec![usize::MAX; 1 << (least + SIZES - 1)];
    let multipliers =
        std::iter::successors(Some(GOLDEN_RATIO), |it| Some(it.wrapping_mul(GOLDEN_RATIO)))
            .take(MULTIPLIERS);
    let all = (least..least + SIZES)
        .flat_map(|bits| multipliers.clone().map(move |it| [it, (u64::BITS - bits).into()]));
    let is_perfect = |&(attempt, [multiplier, shift]): &(usize, [u64; 2])| {
        keys.iter().all(|&key| {
            std::mem::replace(&mut taken_in[home(key, multiplier, shift)], attempt) != attempt
        })
    };
    all.enumerate().find(is_perfect).map(|(_, hash)| hash)
}

impl Table {
    /// Only a table with a key of one word, no priorities and no direct resources can be
    /// frozen, and only if its keys have a perfect hash. Regular keys, such as ports, have one.
    pub(crate) fn frozen(&self) -> Option<FrozenTable> {
        if self.schema.key_words != 1 || self.is_ranked || self.schema.has_direct_resources() {
            return None;
        }
        let sorted = |rows: &hashbrown::HashTable<EntryHandle>| {
            let mut all = Vec::from_iter(rows.iter().map(|&row| (self.row(row)[KEY], row)));
            all.sort_unstable();
            all
        };
        let groups = self.groups.iter().map(|group| (group.mask[0], sorted(&group.rows)));
        let (mut words, mut calls) =
            (vec![0; LEVEL_WORDS * (self.groups.len() + 1)], HashMap::default());
        for (level, (mask, entries)) in groups.chain([(0, vec![(0, DEFAULT_ENTRY)])]).enumerate() {
            let keys = Vec::from_iter(entries.iter().map(|(key, _)| *key));
            let ([multiplier, shift], buckets) = (perfect_hash(&keys)?, words.len());
            words[LEVEL_WORDS * level..][..LEVEL_WORDS].copy_from_slice(&[
                mask,
                multiplier,
                shift,
                buckets as u64,
            ]);
            // An empty bucket holds a key whose home is another, so that no lookup matches it.
            words.resize(buckets + (2 << (64 - shift)), *keys.first()?);
            for (key, row) in entries {
                let (action, arguments) = self.packed_action(row);
                let call = [&[action as u64, (row != DEFAULT_ENTRY).into()], arguments].concat();
                let offset = *calls.entry(call).or_insert_with_key(|call: &Vec<u64>| {
                    words.extend(call);
                    words.len() - call.len()
                });
                words[buckets + 2 * home(key, multiplier, shift)..][..2]
                    .copy_from_slice(&[key, offset as u64]);
            }
        }
        Some(FrozenTable(words.into()))
    }
}

impl FrozenTable {
    /// Gives the action, whether an entry matched, and words that begin with the arguments.
    pub fn lookup(&self, key: u64) -> (usize, u64, &[u64]) {
        let find = |&[mask, multiplier, shift, buckets]: &[u64; LEVEL_WORDS]| {
            let bucket = &self.0[buckets as usize + 2 * home(key & mask, multiplier, shift)..];
            (bucket[0] == key & mask).then(|| &self.0[bucket[1] as usize..])
        };
        let call =
            self.0.as_chunks().0.iter().find_map(find).expect("the last level matches every key");
        (call[0] as usize, call[1], &call[2..])
    }
}

impl FrozenTables {
    pub fn new(tables: Vec<Option<FrozenTable>>) -> Self {
        const FEW_SWITCHES: usize = 32;
        let addresses = tables
            .iter()
            .map(|it| it.as_ref().map_or(0, |it| it.0.as_ptr().expose_provenance()))
            .collect();
        let unshared = tables
            .iter()
            .flatten()
            .filter(|it| Arc::strong_count(&it.0) <= FEW_SWITCHES)
            .cloned()
            .collect();
        Self { tables, addresses, unshared }
    }

    #[inline]
    pub fn get(&self, table: usize) -> Option<&FrozenTable> {
        self.tables[table].as_ref()
    }

    #[inline]
    pub fn addresses(&self) -> &[usize] {
        &self.addresses
    }

    pub fn prefetch(&self, indirection: Indirection) {
        match indirection {
            Indirection::One => {
                prefetch(&self.addresses[..]);
                prefetch(&self.unshared[..]);
            }
            Indirection::Two => self
                .unshared
                .iter()
                .for_each(|it| prefetch(&it.0[..it.0.len().min(PREFETCHED_WORDS)])),
            Indirection::Three => {}
        }
    }
}
