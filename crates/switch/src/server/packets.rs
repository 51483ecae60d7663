//! Packet-in and packet-out. Their metadata is a header before the frame.

use anyhow::{Result, ensure};
use num_bigint::BigUint;
use p4runtime_proto::config::{ControllerPacketMetadata, P4Info};
use p4runtime_proto::v1::{PacketIn, PacketMetadata, PacketOut};
use quench_dataplane::formula::ones;
use tonic::Status;

use super::values;

const MAX_PAYLOAD_BYTES: usize = 1 << 16;

pub struct Layout {
    /// The id, the name and the bits of each.
    fields: Vec<(u32, String, u32)>,
    bytes: usize,
}

impl Layout {
    pub fn new(info: &P4Info, name: &str) -> Result<Self> {
        let described =
            info.by_name::<ControllerPacketMetadata>(name).map_or(&[][..], |it| &it.metadata);
        let fields =
            Vec::from_iter(described.iter().map(|it| (it.id, it.name.clone(), it.bitwidth as u32)));
        let bits: u64 = fields.iter().map(|(.., bits)| u64::from(*bits)).sum();
        let is_valid = bits.is_multiple_of(8) && bits <= 1 << 13 && fields.len() <= 1 << 10;
        ensure!(is_valid, "the header `{name}` must be whole bytes, and at most 1 KiB");
        Ok(Self { fields, bytes: bits as usize / 8 })
    }

    pub fn frame(&self, packet: &PacketOut) -> Result<Vec<u8>, Status> {
        if packet.payload.len() > MAX_PAYLOAD_BYTES {
            return Err(Status::invalid_argument("a payload has at most 64 KiB"));
        }
        let given =
            Vec::from_iter(packet.metadata.iter().map(|it| (it.metadata_id, &it.value[..])));
        let numbers = values::numbers(
            self.fields.iter().map(|(id, name, bits)| (*id, &**name, *bits)),
            &given,
        )?;
        // The leading 1 keeps the header's leading zeros.
        let fields = self.fields.iter().zip(numbers);
        let header =
            fields.fold(BigUint::from(1u8), |high, ((.., bits), value)| high << bits | value);
        Ok([&header.to_bytes_be()[1..], &packet.payload].concat())
    }

    /// Gives `None` for a frame that is shorter than the header.
    pub fn packet_in(&self, frame: &[u8]) -> Option<PacketIn> {
        let (header, payload) = frame.split_at_checked(self.bytes)?;
        let (header, mut left) = (BigUint::from_bytes_be(header), 8 * self.bytes as u32);
        let field = |&(metadata_id, _, bits): &(u32, String, u32)| {
            left -= bits;
            let value = (&header >> left & ones(bits).magnitude()).to_bytes_be();
            PacketMetadata { metadata_id, value }
        };
        Some(PacketIn {
            payload: payload.into(),
            metadata: self.fields.iter().map(field).collect(),
        })
    }
}
