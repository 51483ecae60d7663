//! Names a port or a link between switches, in a way that outlasts a change of the fabric.

use std::collections::BTreeSet;
use std::fmt;

use quench_yaml::suggest::suggest;
use serde::{Deserialize, Serialize};

use crate::{Fabric, Peer, Port, PortName, Switch};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId {
    pub switch: String,
    pub port: u16,
}

/// A link between two switches. Its ends are sorted, so both of them give the same id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId([PortId; 2]);

pub type LinkSet = BTreeSet<LinkId>;

impl LinkId {
    pub fn ends(&self) -> &[PortId; 2] {
        &self.0
    }
}

impl Switch {
    pub fn port_id(&self, port: &Port) -> PortId {
        PortId { switch: self.name.clone(), port: port.id }
    }

    /// Gives the link at one of this switch's ports, if that leads to another switch.
    pub fn link(&self, port: &Port) -> Option<LinkId> {
        let Some(Peer::Switch { name, port: far_port }) = &port.peer else { return None };
        let mut ends = [self.port_id(port), PortId { switch: name.clone(), port: *far_port }];
        ends.sort_unstable();
        Some(LinkId(ends))
    }

    /// Gives this switch's links to other switches.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.ports.iter().filter_map(|port| self.link(port))
    }
}

impl Fabric {
    /// Finds what `SWITCH` or `SWITCH:PORT` names. The error has the cause and the fix.
    pub fn find(&self, text: &str) -> Result<(&Switch, Option<&Port>), (String, String)> {
        let named = |name: &str| self.switches.iter().find(|switch| switch.name == name.trim());
        if let Some(switch) = named(text) {
            return Ok((switch, None));
        }
        let (name, port) = text.rsplit_once(':').unwrap_or((text, ""));
        let switch = named(name).ok_or_else(|| {
            let known = self.switches.iter().map(|switch| &*switch.name);
            (format!("the fabric has no switch `{name}`"), suggest(name, known))
        })?;
        let wanted = PortName::new(port.trim());
        let port = switch.ports.iter().find(|port| port.is(&wanted)).ok_or_else(|| {
            let ids = BTreeSet::from_iter(switch.ports.iter().map(|port| u32::from(port.id)));
            let fix = match ids.is_empty() {
                true => "list the port in the fabric".into(),
                false => format!("it has {}", quench_yaml::names::ports(&Vec::from_iter(ids))),
            };
            (format!("{} has no port `{wanted}`", switch.name), fix)
        })?;
        Ok((switch, Some(port)))
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.switch, self.port)
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the link between {} and {}", self.0[0], self.0[1])
    }
}
