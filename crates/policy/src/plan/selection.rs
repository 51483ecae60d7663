//! Finds the ports and hosts that each rule selects.
//!
//! Names are looked up, and rules with the same selectors share one answer. The work is therefore
//! linear in the fabric, times the number of different selectors that name no switch.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use quench_fabric::{Fabric, Port, PortName};
use quench_units::Rate;
use quench_yaml::suggest::Suggester;
use quench_yaml::{Located, Problem, ProblemSet, Problems};

use crate::{Policy, Profile, Rule};

/// Finds the indices in the sorted `names` that match the port, by its id or by its name.
fn positions(names: &[Located<PortName>], port: &Port) -> impl Iterator<Item = usize> {
    let find = |wanted| names.binary_search_by_key(&wanted, |name| name.sort_key()).ok();
    find(Ok(port.id)).into_iter().chain(port.name.as_deref().and_then(|name| find(Err(name))))
}

impl Rule {
    fn selects_on_its_switches(&self, port: &Port) -> bool {
        self.rate.is_none_or(|rate| port.rate == Some(rate))
            && self.ports.as_ref().is_none_or(|names| positions(names, port).next().is_some())
    }
}

/// Counts visits to ports, so that no policy takes long to resolve or to refuse.
#[derive(Default)]
pub struct VisitBudget(usize);

impl VisitBudget {
    pub fn spend(&mut self, visits: usize, rule: &Rule) -> Result<(), Problem> {
        const MAX_VISITS: usize = 10_000_000;
        self.0 += visits;
        if self.0 <= MAX_VISITS {
            return Ok(());
        }
        Err(rule.location.problem(
            format!(
                "with this rule, the policy passes the limit of {MAX_VISITS} ports to go through"
            ),
            "join rules that differ only in `hosts` or `ports`, or narrow them with `switch`",
        ))
    }
}

/// A rule, and what it selects.
pub struct Binding<'a> {
    pub rule: &'a Rule,
    /// This is `None` if the policy has no profile of that name.
    pub profile: Option<&'a Profile>,
    pub selection: Rc<Selection>,
    /// The indices of the selected hosts in the fabric, with their further links. `None` selects all
    /// hosts.
    pub hosts: Option<Vec<usize>>,
}

/// The ports that a rule's `switch`, `ports` and `rate` select.
pub struct Selection {
    /// A number that identifies the selection. It is below the number of rules.
    pub id: usize,
    /// The index of each port's switch, and its index there, in the fabric's order.
    ports: Vec<(u32, u16)>,
    /// For each name in the rule's `ports` that no selected switch has, its index and a suggested
    /// fix.
    missing: Vec<(usize, String)>,
}

impl Selection {
    pub fn ports(&self) -> impl ExactSizeIterator<Item = (usize, usize)> {
        self.ports.iter().map(|&(switch, port)| (switch as usize, port.into()))
    }
}

/// Resolves each rule's selectors, and reports unknown names and rules that select nothing.
pub fn bind<'a>(
    policy: &'a Policy,
    fabric: &'a Fabric,
    budget: &mut VisitBudget,
    problems: &mut ProblemSet,
) -> Result<Vec<Binding<'a>>, Problem> {
    let switch_names = Names::new("switch", fabric.switches.iter().map(|switch| &*switch.name));
    let host_names = Names::new("host", fabric.hosts.iter().map(|host| &*host.name));
    let (further_links, suggester) = (fabric.further_links(), Suggester::default());
    let mut selections: BTreeMap<Selectors<'_>, Rc<Selection>> = BTreeMap::new();
    let mut bindings = Vec::new();
    for rule in &policy.rules {
        let switches = rule.switches.as_ref().map(|names| switch_names.find(names, problems));
        let all_found = switches.as_ref().map(Vec::len) == rule.switches.as_ref().map(Vec::len);
        let ports = rule.ports.as_ref().map(|names| names.iter().map(|name| &**name).collect());
        let selectors = (switches, ports, rule.rate);
        if !selections.contains_key(&selectors) {
            let switches =
                selectors.0.clone().unwrap_or_else(|| (0..fabric.switches.len()).collect());
            budget.spend(
                switches.iter().map(|&i| fabric.switches[i].ports.len().max(1)).sum(),
                rule,
            )?;
            let selection = select(selections.len(), rule, fabric, &switches, &suggester);
            selections.insert(selectors.clone(), selection.into());
        }
        let selection = selections[&selectors].clone();
        if all_found {
            report_unmatched(rule, &selection, problems);
        }
        let hosts = rule.hosts.as_ref().map(|names| {
            let links = names.iter().filter_map(|name| further_links.get(name.as_str())).flatten();
            let all = host_names.find(names, problems).into_iter().chain(links.copied());
            Vec::from_iter(BTreeSet::from_iter(all))
        });
        let profile = policy.profiles.get(&rule.profile);
        bindings.push(Binding { rule, profile, selection, hosts });
    }
    Ok(bindings)
}

