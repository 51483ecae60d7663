//! Checks a flow's frame as a real host would, since a user's P4 program may have changed it.

use std::net::IpAddr;

use etherparse::{EtherType, Ethernet2HeaderSlice, Ipv4Header, Ipv4HeaderSlice, Ipv6HeaderSlice};
use quench_dataplane::INLINE_BYTES;
use quench_limiter::validation::Identity;
use quench_units::ethernet::{HEADER, Mac};

use crate::wire::Frame;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rejection {
    NotIp,
    Length,
    Checksum,
    Mac,
    Address,
}

impl Rejection {
    pub fn warning(self) -> String {
        let what = match self {
            Self::NotIp => {
                "have no IP header after their Ethernet header; remove the program's own headers at the last switch"
            }
            Self::Length => "are shorter than their IP header says",
            Self::Checksum => {
                "have a wrong IPv4 checksum; update it where the program changes the header"
            }
            Self::Address => {
                "have their MAC address but another IP address; check the program's entries"
            }
            Self::Mac => {
                "have their IP address but another MAC address; check the program's entries"
            }
        };
        format!("hosts dropped frames that {what}")
    }
}

/// Removes a good frame's IPv4 options. A frame for another host is rejected for no reason, as a flood
/// brings those.
pub fn check(frame: &mut Frame, host: &Identity) -> Result<(), Option<Rejection>> {
    const START: usize = HEADER.0 as usize;
    frame.store(INLINE_BYTES + Ipv4Header::MAX_LEN - Ipv4Header::MIN_LEN);
    let ethernet = Ethernet2HeaderSlice::from_slice(&frame.frame).map_err(|_| Rejection::NotIp)?;
    let bytes = &frame.frame[START..];
    let (destination, length, options) = match ethernet.ether_type() {
        EtherType::IPV4 => {
            let header =
                Ipv4HeaderSlice::from_slice(bytes).map_err(|_| Rejection::NotIp)?.to_header();
            if header.calc_header_checksum() != header.header_checksum {
                return Err(Some(Rejection::Checksum));
            }
            (IpAddr::from(header.destination), usize::from(header.total_len), header.options.len())
        }
        EtherType::IPV6 => {
            let header = Ipv6HeaderSlice::from_slice(bytes).map_err(|_| Rejection::NotIp)?;
            (
                header.destination_addr().into(),
                header.header_len() + usize::from(header.payload_length()),
                0,
            )
        }
        _ => return Err(Some(Rejection::NotIp)),
    };
    let (has_address, has_mac) =
        (host.addresses.contains(&destination), host.macs.contains(&Mac(ethernet.destination())));
    if !has_address {
        return Err(has_mac.then_some(Rejection::Address));
    } else if !has_mac {
        return Err(Some(Rejection::Mac));
    } else if frame.length().0 < (START + length) as u64 {
        return Err(Some(Rejection::Length));
    }
    frame.frame.drain(START + Ipv4Header::MIN_LEN..START + Ipv4Header::MIN_LEN + options);
    Ok(())
}
