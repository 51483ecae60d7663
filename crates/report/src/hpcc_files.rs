//! Writes the lines of `fct.txt` and `pfc.txt` as HPCC's simulator and its relatives do, so that
//! their scripts can read a run.

use std::collections::HashSet;
use std::fmt::Write;

use quench_congestion::pfc::PauseFrame;
use quench_fabric::Fabric;
use quench_results::{Completion, FlowDetails};
use quench_scenario::{Dialect, HpccOutput};
use quench_units::{QueueId, Time};

pub const FCT: &str = "fct.txt";
pub const PFC: &str = "pfc.txt";

/// Those simulators number the flows of a pair of hosts by their source port, from this one.
const FIRST_PORT: u16 = 10_000;
/// The destination port of a flow whose trace gives none. Their scripts take it for ordinary traffic.
const USUAL_PORT: u16 = 100;
/// The bytes that their ideal time adds to each packet's payload.
const HEADERS: u64 = 48;

/// The end of a link in their terms.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Interface {
    node: u64,
    is_switch: bool,
    index: u16,
}

pub struct HpccFiles {
    output: HpccOutput,
    /// The end of each host's link and each port, in the fabric's order.
    pub hosts: Vec<Interface>,
    pub ports: Vec<Interface>,
    paused: HashSet<(Interface, QueueId)>,
}

/// Reads the node and the link from a name such as `s320`, `h7` or `h7-2`, as the import gives them.
fn numbers(name: &str) -> Option<(u64, u16)> {
    let (node, link) = name.get(1..)?.split_once('-').unwrap_or((&name[1..], "1"));
    node.parse().ok().zip(link.parse().ok())
}

impl HpccFiles {
    /// Nodes are numbered by their names, or else in order with the hosts first.
    pub fn new(output: HpccOutput, fabric: &Fabric) -> Self {
        let hosts = fabric.hosts.iter().zip(0..).map(|(host, at)| {
            let (node, index) = numbers(&host.name).unwrap_or((at, 1));
            Interface { node, is_switch: false, index }
        });
        let ports =
            fabric.switches.iter().zip(fabric.hosts.len() as u64..).flat_map(|(switch, at)| {
                let node = numbers(&switch.name).map_or(at, |(node, _)| node);
                switch.ports.iter().map(move |port| Interface {
                    node,
                    is_switch: true,
                    index: port.id,
                })
            });
        Self { output, hosts: hosts.collect(), ports: ports.collect(), paused: HashSet::new() }
    }

    /// Gives the line of a flow whose last ACK has arrived, which is where their flows end. The ideal
    /// time is by their formula too.
    pub fn fct_line(&self, flow: &Completion<'_>) -> Option<String> {
        let FlowDetails { hosts, serial, port, start, acknowledged, segment, path } = flow.details;
        let [from, to] =
            hosts.map(|host| match (self.hosts[host as usize].node, self.output.dialect) {
                (node, Dialect::Hpcc) => format!("{:08x}", 0x0b00_0001 + (node << 8)),
                (node, Dialect::Conweave) => node.to_string(),
            });
        let on_wire = flow.bytes + flow.bytes.div_ceil(segment.0) * HEADERS;
        let sending = segment.0 as f64 * path.per_byte + on_wire as f64 * path.slowest_per_byte;
        let ideal = 2 * path.delay.0 + (sending * 1e9 + 1e-3) as u64;
        Some(format!(
            "{from} {to} {} {} {} {} {} {ideal}\n",
            FIRST_PORT.wrapping_add(serial),
            if port == 0 { USUAL_PORT } else { port },
            flow.bytes,
            (start + self.output.time_offset).0,
            (acknowledged? - start).0,
        ))
    }

    /// Gives a line for each priority that an arriving frame pauses or resumes. A refresh has none.
    pub fn pfc_lines(&mut self, at: Interface, now: Time, frame: PauseFrame) -> String {
        let (mut lines, time) = (String::new(), (now + self.output.time_offset).0);
        for (priority, quanta) in frame.entries() {
            let (key, is_pause) = ((at, priority), quanta != 0);
            if if is_pause { self.paused.insert(key) } else { self.paused.remove(&key) } {
                let [kind, event] = [at.is_switch, is_pause].map(u8::from);
                let _ = writeln!(lines, "{time} {} {kind} {} {event}", at.node, at.index);
            }
        }
        lines
    }
}
