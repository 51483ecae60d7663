//! Converts packet-in and packet-out messages. In the pipeline, their metadata is a header in front
//! of the frame.

use anyhow::{Result, ensure};
use num_bigint::BigUint;
use p4runtime_proto::config::{ControllerPacketMetadata, P4Info};
use p4runtime_proto::v1::{PacketIn, PacketMetadata, PacketOut};
use tonic::Status;

use super::values::PackedFields;

const MAX_PAYLOAD_BYTES: usize = 1 << 16;

/// The layout of the `packet_in` or the `packet_out` header.
pub struct ControllerHeader {
    fields: PackedFields,
    bytes: usize,
}

impl ControllerHeader {
    pub fn new(info: &P4Info, name: &str) -> Result<Self> {
        let declared =
            info.by_name::<ControllerPacketMetadata>(name).map_or(&[][..], |it| &it.metadata);
        let fields = declared.iter().map(|it| (it.id, it.name.clone(), it.bitwidth as u32));
        let fields = PackedFields(fields.collect());
        let bits = fields.bits();
        let is_valid = bits.is_multiple_of(8) && bits <= 1 << 13 && declared.len() <= 1 << 10;
        ensure!(is_valid, "the header `{name}` must be whole bytes, and at most 1 KiB");
        Ok(Self { fields, bytes: bits as usize / 8 })
    }

    /// Builds the frame to inject for a packet-out.
    pub fn frame(&self, packet: &PacketOut) -> Result<Vec<u8>, Status> {
        if packet.payload.len() > MAX_PAYLOAD_BYTES {
            return Err(Status::invalid_argument("a payload has at most 64 KiB"));
        }
        let given =
            Vec::from_iter(packet.metadata.iter().map(|it| (it.metadata_id, &it.value[..])));
        // The leading 1 preserves the header's leading zero bytes, and is cut off afterward.
        let header = BigUint::from(1u8) << (8 * self.bytes) | self.fields.join(&given)?;
        Ok([&header.to_bytes_be()[1..], &packet.payload].concat())
    }

    /// Splits a frame into metadata and payload. Returns `None` if it is shorter than the header.
    pub fn packet_in(&self, frame: &[u8]) -> Option<PacketIn> {
        let (header, payload) = frame.split_at_checked(self.bytes)?;
        let header = BigUint::from_bytes_be(header);
        let field = |(metadata_id, value)| PacketMetadata { metadata_id, value };
        let metadata = self.fields.split(&header).map(field).collect();
        Some(PacketIn { payload: payload.into(), metadata })
    }
}
