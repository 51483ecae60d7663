//! Prefetches what the traffic manager needs for the next few packets of each port.

use super::TrafficManager;
use crate::prefetch::{Indirection, prefetch, prefetch_ends};

/// About this many packets leave a busy queue while a frame crosses a short link.
const PACKETS: usize = 4;

impl TrafficManager {
    pub fn prefetch(&self, indirection: Indirection) {
        match indirection {
            Indirection::One => {
                prefetch(&self.ports[..]);
                self.departures.prefetch();
            }
            Indirection::Two => {
                for (port, number) in self.ports.iter().zip(0..) {
                    port.used.descending().for_each(|id| prefetch(&port.queues[id.index()]));
                    if let Some(pfc) = &port.pfc {
                        pfc.prefetch();
                        port.used.descending().for_each(|id| self.memory.prefetch(number, id));
                    }
                }
            }
            Indirection::Three => {
                for port in &self.ports {
                    let queues = port.used.descending().map(|id| &port.queues[id.index()].packets);
                    for packets in queues {
                        prefetch_ends(packets);
                        packets.iter().take(PACKETS).for_each(|packet| prefetch(&**packet));
                    }
                }
            }
        }
    }
}
