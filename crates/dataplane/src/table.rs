//! Match-action tables.
//!
//! Entries with the same mask share a hash table, and a lookup tries these from the best rank down:
//! Srinivasan, Suri and Varghese, "Packet Classification Using Tuple Space Search".

mod shape;

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use hashbrown::HashTable;
pub use shape::{Action, Call, Field, Key, Kind, Match, Parameter, Shape};

use crate::meter::Meter;

/// An entry's number.
pub type Row = u32;

pub const DEFAULT: Row = 0;

/// A row has the action, the rank, the words of the key, the two ends of each range, and the arguments.
const ACTION: usize = 0;
const RANK: usize = 1;
const KEY: usize = 2;

#[derive(Debug, Clone)]
pub struct Table {
    pub shape: Arc<Shape>,
    rows: Vec<u64>,
    /// Where a row's arguments begin, and its length.
    arguments: usize,
    stride: usize,
    /// By their best rank, downwards.
    groups: Vec<Group>,
    /// Whether entries can overlap in any way, and not only as prefixes do.
    is_ranked: bool,
    /// For each row.
    pub extras: Vec<Extras>,
    free: Vec<Row>,
    /// Of two entries with one priority, the earlier wins.
    additions: u32,
}

#[derive(Debug, Clone, Default)]
pub struct Extras {
    /// Packets and bytes.
    pub count: [u64; 2],
    pub meter: Option<Box<Meter>>,
    /// The controller's own.
    pub cookie: u64,
    pub metadata: Box<[u8]>,
}

#[derive(Debug, Clone)]
struct Group {
    mask: Box<[u64]>,
    /// No entry of its ranks higher.
    best: u64,
    rows: HashTable<Row>,
}

#[inline(always)]
fn hash(key: &[u64], mask: &[u64]) -> u64 {
    let mut hasher = foldhash::fast::FixedState::default().build_hasher();
    key.iter().zip(mask).for_each(|(word, mask)| hasher.write_u64(word & mask));
    hasher.finish()
}

impl Table {
    pub fn new(shape: Arc<Shape>) -> Self {
        let arguments = KEY + shape.key_words + 2 * shape.ranges.len();
        let stride = arguments + shape.actions.iter().map(Action::words).max().unwrap_or(0);
        let mut table = Self {
            rows: vec![0; stride],
            arguments,
            stride,
            groups: Vec::new(),
            is_ranked: shape.has_priorities(),
            extras: vec![Extras::default()],
            free: Vec::new(),
            additions: 0,
            shape,
        };
        table.set_call(DEFAULT, &table.shape.default.clone());
        table
    }

    #[inline(always)]
    fn row(&self, row: Row) -> &[u64] {
        &self.rows[row as usize * self.stride..][..self.stride]
    }

    #[inline(always)]
    fn has_key(&self, row: Row, key: &[u64], mask: &[u64]) -> bool {
        let own = &self.rows[row as usize * self.stride + KEY..][..key.len()];
        own.iter().zip(key).zip(mask).all(|((own, word), mask)| *own == word & mask)
    }

    /// The entry that a packet's key matches, or else the default one.
    #[inline(always)]
    pub fn lookup(&self, key: &[u64]) -> Row {
        if self.is_ranked {
            return self.best_match(key);
        }
        for Group { mask, rows, .. } in &self.groups {
            let mask = &mask[..key.len()];
            if let Some(&row) = rows.find(hash(key, mask), |&row| self.has_key(row, key, mask)) {
                return row;
            }
        }
        DEFAULT
    }

    fn best_match(&self, key: &[u64]) -> Row {
        let (mut best, mut best_rank) = (DEFAULT, 0);
        for Group { mask, rows, best: possible } in &self.groups {
            if *possible <= best_rank {
                break;
            }
            for &row in rows.iter_hash(hash(key, mask)) {
                let words = self.row(row);
                let ends = words[KEY + key.len()..].chunks(2);
                let mut ranges = self.shape.ranges.iter().zip(ends);
                if words[RANK] > best_rank
                    && self.has_key(row, key, mask)
                    && ranges.all(|(at, ends)| {
                        (ends[0]..=ends[1]).contains(&self.shape.fields[*at].narrow(key))
                    })
                {
                    (best, best_rank) = (row, words[RANK]);
                }
            }
        }
        best
    }

