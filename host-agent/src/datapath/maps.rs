//! The Rust side of the structs in `bpf/maps.h`, which documents their fields.
#![allow(unsafe_code)]

use std::net::IpAddr;

use aya::Pod;
use quench_limiter::limiters;
use quench_limiter::traffic::{Class, Traffic};

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Key {
    source: [u8; 16],
    destination: [u8; 16],
    ports: [[u8; 2]; 2],
    ethertype: [u8; 2],
    protocol: u8,
    class: u8,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Settings {
    pub lease_end: u64,
    pub dcqcn_dscps: u64,
    pub dcqcn_intervals: [u32; 64],
    pub classes: [u8; 64],
    pub key_kinds: u32,
    pub interface: u32,
    pub splitter: u32,
    pub pacer: u32,
    pub htb: u32,
    pub mac: [u8; 6],
    pub padding: [u8; 6],
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Limit {
    pub bytes_per_second: u64,
    pub max_backlog: u64,
    pub max_forwarded: u64,
    pub cycle_end: u64,
    pub allowance: u64,
}

impl From<limiters::Limit> for Limit {
    fn from(limit: limiters::Limit) -> Self {
        Self {
            bytes_per_second: (limit.rate.0 / 8).max(1),
            max_backlog: limit.max_backlog.0,
            max_forwarded: limit.max_forwarded.0,
            cycle_end: limit.cycle_end.0,
            allowance: limit.allowance.0,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Queue {
    lock_and_priority: u64,
    pub enqueued: u64,
    pub dequeued: u64,
    rest: [u64; 9],
    pub joined: u32,
    pub new_flows: u32,
}

#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct Counters {
    pub refused_packets: u64,
    pub dropped_reports: u64,
    pub egress_heartbeat: u64,
    pub ingress_heartbeat: u64,
    budgets: [u64; 4],
}

// SAFETY: it is `repr(C)`, holds only integers, and has no padding.
unsafe impl Pod for Key {}
// SAFETY: as above.
unsafe impl Pod for Settings {}
// SAFETY: as above.
unsafe impl Pod for Limit {}
// SAFETY: as above.
unsafe impl Pod for Queue {}
// SAFETY: as above.
unsafe impl Pod for Counters {}

/// This bit of `class` marks a key that matches the new flows to a destination.
const NEW_FLOWS_KEY: u8 = 0x80;

/// Returns the number of the bit in [`Settings::key_kinds`] that makes the data path look up keys
/// of this kind.
pub fn kind(traffic: &Traffic) -> usize {
    match traffic {
        Traffic::Flow(_) | Traffic::Frames(..) => 0,
        Traffic::Destination(..) => 1,
        Traffic::Class(_) => 2,
        Traffic::NewFlowsTo(..) | Traffic::NewFlowsThrough(..) => 3,
    }
}

/// Returns the `class` of a key. It is never 0, which marks the key of a single flow.
pub fn class_number(class: Class) -> u8 {
    1 + class.0.trailing_zeros() as u8
}

fn padded(bytes: &[u8]) -> [u8; 16] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

impl Key {
    fn to(destination: IpAddr) -> Self {
        let (destination, ethertype) = match destination {
            IpAddr::V4(ip) => (padded(&ip.octets()), [0x08, 0x00]),
            IpAddr::V6(ip) => (ip.octets(), [0x86, 0xdd]),
        };
        Self { destination, ethertype, ..Self::default() }
    }
}

impl From<&Traffic> for Key {
    fn from(traffic: &Traffic) -> Self {
        match *traffic {
            Traffic::Flow(flow) => Self {
                source: Self::to(flow.source).destination,
                ports: flow.ports.map(u16::to_be_bytes),
                protocol: flow.protocol,
                ..Self::to(flow.destination)
            },
            Traffic::Frames(ethertype, to) => Self {
                destination: padded(&to.0),
                ethertype: ethertype.to_be_bytes(),
                ..Self::default()
            },
            Traffic::Destination(to, class) => Self { class: class_number(class), ..Self::to(to) },
            Traffic::Class(class) => Self { class: class_number(class), ..Self::default() },
            Traffic::NewFlowsTo(to, class) => {
                Self { class: class_number(class) | NEW_FLOWS_KEY, ..Self::to(to) }
            }
            Traffic::NewFlowsThrough(..) => unreachable!("only its destinations are bound"),
        }
    }
}
