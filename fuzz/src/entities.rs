//! P4Runtime's entities, drawn so that most of them suit a program.

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use p4runtime_proto::config::match_field::{Match, MatchType};
use p4runtime_proto::config::{self, MatchField, P4Info, Preamble};
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::field_match::{self, FieldMatchType};
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::table_action::Type as ActionType;
use p4runtime_proto::{bytestring, v1};
use prost::Message;

/// Now and then, some bytes of its encoding are changed.
pub fn damaged<M: Message + Default>(message: M, input: &mut Unstructured) -> Result<M> {
    let mut bytes = message.encode_to_vec();
    for _ in 4..input.int_in_range(0..=7)? {
        let at = input.choose_index(bytes.len())?;
        bytes[at] = input.arbitrary()?;
    }
    Ok(M::decode(&*bytes).unwrap_or(message))
}

fn ones(bits: i32) -> u128 {
    u128::MAX.checked_shr(128 - bits.clamp(0, 128) as u32).unwrap_or(0)
}

/// Mostly small, so that entries and frames meet.
fn number(bits: i32, input: &mut Unstructured) -> Result<u128> {
    let value = match input.int_in_range(0..=7)? {
        small @ 0..6 => small,
        6 => u128::MAX,
        _ => input.arbitrary()?,
    };
    Ok(value & ones(bits))
}

fn signed(input: &mut Unstructured) -> Result<i64> {
    Ok(number(64, input)? as i64)
}

fn id<'a>(
    all: impl Iterator<Item = &'a Option<Preamble>>,
    input: &mut Unstructured,
) -> Result<u32> {
    let ids = Vec::from_iter(all.flatten().map(|preamble| preamble.id).chain([0]));
    input.choose(&ids).copied()
}

fn matching(field: &MatchField, input: &mut Unstructured) -> Result<v1::FieldMatch> {
    let (bits, bytes) = (field.bitwidth, bytestring::encode);
    let (value, other, prefix_len) =
        (number(bits, input)?, number(bits, input)?, input.int_in_range(1..=bits)?);
    let is = |kind: MatchType| field.r#match == Some(Match::MatchType(kind.into()));
    let how = if is(MatchType::Lpm) {
        FieldMatchType::Lpm(field_match::Lpm {
            value: bytes(value & !ones(bits - prefix_len)),
            prefix_len,
        })
    } else if is(MatchType::Ternary) {
        FieldMatchType::Ternary(field_match::Ternary {
            value: bytes(value & other),
            mask: bytes(other),
        })
    } else if is(MatchType::Range) {
        FieldMatchType::Range(field_match::Range { low: bytes(value), high: bytes(other) })
    } else if is(MatchType::Optional) {
        FieldMatchType::Optional(field_match::Optional { value: bytes(value) })
    } else {
        FieldMatchType::Exact(field_match::Exact { value: bytes(value) })
    };
    Ok(v1::FieldMatch { field_id: field.id, field_match_type: Some(how) })
}

fn action(info: &P4Info, table: &config::Table, input: &mut Unstructured) -> Result<v1::Action> {
    let action_id = input.choose(&table.action_refs)?.id;
    let params = info.by_id::<config::Action>(action_id).unwrap().params.iter().map(|param| {
        Ok(v1::action::Param {
            param_id: param.id,
            value: bytestring::encode(number(param.bitwidth, input)?).into(),
        })
    });
    Ok(v1::Action { action_id, params: params.collect::<Result<_>>()? })
}

