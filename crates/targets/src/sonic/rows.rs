//! Finds the entries that apply to a port or to one of its queues.
//!
//! One key may stand for several, as in `Ethernet0,Ethernet4|3-4`. A chassis with virtual output
//! queues puts a host and an ASIC before the port, and lists the queues of its other ASICs too.

use std::collections::BTreeMap;

use super::Tables;
use super::schema::{BUFFER_PG, BUFFER_QUEUE, QUEUE, QUEUE_SCHEDULER};

/// A port's name, and the number of one of its queues or priority groups. The number is 0 in a
/// table that has none.
pub type Member = (String, u8);

/// An index of one of the tables that are keyed by port.
pub struct Rows {
    table: &'static str,
    /// The host and the ASIC that begin the keys of this switch's queues, with a `|` after each.
    prefix: String,
    /// The members of each key. Those of another ASIC, and malformed keys, are absent.
    pub members: BTreeMap<String, Vec<Member>>,
    /// The keys of each port and number, with the narrowest first.
    keys: BTreeMap<String, BTreeMap<u8, Vec<String>>>,
    pub malformed: Vec<String>,
}

/// Splits a key of four parts after the ASIC.
fn split_prefix(key: &str) -> (&str, &str) {
    let bars = Vec::from_iter(key.match_indices('|').map(|(at, _)| at));
    key.split_at(if bars.len() == 3 { bars[1] + 1 } else { 0 })
}

/// Only a switch's own queues have schedulers, which tells them apart in a file with no metadata.
fn local_prefix(tables: &Tables) -> &str {
    let own = tables.metadata("hostname").zip(tables.metadata("asic_name"));
    let own = own.map(|(host, asic)| format!("{host}|{asic}|"));
    let mut prefixes = tables.entries(QUEUE).map(|(key, _)| split_prefix(key).0);
    let named = own.and_then(|own| prefixes.find(|it| it.eq_ignore_ascii_case(&own)));
    let scheduled = || Some(split_prefix(tables.references(QUEUE_SCHEDULER).next()?.0).0);
    named.or_else(scheduled).unwrap_or_default()
}

fn has_numbers(table: &str) -> bool {
    [QUEUE, BUFFER_PG, BUFFER_QUEUE].contains(&table)
}

fn members(table: &str, key: &str) -> Option<Vec<Member>> {
    let (ports, range) = if has_numbers(table) { key.split_once('|')? } else { (key, "0") };
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let [first, last]: [u8; 2] = [first.trim().parse().ok()?, last.trim().parse().ok()?];
    let of_port = |port: &str| Vec::from_iter((first..=last).map(|at| (port.trim().into(), at)));
    (first <= last).then(|| ports.split(',').flat_map(of_port).collect())
}

impl Rows {
    pub fn new(tables: &Tables, table: &'static str) -> Self {
        let prefix = if [QUEUE, BUFFER_QUEUE].contains(&table) { local_prefix(tables) } else { "" };
        let (all, keys, malformed) = Default::default();
        let mut rows = Self { table, prefix: prefix.into(), members: all, keys, malformed };
        for (key, _) in tables.entries(table) {
            let (own, rest) = split_prefix(key);
            match members(table, rest) {
                None => rows.malformed.push(key.into()),
                Some(all) if own.eq_ignore_ascii_case(prefix) => {
                    _ = rows.members.insert(key.into(), all)
                }
                Some(_) => {}
            }
        }
        let mut by_width = Vec::from_iter(&rows.members);
        by_width.sort_by_key(|(_, members)| members.len());
        for (key, members) in by_width {
            for (port, at) in members {
                rows.keys
                    .entry(port.clone())
                    .or_default()
                    .entry(*at)
                    .or_default()
                    .push(key.clone());
            }
        }
        rows
    }

    pub fn ports(&self) -> impl Iterator<Item = &str> {
        self.keys.keys().map(String::as_str)
    }

    pub fn keys(&self, port: &str, at: u8) -> &[String] {
        self.keys.get(port).and_then(|it| it.get(&at)).map_or(&[], Vec::as_slice)
    }

    /// Gives the key that stands for this member alone.
    pub fn own_key(&self, port: &str, at: u8) -> String {
        if has_numbers(self.table) { format!("{}{port}|{at}", self.prefix) } else { port.into() }
    }

    /// Gives the key that holds a member's `field`, or else the one that would get it.
    pub fn key_for(&self, tables: &Tables, port: &str, at: u8, field: &str) -> String {
        let keys = self.keys(port, at);
        let holder = keys.iter().find(|key| tables.field(self.table, key, field).is_some());
        holder.or(keys.first()).cloned().unwrap_or_else(|| self.own_key(port, at))
    }

    pub fn field<'t>(
        &self,
        tables: &'t Tables,
        port: &str,
        at: u8,
        field: &str,
    ) -> Option<&'t str> {
        self.keys(port, at).iter().find_map(|key| tables.field(self.table, key, field))
    }

    /// Finds two keys that give one member different values, and the field in which they differ.
    pub fn overlap<'a>(&'a self, tables: &'a Tables) -> Option<[&'a str; 3]> {
        let shared = self.keys.values().flat_map(BTreeMap::values);
        let mut pairs = shared.flat_map(|keys| keys[1..].iter().map(|other| (&keys[0], other)));
        pairs.find_map(|(one, other)| {
            let differs = |(field, value): &(&String, &String)| {
                tables.field(self.table, other, field).is_some_and(|theirs| theirs != *value)
            };
            let (field, _) = tables.entry(self.table, one)?.iter().find(differs)?;
            Some([one, other, field].map(String::as_str))
        })
    }
}
