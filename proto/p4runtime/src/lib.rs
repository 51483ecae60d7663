//! The P4Runtime v1 messages and services that Quench uses, and the conventions that a client and
//! a server must share: [`bytestring`]s, [`batch`] errors and [`p4info`] names.

pub mod batch;
pub mod bytestring;
pub mod p4info;
mod text;

/// The `p4.*` packages.
pub mod p4 {
    pub mod v1 {
        tonic::include_proto!("p4.v1");
    }

    pub mod config {
        pub mod v1 {
            tonic::include_proto!("p4.config.v1");
        }
    }
}

/// The `gnmi` package.
pub mod gnmi {
    tonic::include_proto!("gnmi");
}

/// The `google.rpc` package.
pub mod google {
    pub mod rpc {
        tonic::include_proto!("google.rpc");
    }
}

pub use p4::{config::v1 as config, v1};

/// The encoded `FileDescriptorSet` of these packages.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

impl From<u128> for v1::Uint128 {
    fn from(value: u128) -> Self {
        Self { high: (value >> 64) as u64, low: value as u64 }
    }
}

impl From<v1::Uint128> for u128 {
    fn from(value: v1::Uint128) -> Self {
        u128::from(value.high) << 64 | u128::from(value.low)
    }
}

impl From<v1::entity::Entity> for v1::Entity {
    fn from(entity: v1::entity::Entity) -> Self {
        Self { entity: Some(entity) }
    }
}

impl From<v1::packet_replication_engine_entry::Type> for v1::Entity {
    fn from(entry: v1::packet_replication_engine_entry::Type) -> Self {
        let entry = v1::PacketReplicationEngineEntry { r#type: Some(entry) };
        v1::entity::Entity::PacketReplicationEngineEntry(entry).into()
    }
}

impl v1::Replica {
    /// Makes a replica with the numeric `egress_port`, which every server accepts.
    pub fn to_port(port: u32, instance: u32) -> Self {
        Self { port_kind: Some(v1::replica::PortKind::EgressPort(port)), instance }
    }

    /// Gives the port, from either the numeric field or the byte string.
    pub fn port_number(&self) -> Option<u32> {
        match self.port_kind.as_ref()? {
            v1::replica::PortKind::EgressPort(port) => Some(*port),
            v1::replica::PortKind::Port(bytes) => bytestring::decode(bytes)?.try_into().ok(),
        }
    }
}
