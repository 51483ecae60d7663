//! A whole run: the worlds of its threads, and what is done to all of them between two windows.

use std::collections::BTreeSet;

use anyhow::Result;
use quench_dataplane::Installation;
use quench_fabric::LinkId;
use quench_policy::Policy;
use quench_results::{
    Cell, CollectiveFigures, FlowReading, FrameCounts, Outcome, PortWait, Recording, RoundTrips,
    Snapshot,
};
use quench_scenario::Cable;
use quench_units::{Bytes, Rate, Time};

use crate::configuration::Configuration;
use crate::ledger::Ledger;
use crate::links::Endpoint;
use crate::setup::Setup;
use crate::threads::Exchange;
use crate::world::World;
use crate::{Observer, warnings};

pub struct Simulation<'a> {
    setup: &'a Setup<'a>,
    configuration: Configuration<'a>,
    worlds: Vec<World<'a>>,
    ledger: Ledger<'a>,
}

impl<'a> Simulation<'a> {
    pub fn new(setup: &'a Setup<'a>, reroutes: &[(Time, Vec<LinkId>)]) -> Result<Self> {
        let mut configuration = Configuration::new(setup)?;
        let installations = configuration.installations()?;
        let programs = configuration.specialize(reroutes)?;
        let world =
            |thread| World::new(setup, thread as u16, &programs, configuration.plan.clone());
        let worlds = (0..setup.partition.thread_count).map(world).collect::<Result<_>>()?;
        let mut simulation = Self { setup, configuration, worlds, ledger: Ledger::new(setup) };
        simulation.configure(installations).map(|()| simulation)
    }

    /// Applies `policy` to every switch and host at the same instant.
    pub fn apply(&mut self, policy: &Policy) -> Result<()> {
        self.configuration.set_policy(policy)?;
        let installations = self.configuration.installations()?;
        self.configure(installations)
    }

    /// Moves the routes of every switch off the `failed` links at the same instant.
    pub fn route_round(&mut self, failed: &[LinkId]) -> Result<()> {
        self.configuration.route_round(failed);
        self.configuration
            .installations()
            .map(|installations| self.configure_switches(installations))
    }

    fn configure(&mut self, installations: Vec<Installation>) -> Result<()> {
        self.configure_switches(installations);
        let (plan, queueing) = (&self.configuration.plan, self.configuration.queueing());
        self.worlds.iter_mut().try_for_each(|world| world.configure_hosts(plan, queueing))
    }

    fn configure_switches(&mut self, installations: Vec<Installation>) {
        for ((installation, plan), at) in
            installations.into_iter().zip(&self.configuration.plan.switches).zip(0..)
        {
            let thread = self.setup.partition.thread(Endpoint::Switch(at, 0));
            self.worlds[usize::from(thread)].configure_switch(at, installation, plan);
        }
    }

    /// A link that does not work loses each frame that reaches either of its ends.
    pub fn set_link(&mut self, cable: &Cable, works: bool) {
        let links = &self.setup.links;
        let switch = links.switches[&*cable.port.switch];
        let peer = links.ports[switch as usize][usize::from(cable.port.port)].peer;
        for end in peer.into_iter().chain([Endpoint::Switch(switch, cable.port.port)]) {
            let cut = &mut self.worlds[usize::from(self.setup.partition.thread(end))].cut;
            _ = if works { cut.remove(&end) } else { cut.insert(end) };
        }
    }

    pub fn run_until(&mut self, end: Time, observer: &mut dyn Observer) -> Result<()> {
        loop {
            let exchange = Exchange::new(self.worlds.len());
            let run = |(thread, world): (usize, &mut World<'_>)| {
                world.run_until(end, &mut exchange.member(thread))
            };
            let results = std::thread::scope(|scope| {
                let mut worlds = self.worlds.iter_mut().enumerate();
                let first = worlds.next();
                let others = Vec::from_iter(worlds.map(|world| scope.spawn(move || run(world))));
                let joined =
                    others.into_iter().map(|it| it.join().expect("a thread of the run panicked"));
                first.map(run).into_iter().chain(joined).collect::<Vec<_>>()
            });
            self.read_logs(observer);
            if results.into_iter().collect::<Result<Vec<_>>>()?[0] {
                return Ok(());
            }
        }
    }

    fn read_logs(&mut self, observer: &mut dyn Observer) {
        self.ledger
            .add(self.worlds.iter_mut().flat_map(|world| world.log.drain(..)).collect(), observer);
    }

