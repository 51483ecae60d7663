//! Reads an interface's settings for data center bridging. The layout is that of `linux/dcbnl.h`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};

use crate::Netlink;

const RTM_GETDCB: u16 = 78;
/// A `struct dcbmsg` with the command `DCB_CMD_IEEE_GET`.
const IEEE_GET: [u8; 4] = [0, 21, 0, 0];
const ATTR_IFNAME: u16 = 1;
const ATTR_IEEE: u16 = 13;
const ATTR_IEEE_PFC: u16 = 2;
const ATTR_IEEE_APP_TABLE: u16 = 3;
const ATTR_IEEE_APP: u16 = 1;
const APP_SEL_DSCP: u8 = 5;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Dcb {
    /// Bit n is set if priority n has PFC.
    pub pfc_priorities: u8,
    /// The priority of each DSCP in the table of applications.
    pub dscp_priorities: BTreeMap<u8, u8>,
}

/// A `struct dcbmsg`, and the attributes after it.
struct Message(Vec<u8>);

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        RTM_GETDCB
    }

    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.0);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self(payload.into()))
    }
}

/// Gives the value of each attribute of this `kind`.
fn attributes(bytes: &[u8], kind: u16) -> Vec<Vec<u8>> {
    let all = NlasIterator::new(bytes).map_while(Result::ok);
    all.filter(|it| it.kind() == kind).map(|it| it.value().to_vec()).collect()
}

/// The result is `None` for a driver that reports no PFC.
fn parse(message: &[u8]) -> Option<Dcb> {
    let ieee = attributes(message.get(IEEE_GET.len()..)?, ATTR_IEEE).pop()?;
    let table = attributes(&ieee, ATTR_IEEE_APP_TABLE).concat();
    let mut dscp_priorities = BTreeMap::new();
    for application in attributes(&table, ATTR_IEEE_APP) {
        if let [APP_SEL_DSCP, priority, first, second] = application[..]
            && let Ok(dscp) = u8::try_from(u16::from_ne_bytes([first, second]))
        {
            dscp_priorities.insert(dscp, priority);
        }
    }
    Some(Dcb { pfc_priorities: *attributes(&ieee, ATTR_IEEE_PFC).pop()?.get(1)?, dscp_priorities })
}

impl Netlink {
    /// The result is `None` if the interface's driver has no IEEE DCB.
    pub fn dcb(&mut self, interface: &str) -> io::Result<Option<Dcb>> {
        let name = DefaultNla::new(ATTR_IFNAME, [interface.as_bytes(), &[0]].concat());
        let mut request = [&IEEE_GET[..], &vec![0; name.buffer_len()]].concat();
        name.emit(&mut request[IEEE_GET.len()..]);
        match self.request(Message(request), 0) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(None),
            answers => Ok(answers?.iter().find_map(|answer| parse(&answer.0))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
        let mut bytes =
            [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }

    /// The message is laid out as `dcbnl_ieee_fill` in Linux does it.
    #[test]
    fn pfc_and_the_dscp_entries_are_read_and_other_entries_are_not() {
        let application = |selector, priority, protocol: u16| {
            attribute(1, &[[selector, priority], protocol.to_ne_bytes()].concat())
        };
        let table =
            [application(5, 3, 26), application(3, 4, 4791), application(5, 6, 48)].concat();
        let mut pfc = [0; 136];
        pfc[..2].copy_from_slice(&[8, 0b1_1000]);
        let ieee = [attribute(1, &[0; 59]), attribute(2, &pfc), attribute(3, &table)].concat();
        let message =
            [vec![0, 21, 0, 0], attribute(1, b"eth2\0"), attribute(13, &ieee), attribute(14, &[9])]
                .concat();
        let dscp_priorities = [(26, 3), (48, 6)].into();
        assert_eq!(parse(&message), Some(Dcb { pfc_priorities: 0b1_1000, dscp_priorities }));
        (0..message.len() - 8).for_each(|length| assert_eq!(parse(&message[..length]), None));
    }

    /// The kernel finds the interface before it looks for DCB, so it has understood the request.
    #[test]
    fn the_kernel_tells_an_interface_without_dcb_from_a_missing_one() {
        let netlink = &mut Netlink::open().unwrap();
        assert_eq!(netlink.dcb("lo").unwrap(), None);
        let missing = netlink.dcb("quench-none").map_err(|error| error.raw_os_error());
        // A kernel without CONFIG_DCB refuses both alike.
        assert!([Err(Some(libc::ENODEV)), Ok(None)].contains(&missing), "{missing:?}");
    }
}
