//! The structs of `bpf/maps.h`, which explains their fields.
#![allow(unsafe_code)]

use std::net::IpAddr;

use aya::Pod;
use quench_limiter::limiters::{self, Slot};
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
    pub lease: u64,
    pub dcqcn: u64,
    pub interval: [u32; 64],
    pub classes: [u8; 64],
    pub kinds: u32,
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
    pub entered: u64,
    pub left: u64,
    rest: [u64; 9],
    pub joined: u32,
    pub new_flows: u32,
}

#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub refused: u64,
    pub shed: u64,
    pub egress_ran: u64,
    pub ingress_ran: u64,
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
unsafe impl Pod for Tally {}

/// It is set in the class of a key for new flows.
const NEW_FLOWS_KEY: u8 = 0x80;

/// The bit of [`Settings::kinds`] that has the data path look for such traffic.
pub fn kind(traffic: &Traffic) -> usize {
    match traffic {
        Traffic::Flow(_) | Traffic::Frames(..) => 0,
        Traffic::Destination(..) => 1,
        Traffic::Class(_) => 2,
        Traffic::NewFlowsTo(..) | Traffic::NewFlowsThrough(..) => 3,
    }
}

/// It is never 0, which is that of a flow.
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

/// The frames are their first bytes, with the tag that the kernel took off.
pub enum Report {
    Notification(Vec<u8>),
    Marked(Vec<u8>),
    CycleEnded(Slot),
}

impl Report {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (&[kind, length, first, second, ref tag @ ..], rest) =
            bytes.split_first_chunk::<8>()?;
        let frame = || {
            let (addresses, rest) = rest.get(..length.into())?.split_at_checked(12)?;
            Some([addresses, if tag[..2] == [0, 0] { &[] } else { tag }, rest].concat())
        };
        Some(match kind {
            0 => Self::Notification(frame()?),
            1 => Self::Marked(frame()?),
            _ => Self::CycleEnded(Slot::from_ne_bytes([first, second])),
        })
    }
}