    fn world(&self, node: Endpoint) -> &World<'a> {
        &self.worlds[usize::from(self.setup.partition.thread(node))]
    }

    pub fn flows(&self) -> Vec<FlowReading> {
        let reading = |(id, hosts): (usize, &[u32; 2])| {
            let [source, sink] = hosts.map(|host| &self.world(Endpoint::Host(host)).listed[id]);
            FlowReading {
                bytes: sink.bytes,
                finished: sink.finished,
                rtt: source.rtt.or(sink.rtt),
                ..source.clone()
            }
        };
        self.setup.listed.iter().enumerate().map(reading).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        let time = self.worlds[0].now;
        let read =
            |(switch, at)| self.world(Endpoint::Switch(at, 0)).switches[at].counters(switch, time);
        let switches = self.setup.fabric.switches.iter().zip(0..).map(read).collect();
        Snapshot { time, flows: self.flows(), switches, cells: self.cells() }
    }

    /// Reads the counters and registers that the scenario records.
    fn cells(&self) -> Vec<Cell> {
        let mut cells = Vec::new();
        for (at, switch) in self.setup.fabric.switches.iter().enumerate() {
            let pipeline =
                self.world(Endpoint::Switch(at as u32, 0)).switches[at as u32].switch.pipeline();
            let Some(((compiled, _), pipeline)) = self.setup.programs.of_switch(at).zip(pipeline)
            else {
                continue;
            };
            for array in &compiled.recorded {
                cells.extend(Cell::of_array(
                    &switch.name,
                    &array.name,
                    array.cells.clone().map(|at| (at, array.read(pipeline, at))),
                ));
            }
        }
        cells
    }

    pub fn finish(mut self, recording: Recording, observer: &mut dyn Observer) -> Result<Outcome> {
        self.read_logs(observer);
        let add = |sum: FrameCounts, own: FrameCounts| FrameCounts {
            sent: sum.sent + own.sent,
            delivered: sum.delivered + own.delivered,
            dropped: sum.dropped + own.dropped,
            in_flight: sum.in_flight + own.in_flight,
        };
        let frames = self.worlds.iter_mut().map(World::finish).fold(FrameCounts::default(), add);
        self.read_logs(observer);
        let longest = |at: usize| {
            self.worlds.iter().map(|it| &it.traces[at]).max_by_key(|it| it.points.len()).cloned()
        };
        let traces = Vec::from_iter((0..self.setup.wanted.traces.len()).filter_map(longest));
        let paths = self.paths();
        let mut outcome = recording.finish("embedded", self.setup.scenario, &paths);
        outcome.warnings.extend(warnings::of_flows(self.setup, &self.worlds[0], &traces)?);
        outcome.warnings.extend(warnings::of_losses(&self.ledger, frames));
        outcome.warnings.extend(self.setup.programs.warnings.iter().cloned());
        for (switch, at) in self
            .setup
            .fabric
            .switches
            .iter()
            .zip(0..)
            .filter(|(_, at)| self.setup.programs.of_switch(*at as usize).is_some())
        {
            let node = &self.world(Endpoint::Switch(at, 0)).switches[at];
            outcome.warnings.extend(warnings::of_program(
                switch,
                node,
                self.setup.scenario.duration,
            ));
        }
        let rejected = self.worlds.iter().flat_map(|world| &world.rejected);
        outcome.warnings.extend(BTreeSet::from_iter(rejected).into_iter().map(|it| it.warning()));
        paths.iter().enumerate().for_each(|(flow, path)| outcome.set_path(flow, path));
        outcome.collectives = self.collectives(&outcome);
        outcome.warnings.extend(warnings::of_collectives(&outcome.collectives));
        for (flow, _) in self
            .setup
            .scenario
            .flows
            .iter()
            .zip(self.flows())
            .filter(|(_, it)| it.started.is_none())
        {
            flow.size.inspect(|size| self.ledger.completions.add(size.0, None));
        }
        outcome.set_completions(self.ledger.completions);
        let rtt_s =
            self.worlds.iter().filter_map(|world| world.round_trips).reduce(RoundTrips::union);
        Ok(Outcome { rtt_s, frames: Some(frames), traces, ..outcome })
    }

    /// Gives the ports through which each listed flow leaves, by their positions in the fabric.
    fn paths(&self) -> Vec<Vec<usize>> {
        let Setup { scenario, paths, .. } = self.setup;
        let may_have_moved = scenario.link_changes().next().is_some();
        let last_path = |(flow, hops): (&quench_scenario::Flow, &Vec<(u32, u32)>)| {
            let ports = Vec::from_iter(hops.iter().map(|(_, port)| *port as usize));
            // A flow that was rerouted has also recorded the ports of switches that it has left.
            let last = may_have_moved
                .then(|| paths.shortest_over(&flow.from, &flow.to, |at| ports.contains(&at)));
            last.flatten().unwrap_or(ports)
        };
        scenario.flows.iter().zip(&self.ledger.hops).map(last_path).collect()
    }

    fn collectives(&self, outcome: &Outcome) -> Vec<CollectiveFigures> {
        let mut waited = Vec::from_iter(self.worlds.iter().flat_map(|world| &world.waited));
        waited.sort_unstable_by_key(|(key, _)| **key);
        let jobs = self.setup.jobs.iter().zip(&self.ledger.repeats).enumerate();
        let figures = jobs.map(|(at, (job, repeats))| {
            let finished = repeats.iter().take_while(|(ranks, _)| *ranks == job.ranks.len());
            let ports = waited.iter().filter(|((job, _), _)| *job == at).filter_map(
                |((_, port), waited)| {
                    let port = outcome.ports.get(*port as usize)?;
                    // Even on an idle fabric, a packet can wait for the one before it.
                    let least =
                        Rate(port.rate_bps?).time_for(Bytes(2 * self.setup.fabric.packet_size.0));
                    (waited.longest > least).then(|| PortWait {
                        port: port.port.clone(),
                        wait_s: waited.total.as_secs_f64(),
                        max_wait_s: waited.longest.as_secs_f64(),
                    })
                },
            );
            let ends = Vec::from_iter(finished.map(|(_, end)| *end));
            CollectiveFigures::new(
                &job.workload.name,
                job.collective,
                job.workload.start,
                &ends,
                ports.collect(),
            )
        });
        figures.collect()
    }
}
