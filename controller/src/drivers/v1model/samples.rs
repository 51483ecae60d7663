//! Turns on the digests of `p4/sampling.p4`, and reads them.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result};
use p4runtime_proto::bytestring;
use p4runtime_proto::config::{Digest, P4Info};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::digest_entry::Config;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{DigestEntry, P4Data, Update};
use quench_congestion::flow::{Flow, Quoted};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, QueueId};
use tonic::Code;

use crate::drivers::p4runtime::session::Session;
use crate::samples::Sample;

const DIGEST: &str = "quench_flow_sample_t";
/// bmv2 collects samples into one message for up to this long.
const CONFIG: Config =
    Config { max_timeout_ns: 200_000_000, max_list_size: 100, ack_timeout_ns: 1_000_000_000 };
/// This is `QUENCH_NOT_IP`.
const NOT_IP: u128 = 64;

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
    let number = |field: &P4Data| match field.data.as_ref()? {
        Data::Bitstring(bytes) => bytestring::decode(bytes),
        _ => None,
    };
    let fields: Vec<u128> = fields.members.iter().map(number).collect::<Option<_>>()?;
    let [_, port, queue, bytes, mac, dscp, source, destination, protocol, ports] = fields[..]
    else {
        return None;
    };
    let address = |bits| IpAddr::V6(Ipv6Addr::from_bits(bits)).to_canonical();
    let packet = if dscp == NOT_IP {
        Quoted::Other { ethertype: ports as u16 }
    } else {
        let (source, destination) = (address(source), address(destination));
        let ports = [(ports >> 16) as u16, ports as u16];
        let flow = Flow { source, destination, protocol: protocol as u8, ports };
        Quoted::Ip { flow, dscp: dscp as u8 }
    };
    Some(Sample {
        port: port.try_into().ok()?,
        queue: QueueId::new(queue.try_into().ok()?)?,
        size: Bytes(u32::try_from(bytes).ok()?.into()),
        source_mac: Mac(mac.to_be_bytes()[10..].try_into().ok()?),
        packet,
    })
}
