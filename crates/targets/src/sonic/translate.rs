//! Changes a switch's tables until they mean what a plan asks for.
//!
//! Each step compares meanings and not text, so tables that already fit are left exactly as they are.

mod buffer_manager;
mod classes;
mod memory;
mod pfc;
mod queues;

use std::collections::BTreeSet;

use quench_fabric::{Fabric, Port, Switch};
use quench_policy::plan::{Class, PortPlan, SwitchPlan};
use quench_policy::{DscpSet, Plan, Policy};
use quench_units::Bytes;
use quench_yaml::names;

pub(super) use self::queues::{scaled_scheduling, threshold};
use super::editor::{Editor, FieldPath};
use super::schema::{PORT, PORT_TABLES, REFERENCES};
use super::{Config, Tables, patch, port_name};

/// What one switch should hold.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    policy: &'a Policy,
    switch: &'a Switch,
    plan: &'a SwitchPlan,
    packet_size: Bytes,
}

pub struct Translation {
    /// The tables that were given, with the changes.
    pub tables: Tables,
    /// The fields that the policy decides, and the others that had to change with them.
    pub(super) owned: BTreeSet<FieldPath>,
    /// Those of the others that hold a member's part of a key that was split.
    pub(super) copied: BTreeSet<FieldPath>,
    /// Where the switch still differs from the fabric.
    pub warnings: Vec<String>,
}

/// Gives the classes that ask something of the switch, and not only of the hosts.
fn classes_of(port: &PortPlan) -> impl Iterator<Item = &Class> {
    port.classes.iter().filter(|class| class.queue.is_some() || class.mechanisms.ecn.is_some())
}

impl<'a> Wanted<'a> {
    /// `at` is the switch's position in the fabric.
    pub fn new(policy: &'a Policy, fabric: &'a Fabric, plan: &'a Plan, at: usize) -> Self {
        let (switch, packet_size) = (&fabric.switches[at], plan.packet_size);
        Self { policy, switch, plan: &plan.switches[at], packet_size }
    }

    /// Gives each port that some rule selects, after its name in SONiC.
    fn ports(self) -> impl Iterator<Item = (&'a str, &'a Port, &'a PortPlan)> {
        let all = self.switch.ports.iter().zip(&self.plan.ports);
        all.filter(|(_, plan)| classes_of(plan).next().is_some())
            .map(|(port, plan)| (port_name(port), port, plan))
    }
}

/// An error says why the switch cannot hold the plan, and what to do.
pub fn translate(wanted: Wanted<'_>, found: &Tables) -> Result<Translation, String> {
    let is_missing = |name: &&str| found.has(PORT) && found.entry(PORT, name).is_none();
    let missing =
        Vec::from_iter(wanted.ports().map(|it| it.0).filter(is_missing).map(String::from));
    if !missing.is_empty() {
        return Err(format!(
            "its table PORT lacks {}; give each port of the fabric the `name` that it has in SONiC",
            names::list(&missing)
        ));
    }
    let mut editor = Editor::new(found.clone());
    classes::set_maps(&mut editor, wanted)?;
    check_other_dscps(&Config::new(&editor.tables), wanted)?;
    queues::set_schedulers(&mut editor, wanted);
    queues::set_marking(&mut editor, wanted);
    pfc::set_priorities(&mut editor, wanted)?;
    pfc::set_watchdog(&mut editor, wanted)?;
    let before = Config::new(found);
    buffer_manager::set_keys(&mut editor, wanted, &before);
    let warnings = memory::set_buffers(&mut editor, wanted, &before)?;
    let Editor { tables, covered: mut owned, .. } = editor;
    let mut copied = BTreeSet::new();
    for path in patch::changed_fields(found, &tables) {
        let is_copy = PORT_TABLES.contains(&&*path.0) && found.entry(&path.0, &path.1).is_none();
        copied.extend((owned.insert(path.clone()) && is_copy).then_some(path));
    }
    Ok(Translation { tables, owned, copied, warnings })
}

/// SONiC treats a whole queue alike, so a rule could take PFC or marking from DSCPs that no rule names.
fn check_other_dscps(config: &Config<'_>, wanted: Wanted<'_>) -> Result<(), String> {
    for (port, _, plan) in wanted.ports() {
        let queues = config.queues(port);
        let named = classes_of(plan).fold(0, |all, class| all | class.dscp.0);
        for (class, queue) in classes_of(plan).filter_map(|it| Some((it, it.queue?))) {
            let others =
                DscpSet(!named).iter().filter(|it| queues[usize::from(*it)] == Some(queue.id));
            let others = DscpSet(others.fold(0, |all, dscp| all | 1 << dscp));
            let has_pfc = config.lossless_priority(port, queue.id).is_some();
            let lost = if has_pfc && !queue.is_lossless {
                "PFC"
            } else if config.marking(port, queue.id).is_some() && class.mechanisms.ecn.is_none() {
                "marking"
            } else {
                continue;
            };
            if others.0 != 0 {
                return Err(format!(
                    "the rule at {} would take {lost} from DSCP {others}, which shares queue {} of \
                     {port} and has no rule; give that DSCP a rule, or use another queue",
                    class.rule, queue.id
                ));
            }
        }
    }
    Ok(())
}

impl Translation {
    /// Gives the entries that the policy decides, and those to which they refer.
    pub fn owned_tables(&self) -> Tables {
        let mut own = Tables::default();
        let copy = |own: &mut Tables, table: &str, key: &str| {
            own.set_entry(table, key, self.tables.entry(table, key).cloned());
        };
        self.owned.iter().for_each(|(table, key, _)| copy(&mut own, table, key));
        for reference in REFERENCES {
            let names = Vec::from_iter(own.references(reference).map(|(_, name)| name.to_owned()));
            names.iter().for_each(|name| copy(&mut own, reference.target, name));
        }
        own
    }
}
