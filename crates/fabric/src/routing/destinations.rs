//! The fabric's prefixes, grouped so that distant switches can treat twin switches (see
//! [`distances`](super::distances)) as one.
//!
//! A switch then works out one route for each distant pod, and not one for each leaf of that pod.

use std::collections::HashMap;
use std::hash::Hash;

use ipnet::IpNet;

use crate::aggregate::aggregate;

/// A prefix, and its *home*: the switch that it leads to.
pub type Destination = (IpNet, usize);

pub struct Destinations(pub Vec<HomeGroup>);

/// A group of homes to which a distant switch has the same next hops.
#[derive(Default)]
pub struct HomeGroup {
    /// A group has at least one home.
    pub homes: Vec<usize>,
    /// The prefixes of each home.
    pub separate: Vec<Destination>,
    /// The same addresses in fewer prefixes, each with the first of `homes`.
    pub merged: Vec<Destination>,
}

impl Destinations {
    /// Groups the `homes` that have the same `key`. Each of `prefixes` must lead to one of `homes`.
    pub fn new<K: Eq + Hash>(
        homes: impl Iterator<Item = usize>,
        prefixes: &[Destination],
        key: impl Fn(usize) -> K,
    ) -> Self {
        let (mut groups, mut positions) = (Vec::<HomeGroup>::new(), HashMap::new());
        for home in homes {
            let position = *positions.entry(key(home)).or_insert_with(|| {
                groups.push(HomeGroup::default());
                groups.len() - 1
            });
            groups[position].homes.push(home);
        }
        let mut by_group = Vec::new();
        for &(prefix, home) in prefixes {
            let position = positions[&key(home)];
            groups[position].separate.push((prefix, home));
            by_group.push((prefix, position));
        }
        for (prefix, position) in aggregate(by_group, |_| true) {
            let group = &mut groups[position];
            group.merged.push((prefix, group.homes[0]));
        }
        Self(groups)
    }

    /// Gives all destinations as one switch sees them. A group's prefixes stay separate if the
    /// switch `is_near` its first home, and are merged otherwise.
    pub fn seen_from(&self, is_near: impl Fn(usize) -> bool) -> impl Iterator<Item = Destination> {
        let groups = self.0.iter();
        groups
            .flat_map(move |it| if is_near(it.homes[0]) { &it.separate } else { &it.merged })
            .copied()
    }
}
