//! Decodes and encodes the match keys of table entries.
//!
//! Section 9.1.1 of the P4Runtime specification requires that a wildcard field is omitted, and that
//! the masked-out bits of a value are 0.

use num_bigint::BigUint;
use p4runtime_proto::v1::field_match::{self, FieldMatchType as MatchType};
use p4runtime_proto::v1::{FieldMatch, TableEntry};
use quench_dataplane::table::{Key, Match, MatchField, MatchKind, TableSchema};
use tonic::Status;

use super::values::number;

fn decode_field(field: &MatchField, given: Option<&FieldMatch>) -> Result<Match, Status> {
    let MatchField { name, bits, .. } = field;
    let invalid = |cause: &str| Err(Status::invalid_argument(format!("`{name}` {cause}")));
    let read = |bytes| number(bytes, name, *bits);
    let end = |bytes| read(bytes).map(|end| end.iter_u64_digits().next().unwrap_or(0));
    let decoded = match (field.kind, given.map(|given| given.field_match_type.as_ref())) {
        (MatchKind::Exact, None) => return invalid("is missing"),
        (_, None) => return Ok(field.wildcard()),
        (MatchKind::Exact, Some(Some(MatchType::Exact(it)))) => field.exact_match(read(&it.value)?),
        (MatchKind::Optional, Some(Some(MatchType::Optional(it)))) => {
            field.exact_match(read(&it.value)?)
        }
        (MatchKind::Lpm, Some(Some(MatchType::Lpm(it)))) => match u32::try_from(it.prefix_len) {
            Ok(length) if length <= *bits => field.prefix(read(&it.value)?, length),
            _ => return invalid(&format!("has no prefix of {} bits", it.prefix_len)),
        },
        (MatchKind::Ternary, Some(Some(MatchType::Ternary(it)))) => {
            Match::Masked { value: read(&it.value)?, mask: read(&it.mask)? }
        }
        (MatchKind::Range, Some(Some(MatchType::Range(it)))) => {
            Match::Range(end(&it.low)?, end(&it.high)?)
        }
        _ => return invalid("is of another match kind"),
    };
    match &decoded {
        Match::Masked { value, mask } if value & mask != *value => {
            invalid("has bits outside its mask")
        }
        Match::Range(low, high) if low > high => invalid("has a range that ends before it starts"),
        _ if decoded == field.wildcard() => invalid("matches anything; leave it out"),
        _ => Ok(decoded),
    }
}

/// Decodes and validates an entry's key. `ids` are the P4Info ids of the table's match fields.
pub fn decode(table_schema: &TableSchema, ids: &[u32], entry: &TableEntry) -> Result<Key, Status> {
    let given = |id: &u32| entry.r#match.iter().find(|field| field.field_id == *id);
    if ids.is_empty() || ids.iter().filter_map(given).count() != entry.r#match.len() {
        return Err(Status::invalid_argument(
            "an entry needs its table's key, with no field twice",
        ));
    }
    let priority = match (table_schema.has_priorities(), entry.priority) {
        (true, 1..) | (false, 0) => entry.priority as u32,
        (true, _) => return Err(Status::invalid_argument("the entry needs a priority above 0")),
        (false, _) => return Err(Status::invalid_argument("the table takes no priority")),
    };
    let matches =
        table_schema.fields.iter().zip(ids).map(|(field, id)| decode_field(field, given(id)));
    Ok(Key { matches: matches.collect::<Result<_, _>>()?, priority })
}

pub fn encode(table_schema: &TableSchema, ids: &[u32], key: &Key) -> Vec<FieldMatch> {
    let encode_field = |field: &MatchField, decoded: &Match| match decoded {
        Match::Range(low, high) => {
            let [low, high] = [low, high].map(|end| BigUint::from(*end).to_bytes_be());
            MatchType::Range(field_match::Range { low, high })
        }
        Match::Masked { value, mask } => match (field.kind, value.to_bytes_be()) {
            (MatchKind::Exact, value) => MatchType::Exact(field_match::Exact { value }),
            (MatchKind::Optional, value) => MatchType::Optional(field_match::Optional { value }),
            (MatchKind::Lpm, value) => {
                MatchType::Lpm(field_match::Lpm { value, prefix_len: mask.count_ones() as i32 })
            }
            (_, value) => {
                MatchType::Ternary(field_match::Ternary { value, mask: mask.to_bytes_be() })
            }
        },
    };
    let all = table_schema.fields.iter().zip(&key.matches).zip(ids);
    all.filter(|((field, decoded), _)| {
        field.kind == MatchKind::Exact || **decoded != field.wildcard()
    })
    .map(|((field, decoded), &field_id)| FieldMatch {
        field_id,
        field_match_type: Some(encode_field(field, decoded)),
    })
    .collect()
}
