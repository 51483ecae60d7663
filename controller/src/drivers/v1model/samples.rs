//! Turns on the digests of `p4/sampling.p4`, and reads them.

use std::net::Ipv6Addr;

use anyhow::{Context, Result};
use p4runtime_proto::config::{Digest, P4Info};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::digest_entry::Config;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{DigestEntry, P4Data, Update};
use prost::bytes::Buf;
use quench_congestion::flow::{Flow, Quoted};
use quench_targets::v1model::port_and_queue;
use quench_units::Bytes;
use quench_units::ethernet::Mac;
use tonic::Code;

use crate::drivers::p4runtime::session::Session;
use crate::samples::Sample;

const DIGEST: &str = "quench_flow_sample_t";
/// bmv2 collects samples into one message for up to this long.
const CONFIG: Config =
    Config { max_timeout_ns: 200_000_000, max_list_size: 100, ack_timeout_ns: 1_000_000_000 };
/// This is `QUENCH_NOT_IP`.
const NOT_IP: u8 = 64;
const SAMPLE_BYTES: usize = 56;

/// Has the switch send its samples, unless it does already or its program takes none.
pub async fn enable(session: &mut Session, info: &P4Info) -> Result<()> {
    let Ok(digest) = info.by_name::<Digest>(DIGEST) else { return Ok(()) };
    let entry = |config| Kind::DigestEntry(DigestEntry { digest_id: digest.id(), config }).into();
    match session.read(vec![entry(None)]).await {
        Ok(found) if !found.is_empty() => return Ok(()),
        Err(status) if status.code() != Code::NotFound => Err(status),
        Ok(_) | Err(_) => {
            let insert = Update { r#type: Type::Insert.into(), entity: Some(entry(Some(CONFIG))) };
            session.write(vec![insert]).await?.pop().map_or(Ok(()), |(_, status)| Err(status))
        }
    }
    .context("cannot turn on the sampling of flows")
}

/// Reads one `quench_flow_sample_t`. The result is `None` for any other data.
pub fn decode(data: &P4Data) -> Option<Sample> {
    let Data::Struct(fields) = data.data.as_ref()? else { return None };
    let Data::Bitstring(given) = fields.members.first()?.data.as_ref()? else { return None };
    // A server may leave out the leading zeros.
    let mut padded = [0; SAMPLE_BYTES];
    padded[SAMPLE_BYTES.checked_sub(given.len())?..].copy_from_slice(given);
    let mut parts = &padded[..];
    let (_number, queue_index, length) = (parts.get_u32(), parts.get_u32(), parts.get_u32());
    let (source_mac, dscp) = (Mac::from_bits(parts.get_uint(6)), parts.get_u8());
    let [source, destination] =
        [(); 2].map(|()| Ipv6Addr::from_bits(parts.get_u128()).to_canonical());
    let (protocol, ports) = (parts.get_u8(), [parts.get_u16(), parts.get_u16()]);
    let packet = match dscp {
        NOT_IP => Quoted::Other { ethertype: ports[1] },
        _ => Quoted::Ip { flow: Flow { source, destination, protocol, ports }, dscp },
    };
    let (port, queue) = port_and_queue(queue_index)?;
    Some(Sample { port, queue, size: Bytes(length.into()), source_mac, packet })
}
