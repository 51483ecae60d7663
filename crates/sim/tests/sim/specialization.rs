//! A specialized program with frozen tables does exactly what the interpreter does with the general one.

use std::sync::Arc;

use quench_dataplane::table::TableAction;
use quench_dataplane::{Contents, Installation, Program, SharedTables, Switch};
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::{MARKS, PROGRAM};
use quench_units::{Packets, Rate, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

/// Gives frames of several protocols to the MAC address `to`, from and to the first few hosts.
fn frame(random: &mut Xoshiro256PlusPlus, macs: &[[u8; 6]]) -> Vec<u8> {
    let [from, to] = [(); 2].map(|()| random.random_range(1..7));
    let ends =
        etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, from], *macs.choose(random).unwrap());
    let addresses = [from, to].map(|host| [10, 0, 0, host]);
    let ip = match random.random_range(0..8) {
        0 => ends.single_vlan(7.try_into().unwrap()).ipv4(addresses[0], addresses[1], 9),
        1 => ends.ipv6([from; 16], [to; 16], 9),
        _ => ends.ipv4(addresses[0], addresses[1], 9),
    };
    let (mut frame, payload, port) =
        (Vec::new(), vec![0; random.random_range(0..300)], random.random());
    match random.random() {
        true => ip.tcp(port, 80, 0, 0).write(&mut frame, &payload).unwrap(),
        false => ip
            .udp(port, *[4791, 0x22e7, 9].choose(random).unwrap())
            .write(&mut frame, &payload)
            .unwrap(),
    }
    frame[15] = *[0, 2, 2, 3, 26 << 2 | 2].choose(random).unwrap();
    if random.random_ratio(1, 4) {
        let at = random.random_range(0..42);
        frame[at] = random.random();
    }
    if random.random_ratio(1, 20) {
        frame.truncate(random.random_range(1..50));
    }
    frame
}

/// Gives how many frames left both switches.
fn compare(json: &str, contents: &Contents, macs: &[[u8; 6]], seed: u64) -> usize {
    let (program, mut shared) =
        (Program::compile(json.as_bytes()).unwrap(), SharedTables::default());
    let installation = Installation::new(&program, &[contents], &mut shared).unwrap();
    let (mut general, mut special) = (Switch::default(), Switch::default());
    special.load(Arc::new(program.specialize(&shared.usage, &[MARKS])), seed);
    special.install(installation);
    let marks = program.counters().iter().position(|it| it.name == MARKS);
    general.load(program.interpreted(), seed);
    for write in &contents.writes {
        let table = general.pipeline_mut().unwrap().table_mut(write.table);
        table.insert(write.key.as_ref().unwrap(), &TableAction::Direct(write.call.clone()));
    }
    (general.multicast_groups, general.clone_sessions) =
        (contents.multicast_groups.clone(), contents.clone_sessions.clone());
    contents
        .clone_sessions
        .keys()
        .for_each(|&id| general.set_clone_queue(id, contents.clone_queue));

    let run = |mut switch: Switch| {
        let (mut random, mut sent, mut bytes) =
            (Xoshiro256PlusPlus::seed_from_u64(seed), Vec::new(), Vec::new());
        (0..6).for_each(|port| switch.set_queue(port, Some(Rate::from_mbps(10)), Packets(40)));
        for now in (0..2500).map(|step| Time::from_micros(40 * step)) {
            switch.receive(random.random_range(1..5), &frame(&mut random, macs), now);
            while switch.next_departure().is_some_and(|due| due <= now) {
                sent.extend(switch.depart(&mut bytes).map(|departure| (departure, bytes.clone())));
            }
        }
        (
            sent,
            marks.map(|array| {
                [1, 2, 3, 4].map(|port| switch.pipeline().unwrap().counter(array, port))
            }),
        )
    };
    let (expected, found) = (run(general), run(special));
    assert_eq!(expected.0.iter().zip(&found.0).find(|(a, b)| a != b), None);
    assert_eq!((expected.0.len(), expected.1), (found.0.len(), found.1));
    found.0.len()
}

#[test]
fn under_each_mechanism_of_quench_s_program() {
    let routed = "kind: leaf-spine, leaves: 3, spines: 2, hosts_per_leaf: 2, rate: 10 Mb/s, rtt: 2 ms, buffer: 40 pkt";
    let cases = [
        (routed, "ecn: {min: 1 pkt, max: 9 pkt, probability: 50%, weight: 1/4}, queue: {id: 2}"),
        (routed, "qcn: {qeq: 3 pkt}"),
        (&*star(3, "10 Mb/s", "2 ms", 40), "qcn: {qeq: 3 pkt}, ecn: {k: 2 pkt}"),
    ];
    for ((topology, profile), seed) in cases.into_iter().zip(1..) {
        let scenario = scenario(topology, profile, "", "duration: 1 s");
        let fabric = scenario.fabric();
        let plan = quench_targets::plan(&scenario.policy, &fabric).unwrap();
        let entries = PipelineEntries::new(
            &fabric.switches[0],
            &plan.switches[0],
            &fabric.forwarding()[0],
            plan.packet_size,
        );
        let contents =
            Contents::of(&entries, &Program::compile(PROGRAM.as_bytes()).unwrap()).unwrap();
        let macs = [
            fabric.switches[0].mac.0,
            fabric.switches[0].mac.0,
            [2, 0, 0, 0, 0, 1],
            [2, 0, 0, 0, 0, 2],
            [0xff; 6],
        ];
        assert!(compare(PROGRAM, &contents, &macs, seed) > 1000, "{profile}");
    }
}

#[test]
fn for_other_programs_with_registers_and_hashes() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../bmv2-tests/programs/compiled");
    let sent = ["acl", "sketch", "punt", "numbered", "router"].map(|name| {
        compare(
            &std::fs::read_to_string(format!("{folder}/{name}.json")).unwrap(),
            &Contents::default(),
            &[[2; 6]],
            1,
        )
    });
    assert!(sent.iter().any(|frames| *frames > 100), "{sent:?}");
}
