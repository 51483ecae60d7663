//! Starts flows, and chooses their addresses and their senders.

use anyhow::{Context, Result, ensure};
use quench_congestion::flow;
use quench_congestion::sender::Sender;
use quench_fabric::Mode;
use quench_scenario::{Arrival, Transport, flow_addresses};
use quench_units::{Bytes, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::World;
use super::flows::Origin;
use crate::arrivals::{Stream, stream};
use crate::event::{Event, WorkloadFlow};
use crate::event_queue::NEVER;
use crate::links::Endpoint;
use crate::setup::Setup;
use crate::transport::{self, Flow, HostPolicy, SendHalf};
use crate::wire::{Headers, Tag};

/// Ports come from the dynamic range, which has none of the notifications' ports.
const FIRST_PORT: u16 = 49_152;
const PORTS: u32 = 16_384;
/// The ids of the workloads' flows wrap around after this many.
const IDS: u64 = 1 << 30;
const MAX_LIVE_FLOWS: usize = 1_000_000;
/// The timers of flows that have ended are purged each time that this many more have begun.
const FLOWS_BETWEEN_PURGES: u64 = 1 << 16;

/// The flows that the workloads have yet to start. Each thread draws all of them, and starts its own.
pub struct Streams<'a> {
    /// Each workload's stream, and its next flow.
    streams: Vec<(Stream<'a>, Option<Arrival>)>,
    /// How many flows the workloads have begun.
    pub flows: u64,
    /// For each workload, whether it has begun a flow since the warm-up.
    pub is_measured: Vec<bool>,
}

fn next(stream: &mut Stream<'_>) -> Result<Option<Arrival>> {
    stream.next().transpose().context("cannot read a trace's flows back from their temporary file")
}

impl<'a> Streams<'a> {
    pub fn new(setup: &Setup<'a>) -> Result<Self> {
        let workloads = setup.scenario.workloads.iter().zip(&setup.workload_seeds);
        let streams = workloads.map(|(workload, &seed)| {
            let mut stream = stream(workload, &setup.links, seed);
            next(&mut stream).map(|first| (stream, first))
        });
        let is_measured = vec![false; streams.len()];
        Ok(Self { streams: streams.collect::<Result<_>>()?, flows: 0, is_measured })
    }

    #[inline]
    pub fn next_start(&self) -> Time {
        self.streams
            .iter()
            .filter_map(|(_, next)| Some(next.as_ref()?.start))
            .fold(NEVER, Time::min)
    }

    /// Takes the first flow that starts before `end`, and gives its workload's position too.
    fn pop_before(&mut self, end: Time) -> Result<Option<(usize, Arrival)>> {
        let all =
            self.streams.iter().enumerate().filter_map(|(at, (_, next))| Some((at, (*next)?)));
        let Some((at, first)) = all.filter(|(_, it)| it.start < end).min_by_key(|(_, it)| it.start)
        else {
            return Ok(None);
        };
        self.streams[at].1 = next(&mut self.streams[at].0)?;
        Ok(Some((at, first)))
    }
}

impl World<'_> {
    /// Schedules the listed flows that wait for no other, and those of the jobs.
    pub(super) fn schedule_flows(&mut self) {
        let setup = self.setup;
        for ((flow, hosts), id) in setup.scenario.flows.iter().zip(&setup.listed).zip(0..) {
            if flow.after.is_empty() {
                self.schedule_start(id, hosts[0], flow.start, Event::Start(id));
            }
        }
        for job in &setup.jobs {
            for id in job.flows.clone() {
                self.schedule_start(
                    id,
                    job.ranks[job.ends(id)[0] as usize],
                    job.workload.start,
                    Event::Start(id),
                );
            }
        }
    }

    /// Schedules the workloads' flows that start before `end`.
    pub(super) fn schedule_arrivals(&mut self, end: Time) -> Result<()> {
        while let Some((workload, arrival)) = self.streams.pop_before(end)? {
            let id = self.setup.first_workload_flow() + (self.streams.flows % IDS) as u32;
            self.streams.flows += 1;
            self.streams.is_measured[workload] = arrival.start >= self.setup.scenario.warmup;
            let flow = Box::new(WorkloadFlow { id, workload: workload as u32, arrival });
            self.schedule_start(id, arrival.hosts[0], arrival.start, Event::Workload(flow));
            if self.streams.flows.is_multiple_of(FLOWS_BETWEEN_PURGES) {
                self.purge_timers();
            }
        }
        Ok(())
    }

    fn schedule_start(&mut self, id: u32, source: u32, time: Time, event: Event) {
        if self.hosts.has(source) {
            self.events.send(
                self.setup.partition.region(Endpoint::Host(source)),
                event.of_scenario(id, time),
            );
        }
    }

    pub(super) fn start(&mut self, id: u32) -> Result<()> {
        let Some(flow) = self.setup.scenario.flows.get(id as usize) else {
            return self.start_in_job(id);
        };
        if flow.stop.is_some_and(|stop| stop <= self.now) {
            return Ok(());
        }
        let hosts = self.setup.listed[id as usize];
        self.listed[id as usize].started = Some(self.now);
        self.record_sender(id);
        self.open(id, self.origin(hosts, None, 0), (flow.transport, flow.dscp), flow.size, None)?;
        self.schedule_stop(id, hosts, flow.stop);
        self.begin_pattern(id)
    }

    /// A rank begins its first step once all its flows are open.
    fn start_in_job(&mut self, id: u32) -> Result<()> {
        let at = self.setup.job_of(id).context("a flow that starts is listed, or is in a job")?;
        let job = &self.setup.jobs[at];
        let (ranks, workload, collective) = (job.ends(id), job.workload, job.collective);
        let origin = self.origin(ranks.map(|rank| job.ranks[rank as usize]), None, 0);
        let messages = collective.steps() * u64::from(collective.repeats);
        self.open(
            id,
            origin,
            (workload.transport, workload.dscp),
            Some(collective.message()),
            Some(messages),
        )?;
        if id + 1 == job.flows_from(ranks[0]).end {
            self.begin_step([at as u32, ranks[0]])
        } else {
            Ok(())
        }
    }

    pub(super) fn start_workload_flow(
        &mut self,
        &WorkloadFlow { id, workload: at, arrival }: &WorkloadFlow,
    ) -> Result<()> {
        ensure!(
            self.sources.len() < MAX_LIVE_FLOWS + self.setup.first_workload_flow() as usize,
            "at {}, {MAX_LIVE_FLOWS} flows are under way; lower the load, or make the flows larger",
            self.now
        );
        let workload = &self.setup.scenario.workloads[at as usize];
        let origin = self.origin(arrival.hosts, Some(at), arrival.port);
        self.open(id, origin, (workload.transport, workload.dscp), Some(arrival.size), None)?;
        self.schedule_stop(id, arrival.hosts, arrival.stop);
        self.run_source(id, |_| ())
    }

    fn schedule_stop(&mut self, id: u32, hosts: [u32; 2], stop: Option<Time>) {
        let Some(stop) = stop else { return };
        self.events.push(Event::Stop(id).of_scenario(id, stop));
        self.send_to_host(hosts, stop, Event::CloseSink(id));
    }

    /// A short flow ends long before its timeout is due, so such events would pile up by the million.
    fn purge_timers(&mut self) {
        self.events.retain(|event| {
            let (Event::SourceTimer(id) | Event::SinkTimer(id) | Event::Stop(id)) = event else {
                return true;
            };
            self.sources.contains_key(id) || self.sinks.contains_key(id)
        });
    }

    /// Gives the long flows and the jobs' flows the senders of a new policy. As in the lab, any other flow
    /// with a size keeps the sender that it began with.
    pub(super) fn change_senders(&mut self) {
        for (flow, id) in self.setup.scenario.flows.iter().zip(0..) {
            if flow.size.is_none() && flow.steps.is_empty() && self.sources.contains_key(&id) {
                let sender = self.record_sender(id);
                self.set_algorithm(id, sender);
            }
        }
        for job in &self.setup.jobs {
            for id in job.flows.clone() {
                let Some(source) = self.sources.get(&id) else { continue };
                let policy = self.host_policy(source.hosts, job.workload.transport, None);
                self.set_algorithm(id, transport::algorithm(job.workload.transport, policy));
            }
        }
    }

    fn set_algorithm(&mut self, id: u32, sender: Option<Sender>) {
        self.at_node(Endpoint::Host(self.sources[&id].hosts[0]), |world| {
            world.update_source(id, |source, _| source.half.set_algorithm(sender));
        });
    }

    /// Records and gives the sender that a listed flow would get now, if its transport has one.
    fn record_sender(&mut self, id: u32) -> Option<Sender> {
        let flow = &self.setup.scenario.flows[id as usize];
        let policy = self.host_policy(self.setup.listed[id as usize], flow.transport, flow.size);
        let sender = transport::algorithm(flow.transport, policy);
        self.listed[id as usize].sender = sender.map(|it| it.algorithm().into());
        sender
    }

    fn host_policy(&self, hosts: [u32; 2], kind: Transport, size: Option<Bytes>) -> HostPolicy {
        let plans = hosts.map(|host| &self.plan.hosts[host as usize]);
        HostPolicy {
            senders: plans.map(|host| if kind.is_roce() { host.roce_sender } else { host.sender }),
            telemetry: self.setup.telemetry[usize::from(kind.is_roce())],
            is_long: size.is_none(),
        }
    }

    fn origin(&self, hosts: [u32; 2], workload: Option<u32>, port: u16) -> Origin {
        let serial = self.serials.get(&hosts).copied().unwrap_or(0);
        Origin { hosts, start: self.now, workload, serial, port }
    }

    fn open(
        &mut self,
        id: u32,
        origin: Origin,
        (kind, dscp): (Transport, u8),
        size: Option<Bytes>,
        messages: Option<u64>,
    ) -> Result<()> {
        let hosts = origin.hosts;
        if self.setup.scenario.hpcc_output.is_some() {
            self.serials.insert(hosts, origin.serial.wrapping_add(1));
        }
        let flow = Flow {
            scenario: self.setup.scenario,
            policy: self.host_policy(hosts, kind, size.filter(|_| messages.is_none())),
            headers: self.headers(id, hosts, kind, dscp)?,
            size,
            messages,
            packet_size: self.setup.fabric.packet_size,
            link_rate: self.hosts[hosts[0]].uplink.rate,
            base_rtt: self.setup.fabric.loop_delay(),
            path: self.ideal.path(hosts),
            queueing: self.queueing,
            seed: self.setup.base_seed.rotate_left(16) ^ u64::from(id) << 32,
        };
        self.add_flow(id, origin, transport::open(kind, &flow), &flow);
        Ok(())
    }

    /// Gives the headers of both directions. The source port depends only on the seed and the flow's
    /// id, so that a flow takes the same path under every policy.
    fn headers(&self, id: u32, hosts: [u32; 2], kind: Transport, dscp: u8) -> Result<[Headers; 2]> {
        let [near, far] = hosts.map(|host| &self.setup.fabric.hosts[host as usize]);
        let ips = flow_addresses(near, far).context("a flow's hosts have no family in common")?;
        let drawn = Xoshiro256PlusPlus::seed_from_u64(self.setup.base_seed ^ u64::from(id))
            .random_range(0..PORTS);
        let [source, own] = [drawn, id % PORTS].map(|offset| FIRST_PORT + offset as u16);
        let (protocol, well_known) = transport::protocol_and_port(kind);
        let uplinks = hosts.map(|host| self.setup.links.uplinks[host as usize]);
        let is_routed =
            self.setup.fabric.forwarding == Mode::Routed && uplinks[0].switch != uplinks[1].switch;
        let macs = [near.mac, far.mac];
        Ok([(Tag::Data(id), 0, 1), (Tag::Ack(id), 1, 0)].map(|(tag, from, to)| Headers {
            tag,
            macs: [macs[from], if is_routed { uplinks[from].router } else { macs[to] }],
            tuple: flow::Flow {
                source: ips[from],
                destination: ips[to],
                protocol,
                ports: well_known
                    .map_or([[source, own][from], [source, own][to]], |port| [source, port]),
            },
            dscp,
            telemetry: None,
        }))
    }
}
