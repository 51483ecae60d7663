//! Writes an experiment's fabric file.
//!
//! Each switch gets the shared pool that it has in the other simulator, since that decides when it
//! pauses. Its headroom is Quench's derived one, which comes on top.

use std::fmt::Write;

use quench_fabric::{MAX_BUFFER, needed_headroom};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Fraction, Time};
use quench_yaml::Problem;

use super::topology::{Link, Node, host_name};
use super::{Dialect, Experiment};

/// Those simulators count bytes. Cells of this size come within 2% of that, and P4 can count 8 MB of them.
const CELL: Bytes = Bytes(16);
const SIZE: &str = "BUFFER_SIZE";

/// How the other simulator divides a switch's memory.
pub struct Buffers {
    /// The pool of each switch, in the topology's order.
    pools: Vec<Bytes>,
    reserved: Bytes,
    xon_offset: Bytes,
}

impl Buffers {
    pub fn new(experiment: &Experiment<'_>) -> Result<Self, Problem> {
        let Experiment { config, topology, dialect, .. } = *experiment;
        let size = Bytes((config.number(SIZE, 16.0)? * f64::from(1 << 20)) as u64);
        let is_on_top = dialect == Dialect::Datacenter;
        let [reserved, xon_offset] = if is_on_top { [0, 2496] } else { [4096, 3072] }.map(Bytes);
        if matches!(dialect, Dialect::Conweave | Dialect::Rdma) {
            config.warn(SIZE, "the buffer is divided as in HPCC's simulator, and not as in this one's Broadcom model");
        }
        let pool = |(id, switch): (usize, &Node)| {
            let set_aside = |link: &Link| link.rate.bytes_in(Time(3 * link.delay.0)).0 + reserved.0;
            let set_aside =
                Bytes(if is_on_top { 0 } else { switch.links.iter().map(set_aside).sum() });
            Some(size - set_aside).filter(|pool| (16 * experiment.packet_size.0..1 << 35).contains(&pool.0)).ok_or_else(|| {
                let cause = format!("switch {id} cannot have a buffer of {size}, of which its ports keep {set_aside}");
                config.location(SIZE).problem(cause, format!("give {SIZE} in MiB, such as 32"))
            })
        };
        Ok(Self {
            pools: topology.switches().map(pool).collect::<Result<_, _>>()?,
            reserved,
            xon_offset,
        })
    }

    /// No threshold may be deeper than this.
    pub fn deepest_queue(&self) -> Bytes {
        let countable = Bytes(CELL.0 * MAX_BUFFER.0);
        self.pools.iter().copied().fold(countable, Bytes::min) * Fraction::new(9, 10)
    }
}

/// HPCC's simulator doubles a port's alpha with each doubling of its rate over the NICs', up to 1.
fn own_alpha(experiment: &Experiment<'_>, link: &Link) -> Option<Fraction> {
    let doublings =
        link.rate.0.div_ceil(experiment.topology.nic_rate().0).next_power_of_two().ilog2();
    (experiment.dialect != Dialect::Datacenter && doublings > 0)
        .then(|| Fraction::new(1 << doublings.min(3), 8))
}

pub fn write(experiment: &Experiment<'_>, buffers: &Buffers) -> String {
    let Experiment { topology, packet_size, .. } = *experiment;
    let Buffers { reserved, xon_offset, .. } = *buffers;
    let mut text = format!(
        "# Names have the ids of the topology's nodes, and ports the numbers of their interfaces.\n\
         version: 1\nforwarding: routed\npacket_size: {packet_size}\nswitches:\n"
    );
    let lossless = if experiment.is_lossless { experiment.priorities.len() as u64 } else { 0 };
    let queues = experiment.queues().0.count_ones();
    for ((id, switch), pool) in topology.switches().zip(&buffers.pools) {
        let set_aside = |link: &Link| {
            needed_headroom(link.rate, link.delay, packet_size, CELL).0 * lossless
                + reserved.0 * u64::from(queues)
        };
        let size = *pool + Bytes(switch.links.iter().map(set_aside).sum());
        let _ = writeln!(
            text,
            "  - name: s{id}\n    address: 127.0.0.1:9559\n    device_id: {id}\n    target: embedded\n    \
             # This leaves a pool of {pool} beside the headroom.\n    \
             shared_buffer: {{size: {size}, alpha: 1/8, cell: {CELL}, reserved: {reserved}, xon_offset: {xon_offset}}}\n    ports:"
        );
        for (link, port) in switch.links.iter().zip(1..) {
            let Link { peer, position_there, rate, delay } = *link;
            let peer = match topology.nodes[peer].is_switch {
                true => format!("\"s{peer}:{}\"", position_there + 1),
                false => host_name(peer, position_there),
            };
            let alpha = own_alpha(experiment, link)
                .map(|alpha| format!(", alpha: {alpha}"))
                .unwrap_or_default();
            let _ = writeln!(
                text,
                "      - {{id: {port}, rate: {rate}, delay: {delay}, peer: {peer}{alpha}}}"
            );
        }
    }
    text += "hosts:\n";
    for (id, host) in topology.hosts() {
        for link in 0..host.links.len() {
            let (name, [high, low]) = (host_name(id, link), (id as u16).to_be_bytes());
            let (mac, last) = (Mac([2, 0, 0, high, low, link as u8 + 1]), link + 1);
            let owner = if link == 0 { String::new() } else { format!(", link_of: h{id}") };
            let _ = writeln!(
                text,
                "  - {{name: {name}, mac: \"{mac}\", ip: 11.{high}.{low}.{last}{owner}}}"
            );
        }
    }
    text
}
