//! Imports an experiment of HPCC's ns-3 simulator, or of one of its relatives.
//! `docs/guides/dcqcn.md` says what each key becomes.

mod config;
mod fabric;
mod flows;
mod policy;
mod topology;

use std::fmt::Write;

use config::Config;
use flows::Flows;
use quench_scenario::ROCE_HEADERS;
use quench_units::{Bytes, QueueId, Time};
use quench_yaml::{Problem, Problems, Source};
use topology::Topology;

use crate::Imported;

const SECOND: Time = Time::from_secs(1);
/// HPCC's telemetry header, and the headers of TCP with timestamps.
const TELEMETRY: Bytes = Bytes(42);
const TCP_HEADERS: Bytes = Bytes(52);
/// ConWeave runs until its flows have finished. This much time after their last start stands for that.
const CONWEAVE_EXTRA_TIME: Time = Time::from_millis(100);
/// The DSCP of ACKs under `ACK_HIGH_PRIO`.
const ACK_DSCP: u8 = 48;

pub struct Inputs<'a> {
    pub config: &'a Source,
    /// These two take the place of the files that the config names.
    pub topology: Option<Source>,
    pub flows: Option<Source>,
    pub has_flows: bool,
    /// Opens a file that the config names, if it exists.
    pub find: &'a dyn Fn(&str) -> Option<Result<Source, Problems>>,
}

/// The simulators differ in some columns, and in how they divide a switch's memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Hpcc,
    Conweave,
    Datacenter,
    /// The ancestor of the others. ConWeave ships one of its experiments.
    Rdma,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Control {
    Dcqcn,
    Hpcc,
    Timely,
    Dctcp,
}

/// What all three files are written from.
struct Experiment<'a> {
    config: &'a Config,
    topology: &'a Topology,
    dialect: Dialect,
    control: Control,
    payload: Bytes,
    packet_size: Bytes,
    priorities: Vec<QueueId>,
    is_lossless: bool,
    has_urgent_acks: bool,
}

/// The usual DSCP of RoCE is 26, in priority 3.
fn dscp(priority: QueueId) -> u8 {
    8 * priority.get() + 2
}

pub fn import(inputs: Inputs<'_>) -> Result<Imported, Problems> {
    let config = Config::parse(inputs.config)?;
    let named = |key: &str, given: Option<Source>, flag: &str| {
        let row = config.get(key);
        given.map(Ok).unwrap_or_else(|| {
            let fix = format!("name the file with {flag}");
            let row = row
                .ok_or_else(|| inputs.config.whole().problem(format!("there is no {key}"), &fix))?;
            let name = row.words[1..].join(" ");
            let cause = format!("`{name}` is neither in this file's folder nor in the current one");
            (inputs.find)(&name).unwrap_or_else(|| Err(row.location.problem(cause, fix).into()))
        })
    };
    let topology = Topology::parse(&named("TOPOLOGY_FILE", inputs.topology, "--topology-file")?)?;
    let dialect =
        if ["LB_MODE", "FLOWGEN_STOP_TIME", "ENABLE_IRN"].iter().any(|key| config.has(key)) {
            Dialect::Conweave
        } else if topology.counts_racks {
            Dialect::Datacenter
        } else if config.has("KMIN") && !config.has("CC_MODE") {
            Dialect::Rdma
        } else {
            Dialect::Hpcc
        };
    let payload = config.payload()?;
    let flows = if inputs.has_flows {
        let source =
            named("FLOW_FILE", inputs.flows, "--flow-file, or leave it out with --no-flows")?;
        Flows::parse(&source, &topology, (dialect == Dialect::Rdma).then_some(payload), &config)?
    } else {
        config.get("FLOW_FILE");
        Flows::default()
    };
    let experiment = Experiment::new(&config, &topology, dialect, payload, &flows)?;
    let buffers = fabric::Buffers::new(&experiment)?;
    let mut files = vec![
        ("scenario.yaml".into(), experiment.scenario(&flows, inputs.config)?),
        ("fabric.yaml".into(), fabric::write(&experiment, &buffers)),
        ("policy.yaml".into(), policy::write(&experiment, buffers.deepest_queue())?),
    ];
    let summary =
        crate::summary(topology.hosts().count(), topology.switches().count(), flows.count);
    files.extend(
        flows.by_priority.into_iter().map(|(priority, it)| (flows::file_name(priority), it.text)),
    );
    let (warnings, notes) = config.leftovers();
    Imported {
        files,
        summary,
        warnings: topology.warning.into_iter().chain(warnings).collect(),
        notes,
    }
    .checked(|key| config.location(key).clone())
}

