//! Prepares the P4 programs that a scenario gives its switches, for the simulator and the lab alike.
//!
//! Such a switch holds three kinds of entries. The user's come from a file. Quench's routes go into
//! those of its forwarding tables that the program has and that file leaves empty. Both kinds stay for
//! the whole run. The policy's entries go into the tables of Quench's controls, and change with it.

mod arrays;
mod names;
mod runtime_json;
mod values;

use std::collections::{BTreeSet, HashMap};

pub use arrays::{Kind, RecordedArray};
use quench_dataplane::{Contents, Program};
use quench_fabric::{Fabric, Pipeline};
use quench_mechanisms::qcn::CONGESTION_POINT;
use quench_scenario::{OwnProgram, Scenario};
use quench_targets::entries::{L2, PipelineEntries};
use quench_targets::v1model::{FLOW_SAMPLING, is_of_control, missing_protection, missing_table};
use quench_yaml::{Problems, SourceLocation};

/// Every reading looks at each recorded cell.
const MAX_RECORDED_CELLS: usize = 1 << 16;

pub struct Programs {
    /// These are in the order of the scenario's `programs`.
    pub compiled: Vec<Compiled>,
    /// These are in the fabric's order. A switch that runs Quench's program has none.
    pub switches: Vec<Option<OwnSwitch>>,
    pub warnings: Vec<String>,
}

pub struct Compiled {
    pub program: Program,
    pub recorded: Vec<RecordedArray>,
}

pub struct OwnSwitch {
    /// The position of its program.
    pub program: usize,
    /// The entries that stay for the whole run.
    pub contents: Contents,
}

impl Programs {
    pub fn load(scenario: &Scenario) -> Result<Self, Problems> {
        let compiled = scenario.programs.iter().map(Compiled::new).collect::<Result<_, _>>()?;
        let mut all = Self { compiled, switches: Vec::new(), warnings: Vec::new() };
        if !scenario.programs.is_empty() {
            all.add_switches(scenario)?;
        }
        let mut records = scenario.programs.iter().flat_map(|it| &it.record);
        match (all.recorded_cells(), records.next_back()) {
            (cells, Some(last)) if cells > MAX_RECORDED_CELLS => {
                let cause = format!(
                    "this records {cells} cells on all switches, and a run at most {MAX_RECORDED_CELLS}"
                );
                Err(last
                    .location
                    .problem(cause, format!("name the cells, as in `{}:1..16`", last.name))
                    .into())
            }
            _ => Ok(all),
        }
    }

    /// Gives the program of the switch at this position in the fabric, unless it runs Quench's.
    pub fn of_switch(&self, at: usize) -> Option<(&Compiled, &OwnSwitch)> {
        let own = self.switches.get(at)?.as_ref()?;
        Some((&self.compiled[own.program], own))
    }

    pub fn recorded_cells(&self) -> usize {
        let arrays =
            self.switches.iter().flatten().flat_map(|it| &self.compiled[it.program].recorded);
        arrays.map(|array| array.cells.len()).sum()
    }

