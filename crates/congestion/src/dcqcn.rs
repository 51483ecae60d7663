//! DCQCN's notification, which a receiver sends for marked packets. `docs/concepts/notifications.md` has the
//! layout. The reaction to it is in [`reaction`](crate::reaction).

use std::net::IpAddr;

use etherparse::{IpDscp, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use crate::flow::{Flow, Quoted, UDP};
use crate::frame::{Cursor, MAX_QUOTED_BYTES, Malformed};

/// The source and the destination port.
pub const UDP_PORT: u16 = 8936;
const DSCP: IpDscp = IpDscp::CS6;
const HOP_LIMIT: u8 = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Notification<'a> {
    /// The address from which the notification came.
    pub sender: IpAddr,
    /// The start of the marked frame, from the EtherType after its tags.
    pub quoted: &'a [u8],
}

impl<'a> Notification<'a> {
    /// Parses a whole Ethernet frame.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = Cursor::after_tags(frame)?;
        let sender = rest.skip_udp_headers(UDP_PORT)?.source;
        rest.version_word()?;
        Ok(Self { sender, quoted: rest.quote()? })
    }
}

/// Gives the flow of a marked UDP frame, and the notification for its source. The notification goes
/// back the way that the marked frame came, with the same tags.
pub fn answer(marked: &[u8]) -> Option<(Flow, Vec<u8>)> {
    let packet = Cursor::after_tags(marked).ok()?.0;
    let Ok(Quoted::Ip { flow: flow @ Flow { protocol: UDP, .. }, .. }) = Quoted::parse(packet)
    else {
        return None;
    };
    let header = match (flow.destination, flow.source) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let plain = Ipv4Header::new(0, HOP_LIMIT, IpNumber::UDP, from.octets(), to.octets());
            IpHeaders::Ipv4(Ipv4Header { dscp: DSCP, ..plain.ok()? }, Default::default())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                traffic_class: DSCP.value() << 2,
                hop_limit: HOP_LIMIT,
                source: from.octets(),
                destination: to.octets(),
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => return None,
    };
    let quote = &packet[..packet.len().min(MAX_QUOTED_BYTES)];
    let payload = [&[0, 0, 0, quote.len() as u8], quote].concat();
    let tags_and_type = &marked[12..marked.len() - packet.len() + 2];
    let mut frame = [&marked[6..12], &marked[..6], tags_and_type].concat();
    PacketBuilder::ip(header).udp(UDP_PORT, UDP_PORT).write(&mut frame, &payload).ok()?;
    Some((flow, frame))
}
