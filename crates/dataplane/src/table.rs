//! Match-action tables.
//!
//! Lookups use tuple space search: entries with the same mask share a hash table, and the hash
//! tables are tried from the highest rank down. See Srinivasan, Suri and Varghese, "Packet
//! Classification Using Tuple Space Search".

mod frozen;
mod idle;
mod schema;

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

pub(crate) use frozen::{FrozenTable, FrozenTables, LEVEL_WORDS};
use hashbrown::HashTable;
pub use idle::IdleTimer;
use quench_units::Time;
pub use schema::{
    Action, ActionCall, Key, Match, MatchField, MatchKind, Parameter, TableAction, TableSchema,
};

use crate::action_profile::Reference;
use crate::meter::Meter;

/// Identifies an entry of a table, until that entry is removed.
pub type EntryHandle = u32;

/// The handle of the default entry, which every table has.
pub const DEFAULT_ENTRY: EntryHandle = 0;

/// Each entry is stored as a row of words: the action, the rank, the key, the two ends of each
/// range, and the arguments. These are the offsets in a row.
const ACTION: usize = 0;
const RANK: usize = 1;
const KEY: usize = 2;

/// A table with its entries. The control plane gets an [`EntryHandle`] from [`find`](Self::find) or
/// [`insert`](Self::insert), and uses it to read or change that entry.
#[derive(Debug, Clone)]
pub struct Table {
    pub(crate) schema: Arc<TableSchema>,
    rows: Vec<u64>,
    /// The offset of the arguments in a row. `stride` is the length of a row.
    arguments: usize,
    stride: usize,
    /// The groups, sorted by `max_rank` in descending order.
    groups: Vec<MaskGroup>,
    /// Whether entries can overlap in any way, rather than only as prefixes do.
    is_ranked: bool,
    /// The data of each entry, by its handle.
    entry_data: Vec<EntryData>,
    free_rows: Vec<EntryHandle>,
    /// Counts insertions, so that the earlier of two entries with the same priority wins.
    insertions: u32,
}

/// The direct resources of an entry, and the controller's opaque data for it.
#[derive(Debug, Clone, Default)]
pub struct EntryData {
    /// The packets and the bytes of the direct counter.
    pub count: [u64; 2],
    pub meter: Option<Box<Meter>>,
    /// The timer of an entry in a table with idle timeouts.
    pub idle_timer: Option<Box<IdleTimer>>,
    /// The controller's opaque `controller_metadata`. Like `metadata`, it is only stored.
    pub cookie: u64,
    pub metadata: Box<[u8]>,
}

/// The entries that share one mask.
#[derive(Debug, Clone)]
struct MaskGroup {
    mask: Box<[u64]>,
    /// An upper bound on the ranks of the group's entries.
    max_rank: u64,
    rows: HashTable<EntryHandle>,
}

#[inline(always)]
fn hash(key: &[u64], mask: &[u64]) -> u64 {
    let mut hasher = foldhash::fast::FixedState::default().build_hasher();
    key.iter().zip(mask).for_each(|(word, mask)| hasher.write_u64(word & mask));
    hasher.finish()
}

impl Table {
    pub(crate) fn new(schema: Arc<TableSchema>) -> Self {
        let arguments = KEY + schema.key_words + 2 * schema.ranges.len();
        let stride = arguments + schema.argument_words();
        let mut table = Self {
            rows: vec![0; stride],
            arguments,
            stride,
            groups: Vec::new(),
            is_ranked: schema.has_priorities(),
            entry_data: vec![EntryData::default()],
            free_rows: Vec::new(),
            insertions: 0,
            schema,
        };
        table.set_action(DEFAULT_ENTRY, &table.schema.default.clone());
        table
    }

    #[inline(always)]
    fn row(&self, row: EntryHandle) -> &[u64] {
        &self.rows[row as usize * self.stride..][..self.stride]
    }

