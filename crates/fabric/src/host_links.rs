//! Hosts with several links. The fabric lists each further link as a host, whose `link_of` names
//! the host that has it.

use std::collections::HashMap;

use quench_yaml::document::Item;
use quench_yaml::suggest::Suggester;

use crate::{Fabric, Host};

impl Fabric {
    /// Gives the positions in `hosts` of the further links of each host that has some.
    pub fn further_links(&self) -> HashMap<&str, Vec<usize>> {
        let mut all = HashMap::<_, Vec<_>>::new();
        for (position, link) in self.hosts.iter().enumerate() {
            link.link_of.iter().for_each(|host| all.entry(&**host).or_default().push(position));
        }
        all
    }
}

/// Checks each `link_of` that is `written`, once all `hosts` have been read.
pub fn check(written: &[Item<'_>], hosts: &[Host]) {
    if written.is_empty() {
        return;
    }
    let owners: HashMap<_, _> = hosts.iter().map(|it| (&*it.name, it.link_of.as_deref())).collect();
    let suggester = Suggester::default();
    for item in written.iter().take_while(|item| !item.overflowed()) {
        let Some(name) = item.as_text() else { continue };
        match owners.get(name) {
            Some(None) => {}
            Some(Some(_)) => item.report(
                format!("`{name}` is itself a further link"),
                "name the host's entry that has no `link_of`",
            ),
            None => item.report(
                format!("the fabric has no host `{name}`"),
                suggester.suggest(name, hosts.iter().map(|host| &*host.name)),
            ),
        }
    }
}