fn table_entry(info: &P4Info, input: &mut Unstructured) -> Result<v1::TableEntry> {
    let table = input.choose(&info.tables)?;
    let (action, id) = (action(info, table, input)?, number(32, input)? as u32);
    let action = match (table.implementation_id, input.int_in_range(0..=2)?) {
        (0, _) => ActionType::Action(action),
        (_, 0) => ActionType::ActionProfileMemberId(id),
        (_, 1) => ActionType::ActionProfileGroupId(id),
        _ => {
            let one = v1::ActionProfileAction {
                action: Some(action),
                weight: id as i32,
                watch_kind: None,
            };
            let action_profile_actions = vec![one; input.int_in_range(0..=2)?];
            ActionType::ActionProfileActionSet(v1::ActionProfileActionSet {
                action_profile_actions,
            })
        }
    };
    let is_default_action = input.ratio(1, 8)?;
    let fields = table.match_fields.iter().filter(|_| !is_default_action);
    Ok(v1::TableEntry {
        table_id: table.preamble.as_ref().unwrap().id,
        r#match: fields.map(|field| matching(field, input)).collect::<Result<_>>()?,
        action: Some(v1::TableAction { r#type: Some(action) }),
        priority: number(32, input)? as i32,
        is_default_action,
        ..Default::default()
    })
}

fn replication(input: &mut Unstructured) -> Result<Replication> {
    let (id, count) = (number(32, input)? as u32, input.int_in_range(0..=3)?);
    let replica =
        |_| Ok(v1::Replica::to_port(number(10, input)? as u32, number(17, input)? as u32));
    let replicas = (0..count).map(replica).collect::<Result<_>>()?;
    Ok(if input.arbitrary()? {
        Replication::MulticastGroupEntry(v1::MulticastGroupEntry {
            multicast_group_id: id,
            replicas,
        })
    } else {
        Replication::CloneSessionEntry(v1::CloneSessionEntry {
            session_id: id,
            replicas,
            ..Default::default()
        })
    })
}

pub fn entity(info: &P4Info, input: &mut Unstructured) -> Result<v1::Entity> {
    let [a, b, c, d] = [signed(input)?, signed(input)?, signed(input)?, signed(input)?];
    let index = Some(v1::Index { index: signed(input)? });
    let data = Some(v1::CounterData { byte_count: a, packet_count: b });
    let config = Some(v1::MeterConfig { cir: a, cburst: b, pir: c, pburst: d });
    let kind = match input.int_in_range(0..=14)? {
        0 => Kind::CounterEntry(v1::CounterEntry {
            counter_id: id(info.counters.iter().map(|it| &it.preamble), input)?,
            index,
            data,
        }),
        1 => Kind::MeterEntry(v1::MeterEntry {
            meter_id: id(info.meters.iter().map(|it| &it.preamble), input)?,
            index,
            config,
        }),
        2 => Kind::RegisterEntry(v1::RegisterEntry {
            register_id: id(info.registers.iter().map(|it| &it.preamble), input)?,
            index,
            data: Some(v1::P4Data {
                data: Some(v1::p4_data::Data::Bitstring(bytestring::encode(a as u128))),
            }),
        }),
        3 => Kind::DigestEntry(v1::DigestEntry {
            digest_id: id(info.digests.iter().map(|it| &it.preamble), input)?,
            config: Some(v1::digest_entry::Config {
                max_timeout_ns: a,
                max_list_size: b as i32,
                ack_timeout_ns: c,
            }),
        }),
        4 => Kind::DirectCounterEntry(v1::DirectCounterEntry {
            table_entry: Some(table_entry(info, input)?),
            data,
        }),
        5 => Kind::DirectMeterEntry(v1::DirectMeterEntry {
            table_entry: Some(table_entry(info, input)?),
            config,
        }),
        6 => Kind::PacketReplicationEngineEntry(v1::PacketReplicationEngineEntry {
            r#type: Some(replication(input)?),
        }),
        7 => {
            let table = input.choose(&info.tables)?;
            Kind::ActionProfileMember(v1::ActionProfileMember {
                action_profile_id: table.implementation_id,
                member_id: a as u32,
                action: Some(action(info, table, input)?),
            })
        }
        8 => {
            let member = |(id, weight): (i64, i64)| v1::action_profile_group::Member {
                member_id: id as u32,
                weight: weight as i32,
                watch_kind: None,
            };
            Kind::ActionProfileGroup(v1::ActionProfileGroup {
                action_profile_id: id(info.action_profiles.iter().map(|it| &it.preamble), input)?,
                group_id: a as u32,
                members: [(b, c), (c, d)].map(member).into(),
                max_size: 0,
            })
        }
        9 if !info.value_sets.is_empty() => {
            let set = input.choose(&info.value_sets)?;
            let fields = set.r#match.iter().map(|field| matching(field, input));
            Kind::ValueSetEntry(v1::ValueSetEntry {
                value_set_id: set.preamble.as_ref().unwrap().id,
                members: vec![v1::ValueSetMember { r#match: fields.collect::<Result<_>>()? }],
            })
        }
        _ => Kind::TableEntry(table_entry(info, input)?),
    };
    Ok(kind.into())
}
