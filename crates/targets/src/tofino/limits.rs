//! Checks a fabric and a policy against the limits of the chip and of its program.

use quench_fabric::Forwarding;
use quench_mechanisms::EgressPort;
use quench_mechanisms::qcn::{QcnConfig, Sampling};
use quench_policy::plan::PortPlan;
use quench_units::{Fraction, QueueSize};
use quench_yaml::{Located, Problem, SourceLocation};

use super::entries::{DEPTH_SHIFT, shares};
use super::{Chip, MAX_CLASSES, MAX_DEPTH, MAX_PORTS, SHARES};
use crate::entries::{IPV4, IPV6, L2, NEXT_HOPS, forwarding_entries};

/// A device port's id is 128 times its pipe, plus a number below this.
const PORTS_PER_PIPE: u16 = 72;

/// Each forwarding table, its size in `p4/tofino/`, and what an error message calls its entries.
const FORWARDING_TABLES: [(&str, usize, &str); 5] = [
    (L2, 16_384, "stations"),
    (IPV4, 4096, "IPv4 routes"),
    (IPV6, 2048, "IPv6 routes"),
    (NEXT_HOPS, 4096, "next hops"),
    (SHARES, 2048, "entries to share flows among next hops"),
];

/// Checks the port with this `id`, which follows `earlier` other ports in its switch.
pub fn port(id: u16, earlier: usize, location: &SourceLocation) -> Option<Problem> {
    if earlier == MAX_PORTS {
        let cause =
            format!("the Tofino program has room for {MAX_PORTS} ports, and this is one more");
        return Some(location.problem(cause, "list only the ports that are in use"));
    }
    (id % 128 >= PORTS_PER_PIPE).then(|| {
        let fix = format!(
            "give the device port, which is 128 times the pipe plus 0 to {}, and not the number on \
             the front panel",
            PORTS_PER_PIPE - 1
        );
        location.problem(format!("a Tofino has no port {id}"), fix)
    })
}

pub fn forwarding(
    forwarding: &Forwarding,
    switch: &str,
    location: &SourceLocation,
) -> Vec<Problem> {
    let mut entries = forwarding_entries(forwarding);
    entries.extend(forwarding.router.iter().flat_map(shares));
    let overflow = |(table, room, what)| {
        let needed = entries.iter().filter(|entry| entry.table == table).count();
        (needed > room).then(|| {
            location.problem(
                format!(
                    "{switch} needs {needed} {what}, and the Tofino program has room for {room}"
                ),
                "route the fabric, with neighboring addresses under each switch, or split it",
            )
        })
    };
    FORWARDING_TABLES.into_iter().filter_map(overflow).collect()
}

/// Checks that the chip can report a queue as deep as this threshold.
pub fn threshold(chip: Chip, size: &Located<QueueSize>, port: EgressPort<'_>) -> Option<Problem> {
    let (packets, packet_size) = (port.packets(**size), port.fabric.packet_size);
    let max = chip.max_packets(packet_size);
    (packets > max).then(|| {
        let (written, cells) = (port.quote_threshold(**size), chip.to_cells(packets, packet_size));
        let cause = format!(
            "{written} is {cells} of {} on {port}, and {chip} counts a queue only up to {MAX_DEPTH}",
            chip.cell()
        );
        size.location.problem(cause, format!("make it at most {max}"))
    })
}

pub fn congestion_point(qcn: &QcnConfig, port: EgressPort<'_>) -> Vec<Problem> {
    let (max_w, max_base) = (1 << DEPTH_SHIFT, Fraction::new(1, 20));
    let w = qcn.w.log2().is_some_and(|log| log.abs() > DEPTH_SHIFT).then(|| {
        qcn.w_location.problem(
            format!("`w` is {}, which {port} cannot shift by on a Tofino", qcn.w),
            format!("make it 1/{max_w} to {max_w}"),
        )
    });
    // The program compares Fb with a random number of a power-of-two range, of which up to half
    // lies beyond FbMax. To make up for that, it picks candidates at up to 19 times the base.
    let base = qcn.base.filter(|base| qcn.sampling == Sampling::Adaptive && *base > max_base);
    let base = base.map(|base| {
        qcn.base_location.problem(
            format!("adaptive sampling from {base} is more than {port} can do on a Tofino"),
            "make `base` at most 5%, or give a fixed `sampling`",
        )
    });
    w.into_iter().chain(base).collect()
}

pub fn classes(port: &PortPlan, switch: &str) -> Option<Problem> {
    let mut active = port.classes.iter().filter(|class| class.is_active());
    let cause = format!(
        "{switch} port {} has {MAX_CLASSES} classes that mark or sample before this rule's, and \
         the Tofino program has room for no more",
        port.id
    );
    let fix = "list the DSCPs that get one profile in one rule";
    Some(active.nth(MAX_CLASSES)?.rule.problem(cause, fix))
}
