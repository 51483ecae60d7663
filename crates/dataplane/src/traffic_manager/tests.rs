//! Checks the traffic manager against a model, and its shares against the weights.

use std::num::NonZeroU8;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_units::Scheduling;

use super::*;
use crate::SimMetadata;

const PORT: u16 = 3;
const MAX_FRAME: u32 = 1514;
/// At this rate a byte takes one nanosecond.
const RATE: Rate = Rate(8_000_000_000);

fn id(queue: usize) -> QueueId {
    QueueId::new(queue as u64).unwrap()
}

/// Returns a traffic manager with one port, on which a weight of 0 means strict.
fn manager(weights: [u8; 8], buffer: u64) -> TrafficManager {
    let scheduling =
        |weight| NonZeroU8::new(weight).map_or(Scheduling::Strict, Scheduling::Weighted);
    let mut manager = TrafficManager::default();
    manager.configure(PORT, Some(RATE), Packets(buffer));
    manager.set_scheduling(PORT, weights.map(scheduling));
    manager
}

fn packet(bytes: u32, tag: u32) -> Box<Packet> {
    let metadata = SimMetadata { omitted_bytes: bytes, tag: Some(tag), ..SimMetadata::default() };
    Box::new(Packet { metadata, ..Packet::default() })
}

fn fill(manager: &mut TrafficManager, queue: usize, sizes: impl IntoIterator<Item = u32>) {
    for bytes in sizes {
        assert!(manager.push(PORT, id(queue), packet(bytes, 0), Time(0)).is_none());
    }
}

fn send(manager: &mut TrafficManager) -> Dequeued {
    let Some(Next::Packet(sent)) = manager.pop() else { panic!("no packet is due") };
    manager.transmit(sent.port, sent.queue, Bytes(sent.packet.length()), sent.time);
    sent
}

fn send_order(manager: &mut TrafficManager, frames: usize) -> Vec<u8> {
    (0..frames).map(|_| send(manager).queue.get()).collect()
}

#[test]
fn queues_are_strict_until_they_are_configured() {
    let mut manager = TrafficManager::default();
    [0, 7, 2, 7].into_iter().for_each(|queue| fill(&mut manager, queue, [100]));
    assert_eq!(send_order(&mut manager, 4), [7, 7, 2, 0]);
}

#[test]
fn an_idle_queue_earns_no_credit() {
    let mut manager = manager([1, 3, 0, 0, 0, 0, 0, 0], 1000);
    fill(&mut manager, 0, [1000; 200]);
    send_order(&mut manager, 100);
    fill(&mut manager, 1, [1200; 100]);
    // Queue 1's start tags are 0, 400, 800 and so on, and queue 0's are 1000, 2000 and so on.
    assert_eq!(send_order(&mut manager, 9), [1, 1, 1, 0, 1, 1, 1, 0, 1]);
}

#[test]
fn repeating_the_scheduling_keeps_the_shares() {
    let mut manager = manager([1; 8], 1000);
    (0..2).for_each(|queue| fill(&mut manager, queue, [1000; 2]));
    let repeat_and_send = |_| {
        manager.set_scheduling(PORT, PortScheduling::default());
        send(&mut manager).queue.get()
    };
    assert_eq!([(); 4].map(repeat_and_send), [1, 0, 1, 0]);
}

#[test]
fn an_idle_port_stays_small() {
    assert!(size_of::<Port>() <= 120);
}

