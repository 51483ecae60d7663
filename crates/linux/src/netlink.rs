//! Blocking netlink requests.

use std::io;

use netlink_packet_core::{
    ErrorMessage, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader,
    NetlinkMessage, NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

const HEADER_BYTES: usize = 16;
/// The kernel fills at most 32 KiB for each read of a dump.
const BUFFER_BYTES: usize = 64 << 10;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// A netlink socket. The other modules add its methods for links, addresses, routes, neighbors and
/// qdiscs. They all act on the network namespace in which the socket was opened.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::connect(NETLINK_ROUTE)
    }

    pub(crate) fn connect(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_BYTES) })
    }

    pub(crate) fn dump<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        message: M,
    ) -> io::Result<Vec<M>> {
        self.exchange(message, NLM_F_DUMP)
    }

    /// Sends a request, and returns the replies that come before its acknowledgment.
    pub(crate) fn request<M>(&mut self, message: M, flags: u16) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.exchange(message, flags | NLM_F_ACK)
    }

    fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        message: M,
        flags: u16,
    ) -> io::Result<Vec<M>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = NetlinkHeader::default();
        header.flags = flags | NLM_F_REQUEST;
        header.sequence_number = self.sequence;
        let mut request = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(message));
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut answers = Vec::new();
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while let Some(length) =
                rest.first_chunk().map(|length| u32::from_ne_bytes(*length) as usize)
            {
                let answer = NetlinkMessage::<M>::deserialize(rest);
                rest = rest.get(length.max(HEADER_BYTES).next_multiple_of(4)..).unwrap_or_default();
                // Skip a message that the library cannot parse, as it describes nothing that Quench
                // uses.
                let Ok(answer) = answer else { continue };
                match answer.payload {
                    _ if answer.header.sequence_number != self.sequence => {}
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(kernel_error(&error));
                    }
                    _ => return Ok(answers),
                }
            }
        }
    }
}

/// Converts a netlink error. It uses the kernel's extended message if there is one.
fn kernel_error(error: &ErrorMessage) -> io::Error {
    let plain = error.to_io();
    let attributes = NlasIterator::new(error.header.get(HEADER_BYTES..).unwrap_or_default());
    match attributes.flatten().find(|attribute| attribute.kind() == NLMSGERR_ATTR_MSG) {
        Some(text) => io::Error::new(
            plain.kind(),
            String::from_utf8_lossy(text.value()).trim_end_matches('\0'),
        ),
        None => plain,
    }
}
