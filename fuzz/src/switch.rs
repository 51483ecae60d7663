//! What must hold of a switch, whatever it runs.

use std::hash::{DefaultHasher, Hash, Hasher};

use quench_dataplane::Switch;

/// A TCP segment over IPv4, with a right checksum.
pub const FRAME: [u8; 54] = *b"\0\0\0\0\0\x01\0\0\0\0\0\x02\x08\0\
    \x45\x02\0\x28\0\0\0\0\x40\x06\x7a\xcc\0\0\0\x02\0\0\0\x01\
    \0\x02\0\x01\0\0\0\0\0\0\0\0\x50\x10\0\0\0\0\0\0";

/// Its queues run empty, and it has ended no more packets than it has `received` and made. Gives
/// a hash of what it sends.
pub fn drain(switch: &mut Switch, received: u64) -> u64 {
    let (mut sent, mut frame) = (DefaultHasher::new(), Vec::new());
    while switch.next_departure().is_some() {
        switch.depart(&mut frame).map(|left| (left.port, &frame)).hash(&mut sent);
    }
    assert_eq!(switch.queued(), 0);
    assert!(switch.packet_counts().discarded <= received + switch.packet_counts().created);
    sent.finish()
}