#[derive(Debug, Clone)]
enum Event {
    Arrive { queue: usize, bytes: u32 },
    Wait(u64),
    Pause,
    Resume,
    Clear,
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        60 => (0..8usize, 60..=MAX_FRAME).prop_map(|(queue, bytes)| Event::Arrive { queue, bytes }),
        30 => (0..3000u64).prop_map(Event::Wait),
        2 => Just(Event::Pause),
        6 => Just(Event::Resume),
        1 => Just(Event::Clear),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The model is eight lists. It checks that every packet is sent, queued or counted as dropped,
    /// that each queue keeps its order, that the link never idles, and that strict queues go first.
    #[test]
    fn a_port_follows_the_model(
        weights in prop::array::uniform8(prop_oneof![Just(0), 1..=255u8]),
        buffer in 1..6u64,
        events in vec(event(), 300),
    ) {
        let mut manager = manager(weights, buffer);
        let mut model: [VecDeque<(u32, u32)>; 8] = Default::default();
        let (mut drops, mut now, mut free_at, mut is_paused) = ([0; 8], Time(0), Time(0), false);
        for (event, tag) in events.into_iter().zip(0..) {
            let start = now;
            match event {
                Event::Arrive { queue, bytes } => {
                    let is_full = model[queue].len() as u64 == buffer;
                    let rejected = manager.push(PORT, id(queue), packet(bytes, tag), now);
                    prop_assert_eq!(rejected.is_some(), is_full);
                    drops[queue] += u64::from(is_full);
                    model[queue].extend((!is_full).then_some((bytes, tag)));
                }
                Event::Wait(nanoseconds) => now = now + Time(nanoseconds),
                Event::Pause => {
                    manager.stop(PORT);
                    is_paused = true;
                }
                Event::Resume => {
                    manager.start(PORT, now);
                    is_paused = false;
                }
                Event::Clear => {
                    manager.clear();
                    model = Default::default();
                }
            }
            loop {
                let is_ready = !is_paused && model.iter().any(|queue| !queue.is_empty());
                let due = is_ready.then_some(free_at.max(start));
                prop_assert_eq!(manager.next_departure(), due);
                let Some(due) = due.filter(|due| *due <= now) else { break };
                let strict = (0..8).rfind(|&at| weights[at] == 0 && !model[at].is_empty());
                let sent = send(&mut manager);
                let queue = sent.queue.index();
                prop_assert_eq!(strict.unwrap_or(queue), queue);
                let (bytes, tag) = model[queue].pop_front().unwrap();
                prop_assert_eq!(sent.packet.metadata.tag, Some(tag));
                prop_assert_eq!(sent.deq_qdepth.0, model[queue].len() as u64);
                free_at = due + Time(bytes.into());
            }
            for (queue, held) in model.iter().enumerate() {
                let bytes = Bytes(held.iter().map(|(bytes, _)| u64::from(*bytes)).sum());
                let occupancy = Occupancy { packets: Packets(held.len() as u64), bytes };
                prop_assert_eq!(manager.occupancy(PORT, id(queue)), occupancy);
                prop_assert_eq!(manager.drops(PORT, id(queue)), drops[queue]);
            }
            let held: usize = model.iter().map(VecDeque::len).sum();
            prop_assert_eq!(manager.total_packets(), held as u64);
        }
    }

    /// Each queue has frames of its own range of sizes, so that sharing by packets would fail.
    #[test]
    fn busy_queues_share_the_bytes_by_weight(
        weights in prop::array::uniform8(prop_oneof![1..5u8, 1..=255u8]),
        sizes in vec((61..=MAX_FRAME).prop_flat_map(|largest| vec(60..=largest, 500)), 2..=8),
    ) {
        let mut manager = manager(weights, 2000);
        for (queue, own) in sizes.iter().enumerate() {
            fill(&mut manager, queue, own.iter().copied().cycle().take(2000));
        }
        let (weights, mut sent) = (weights.map(f64::from), vec![0.0; sizes.len()]);
        // No queue runs empty, because each holds at least 120,000 bytes.
        while sent.iter().sum::<f64>() < 118_000.0 {
            let Dequeued { queue, packet, .. } = send(&mut manager);
            sent[queue.index()] += packet.length() as f64;
            // This is the fairness bound of start-time fair queueing, Theorem 1 of the paper.
            for (other, bytes) in sent.iter().enumerate() {
                let (own, other) = (weights[queue.index()], weights[other]);
                let bound = f64::from(MAX_FRAME) * (1.0 / own + 1.0 / other);
                prop_assert!((sent[queue.index()] / own - bytes / other).abs() <= bound);
            }
        }
    }
}

#[test]
fn weights_of_3_and_1_share_300_mixed_frames_within_1_percent() {
    let mut manager = manager([1, 3, 0, 0, 0, 0, 0, 0], 1000);
    fill(&mut manager, 0, [64, 1514, 200].into_iter().cycle().take(300));
    fill(&mut manager, 1, [1514, 576, 1514, 64].into_iter().cycle().take(300));
    let mut sent = [0.0; 2];
    for _ in 0..300 {
        let Dequeued { queue, packet, .. } = send(&mut manager);
        sent[queue.index()] += packet.length() as f64;
    }
    assert!((sent[1] / (sent[0] + sent[1]) - 0.75_f64).abs() < 0.0075, "{sent:?}");
}
