//! Checks the shared buffer and PFC by hand, on links of 8 Gb/s, where a byte takes a nanosecond.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::pfc::XOFF;
use quench_units::Fraction;
use quench_units::buffer::{BufferSettings, PortBuffer, Watchdog};

use super::*;

const THREE: QueueSet = QueueSet(1 << 3);
const IN: u16 = 1;
const OUT: u16 = 2;

fn three() -> QueueId {
    THREE.highest().unwrap()
}

fn settings(pool: u64, drops_for: Option<Time>) -> BufferSettings {
    let port = |id| PortBuffer {
        id,
        alpha: Fraction::ONE,
        limit: None,
        headroom: Bytes(3000),
        lossless: THREE,
        reserving: THREE,
    };
    BufferSettings {
        pool: Some(Bytes(pool)),
        cell: Bytes(100),
        reserved: Bytes(1000),
        xon_offset: Bytes(2000),
        watchdog: Watchdog { detection: Time::from_millis(1), drops_for },
        mac: Mac::default(),
        ports: (0..3).map(port).collect(),
    }
}

fn manager(settings: &BufferSettings) -> TrafficManager {
    let mut manager = TrafficManager::default();
    (0..3).for_each(|port| manager.configure(port, Some(Rate::from_mbps(8000)), Packets(9)));
    manager.set_buffers(Some(settings), Time(0));
    manager
}

/// Offers a frame from `from`, and tells whether it was admitted.
fn offer(
    manager: &mut TrafficManager,
    [from, to]: [u16; 2],
    queue: QueueId,
    bytes: usize,
    now: u64,
) -> bool {
    let packet = Packet { frame: vec![0; bytes].into(), ingress_port: from, ..Packet::default() };
    manager.push(to, queue, Box::new(packet), Time(now)).is_none()
}

fn pause(quanta: u16) -> PauseFrame {
    PauseFrame { priorities: THREE, quanta: [0, 0, 0, quanta, 0, 0, 0, 0] }
}

/// Runs until `end`. Gives the time and the quanta of each pause frame, and the times of the packets.
fn run(manager: &mut TrafficManager, end: u64) -> (Vec<(u64, u16)>, Vec<u64>) {
    let (mut pauses, mut packets) = (Vec::new(), Vec::new());
    while let Some(now) = manager.next_departure().filter(|due| due.0 <= end) {
        match manager.pop() {
            Some(Next::Pause { frame, .. }) => pauses.push((now.0, frame.quanta[3])),
            Some(Next::Packet(it)) => {
                manager.transmit(it.port, it.queue, Bytes(it.packet.length()), now);
                packets.push(now.0);
            }
            None => {}
        }
    }
    (pauses, packets)
}

#[test]
fn a_priority_takes_its_reserve_then_its_threshold_and_then_its_headroom() {
    let mut manager = manager(&settings(10_000, None));
    // Frames of 950 B take 1,000 B. One is reserved, five reach half of the pool, and three fill the headroom.
    let admitted = (0..12).filter(|_| offer(&mut manager, [IN, OUT], three(), 950, 0)).count();
    assert_eq!((admitted, manager.drops(OUT, three())), (9, 3));
    assert_eq!(manager.buffer_use().unwrap().used_bytes, 9000);
    // The headroom is empty when the third has left. With the fourth, 4,000 + 2,000 is at most 6,000.
    let (pauses, packets) = run(&mut manager, 100_000);
    assert_eq!((pauses, packets.len()), (vec![(0, XOFF), (3 * 950, 0)], 9));
    let counters = manager.pfc_counters(IN, three(), Time(100_000)).unwrap();
    assert_eq!(
        (counters.pauses_sent, counters.pausing_ns, counters.headroom_peak_bytes),
        (1, 2850, 3000)
    );
}

#[test]
fn a_pause_holds_one_queue_until_it_expires_and_a_port_refreshes_its_own() {
    let mut manager = manager(&settings(10_000, None));
    manager.on_pause_frame(OUT, pause(XOFF), Time(0));
    (0..7).for_each(|_| assert!(offer(&mut manager, [IN, OUT], three(), 1000, 0)));
    assert!(offer(&mut manager, [IN, OUT], QueueId::DEFAULT, 1000, 0));
    // 65,535 quanta take 4,194,240 ns, and the refresh comes after 32,767 of them.
    let (pauses, packets) = run(&mut manager, 4_194_240);
    assert_eq!(pauses, [(0, XOFF), (2_097_088, XOFF), (4_194_176, XOFF)]);
    assert_eq!(packets, [0, 4_194_240]);
    let [ingress, egress] =
        [IN, OUT].map(|port| manager.pfc_counters(port, three(), Time(4_194_240)).unwrap());
    assert_eq!((ingress.pauses_sent, egress.paused_ns), (1, 4_194_240));
    // The watchdog has seen the pause, and has dropped nothing.
    assert_eq!((egress.watchdog_events, manager.drops(OUT, three())), (1, 0));
}

#[test]
fn a_watchdog_that_drops_does_so_until_the_peer_has_been_silent() {
    let mut manager = manager(&settings(10_000, Some(Time::from_millis(2))));
    manager.on_pause_frame(OUT, pause(XOFF), Time(0));
    (0..7).for_each(|_| assert!(offer(&mut manager, [IN, OUT], three(), 1000, 0)));
    assert_eq!(run(&mut manager, 1_500_000), (vec![(0, XOFF), (1_000_000, 0)], vec![]));
    manager.on_pause_frame(OUT, pause(XOFF), Time(1_500_000));
    // That pause lasts for 4.19 ms, which is longer than the restoration time.
    for (now, is_admitted) in [(5_600_000, false), (5_800_000, true)] {
        run(&mut manager, now);
        assert_eq!(offer(&mut manager, [IN, OUT], three(), 1000, now), is_admitted);
    }
    assert_eq!((manager.purged(), run(&mut manager, 6_000_000).1), (7, vec![5_800_000]));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Whatever happens, and however the settings change meanwhile, the switch drains in the end.
    #[test]
    fn every_cell_comes_back_and_every_pause_ends(
        steps in vec((0..12u8, 0..3u16, 0..3u16, 1..1500usize, 0..400_000u64), 0..200),
    ) {
        let (mut manager, mut now) = (manager(&settings(10_000, None)), 0);
        for (kind, from, to, bytes, wait) in steps {
            now += if kind % 4 == 0 { wait } else { 0 };
            run(&mut manager, now);
            let drops_for = (from == 0).then_some(Time(wait));
            let changed = BufferSettings { cell: Bytes(bytes as u64), ..settings(wait, drops_for) };
            match kind {
                0 => manager.set_buffers(Some(&changed).filter(|_| to != 0), Time(now)),
                1 if to == 0 => manager.clear(),
                1 | 2 => manager.on_pause_frame(to, pause((wait % 3) as u16 * 30_000), Time(now)),
                3 => _ = offer(&mut manager, [from, to], QueueId::DEFAULT, bytes, now),
                _ => _ = offer(&mut manager, [from, to], three(), bytes, now),
            }
        }
        run(&mut manager, now + 50_000_000);
        prop_assert_eq!((manager.next_departure(), manager.total_packets()), (None, 0));
        prop_assert_eq!(manager.memory.usage()[0], Bytes(0));
        prop_assert!(manager.ports.iter().flat_map(|port| &port.pfc).all(|pfc| pfc.pausing().is_empty()));
    }
}