    #[inline(always)]
    fn has_key(&self, row: EntryHandle, key: &[u64], mask: &[u64]) -> bool {
        let own = &self.rows[row as usize * self.stride + KEY..][..key.len()];
        own.iter().zip(key).zip(mask).all(|((own, word), mask)| *own == word & mask)
    }

    /// Returns the entry that a packet's key matches, or the default entry on a miss.
    #[inline(always)]
    pub(crate) fn lookup(&self, key: &[u64]) -> EntryHandle {
        if self.is_ranked {
            return self.best_match(key);
        }
        for MaskGroup { mask, rows, .. } in &self.groups {
            let mask = &mask[..key.len()];
            if let Some(&row) = rows.find(hash(key, mask), |&row| self.has_key(row, key, mask)) {
                return row;
            }
        }
        DEFAULT_ENTRY
    }

    fn best_match(&self, key: &[u64]) -> EntryHandle {
        let (mut best, mut best_rank) = (DEFAULT_ENTRY, 0);
        for MaskGroup { mask, rows, max_rank: group_rank } in &self.groups {
            if *group_rank <= best_rank {
                break;
            }
            for &row in rows.iter_hash(hash(key, mask)) {
                let words = self.row(row);
                let ends = words[KEY + key.len()..].chunks(2);
                let mut ranges = self.schema.ranges.iter().zip(ends);
                if words[RANK] > best_rank
                    && self.has_key(row, key, mask)
                    && ranges.all(|(at, ends)| {
                        (ends[0]..=ends[1]).contains(&self.schema.fields[*at].low_word(key))
                    })
                {
                    (best, best_rank) = (row, words[RANK]);
                }
            }
        }
        best
    }

    /// Returns the index of an entry's action, and the words of its arguments, which may be
    /// followed by padding. Two indices follow those of the table's actions: one for
    /// [`TableAction::Nothing`], and one for [`TableAction::Indirect`].
    #[inline(always)]
    pub(crate) fn packed_action(&self, row: EntryHandle) -> (usize, &[u64]) {
        let words = self.row(row);
        (words[ACTION] as usize, &words[self.arguments..])
    }

    /// Lists the action and the arguments of every entry, the default one first.
    pub(crate) fn packed_actions(&self) -> impl Iterator<Item = (usize, &[u64])> {
        let rows = self.groups.iter().flat_map(|group| &group.rows).copied();
        [DEFAULT_ENTRY].into_iter().chain(rows).map(|row| self.packed_action(row))
    }

    /// Returns what the program declares about the table.
    #[inline]
    pub fn schema(&self) -> &Arc<TableSchema> {
        &self.schema
    }

    #[inline]
    pub fn entry_data(&self, row: EntryHandle) -> &EntryData {
        &self.entry_data[row as usize]
    }

    #[inline]
    pub fn entry_data_mut(&mut self, row: EntryHandle) -> &mut EntryData {
        &mut self.entry_data[row as usize]
    }

    pub fn action(&self, row: EntryHandle) -> TableAction {
        let (action, words) = self.packed_action(row);
        match self.schema.actions.get(action) {
            Some(own) => TableAction::Direct(ActionCall { action, arguments: own.unpack(words) }),
            None if action == self.schema.actions.len() => TableAction::Nothing,
            None => TableAction::Indirect(Reference::unpack(words[0])),
        }
    }

    /// Sets an entry's action, which may be indirect only if the table has an action profile.
    pub fn set_action(&mut self, row: EntryHandle, action: &TableAction) {
        let words = &mut self.rows[row as usize * self.stride..][..self.stride];
        let actions = &self.schema.actions;
        words[ACTION] = match action {
            TableAction::Direct(ActionCall { action, arguments }) => {
                actions[*action].pack(arguments, &mut words[self.arguments..]);
                *action
            }
            TableAction::Nothing => actions.len(),
            TableAction::Indirect(reference) => {
                words[self.arguments] = reference.pack();
                actions.len() + 1
            }
        } as u64;
    }

    pub fn is_full(&self) -> bool {
        self.entry_data.len() - self.free_rows.len() > self.schema.capacity
    }