type Selectors<'a> = (Option<Vec<usize>>, Option<Vec<&'a PortName>>, Option<Rate>);

fn select(
    id: usize,
    rule: &Rule,
    fabric: &Fabric,
    switches: &[usize],
    suggester: &Suggester,
) -> Selection {
    let names = rule.ports.as_deref().unwrap_or_default();
    let mut found = vec![false; names.len()];
    let mut ports = Vec::new();
    for &switch in switches {
        for (port, index) in fabric.switches[switch].ports.iter().zip(0..) {
            positions(names, port).for_each(|position| found[position] = true);
            if rule.selects_on_its_switches(port) {
                ports.push((switch as u32, index));
            }
        }
    }
    let known = LazyCell::new(|| {
        let ports = switches.iter().flat_map(|&switch| &fabric.switches[switch].ports);
        let known: BTreeSet<_> = ports.map(|port| port.name.as_deref().ok_or(port.id)).collect();
        let text = |name: Result<&str, u16>| name.map_or_else(|id| id.to_string(), Into::into);
        known.into_iter().map(text).collect::<Vec<_>>()
    });
    let fix =
        |name: &PortName| suggester.suggest(&name.to_string(), known.iter().map(String::as_str));
    let missing = (0..names.len()).filter(|&position| !found[position]).take(Problems::MAX + 1);
    Selection { id, ports, missing: missing.map(|at| (at, fix(&names[at]))).collect() }
}

fn report_unmatched(rule: &Rule, selection: &Selection, problems: &mut ProblemSet) {
    // The ports of a range are written in one place, and only the first that is missing is named.
    let mut locations = BTreeSet::new();
    for (position, fix) in &selection.missing {
        let name = &rule.ports.as_deref().unwrap_or_default()[*position];
        if !locations.insert(&name.location) {
            continue;
        }
        let cause = format!("no switch of this rule has a port `{}`", **name);
        problems.push(name.location.problem(cause, fix));
    }
    if selection.missing.is_empty() && selection.ports.is_empty() && !rule.has_invalid_selector {
        let fix = "compare its `switch`, `ports` and `rate` with the fabric, or remove it";
        problems.push(rule.location.problem("this rule matches no port", fix));
    }
}

/// An index of the names of the fabric's switches, or of its hosts.
struct Names<'a> {
    kind: &'static str,
    in_order: Vec<&'a str>,
    index: HashMap<&'a str, usize>,
    suggester: Suggester,
}

impl<'a> Names<'a> {
    fn new(kind: &'static str, names: impl Iterator<Item = &'a str>) -> Self {
        let in_order: Vec<_> = names.collect();
        let index = in_order.iter().copied().zip(0..).collect();
        Self { kind, in_order, index, suggester: Suggester::default() }
    }

    /// Gives the sorted indices of the `names` that exist, and reports the others.
    fn find(&self, names: &[Located<String>], problems: &mut ProblemSet) -> Vec<usize> {
        let mut indices = Vec::new();
        for name in names {
            if let Some(&index) = self.index.get(name.as_str()) {
                indices.push(index);
            } else if !problems.overflowed() {
                let cause = format!("the fabric has no {} `{}`", self.kind, **name);
                let fix = self.suggester.suggest(name, self.in_order.iter().copied());
                problems.push(name.location.problem(cause, fix));
            }
        }
        indices.sort_unstable();
        indices
    }
}
