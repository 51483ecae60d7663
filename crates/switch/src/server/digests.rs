//! Configures and sends digests. Each digest is sent at once, in a list of its own.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use num_bigint::BigUint;
use p4runtime_proto::config::p4_data_type_spec::TypeSpec;
use p4runtime_proto::config::{self, P4DataTypeSpec, P4Info, P4TypeInfo};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::digest_entry::Config;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{DigestEntry, DigestList, P4Data, P4StructLike};
use quench_dataplane::Program;
use quench_units::Time;
use tonic::Status;

use super::schema::{Schema, by_id, select_by_id};
use super::values::ReadResults;

/// When this many lists are unacknowledged, all are forgotten, so their values may be sent again.
const MAX_PENDING: usize = 1 << 16;

pub struct Digest {
    /// The id of the digest's field list in the program.
    pub list: u64,
    data_type: DataType,
    state: Mutex<State>,
}

/// The P4 type of a digest, as far as it is needed to build its `P4Data`.
enum DataType {
    Bits,
    Bool,
    Tuple(Vec<DataType>),
    Struct(Vec<DataType>),
}

#[derive(Default)]
struct State {
    /// No digest is sent until the controller has written a configuration.
    config: Option<Config>,
    lists: u64,
    /// When each set of values was last sent. `pending` has the values of each unacknowledged list.
    sent: HashMap<Vec<BigUint>, Time>,
    pending: HashMap<u64, Vec<BigUint>>,
}

impl DataType {
    /// Returns `None` if the type is unknown, or has more than `budget` parts.
    fn new(spec: Option<&P4DataTypeSpec>, types: &P4TypeInfo, budget: &mut u32) -> Option<Self> {
        *budget = budget.checked_sub(1)?;
        Some(match spec.and_then(|spec| spec.type_spec.as_ref()) {
            Some(TypeSpec::Bool(_)) => Self::Bool,
            Some(TypeSpec::Tuple(tuple)) => Self::Tuple(
                tuple
                    .members
                    .iter()
                    .map(|it| Self::new(Some(it), types, budget))
                    .collect::<Option<_>>()?,
            ),
            Some(TypeSpec::Struct(named)) => {
                let members = types.structs.get(&named.name)?.members.iter();
                let member_types =
                    members.map(|it| Self::new(it.type_spec.as_ref(), types, budget));
                Self::Struct(member_types.collect::<Option<_>>()?)
            }
            _ => Self::Bits,
        })
    }

    fn data(&self, values: &mut std::slice::Iter<'_, BigUint>) -> P4Data {
        let mut members = |member_types: &[Self]| P4StructLike {
            members: member_types.iter().map(|it| it.data(values)).collect(),
        };
        let data = match self {
            Self::Tuple(member_types) => Some(Data::Tuple(members(member_types))),
            Self::Struct(member_types) => Some(Data::Struct(members(member_types))),
            Self::Bits => values.next().map(|value| Data::Bitstring(value.to_bytes_be())),
            Self::Bool => values.next().map(|value| Data::Bool(value.bits() != 0)),
        };
        P4Data { data }
    }
}

impl Digest {
    pub fn new(declared: &config::Digest, info: &P4Info, program: &Program) -> Result<Self> {
        let types = info.type_info.clone().unwrap_or_default();
        let data_type = DataType::new(declared.type_spec.as_ref(), &types, &mut 256);
        let data_type = data_type.context("its type is missing, or has more than 256 parts")?;
        let list = program.digest_id(declared.name()).context("it is missing")?;
        Ok(Self { list, data_type, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Builds the message for `values`. Returns `None` if the digest is off, or if the same values
    /// were sent within the timeout and are not acknowledged yet.
    pub fn digest_list(
        &self,
        digest_id: u32,
        values: Vec<BigUint>,
        now: Time,
    ) -> Option<DigestList> {
        let mut state = self.state();
        let ack_timeout = Time(state.config?.ack_timeout_ns as u64);
        if state.sent.get(&values).is_some_and(|sent| now - *sent < ack_timeout) {
            return None;
        }
        if state.pending.len() >= MAX_PENDING {
            (state.sent, state.pending) = Default::default();
        }
        state.lists += 1;
        let (list_id, data) = (state.lists, vec![self.data_type.data(&mut values.iter())]);
        state.sent.insert(values.clone(), now);
        state.pending.insert(list_id, values);
        Some(DigestList { digest_id, list_id, data, timestamp: now.0 as i64 })
    }

    pub fn acknowledge(&self, list: u64) {
        let mut state = self.state();
        state.pending.remove(&list).and_then(|values| state.sent.remove(&values));
    }
}

pub fn write(schema: &Schema, update_type: Type, entry: &DigestEntry) -> Result<(), Status> {
    let mut state = by_id(&schema.digests, entry.digest_id)?.state();
    let is_valid =
        |it: &Config| it.max_timeout_ns.min(it.ack_timeout_ns) >= 0 && it.max_list_size >= 0;
    match (update_type, state.config, entry.config.filter(is_valid)) {
        (Type::Insert, Some(_), _) => return Err(Status::already_exists("the digest is on")),
        (Type::Modify | Type::Delete, None, _) => {
            return Err(Status::not_found("the digest is off"));
        }
        (Type::Delete, ..) => *state = State::default(),
        (.., None) => {
            return Err(Status::invalid_argument("a digest needs a config, with nothing negative"));
        }
        (.., config) => state.config = config,
    }
    Ok(())
}

pub fn read(
    schema: &Schema,
    requested: &DigestEntry,
    found: &mut ReadResults,
) -> Result<(), Status> {
    for (digest_id, digest) in select_by_id(&schema.digests, requested.digest_id)? {
        match digest.state().config {
            None if requested.digest_id != 0 => return Err(Status::not_found("the digest is off")),
            None => {}
            config => found.push(Kind::DigestEntry(DigestEntry { digest_id, config }))?,
        }
    }
    Ok(())
}