impl<'a> Experiment<'a> {
    fn new(
        config: &'a Config,
        topology: &'a Topology,
        dialect: Dialect,
        payload: Bytes,
        flows: &Flows,
    ) -> Result<Self, Problem> {
        let modes = [
            ("1", Control::Dcqcn),
            ("3", Control::Hpcc),
            ("7", Control::Timely),
            ("8", Control::Dctcp),
        ];
        let control = config.value("CC_MODE", Control::Dcqcn, |row| {
            let mode = modes.iter().find(|(mode, _)| *mode == row.words[1]);
            mode.map(|(_, control)| *control).ok_or_else(|| {
                let fix = "write 1 for DCQCN, 3 for HPCC, 7 for TIMELY or 8 for DCTCP";
                row.location.problem(format!("Quench has no `CC_MODE {}`", row.words[1]), fix)
            })
        })?;
        let headers = match control {
            Control::Dcqcn | Control::Timely => ROCE_HEADERS,
            Control::Hpcc => ROCE_HEADERS + TELEMETRY,
            Control::Dctcp => TCP_HEADERS,
        };
        let mut priorities = Vec::from_iter(flows.by_priority.keys().copied());
        priorities.extend(QueueId::new(3).filter(|_| priorities.is_empty()));
        Ok(Self {
            config,
            topology,
            dialect,
            control,
            payload,
            packet_size: (payload + headers).max(Bytes(68)),
            has_urgent_acks: control != Control::Dctcp
                && config.flag("ACK_HIGH_PRIO", dialect == Dialect::Conweave)?,
            priorities,
            is_lossless: config.flag("ENABLE_PFC", true)?,
        })
    }

    fn scenario(&self, flows: &Flows, source: &Source) -> Result<String, Problem> {
        let Self { config, payload, .. } = *self;
        let origin = flows.by_priority.values().map(|it| it.first_start).min().unwrap_or_default();
        let (key, extra) =
            match self.dialect == Dialect::Conweave && config.has("FLOWGEN_STOP_TIME") {
                true => ("FLOWGEN_STOP_TIME", CONWEAVE_EXTRA_TIME),
                false => ("SIMULATOR_STOP_TIME", Time(0)),
            };
        let end = config.value(key, Time::from_millis(3010), |row| row.time(1, SECOND))? + extra;
        if end <= origin {
            let location = config.get(key).map_or(source.whole(), |row| row.location.clone());
            let cause = format!("the run ends at {end}, and its first flow starts at {origin}");
            return Err(location.problem(cause, format!("raise {key}")));
        }
        let mut text = format!(
            "# This run's time 0 is the start of the experiment's first flow, at {origin}.\n\
             version: 1\ntopology: {{fabric: fabric.yaml}}\npolicy: policy.yaml\nduration: {}\nworkloads:{}\n",
            end - origin,
            if flows.count == 0 { " []" } else { "" }
        );
        let kind = if self.control == Control::Dctcp { "tcp" } else { "roce" };
        for (&priority, list) in &flows.by_priority {
            if list.first_start >= end {
                config.warn(
                    key,
                    &format!("the flows of priority {priority} all start later, and are left out"),
                );
                continue;
            }
            let (file, dscp, start) =
                (flows::file_name(priority), dscp(priority), list.first_start - origin);
            let _ = writeln!(
                text,
                "  - {{name: priority-{priority}, kind: {kind}, trace: {file}, dscp: {dscp}, start: {start}}}"
            );
        }
        let (base_rtt, bdp) = self.topology.longest_round_trip(payload);
        let window = match (
            config.flag("HAS_WIN", self.dialect != Dialect::Rdma)?,
            config.flag("VAR_WIN", false)?,
        ) {
            (false, _) => "none",
            (true, false) => "bdp",
            (true, true) => "scaled",
        };
        if self.control == Control::Hpcc && window != "scaled" {
            config.warn("VAR_WIN", "Quench's HPCC always has a window, which follows its rate");
        }
        if self.control == Control::Dctcp {
            config.warn("CC_MODE", "DCTCP runs over TCP here, with a window that starts at the bandwidth-delay product");
            let window = (bdp.0 / payload.0).clamp(1, 100_000);
            let _ = writeln!(
                text,
                "tcp: {{ack_every: 1, initial_window: {window} pkt, initial_threshold: {window} pkt}}"
            );
        } else {
            let acks = if self.has_urgent_acks {
                format!(", ack_dscp: {ACK_DSCP}")
            } else {
                String::new()
            };
            let _ = writeln!(
                text,
                "roce: {{mtu: {payload}, window: {window}, base_rtt: {base_rtt}{acks}}}"
            );
        }
        let dialect = if self.dialect == Dialect::Conweave { "conweave" } else { "hpcc" };
        let _ = writeln!(text, "hpcc_output: {{dialect: {dialect}, time_offset: {origin}}}");
        Ok(text + &self.link_failure(origin, end)?)
    }

    /// `LINK_DOWN` has the microseconds after 2 s, and the link's two nodes.
    fn link_failure(&self, origin: Time, end: Time) -> Result<String, Problem> {
        let Some(row) = self.config.get("LINK_DOWN") else { return Ok(String::new()) };
        let (after, at) =
            row.time(1, Time::from_micros(1)).map(|after| (after, SECOND + SECOND + after))?;
        if after == Time(0) || at >= end {
            return Ok(String::new());
        }
        let ends = [row.whole(2, "a node")?, row.whole(3, "a node")?];
        let port = self.topology.port_between(ends).ok_or_else(|| {
            row.location.problem(
                format!("no link joins nodes {} and {}", ends[0], ends[1]),
                "name a link of the topology",
            )
        })?;
        self.config.warn(
            "LINK_DOWN",
            "routes change only once the failure is found, which takes about half a second",
        );
        Ok(format!("changes: [{{at: {}, link_down: \"{port}\"}}]\n", at - origin))
    }
}
