//! What all the threads of a run know, and none changes.

use std::ops::Range;

use anyhow::Result;
use quench_congestion::sender::Sender;
use quench_congestion::telemetry::Telemetry;
use quench_fabric::{Fabric, Paths};
use quench_programs::Programs;
use quench_scenario::{Arrivals, Collective, Operation, Scenario, Wait, Workload, awaiting, waits};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::links::Links;
use crate::partition::Partition;
use crate::run::Wanted;

/// By default a thread gets at least this many regions, or it would mostly wait for the others.
const MIN_REGIONS_PER_THREAD: usize = 64;

pub struct Setup<'a> {
    pub scenario: &'a Scenario,
    pub fabric: &'a Fabric,
    pub programs: Programs,
    pub links: Links<'a>,
    pub paths: Paths<'a>,
    pub partition: Partition,
    pub wanted: Wanted,
    pub switch_seeds: Vec<u64>,
    /// The random streams of the hosts and the flows are derived from this.
    pub base_seed: u64,
    pub workload_seeds: Vec<u64>,
    /// See [`HostPolicy::telemetry`](crate::transport::HostPolicy::telemetry). The first is for TCP,
    /// and the second for RoCE.
    pub telemetry: [Option<Telemetry>; 2],
    /// The source and the sink of each flow that the scenario lists. Those flows have the first ids,
    /// the jobs' flows the next, and the other workloads' the rest.
    pub listed: Vec<[u32; 2]>,
    pub jobs: Vec<Job<'a>>,
    pub waits: Vec<Wait>,
    /// The waits for each listed flow.
    pub awaiting: Vec<Vec<u32>>,
}

/// A workload that is a collective.
pub struct Job<'a> {
    pub workload: &'a Workload,
    pub collective: &'a Collective,
    /// The host of each rank. A rank sends to those after it, and the last one to the first.
    pub ranks: Vec<u32>,
    /// The ids of its flows, rank by rank.
    pub flows: Range<u32>,
}

impl<'a> Setup<'a> {
    pub fn new(
        scenario: &'a Scenario,
        fabric: &'a Fabric,
        seed: u64,
        wanted: Wanted,
    ) -> Result<Self> {
        let (links, mut random) = (Links::new(fabric), Xoshiro256PlusPlus::seed_from_u64(seed));
        let switch_seeds = fabric.switches.iter().map(|_| random.random()).collect();
        let base_seed = random.random();
        let workload_seeds = Vec::from_iter(scenario.workloads.iter().map(|_| random.random()));
        let listed = Vec::from_iter(
            scenario.flows.iter().map(|it| [&it.from, &it.to].map(|name| links.hosts[&**name])),
        );
        let mut next_id = listed.len() as u32;
        let job = |(workload, &seed): (&'a Workload, &u64)| {
            let Arrivals::Collective(collective) = &workload.arrivals else { return None };
            let mut ranks =
                Vec::from_iter(collective.hosts.iter().map(|name| links.hosts[&**name]));
            if collective.operation == Operation::Permutation {
                ranks.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
            }
            let first = next_id;
            next_id += collective.flows() as u32;
            Some(Job { workload, collective, ranks, flows: first..next_id })
        };
        let jobs = scenario.workloads.iter().zip(&workload_seeds).filter_map(job).collect();
        let waits = waits(&scenario.flows);
        let threads = |regions: usize| match wanted.threads {
            Some(threads) => threads.get(),
            None => std::thread::available_parallelism()
                .map_or(1, usize::from)
                .min(regions / MIN_REGIONS_PER_THREAD),
        };
        let telemetry = [false, true].map(|is_roce| {
            scenario
                .host_senders()
                .filter(|it| it.is_for_roce() == is_roce)
                .find_map(Sender::telemetry)
        });
        Ok(Self {
            scenario,
            fabric,
            programs: Programs::load(scenario)?,
            paths: Paths::new(fabric),
            partition: Partition::new(&links, threads),
            links,
            wanted,
            switch_seeds,
            base_seed,
            workload_seeds,
            telemetry,
            awaiting: awaiting(&waits, listed.len()),
            listed,
            jobs,
            waits,
        })
    }

    /// Gives the position of a switch's program. Quench's comes after the user's.
    pub fn program_position(&self, switch: usize) -> usize {
        self.programs.of_switch(switch).map_or(self.programs.compiled.len(), |(_, own)| own.program)
    }

    /// The id of the first flow of the workloads that are not collectives.
    pub fn first_workload_flow(&self) -> u32 {
        self.jobs.last().map_or(self.listed.len() as u32, |job| job.flows.end)
    }

    /// Gives the position of the job that a flow belongs to, if any.
    #[inline]
    pub fn job_of(&self, flow: u32) -> Option<usize> {
        let at = self.jobs.partition_point(|job| job.flows.end <= flow);
        self.jobs.get(at)?.flows.contains(&flow).then_some(at)
    }
}

impl Job<'_> {
    /// Gives the ranks of a flow's source and sink.
    pub fn ends(&self, flow: u32) -> [u32; 2] {
        let (index, peers) = (flow - self.flows.start, self.collective.peers() as u32);
        [index / peers, (index / peers + 1 + index % peers) % self.ranks.len() as u32]
    }

    pub fn flows_from(&self, rank: u32) -> Range<u32> {
        let peers = self.collective.peers() as u32;
        self.flows.start + rank * peers..self.flows.start + (rank + 1) * peers
    }
}
