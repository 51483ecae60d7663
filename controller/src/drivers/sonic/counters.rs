//! Reads a SONiC switch's counters and carriers.
//!
//! The switch copies each group of counters from its chip to COUNTERS_DB at an interval of its own,
//! and only while that group is on in `FLEX_COUNTER_TABLE`. The names are those of
//! `orchagent/portsorch.cpp` and `flexcounterorch.cpp` in sonic-swss.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use quench_api::v1::{
    AttachedPort, PfcCounters, PortCounters, QueuePfc, ReadBuffersResponse, Watermark,
};
use quench_fabric::Port;
use quench_service::describe;
use quench_targets::sonic::schema::PORT;
use quench_targets::sonic::{Config, Table, Tables, port_name};
use quench_units::{Bytes, QueueId, QueueSet, Time};
use serde_json::Value;

use super::client::{Client, Failure};
use crate::counters::{CounterDetails, CounterKind, PollPeriods, Reading};
use crate::desired::Assignment;

pub const FLEX_COUNTER_TABLE: &str = "FLEX_COUNTER_TABLE";
/// The server sends at most 4 MiB in one answer, and a port with its queues takes up to 20 KB.
const PORTS_PER_GET: usize = 64;
const MARKS: &str = "SAI_QUEUE_STAT_WRED_ECN_MARKED_PACKETS";
const WATERMARK: &str = "SAI_QUEUE_STAT_SHARED_WATERMARK_BYTES";

/// A group of flex counters.
struct Group {
    key: &'static str,
    /// What `counterpoll` calls it.
    command: &'static str,
    default_period: Duration,
    counts: &'static [CounterKind],
}

const fn group(
    key: &'static str,
    command: &'static str,
    seconds: u64,
    counts: &'static [CounterKind],
) -> Group {
    Group { key, command, default_period: Duration::from_secs(seconds), counts }
}

const PORTS: Group =
    group("PORT", "port", 1, &[CounterKind::Sent, CounterKind::Received, CounterKind::PauseFrames]);
const QUEUES: Group = group("QUEUE", "queue", 10, &[CounterKind::Drops]);
const MARKING: Group = group("WRED_ECN_QUEUE", "wredqueue", 10, &[CounterKind::Marks]);
const WATERMARKS: Group = group("QUEUE_WATERMARK", "watermark", 60, &[CounterKind::Watermarks]);
const INGRESS_DROPS: Group = group("PG_DROP", "pg-drop", 10, &[]);
const GROUPS: [Group; 5] = [PORTS, QUEUES, MARKING, WATERMARKS, INGRESS_DROPS];

#[derive(Default)]
pub struct Counters {
    flex: Table,
    /// The ports that the switch has, each with its priorities that have PFC.
    ports: HashMap<String, QueueSet>,
    /// The server takes a name for an alias first, and one port's name may be another's alias.
    aliases: HashMap<String, String>,
    /// The last watermark of each queue that was not 0, and when it was read.
    watermarks: HashMap<(u16, QueueId), (u64, Time)>,
    /// The last count of each priority group's drops. It stands while that cannot be read.
    ingress_drops: HashMap<(u16, QueueId), u64>,
    /// Why the last reading failed, and what the last warning said of that.
    error: Option<String>,
    reported_error: Option<String>,
}