    fn add_switches(&mut self, scenario: &Scenario) -> Result<(), Problems> {
        let mut fabric: Fabric = scenario.fabric();
        fabric.switches.iter_mut().for_each(|switch| switch.pipeline = Pipeline::Quench);
        let plans = scenario
            .policies()
            .map(|policy| quench_targets::plan(policy, &fabric))
            .collect::<Result<Vec<_>, _>>()?;
        let names = scenario
            .programs
            .iter()
            .enumerate()
            .flat_map(|(at, it)| it.switches.iter().map(move |name| (name, at)));
        let (positions, mut warnings) = (HashMap::<_, _>::from_iter(names), BTreeSet::new());
        for (at, (switch, forwarding)) in
            fabric.switches.iter().zip(fabric.forwarding()).enumerate()
        {
            let Some(&program) = positions.get(&switch.name) else {
                self.switches.push(None);
                continue;
            };
            let (own, compiled) = (&scenario.programs[program], &self.compiled[program]);
            let (file, has_table) =
                (own.bmv2_json.source.whole(), |name: &str| compiled.has_table(name));
            let wanted = Vec::from_iter(plans.iter().map(|plan| {
                PipelineEntries::new(switch, &plan.switches[at], &forwarding, plan.packet_size)
            }));
            for entries in &wanted {
                if let Some([cause, fix]) = missing_table(entries, has_table) {
                    return Err(file.problem(format!("on {}, {cause}", switch.name), fix).into());
                }
                compiled.resolve(&compiled.of_policy(entries.clone()), &file)?;
                warnings.extend(
                    missing_protection(entries, has_table).map(|it| format!("{}: {it}", file.file)),
                );
            }
            let sessions = compiled.of_policy(wanted[0].clone()).clone_sessions;
            let reserved = Vec::from_iter(sessions.into_iter().map(|(id, _)| id));
            let given = own
                .entries
                .get(&switch.name)
                .map(|it| runtime_json::read(&it.source, &compiled.program, &reserved));
            let contents =
                compiled.with_routes(given.transpose()?.unwrap_or_default(), &wanted[0], &file)?;
            self.switches.push(Some(OwnSwitch { program, contents }));
        }
        self.warnings.extend(warnings);
        Ok(())
    }
}

impl Compiled {
    fn new(own: &OwnProgram) -> Result<Self, Problems> {
        let json = &own.bmv2_json.source;
        let program = Program::compile(json.text().as_bytes()).map_err(|error| {
            json.whole()
                .problem(format!("{error:#}"), "name the JSON that p4c-bm2-ss wrote for v1model")
        })?;
        let recorded = own
            .record
            .iter()
            .map(|it| RecordedArray::find(it, &program))
            .collect::<Result<_, _>>()?;
        Ok(Self { program, recorded })
    }

    pub fn has_table(&self, name: &str) -> bool {
        self.program.tables().any(|table| table.name == name)
    }

    pub fn has_counter(&self, name: &str) -> bool {
        self.program.counters().iter().any(|counter| counter.name == name)
    }

    /// Keeps those of a switch's `entries` that the controller would write to this program.
    pub fn of_policy(&self, mut all: PipelineEntries) -> PipelineEntries {
        all.entries.retain(|entry| is_of_control(entry.table) && self.has_table(entry.table));
        all.clone_sessions.retain(|_| self.has_table(CONGESTION_POINT.table));
        PipelineEntries { flood: Vec::new(), vlan_groups: Vec::new(), ..all }
    }

    fn resolve(
        &self,
        entries: &PipelineEntries,
        file: &SourceLocation,
    ) -> Result<Contents, Problems> {
        let fix = "compile the program again with this release's P4 files";
        Ok(Contents::of(entries, &self.program)
            .map_err(|error| file.problem(error.to_string(), fix))?)
    }

    /// Adds the forwarding entries among `all` to the user's `own`.
    fn with_routes(
        &self,
        mut own: Contents,
        all: &PipelineEntries,
        file: &SourceLocation,
    ) -> Result<Contents, Problems> {
        let filled =
            BTreeSet::from_iter(own.writes.iter().filter(|it| it.key.is_some()).map(|it| it.table));
        let empty = self.program.tables().enumerate().filter(|(at, _)| !filled.contains(at));
        let open = BTreeSet::from_iter(
            empty.map(|(_, it)| &*it.name).filter(|it| !is_of_control(it) && *it != FLOW_SAMPLING),
        );
        let entries =
            all.entries.iter().filter(|entry| open.contains(entry.table)).cloned().collect();
        let routes = self.resolve(&PipelineEntries { entries, ..all.clone() }, file)?;
        own.writes.extend(routes.writes);
        for (id, replicas) in routes.multicast_groups.into_iter().filter(|_| open.contains(L2)) {
            own.multicast_groups.entry(id).or_insert(replicas);
        }
        Ok(own)
    }
}
