//! Changes a switch's tables until they mean what a plan asks for.
//!
//! Each step compares meanings and not text, so tables that already fit are left exactly as they are.

mod classes;
mod memory;
mod pfc;
mod queues;

use std::collections::BTreeSet;

use quench_fabric::{Port, Switch};
use quench_policy::Policy;
use quench_policy::plan::{PortPlan, SwitchPlan};
use quench_units::Bytes;
use quench_yaml::names;

pub(super) use self::queues::{scaled_scheduling, threshold};
use super::editor::{Editor, FieldPath};
use super::schema::{PORT, REFERENCES};
use super::{Tables, patch, port_name};

/// What one switch should hold.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub policy: &'a Policy,
    pub switch: &'a Switch,
    pub plan: &'a SwitchPlan,
    pub packet_size: Bytes,
}

pub struct Translation {
    /// The tables that were given, with the changes.
    pub tables: Tables,
    /// The fields that the policy decides, and the others that had to change with them.
    pub(super) owned: BTreeSet<FieldPath>,
    /// Where the switch still differs from the fabric.
    pub warnings: Vec<String>,
}

impl<'a> Wanted<'a> {
    /// Gives each port that some rule selects, after its name in SONiC.
    fn ports(self) -> impl Iterator<Item = (&'a str, &'a Port, &'a PortPlan)> {
        let all = self.switch.ports.iter().zip(&self.plan.ports);
        all.filter(|(_, plan)| !plan.classes.is_empty())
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
    queues::set_schedulers(&mut editor, wanted);
    queues::set_marking(&mut editor, wanted);
    pfc::set_priorities(&mut editor, wanted)?;
    pfc::set_watchdog(&mut editor, wanted);
    let warnings = memory::set_buffers(&mut editor, wanted);
    let Editor { tables, covered: mut owned, .. } = editor;
    owned.extend(patch::changed_fields(found, &tables));
    Ok(Translation { tables, owned, warnings })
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
