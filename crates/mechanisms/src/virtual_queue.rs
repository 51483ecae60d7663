//! A virtual queue: a counter that drains more slowly than the link. Marking reads it in place of
//! the real queue, and so starts before a real queue forms.

use quench_fabric::MAX_BUFFER;
use quench_units::ethernet::frame_size;
use quench_units::{Fraction, Packets, QueueSize};
use quench_yaml::kinds::QUEUE_SIZE;
use quench_yaml::{Located, Problem};
use serde::Serialize;

use crate::{Action, ClassContext, Control, EgressPort, Link, Mechanism, Scope};

const QUEUE: Control = Control {
    key: "virtual_queue",
    name: "QuenchVirtualQueue",
    file: "virtual_queue.p4",
    table: "quench_virtual_queues",
    scope: Scope::Port,
    uses_bit: Some(0),
};

/// A depth of 1, in the fixed-point format of the virtual queue's depth.
const DEPTH_ONE: u64 = 1 << 32;

quench_yaml::mapping! {
    /// Marks by the queue that a slower link would have.
    #[derive(Debug, Clone)]
    pub struct VirtualQueueConfig {
        /// The fraction of the link's rate at which the virtual queue drains.
        capacity: Fraction = Fraction::new(1, 100)..=Fraction::ONE, required "85%";
        /// The size of the virtual queue. The default is the port's buffer.
        buffer: Option<Located<QueueSize>> = QUEUE_SIZE;
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct VirtualQueue {
    pub capacity: Fraction,
    pub buffer: Packets,
}

impl Mechanism for VirtualQueueConfig {
    const KEY: &'static str = QUEUE.key;
    const CONTROLS: &'static [Control] = &[QUEUE];
    const MARKS: bool = false;
    const NEEDS_WHOLE_LINK: bool = true;

    type Settings = VirtualQueue;

    fn resolve(&self, port: EgressPort<'_>) -> VirtualQueue {
        let buffer = self.buffer.as_ref().map_or(port.port.buffer, |size| port.packets(**size));
        VirtualQueue { capacity: self.capacity, buffer }
    }

    fn validate_controls(&self, queue: VirtualQueue, class: &ClassContext<'_>) -> Vec<Problem> {
        let max = Packets(MAX_BUFFER.0 / class.port.link().depth_per_packet);
        if (Packets(1)..=max).contains(&queue.buffer) {
            return Vec::new();
        }
        let cause = format!("the virtual queue holds {} on {}", queue.buffer, class.port);
        let fix = format!("make it 1 to {max}");
        vec![(class.location)("virtual_queue.buffer").problem(cause, fix)]
    }

    fn conflict(first: VirtualQueue, second: VirtualQueue) -> Option<&'static str> {
        (first != second).then_some("`virtual_queue`")
    }

    fn actions(queue: VirtualQueue, link: Link) -> Vec<(&'static Control, Action)> {
        // This is rounded up, so that a full frame counts as a whole packet.
        let per_byte = (DEPTH_ONE * link.depth_per_packet).div_ceil(frame_size(link.packet_size).0);
        let drain_rate = u128::from((link.rate * queue.capacity).0);
        let per_microsecond = ((drain_rate * u128::from(per_byte) / 8_000_000) as u64).max(1);
        // The last frame that fits may be of any size.
        let max_depth = link.depth(queue.buffer) * DEPTH_ONE + u64::from(u16::MAX) * per_byte;
        let parameters = vec![
            ("per_byte", per_byte),
            ("per_microsecond", per_microsecond),
            ("longest", max_depth.div_ceil(per_microsecond).min(u32::MAX.into())),
            ("buffer", link.depth(queue.buffer)),
        ];
        vec![(&QUEUE, ("quench_drain", parameters))]
    }
}
