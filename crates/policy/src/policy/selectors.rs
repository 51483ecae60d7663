//! Reads a rule's `switch`, `ports` and `hosts`, in which `s1,s2` is a list and `1-48` a range.

use std::cell::{Cell, OnceCell};
use std::collections::HashSet;

use quench_fabric::{Fabric, MAX_PORT, PortName};
use quench_units::split_range;
use quench_yaml::Located;
use quench_yaml::document::Item;

/// The most values that a policy's lists and ranges may stand for.
const MAX_VALUES: usize = 2_000_000;

/// Reads the selectors of one policy's rules.
pub struct Selectors<'a> {
    /// A name of this fabric, such as a port called `1-2`, is never taken for a list or a range.
    fabric: Option<&'a Fabric>,
    names: OnceCell<HashSet<&'a str>>,
    values: Cell<usize>,
}

impl<'a> Selectors<'a> {
    pub fn new(fabric: Option<&'a Fabric>) -> Self {
        Self { fabric, names: OnceCell::new(), values: Cell::new(0) }
    }

    pub fn names(&self, list: Item<'_>) -> Option<Vec<Located<String>>> {
        self.set(list, |item| Some(vec![item.name()?]))
    }

    pub fn ports(&self, list: Item<'_>) -> Option<Vec<Located<PortName>>> {
        self.set(list, |item| {
            let name = item.name()?;
            let ends = split_range(&name).and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
            Some(match ends {
                Some((first, last)) if first <= last && last <= MAX_PORT && !self.has(&name) => {
                    (first..=last).map(PortName::Id).collect()
                }
                _ => vec![PortName::new(&name)],
            })
        })
    }

    /// Reads a list, sorts it and removes duplicates. The result is `None` if any item is wrong.
    fn set<T: Ord>(
        &self,
        list: Item<'_>,
        read: impl Fn(Item<'_>) -> Option<Vec<T>>,
    ) -> Option<Vec<Located<T>>> {
        let mut values = Vec::new();
        let add = |item: Item<'_>| {
            let is_list = item.as_text().is_some_and(|text| text.contains(',') && !self.has(text));
            for part in if is_list { item.split_at_commas() } else { vec![item] } {
                if self.values.get() > MAX_VALUES {
                    let cause = format!("the rules' lists and ranges pass {MAX_VALUES} values");
                    return list.refuse(cause, "join rules that select the same ports");
                }
                let more = read(part)?;
                self.values.set(self.values.get() + more.len());
                values.extend(more.into_iter().map(|value| item.located(value)));
            }
            Some(())
        };
        let (_, all_read) = list.checked(|| list.each_non_empty(add));
        values.sort_by(|a, b| a.value.cmp(&b.value));
        values.dedup_by(|a, b| a.value == b.value);
        all_read.then_some(values)
    }

    /// Whether a switch, a port or a host of the fabric has exactly this name.
    fn has(&self, name: &str) -> bool {
        let Some(fabric) = self.fabric else { return false };
        let all = || {
            let switches = fabric.switches.iter().map(|switch| &*switch.name);
            let ports = fabric.ports().filter_map(|(_, port)| port.name.as_deref());
            switches.chain(ports).chain(fabric.hosts.iter().map(|host| &*host.name)).collect()
        };
        self.names.get_or_init(all).contains(name)
    }
}
