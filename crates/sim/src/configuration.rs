//! Turns a policy and a set of failed links into what the switches and hosts hold.

use std::sync::Arc;

use anyhow::{Context, Result};
use quench_congestion::telemetry::Telemetry;
use quench_dataplane::{Contents, Installation, Program, SharedTables};
use quench_fabric::{Forwarding, LinkId};
use quench_policy::{Plan, Policy};
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::PROGRAM;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Time};

use crate::setup::Setup;
use crate::switch::COUNTERS;

pub struct Configuration<'a> {
    setup: &'a Setup<'a>,
    quench: Program,
    /// The tables of each of the user's programs, and then those of Quench's.
    tables: Vec<SharedTables>,
    forwarding: Vec<Forwarding>,
    pub plan: Arc<Plan>,
}

impl<'a> Configuration<'a> {
    pub fn new(setup: &'a Setup<'a>) -> Result<Self> {
        Ok(Self {
            setup,
            quench: Program::compile(PROGRAM.as_bytes())?,
            tables: (0..=setup.programs.compiled.len()).map(|_| SharedTables::default()).collect(),
            forwarding: setup.fabric.forwarding(),
            plan: plan(setup, &setup.scenario.policy)?,
        })
    }

    pub fn set_policy(&mut self, policy: &Policy) -> Result<()> {
        plan(self.setup, policy).map(|plan| self.plan = plan)
    }

    pub fn route_round(&mut self, failed: &[LinkId]) {
        let fabric = self.setup.fabric;
        self.forwarding = fabric.without(&fabric.avoidable(failed)).forwarding();
    }

    /// Gives the entries of each switch.
    pub fn installations(&mut self) -> Result<Vec<Installation>> {
        let Self { setup, quench, tables, forwarding, plan } = self;
        let switches =
            setup.fabric.switches.iter().zip(&plan.switches).zip(&*forwarding).enumerate();
        let installations = switches.map(|(at, ((switch, own), forwarding))| {
            let entries = PipelineEntries::new(switch, own, forwarding, plan.packet_size);
            let (program, entries, fixed) = match setup.programs.of_switch(at) {
                Some((compiled, own)) => {
                    (&compiled.program, compiled.of_policy(entries), &own.contents)
                }
                None => (&*quench, entries, &Contents::default()),
            };
            let shared = &mut tables[setup.program_position(at)];
            let installation = Contents::of(&entries, program)
                .and_then(|it| Installation::new(program, &[fixed, &it], shared));
            installation.with_context(|| format!("on {}", switch.name))
        });
        installations.collect()
    }

    /// Specializes each program to all the installations so far, and to those that the scenario's
    /// changes and the `reroutes` will make. A table's entries come either from the policy or from
    /// the routes, so their combinations add nothing. The result has each switch's program.
    pub fn specialize(&mut self, reroutes: &[(Time, Vec<LinkId>)]) -> Result<Vec<Arc<Program>>> {
        let (setup, first) = (self.setup, self.plan.clone());
        for policy in setup.scenario.changes.iter().filter_map(|change| change.policy.as_ref()) {
            self.set_policy(policy)?;
            self.installations()?;
        }
        self.plan = first;
        if !reroutes.is_empty() {
            let first = std::mem::take(&mut self.forwarding);
            for (_, failed) in reroutes {
                self.route_round(failed);
                self.installations()?;
            }
            self.forwarding = first;
        }
        let mut specialized = vec![None; self.tables.len()];
        let of_switch = |at| {
            let (position, own) =
                (setup.program_position(at), setup.programs.of_switch(at).map(|(it, _)| it));
            let specialize = || {
                let recorded = own.iter().flat_map(|it| &it.recorded).map(|it| &*it.name);
                let observed = Vec::from_iter(recorded.chain(COUNTERS));
                Arc::new(
                    own.map_or(&self.quench, |it| &it.program)
                        .specialize(&self.tables[position].usage, &observed),
                )
            };
            specialized[position].get_or_insert_with(specialize).clone()
        };
        Ok((0..setup.fabric.switches.len()).map(of_switch).collect())
    }

    /// See [`Flow::queueing`](crate::transport::Flow::queueing).
    pub fn queueing(&self) -> (Time, bool) {
        let fabric = self.setup.fabric;
        let frame = frame_size(fabric.packet_size);
        let drain_times = fabric
            .ports()
            .filter_map(|(_, it)| Some(it.rate?.time_for(Bytes(it.buffer.0 * frame.0))));
        let can_pause = self.plan.switches.iter().any(|it| it.lossless_classes().next().is_some());
        (drain_times.max().unwrap_or_default(), can_pause)
    }
}

fn plan(setup: &Setup<'_>, policy: &Policy) -> Result<Arc<Plan>> {
    let mut plan = quench_targets::plan(policy, setup.fabric)?;
    // A flow may have `hpcc` as its own sender, or keep it from an earlier policy.
    if setup.scenario.senders().any(|it| it.telemetry() == Some(Telemetry::Hpcc)) {
        plan.switches.iter_mut().for_each(|it| _ = it.hpcc.get_or_insert_default());
    }
    Ok(plan.into())
}
