//! What changes during a run: the policy, and which links work.

use std::collections::HashSet;

use quench_fabric::{Fabric, Port, PortId, Switch};
use quench_policy::Policy;
use quench_units::Time;
use quench_yaml::document::Item;
use serde::{Serialize, Serializer};

use crate::keys::{ChangeKeys, MAX_CHANGES};
use crate::{Scenario, time_in_run};

/// One entry of `changes`. It has at least one of its three parts.
#[derive(Debug, Clone, Serialize)]
pub struct Change {
    pub at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Policy>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link_down: Option<Cable>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link_up: Option<Cable>,
}

/// A link, by the switch port that names it. A link between switches is named by its first end,
/// whichever the file gave.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Cable {
    pub port: PortId,
    /// It is `None` for a host's link.
    pub link: Option<quench_fabric::LinkId>,
}

impl Cable {
    pub fn at(switch: &Switch, port: &Port) -> Self {
        let link = switch.link(port);
        let port = link.as_ref().map_or_else(|| switch.port_id(port), |it| it.ends()[0].clone());
        Self { port, link }
    }

    fn read(item: Item<'_>, fabric: Option<&Fabric>) -> Option<Self> {
        let text = item.text()?;
        match fabric?.find(text) {
            Ok((switch, Some(port))) if port.peer.is_some() => Some(Self::at(switch, port)),
            Ok((_, Some(_))) => {
                item.refuse(format!("{text} has no link"), "name a port with a peer")
            }
            Ok((_, None)) => item.refuse(
                format!("`{text}` is a switch, and not a link"),
                format!("write SWITCH:PORT, such as `\"{text}:1\"`"),
            ),
            Err((cause, fix)) => item.refuse(cause, fix),
        }
    }
}

impl Serialize for Cable {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.port)
    }
}

impl Change {
    /// Gives each link that changes, and whether it works from then on.
    pub fn links(&self) -> impl Iterator<Item = (&Cable, bool)> {
        let down = self.link_down.iter().map(|cable| (cable, false));
        down.chain(self.link_up.iter().map(|cable| (cable, true)))
    }
}

impl Scenario {
    /// Gives each policy that takes over during the run, with its time.
    pub fn policy_changes(&self) -> impl Iterator<Item = (Time, &Policy)> {
        self.changes.iter().filter_map(|change| Some((change.at, change.policy.as_ref()?)))
    }

    /// Gives each time that a link fails or returns, and whether it works from then on. The two
    /// alternate for each link, beginning with a failure.
    pub fn link_changes(&self) -> impl Iterator<Item = (Time, &Cable, bool)> {
        let changes = self.changes.iter();
        changes.flat_map(|it| it.links().map(|(cable, works)| (it.at, cable, works)))
    }
}

/// Reads `changes`, and puts them in order of time.
pub fn read(
    list: Item<'_>,
    fabric: Option<&Fabric>,
    duration: Option<Time>,
    read_policy: impl Fn(Item<'_>) -> Option<Policy>,
) -> Option<Vec<Change>> {
    let count = list.items().len();
    if count > MAX_CHANGES {
        return list.refuse(format!("there are more than {MAX_CHANGES} changes"), "split the run");
    }
    let mut changes = list.each(|item| {
        let keys = ChangeKeys::open(item)?;
        let at = keys.at().item().and_then(|item| time_in_run(item, duration));
        let parts = ["policy", "link_down", "link_up"];
        if !parts.iter().any(|key| keys.get(key).is_some() || keys.may_be_misspelled(key)) {
            return item.refuse("this changes nothing", "add `policy`, `link_down` or `link_up`");
        }
        let cable = |item| Cable::read(item, fabric).map(Some);
        let policy = keys.policy().read_with(None, |item| read_policy(item).map(Some));
        let (down, up) =
            (keys.link_down().read_with(None, cable), keys.link_up().read_with(None, cable));
        Some((item, Change { at: at?, policy: policy?, link_down: down?, link_up: up? }))
    });
    changes.sort_by_key(|(_, change)| change.at);
    // A change that could not be read may be the one that would make the others right.
    if changes.len() == count {
        check_alternation(&changes);
    }
    Some(changes.into_iter().map(|(_, change)| change).collect())
}

fn check_alternation(changes: &[(Item<'_>, Change)]) {
    let mut down = HashSet::new();
    for (item, change) in changes {
        for (cable, works) in change.links() {
            if !(if works { down.remove(cable) } else { down.insert(cable) }) {
                let (state, other) = if works { ("up", "link_down") } else { ("down", "link_up") };
                item.report(
                    format!("the link at {} is already {state} at {}", cable.port, change.at),
                    format!("remove this change, or put a `{other}` before it"),
                );
            }
        }
    }
}
