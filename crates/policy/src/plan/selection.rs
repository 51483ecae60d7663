//! What a rule selects.

use crate::fabric::{Port, Switch};
use crate::policy::Rule;
use crate::problem::suggest;
use crate::{Fabric, Placed, Problem};

/// `names` is sorted.
fn listed(names: Option<&[Placed<String>]>, name: &str) -> bool {
    names.is_none_or(|names| names.binary_search_by(|listed| listed.as_str().cmp(name)).is_ok())
}

impl Rule {
    pub fn selects_switch(&self, switch: &Switch) -> bool {
        listed(self.switches.as_deref(), &switch.name)
    }

    pub fn selects_port(&self, switch: &Switch, port: &Port) -> bool {
        self.selects_switch(switch)
            && self.rate.is_none_or(|rate| port.rate == Some(rate))
            && self.ports.as_ref().is_none_or(|names| names.iter().any(|name| port.is(name)))
    }

    pub fn selects_host(&self, name: &str) -> bool {
        listed(self.hosts.as_deref(), name)
    }
}

/// Finds names that the fabric lacks, and a rule that selects nothing.
pub fn check(rule: &Rule, fabric: &Fabric, problems: &mut Vec<Problem>) {
    let before = problems.len();
    let switches: Vec<&str> = fabric.switches.iter().map(|switch| &*switch.name).collect();
    let hosts: Vec<&str> = fabric.hosts.iter().map(|host| &*host.name).collect();
    for (kind, names, known) in [("switch", &rule.switches, switches), ("host", &rule.hosts, hosts)]
    {
        for name in names.iter().flatten().filter(|name| !known.contains(&name.as_str())) {
            let fix = suggest(name, known.iter().copied());
            problems
                .push(name.place.problem(format!("the fabric has no {kind} `{}`", **name), fix));
        }
    }
    if problems.len() > before {
        return;
    }

    let candidates = || fabric.ports().filter(|(switch, _)| rule.selects_switch(switch));
    for name in rule.ports.iter().flatten() {
        if !candidates().any(|(_, port)| port.is(name)) {
            let mut known: Vec<_> =
                candidates().map(|(_, p)| p.name.clone().unwrap_or(p.id.to_string())).collect();
            known.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
            known.dedup();
            let fix = suggest(&name.to_string(), known.iter().map(String::as_str));
            problems.push(
                name.place.problem(format!("no switch of this rule has a port `{}`", **name), fix),
            );
        }
    }
    if problems.len() == before
        && !rule.vague
        && !candidates().any(|(switch, port)| rule.selects_port(switch, port))
    {
        let fix = "compare its `switch`, `ports` and `rate` with the fabric, or remove it";
        problems.push(rule.place.problem("this rule matches no port", fix));
    }
}
