//! A flow file: the number of flows, and a row for each.

use std::collections::BTreeMap;
use std::fmt::Write;

use quench_units::{Bytes, QueueId, Time};
use quench_yaml::{Problem, Source};

use super::SECOND;
use super::config::Config;
use super::topology::{Topology, host_name};
use crate::row::{Row, rows};

/// The destination port of the dialects whose rows have none.
const USUAL_PORT: u64 = 100;

#[derive(Default)]
pub struct Flows {
    pub by_priority: BTreeMap<QueueId, FlowList>,
    pub count: usize,
}

/// The flows of one priority, as a trace file of Quench's.
pub struct FlowList {
    pub text: String,
    pub first_start: Time,
}

pub fn file_name(priority: QueueId) -> String {
    format!("priority-{priority}.txt")
}

impl Flows {
    /// `packet` is given for the dialect whose rows count packets, and have a stop time.
    pub fn parse(
        source: &Source,
        topology: &Topology,
        packet: Option<Bytes>,
        config: &Config,
    ) -> Result<Self, Problem> {
        let mut rows = rows(source);
        let empty = || {
            source
                .whole()
                .problem("the file is empty", "write the number of flows, and a line for each")
        };
        let head = rows.next().ok_or_else(empty)??;
        let wanted: usize = head.whole(0, "the number of flows")?;
        if head.whole::<u64>(1, "").is_ok() {
            return Err(head.location.problem(
                "the first line has several numbers",
                "put the number of flows above it",
            ));
        }
        let (mut flows, mut width) = (Self::default(), None);
        // Their files may end in lines that describe the format.
        let is_flow = |row: &Result<Row, Problem>| {
            !row.as_ref().is_ok_and(|it| it.words[0].starts_with(char::is_alphabetic))
        };
        let mut rows = rows.take_while(is_flow);
        for row in rows.by_ref().take(wanted) {
            let row = row?;
            if *width.get_or_insert(row.words.len()) != row.words.len()
                || !(5..=6).contains(&row.words.len())
            {
                let fix = "write source, destination, priority, port, bytes and start; ConWeave has no port";
                return Err(row
                    .location
                    .problem(format!("this flow has {} values", row.words.len()), fix));
            }
            flows.add(&row, topology, packet)?;
        }
        if flows.count < wanted {
            config.warn_at(
                &head.location,
                &format!("this counts {wanted} flows, but only {} follow", flows.count),
            );
        } else if let Some(Ok(row)) = rows.next() {
            let text = "the flows from here on are left out, as in that simulator, by the number on the first line";
            config.warn_at(&row.location, text);
        }
        Ok(flows)
    }

    fn add(
        &mut self,
        row: &Row,
        topology: &Topology,
        packet: Option<Bytes>,
    ) -> Result<(), Problem> {
        let hosts = [topology.node(row, 0)?, topology.node(row, 1)?];
        let [near, far] = hosts.map(|id| &topology.nodes[id]);
        if hosts[0] == hosts[1]
            || [near, far].iter().any(|node| node.is_switch || node.links.is_empty())
        {
            let cause = format!("a flow cannot go from node {} to node {}", hosts[0], hosts[1]);
            return Err(row.location.problem(cause, "name two hosts that have links"));
        }
        let priority =
            row.read(2, "a priority from 0 to 7", "3", |word| QueueId::new(word.parse().ok()?))?;
        let has_port = packet.is_none() && row.words.len() == 6;
        let port = if has_port { row.whole(3, "a port")? } else { USUAL_PORT };
        let at = 3 + usize::from(has_port);
        let size = row.whole::<u64>(at, "a size")?.saturating_mul(packet.map_or(1, |it| it.0));
        if size == 0 {
            return Err(row
                .location
                .problem("this flow has no bytes", "give it some, or remove it"));
        }
        let (start, stop) =
            (row.time(at + 1, SECOND)?, packet.map(|_| row.time(at + 2, SECOND)).transpose()?);

        // Flows take turns on a host's links, and stay within one switch where they can.
        let from = self.count % near.links.len();
        let shared = far.links.iter().position(|link| link.peer == near.links[from].peer);
        let to = shared.unwrap_or(self.count / near.links.len() % far.links.len());
        let heading = || {
            format!(
                "src dst size_b start_ns port{}\n",
                if stop.is_some() { " stop_ns" } else { "" }
            )
        };
        let list = self
            .by_priority
            .entry(priority)
            .or_insert_with(|| FlowList { text: heading(), first_start: start });
        let ([from, to], stop) = (
            [host_name(hosts[0], from), host_name(hosts[1], to)],
            stop.map(|it| format!(" {}", it.0)),
        );
        let _ = writeln!(
            list.text,
            "{from} {to} {size} {} {}{}",
            start.0,
            port as u16,
            stop.unwrap_or_default()
        );
        (list.first_start, self.count) = (list.first_start.min(start), self.count + 1);
        Ok(())
    }
}