    /// Returns the entry with exactly this key and priority.
    pub fn find(&self, key: &Key) -> Option<EntryHandle> {
        let (words, mask) = self.schema.pack(key);
        let group = self.groups.iter().find(|group| *group.mask == mask)?;
        let is_same = |&row: &EntryHandle| {
            let own = self.row(row);
            own[KEY..self.arguments] == words && own[RANK] >> 32 == u64::from(key.priority)
        };
        group.rows.find(hash(&words, &mask), is_same).copied()
    }

    /// Adds an entry. The caller must have checked that the key is new and that the table is not
    /// full.
    pub fn insert(&mut self, key: &Key, action: &TableAction) -> EntryHandle {
        let (words, mask) = self.schema.pack(key);
        self.insertions = self.insertions.wrapping_add(1);
        let tie = match self.is_ranked {
            true => (!self.insertions).max(1),
            false => mask.iter().map(|word| word.count_ones()).sum(),
        };
        let rank = u64::from(key.priority) << 32 | u64::from(tie);
        let row = self.free_rows.pop().unwrap_or_else(|| {
            self.rows.resize(self.rows.len() + self.stride, 0);
            self.entry_data.push(EntryData::default());
            self.entry_data.len() as EntryHandle - 1
        });
        let (start, stride) = (row as usize * self.stride, self.stride);
        self.rows[start + RANK] = rank;
        self.rows[start + KEY..start + self.arguments].copy_from_slice(&words);
        self.set_action(row, action);

        let at = self.groups.iter().position(|group| *group.mask == mask).unwrap_or_else(|| {
            self.groups.push(MaskGroup {
                mask: mask[..].into(),
                max_rank: 0,
                rows: HashTable::new(),
            });
            self.groups.len() - 1
        });
        let rehash = |&row: &EntryHandle| hash(&self.rows[row as usize * stride + KEY..], &mask);
        self.groups[at].rows.insert_unique(hash(&words, &mask), row, rehash);
        if rank > self.groups[at].max_rank {
            self.groups[at].max_rank = rank;
            let place = self.groups[..at].partition_point(|group| group.max_rank >= rank);
            self.groups[place..=at].rotate_right(1);
        }
        row
    }

    /// Removes the entry with this key, if there is one.
    pub fn remove(&mut self, key: &Key) {
        let (words, mask) = self.schema.pack(key);
        let at = self.groups.iter().position(|group| *group.mask == mask);
        let Some((at, row)) = at.zip(self.find(key)) else { return };
        let rows = &mut self.groups[at].rows;
        if let Ok(entry) = rows.find_entry(hash(&words, &mask), |other| *other == row) {
            entry.remove();
        }
        if rows.is_empty() {
            self.groups.remove(at);
        }
        self.entry_data[row as usize] = EntryData::default();
        self.free_rows.push(row);
    }

    /// Lists the entries whose idle timers have expired, and restarts those timers.
    pub fn take_expired(&mut self, now: Time) -> Vec<(Key, EntryHandle)> {
        let mut expired = Vec::new();
        for MaskGroup { mask, rows, .. } in &self.groups {
            for &row in rows {
                let timer = self.entry_data[row as usize].idle_timer.as_mut();
                if timer.is_some_and(|timer| timer.take_expiry(now)) {
                    expired.push((self.key(row, mask), row));
                }
            }
        }
        expired
    }

    fn key(&self, row: EntryHandle, mask: &[u64]) -> Key {
        let words = self.row(row);
        self.schema.unpack(&words[KEY..], mask, (words[RANK] >> 32) as u32)
    }

    /// Lists all entries except the default entry.
    pub fn entries(&self) -> impl Iterator<Item = (Key, EntryHandle)> {
        let of_group = move |group| {
            let MaskGroup { mask, rows, .. }: &MaskGroup = group;
            rows.iter().map(move |&row| (self.key(row, mask), row))
        };
        self.groups.iter().flat_map(of_group)
    }
}