    /// The position of an entry's action, and the words of its arguments with perhaps some more.
    #[inline(always)]
    pub fn action(&self, row: Row) -> (usize, &[u64]) {
        let words = self.row(row);
        (words[ACTION] as usize, &words[self.arguments..])
    }

    pub fn call(&self, row: Row) -> Call {
        let (action, words) = self.action(row);
        Call { action, arguments: self.shape.actions[action].unpack(words) }
    }

    pub fn set_call(&mut self, row: Row, call: &Call) {
        let words = &mut self.rows[row as usize * self.stride..][..self.stride];
        words[ACTION] = call.action as u64;
        self.shape.actions[call.action].pack(&call.arguments, &mut words[self.arguments..]);
    }

    pub fn is_full(&self) -> bool {
        self.extras.len() - self.free.len() > self.shape.capacity
    }

    pub fn find(&self, key: &Key) -> Option<Row> {
        let (words, mask) = self.shape.pack(key);
        let group = self.groups.iter().find(|group| *group.mask == mask)?;
        let is_same = |&row: &Row| {
            let own = self.row(row);
            own[KEY..self.arguments] == words && own[RANK] >> 32 == u64::from(key.priority)
        };
        group.rows.find(hash(&words, &mask), is_same).copied()
    }

    /// Adds an entry whose key is new.
    pub fn insert(&mut self, key: &Key, call: &Call) -> Row {
        let (words, mask) = self.shape.pack(key);
        self.additions = self.additions.wrapping_add(1);
        let tie = match self.is_ranked {
            true => (!self.additions).max(1),
            false => mask.iter().map(|word| word.count_ones()).sum(),
        };
        let rank = u64::from(key.priority) << 32 | u64::from(tie);
        let row = self.free.pop().unwrap_or_else(|| {
            self.rows.resize(self.rows.len() + self.stride, 0);
            self.extras.push(Extras::default());
            self.extras.len() as Row - 1
        });
        let (start, stride) = (row as usize * self.stride, self.stride);
        self.rows[start + RANK] = rank;
        self.rows[start + KEY..start + self.arguments].copy_from_slice(&words);
        self.set_call(row, call);

        let at = self.groups.iter().position(|group| *group.mask == mask).unwrap_or_else(|| {
            self.groups.push(Group { mask: mask[..].into(), best: 0, rows: HashTable::new() });
            self.groups.len() - 1
        });
        let rehash = |&row: &Row| hash(&self.rows[row as usize * stride + KEY..], &mask);
        self.groups[at].rows.insert_unique(hash(&words, &mask), row, rehash);
        if rank > self.groups[at].best {
            self.groups[at].best = rank;
            let place = self.groups[..at].partition_point(|group| group.best >= rank);
            self.groups[place..=at].rotate_right(1);
        }
        row
    }

    pub fn remove(&mut self, key: &Key) {
        let (words, mask) = self.shape.pack(key);
        let at = self.groups.iter().position(|group| *group.mask == mask);
        let Some((at, row)) = at.zip(self.find(key)) else { return };
        let rows = &mut self.groups[at].rows;
        if let Ok(entry) = rows.find_entry(hash(&words, &mask), |other| *other == row) {
            entry.remove();
        }
        if rows.is_empty() {
            self.groups.remove(at);
        }
        self.extras[row as usize] = Extras::default();
        self.free.push(row);
    }

    /// All but the default one.
    pub fn entries(&self) -> impl Iterator<Item = (Key, Row)> {
        let of_group = move |group| {
            let Group { mask, rows, .. }: &Group = group;
            rows.iter().map(move |&row| {
                let words = self.row(row);
                (self.shape.unpack(&words[KEY..], mask, (words[RANK] >> 32) as u32), row)
            })
        };
        self.groups.iter().flat_map(of_group)
    }
}
