//! The benchmark's baseline: plain Rust that does what Quench's P4 program does with a bridged IPv4
//! frame at an empty queue.

use std::hint::black_box;

use anyhow::Result;
use foldhash::HashMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

#[derive(Clone, Copy, Default)]
struct Port {
    /// Each of the two counters holds packets and bytes.
    received: [u64; 2],
    sent: [u64; 2],
    offered: u64,
    shallow: u64,
    marks: u64,
    samples: u64,
    k: Option<u64>,
    sampling: u64,
}

pub struct Bridge {
    mac_table: HashMap<u64, u16>,
    ports: Vec<Port>,
    random: Xoshiro256PlusPlus,
}

impl Bridge {
    pub fn new(entries: &str) -> Result<Self> {
        let (mut mac_table, mut ports) = (HashMap::default(), vec![Port::default(); 512]);
        for entry in entries.lines() {
            let value = |name: &str| {
                let digits = entry.split(&format!(" {name}:0x")).nth(1).unwrap_or_default();
                u64::from_str_radix(digits.split(' ').next().unwrap_or_default(), 16)
            };
            let port = value("port")?;
            match entry.split(' ').nth(1) {
                Some("quench_l2") => _ = mac_table.insert(value("destination")?, port as u16),
                Some("quench_ecn") => ports[port as usize].k = Some(value("min")?),
                Some("quench_qcn") => ports[port as usize].sampling = value("sampling")?,
                _ => {}
            }
        }
        Ok(Self { mac_table, ports, random: Xoshiro256PlusPlus::seed_from_u64(1) })
    }

    pub fn forward(&mut self, ingress_port: u16, frame: &[u8], sent: &mut Vec<u8>) -> Option<u16> {
        let count = |[packets, bytes]: [u64; 2]| [packets + 1, bytes + frame.len() as u64];
        let own = &mut self.ports[usize::from(ingress_port)];
        own.received = count(own.received);
        let destination = u64::from_be_bytes(*frame.first_chunk()?) >> 16;
        let id = *self.mac_table.get(&destination).filter(|id| **id != ingress_port)?;
        frame.clone_into(sent);

        let (port, depth) = (&mut self.ports[usize::from(id)], black_box(0));
        (port.offered, port.sent) = (port.offered + 1, count(port.sent));
        port.shallow += u64::from(depth == 0);
        let is_capable = frame.get(12..14)? == [8, 0] && matches!(frame.get(15)? & 3, 1 | 2);
        port.marks += u64::from(is_capable && port.k.is_some_and(|k| depth > k));
        port.samples += u64::from(self.random.next_u64() >> 33 < port.sampling);
        Some(id)
    }
}