fn count(fields: &Value, name: &str) -> u64 {
    fields[name].as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Gives a port's packets and bytes in the `direction` IN or OUT.
fn traffic(port: &Value, direction: &str) -> [u64; 2] {
    let count = |what| count(port, &format!("SAI_PORT_STAT_IF_{direction}_{what}"));
    [count("UCAST_PKTS").saturating_add(count("NON_UCAST_PKTS")), count("OCTETS")]
}

impl Counters {
    /// Takes its own table out of the switch's `tables`, and gives a warning about what is not counted.
    pub fn configure(&mut self, tables: &mut Tables) -> Option<String> {
        self.flex = tables.0.remove(FLEX_COUNTER_TABLE).unwrap_or_default();
        let config = Config::new(tables);
        self.ports = tables
            .entries(PORT)
            .map(|(name, _)| (name.into(), config.enabled_priorities(name)))
            .collect();
        let aliased = tables.entries(PORT).filter_map(|(name, it)| Some((name, it.get("alias")?)));
        self.aliases = aliased.map(|(name, alias)| (name.into(), alias.clone())).collect();
        self.reported_error.clone_from(&self.error);
        let off = Vec::from_iter(GROUPS.iter().filter(|group| !self.is_on(group)));
        let off = (!off.is_empty()).then(|| {
            let keys = Vec::from_iter(off.iter().map(|group| group.key)).join(", ");
            let commands =
                Vec::from_iter(off.iter().map(|it| format!("`counterpoll {} enable`", it.command)));
            format!(
                "the flex counters {keys} are off, so their metrics are missing; run {}",
                commands.join(", ")
            )
        });
        self.error.iter().cloned().chain(off).reduce(|error, off| format!("{error}; {off}"))
    }

    pub fn set_error(&mut self, error: Option<&anyhow::Error>) {
        self.error = error.map(describe);
    }

    pub fn has_new_error(&self) -> bool {
        self.error != self.reported_error
    }

    /// Gives the name by which a path selects a port, and by which the answer names its queues.
    fn alias<'a>(&'a self, port: &'a Port) -> &'a str {
        self.aliases.get(port_name(port)).map_or(port_name(port), String::as_str)
    }

    fn field(&self, group: &Group, name: &str) -> Option<&str> {
        Some(self.flex.get(group.key)?.get(name)?)
    }

    fn is_on(&self, group: &Group) -> bool {
        self.field(group, "FLEX_COUNTER_STATUS") == Some("enable")
    }

    fn period(&self, group: &Group) -> Duration {
        let given = self.field(group, "POLL_INTERVAL").and_then(|text| text.parse::<u32>().ok());
        given.map_or(group.default_period, |millis| Duration::from_millis(millis.into()))
    }

    pub async fn read(
        &mut self,
        client: &Client,
        assignment: &Assignment,
        time: Time,
    ) -> Result<Reading, Failure> {
        let all = &assignment.switch().ports;
        let known =
            Vec::from_iter(all.iter().filter(|port| self.ports.contains_key(port_name(port))));
        let mut answers = HashMap::new();
        for ports in
            known.chunks(PORTS_PER_GET).filter(|_| self.is_on(&PORTS) || self.is_on(&QUEUES))
        {
            let names = ports.iter().map(|port| self.alias(port));
            let paths =
                names.flat_map(|name| [vec!["COUNTERS", name], vec!["COUNTERS", name, "Queues"]]);
            let mut values = client.read("COUNTERS_DB", &Vec::from_iter(paths)).await?.into_iter();
            answers.extend(
                ports.iter().filter_map(|port| Some((port.id, [values.next()?, values.next()?]))),
            );
        }
        if self.is_on(&INGRESS_DROPS) {
            drop(
                Failure::split(self.read_ingress_drops(client, &known).await)
                    .map_err(Failure::Lost)?,
            );
        }
        let states = Failure::split(client.read("APPL_DB", &[vec!["PORT_TABLE"]]).await)
            .map_err(Failure::Lost)?;

        // A chip that cannot count marks leaves that field out, although its group is on.
        let has_marks = answers
            .values()
            .flat_map(|[_, queues]| queues.as_object())
            .flatten()
            .any(|(_, it)| it[MARKS].is_string());
        // The server reads the names of the queues once, so it knows none if it began before them.
        let has_queues =
            answers.values().any(|[_, it]| it.as_object().is_some_and(|it| !it.is_empty()));
        let is_counted = |group: &&Group| match group.key {
            key if key == MARKING.key => has_marks,
            key => has_queues || key == PORTS.key,
        };
        let counted = GROUPS.iter().filter(|group| self.is_on(group)).filter(is_counted);
        let counts = [PORTS, QUEUES, INGRESS_DROPS]
            .iter()
            .filter(|it| self.is_on(it))
            .map(|it| self.period(it))
            .max();
        let mut details = CounterDetails {
            available: counted.flat_map(|group| group.counts).copied().collect(),
            poll_periods: Some(PollPeriods {
                counts: counts.unwrap_or_default(),
                watermarks: self.period(&WATERMARKS),
            }),
            ports: states
                .ok()
                .map(|states| all.iter().filter_map(|port| attached(port, &states[0])).collect()),
            ..CounterDetails::default()
        };
        let (mut ports, mut pfc) = (Vec::new(), Vec::new());
        for (port, plan) in all.iter().zip(&assignment.plan().ports) {
            let (id, [own, of_queues]) =
                (u32::from(port.id), answers.remove(&port.id).unwrap_or_default());
            let mut queues = BTreeMap::new();
            for queue in QueueId::all() {
                let counters =
                    self.queue(port, queue, &of_queues, (assignment.packet_size(), time));
                let is_used = counters.sent_packets != 0
                    || counters.drops != 0
                    || plan.data_queues().any(|it| it == queue);
                queues.extend(is_used.then_some((queue.get().into(), counters)));
            }
            let first = queues.entry(0).or_default();
            [first.received_packets, first.received_bytes] = traffic(&own, "IN");
            details.sent.insert(id, traffic(&own, "OUT"));
            ports.push((id, queues));
            let lossless = self.ports.get(port_name(port)).filter(|_| self.is_on(&PORTS));
            pfc.extend(lossless.into_iter().flat_map(|it| it.descending()).map(|priority| {
                let frames = |direction| {
                    count(&own, &format!("SAI_PORT_STAT_PFC_{priority}_{direction}_PKTS"))
                };
                let queue = &of_queues[format!("{}:{priority}", self.alias(port))];
                let counters = Some(PfcCounters {
                    pauses_sent: frames("TX"),
                    pauses_received: frames("RX"),
                    watchdog_events: count(queue, "PFC_WD_QUEUE_STATS_DEADLOCK_DETECTED"),
                    is_lossless: true,
                    ..PfcCounters::default()
                });
                QueuePfc { port: id, queue: priority.get().into(), counters }
            }));
        }
        let buffers = Some(ReadBuffersResponse { buffer: None, queues: pfc });
        Ok(Reading {
            time,
            ports,
            details,
            buffers,
            was_reset: false,
            settles_within: Duration::ZERO,
        })
    }

    /// A lossless packet is dropped where it arrives, so that port's queue of its priority gets the drop.
    fn queue(
        &mut self,
        port: &Port,
        queue: QueueId,
        all: &Value,
        (packet_size, now): (Bytes, Time),
    ) -> PortCounters {
        let key = format!("{}:{queue}", self.alias(port));
        let (own, mut peak) = (&all[&key], count(&all[key + ":periodic"], WATERMARK));
        // The switch clears a watermark between two polls, so 0 is not believed until the next one.
        let period = Time::from(self.period(&WATERMARKS));
        let last = self.watermarks.entry((port.id, queue)).or_default();
        if peak != 0 {
            *last = (peak, now);
        } else if now - last.1 <= period {
            peak = last.0;
        }
        let packets = (peak / packet_size.0).try_into().unwrap_or(u32::MAX);
        let at_ingress = self.ingress_drops.get(&(port.id, queue)).copied().unwrap_or(0);
        PortCounters {
            sent_packets: count(own, "SAI_QUEUE_STAT_PACKETS"),
            sent_bytes: count(own, "SAI_QUEUE_STAT_BYTES"),
            drops: count(own, "SAI_QUEUE_STAT_DROPPED_PACKETS").saturating_add(at_ingress),
            marks: count(own, MARKS),
            watermark: self.is_on(&WATERMARKS).then_some(Watermark { bytes: peak, packets }),
            ..PortCounters::default()
        }
    }

    /// No path names a priority group's drops by port, so those are read by their object ids.
    async fn read_ingress_drops(
        &mut self,
        client: &Client,
        ports: &[&Port],
    ) -> Result<(), Failure> {
        let groups = ports
            .iter()
            .flat_map(|port| self.ports[port_name(port)].descending().map(move |it| (*port, it)));
        let groups = Vec::from_iter(groups);
        if groups.is_empty() {
            return Ok(());
        }
        let ids = client.read("COUNTERS_DB", &[vec!["COUNTERS_PG_NAME_MAP"]]).await?;
        let with_id = |&(port, group): &(&Port, QueueId)| {
            Some(((port.id, group), ids[0][format!("{}:{group}", port_name(port))].as_str()?))
        };
        for groups in Vec::from_iter(groups.iter().filter_map(with_id)).chunks(8 * PORTS_PER_GET) {
            let paths = Vec::from_iter(groups.iter().map(|(_, id)| vec!["COUNTERS", *id]));
            let drops = client.read("COUNTERS_DB", &paths).await?;
            let drops =
                drops.iter().map(|it| count(it, "SAI_INGRESS_PRIORITY_GROUP_STAT_DROPPED_PACKETS"));
            self.ingress_drops.extend(groups.iter().map(|(group, _)| *group).zip(drops));
        }
        Ok(())
    }
}

/// Reads a port from APPL_DB's `PORT_TABLE`.
fn attached(port: &Port, states: &Value) -> Option<AttachedPort> {
    const DEFAULT_MTU: u32 = 9100;
    let state = states.get(port_name(port))?;
    let mtu = state["mtu"].as_str().and_then(|text| text.parse().ok()).unwrap_or(DEFAULT_MTU);
    Some(AttachedPort {
        id: port.id.into(),
        interface: port_name(port).into(),
        mtu,
        up: state["oper_status"] == "up",
    })
}
