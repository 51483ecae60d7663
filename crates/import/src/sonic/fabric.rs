//! Writes the fabric file, in which a switch's like ports are one group.

use std::collections::BTreeMap;

use quench_fabric::{PfcWatchdog, WatchdogAction};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Time};

use super::links::Host;
use super::remarks::Remarks;
use super::switch::{Memory, Port, Switch};
use super::text::{comment, scalar, wrapped};

/// The cables' delays leave out the time in the chips and the NICs, which is about this much.
const REACTION_DELAY: Time = Time::from_micros(5);

pub fn write(
    switches: &[Switch],
    hosts: &[Host],
    packet_size: Bytes,
    remarks: &mut Remarks,
) -> String {
    remarks.assume_everywhere(format!(
        "the chips and the NICs add {REACTION_DELAY} to the cables' round trip"
    ));
    let mut text =
        comment("The switches, as `quench import sonic` read them. Port N is EthernetN.", 0);
    text += &comment(
        "To let a controller reach a switch, give it `tls`, and `username` with `password_file` if it asks for those.",
        0,
    );
    text.extend(remarks.lines().iter().map(|line| comment(&format!("- {line}"), 0)));
    text += &format!(
        "version: 1\nforwarding: routed\npacket_size: {packet_size}\nreaction_delay: {REACTION_DELAY}\n\
         # flows: 2..10  # How many long flows may share a port. Policies are checked for this range.\n\
         switches:\n"
    );
    text.extend(switches.iter().enumerate().map(|(at, switch)| write_switch(at, switch)));
    if !hosts.is_empty() {
        text += "# The files give no host's addresses, so these are placeholders. Only P4 switches use them.\n";
        let host = |(host, number): (&Host, u64)| {
            let link_of = host.link_of.as_ref().map(|it| format!(", link_of: {}", scalar(it)));
            let mac = Mac::from_bits(0x0200_0000_0000 + number);
            format!(
                "{{name: {}{}, mac: \"{mac}\"}}",
                scalar(&host.name),
                link_of.unwrap_or_default()
            )
        };
        text += &format!("hosts: [\n{}", wrapped("  ", hosts.iter().zip(1..).map(host), "]", 2));
    }
    text
}

fn write_switch(
    at: usize,
    Switch { name, address, files, memory, watchdog, ports, .. }: &Switch,
) -> String {
    let mut text = format!(
        "  - name: {}\n    target: sonic\n    address: {}\n",
        scalar(name),
        scalar(address)
    );
    text += &match &files[..] {
        [file] => format!("    config_db: {}\n", scalar(file)),
        _ => wrapped("    config_db: [", files.iter().map(|file| scalar(file)), "]", 6),
    };
    let Memory { size, pool, alpha, cell, small_percent } = memory;
    text += &format!(
        "    shared_buffer: {{size: {size}{}, alpha: {alpha}{}, small_packets: {small_percent}%}}\n",
        if pool.is_some() { ", pool_only: true" } else { "" },
        cell.map(|cell| format!(", cell: {cell}")).unwrap_or_default(),
    );
    if let Some(PfcWatchdog { detection, action, restoration }) = watchdog {
        let action = if *action == WatchdogAction::Drop { "drop" } else { "report" };
        text += &format!(
            "    pfc_watchdog: {{action: {action}, detection: {detection}, restoration: {restoration}}}\n"
        );
    }
    text += if ports.is_empty() { "    ports: []\n" } else { "    ports:\n" };
    // A port whose name does not follow from its id stands alone.
    let mut groups = BTreeMap::<_, Vec<&Port>>::new();
    for port in ports {
        let own_name = (port.name != format!("Ethernet{}", port.id)).then_some(&port.name);
        groups.entry((own_name, shared_keys(port))).or_default().push(port);
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, ports)| ports[0].id);
    text.extend(
        groups.into_iter().map(|((name, keys), ports)| write_group(at, name, &keys, &ports)),
    );
    text
}

fn shared_keys(Port { rate, delay, headroom, alpha, buffer, .. }: &Port) -> String {
    let optional = [
        delay.map(|it| format!(", delay: {it}")),
        headroom.map(|it| format!(", headroom: {it}")),
        alpha.map(|it| format!(", alpha: {it}")),
        buffer.map(|it| format!(", buffer: {it}")),
    ];
    optional.into_iter().flatten().fold(format!("rate: {rate}"), |all, key| all + &key)
}

/// A link between switches is written at the one that comes first.
fn write_group(switch: usize, name: Option<&String>, keys: &str, ports: &[&Port]) -> String {
    let peer = |port: &Port| {
        Some(scalar(port.peer.as_ref().filter(|_| port.far_switch.is_none_or(|far| far > switch))?))
    };
    let mut channels = BTreeMap::<_, Vec<_>>::new();
    for port in ports {
        port.channel
            .iter()
            .for_each(|it| channels.entry(it).or_default().push(port.id.to_string()));
    }
    let channels =
        Vec::from_iter(channels.iter().map(|(name, ids)| format!("{name} has {}.", ids.join(","))));
    let text = if channels.is_empty() { String::new() } else { comment(&channels.join(" "), 6) };
    if let [port] = ports {
        let name = name.map(|it| format!(", name: {}", scalar(it))).unwrap_or_default();
        let peer = peer(port).map(|it| format!(", peer: {it}")).unwrap_or_default();
        return format!("{text}      - {{id: {}{name}, {keys}{peer}}}\n", port.id);
    }
    let peers = Vec::from_iter(
        ports.iter().filter_map(|port| Some(format!("{}: {}", port.id, peer(port)?))),
    );
    let (ids, end) =
        (ports.iter().map(|port| port.id.to_string()), if peers.is_empty() { "]}" } else { "]," });
    let ids = wrapped(&format!("      - {{{keys}, ids: ["), ids, end, 11);
    text + &ids
        + &if peers.is_empty() {
            String::new()
        } else {
            wrapped("         peers: {", peers, "}}", 11)
        }
}
