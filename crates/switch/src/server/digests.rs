//! Digests over P4Runtime. Each goes out at once, as a list of one.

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

use super::schema::{Schema, by_id, chosen};
use super::values::Found;

/// With so many unacknowledged, all may be sent again.
const MAX_PENDING: usize = 1 << 16;

pub struct Digest {
    /// Its id in the program.
    pub list: u64,
    form: Form,
    state: Mutex<State>,
}

enum Form {
    Bits,
    Bool,
    Tuple(Vec<Form>),
    Struct(Vec<Form>),
}

#[derive(Default)]
struct State {
    /// Without one, nothing is sent.
    config: Option<Config>,
    lists: u64,
    /// When each was sent, and the values of each list.
    sent: HashMap<Vec<BigUint>, Time>,
    pending: HashMap<u64, Vec<BigUint>>,
}

impl Form {
    /// `room` is how many more parts it may have.
    fn new(spec: Option<&P4DataTypeSpec>, types: &P4TypeInfo, room: &mut u32) -> Option<Self> {
        *room = room.checked_sub(1)?;
        Some(match spec.and_then(|spec| spec.type_spec.as_ref()) {
            Some(TypeSpec::Bool(_)) => Self::Bool,
            Some(TypeSpec::Tuple(tuple)) => Self::Tuple(
                tuple
                    .members
                    .iter()
                    .map(|it| Self::new(Some(it), types, room))
                    .collect::<Option<_>>()?,
            ),
            Some(TypeSpec::Struct(named)) => {
                let members = types.structs.get(&named.name)?.members.iter();
                let forms = members.map(|it| Self::new(it.type_spec.as_ref(), types, room));
                Self::Struct(forms.collect::<Option<_>>()?)
            }
            _ => Self::Bits,
        })
    }

    fn data(&self, values: &mut std::slice::Iter<'_, BigUint>) -> P4Data {
        let mut members = |forms: &[Self]| P4StructLike {
            members: forms.iter().map(|it| it.data(values)).collect(),
        };
        let data = match self {
            Self::Tuple(forms) => Some(Data::Tuple(members(forms))),
            Self::Struct(forms) => Some(Data::Struct(members(forms))),
            Self::Bits => values.next().map(|value| Data::Bitstring(value.to_bytes_be())),
            Self::Bool => values.next().map(|value| Data::Bool(value.bits() != 0)),
        };
        P4Data { data }
    }
}

impl Digest {
    pub fn new(described: &config::Digest, info: &P4Info, program: &Program) -> Result<Self> {
        let own = program.interface.digests.iter().find(|(_, own)| own.name == described.name());
        let types = info.type_info.clone().unwrap_or_default();
        let form = Form::new(described.type_spec.as_ref(), &types, &mut 256);
        let form = form.context("its type is missing, or has more than 256 parts")?;
        Ok(Self { list: *own.context("it is missing")?.0, form, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The message for `values`, unless the same ones still wait for their acknowledgment.
    pub fn announce(&self, digest_id: u32, values: Vec<BigUint>, now: Time) -> Option<DigestList> {
        let mut state = self.state();
        let patience = Time(state.config?.ack_timeout_ns as u64);
        if state.sent.get(&values).is_some_and(|sent| now - *sent < patience) {
            return None;
        }
        if state.pending.len() >= MAX_PENDING {
            (state.sent, state.pending) = Default::default();
        }
        state.lists += 1;
        let (list_id, data) = (state.lists, vec![self.form.data(&mut values.iter())]);
        state.sent.insert(values.clone(), now);
        state.pending.insert(list_id, values);
        Some(DigestList { digest_id, list_id, data, timestamp: now.0 as i64 })
    }

    pub fn acknowledge(&self, list: u64) {
        let mut state = self.state();
        state.pending.remove(&list).and_then(|values| state.sent.remove(&values));
    }
}

pub fn write(schema: &Schema, verb: Type, entry: &DigestEntry) -> Result<(), Status> {
    let mut state = by_id(&schema.digests, entry.digest_id)?.state();
    let is_valid =
        |it: &Config| it.max_timeout_ns.min(it.ack_timeout_ns) >= 0 && it.max_list_size >= 0;
    match (verb, state.config, entry.config.filter(is_valid)) {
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

pub fn read(schema: &Schema, asked: &DigestEntry, found: &mut Found) -> Result<(), Status> {
    for (digest_id, digest) in chosen(&schema.digests, asked.digest_id)? {
        match digest.state().config {
            None if asked.digest_id != 0 => return Err(Status::not_found("the digest is off")),
            None => {}
            config => found.push(Kind::DigestEntry(DigestEntry { digest_id, config }))?,
        }
    }
    Ok(())
}
