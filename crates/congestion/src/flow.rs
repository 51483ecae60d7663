//! Finds the flow of the packet that a notification quotes, and says how much a limiter covers.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use serde::Serialize;

use crate::frame::{Cursor, IPV4, IPV6, MAX_QUOTED_BYTES, Malformed};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
const SCTP: u8 = 132;

/// The 5-tuple of an IP packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In IPv6, this is the first Next Header.
    pub protocol: u8,
    /// The source and destination ports. They are 0 in a fragment, and in every protocol but TCP, UDP
    /// and SCTP.
    pub ports: [u16; 2],
}

/// The kind of packet that a notification quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Quoted {
    Ip { flow: Flow, dscp: u8 },
    Other { ethertype: u16 },
}

/// The traffic that one limiter slows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    #[default]
    Flow,
    /// All of the flow's class that goes to its destination.
    Destination,
    /// All of the flow's class.
    Class,
}

impl Scope {
    pub const ALL: [Self; 3] = [Self::Flow, Self::Destination, Self::Class];

    /// The value of `per` in a policy.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flow => "flow",
            Self::Destination => "destination",
            Self::Class => "class",
        }
    }
}

impl Quoted {
    /// `quote` starts at an EtherType. `host-agent/bpf/packet.h` must find the same flow.
    pub fn parse(quote: &[u8]) -> Result<Self, Malformed> {
        let mut rest = Cursor(quote);
        let (source, destination, protocol, dscp, length): (IpAddr, IpAddr, _, _, _) =
            match rest.u16()? {
                IPV4 => {
                    let ip = Ipv4HeaderSlice::from_slice(rest.0).map_err(|_| Malformed::Ip)?;
                    let length = (!ip.is_fragmenting_payload()).then_some(ip.slice().len());
                    let (from, to) = (ip.source_addr().into(), ip.destination_addr().into());
                    (from, to, ip.protocol().0, ip.dcp().value(), length)
                }
                IPV6 => {
                    let ip = Ipv6HeaderSlice::from_slice(rest.0).map_err(|_| Malformed::Ip)?;
                    let (from, to) = (ip.source_addr().into(), ip.destination_addr().into());
                    (from, to, ip.next_header().0, ip.dscp().value(), Some(ip.slice().len()))
                }
                ethertype => return Ok(Self::Other { ethertype }),
            };
        let ports = match length.filter(|length| 2 + length + 4 <= MAX_QUOTED_BYTES) {
            Some(length) if [TCP, UDP, SCTP].contains(&protocol) => {
                rest.0 = &rest.0[length..];
                [rest.u16()?, rest.u16()?]
            }
            _ => [0, 0],
        };
        Ok(Self::Ip { flow: Flow { source, destination, protocol, ports }, dscp })
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            TCP => f.write_str("tcp")?,
            UDP => f.write_str("udp")?,
            SCTP => f.write_str("sctp")?,
            other => write!(f, "protocol {other}")?,
        }
        let Self { source, destination, .. } = *self;
        match self.ports {
            [0, 0] => write!(f, " {source} > {destination}"),
            [from, to] => {
                write!(
                    f,
                    " {} > {}",
                    SocketAddr::new(source, from),
                    SocketAddr::new(destination, to)
                )
            }
        }
    }
}
