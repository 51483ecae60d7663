//! The keys of table entries over P4Runtime.
//!
//! Specification, section 9.1.1: a field that matches anything is left out, and the bits of a value
//! that do not count are 0.

use num_bigint::BigUint;
use p4runtime_proto::v1::field_match::{self as form, FieldMatchType as Form};
use p4runtime_proto::v1::{FieldMatch, TableEntry};
use quench_dataplane::table::{Field, Key, Kind, Match, Shape};
use tonic::Status;

use super::values::number;

fn matched(field: &Field, given: Option<&FieldMatch>) -> Result<Match, Status> {
    let Field { name, bits, .. } = field;
    let wrong = |cause: &str| Err(Status::invalid_argument(format!("`{name}` {cause}")));
    let read = |bytes| number(bytes, name, *bits);
    let end = |bytes| read(bytes).map(|end| end.iter_u64_digits().next().unwrap_or(0));
    let matched = match (field.kind, given.map(|given| given.field_match_type.as_ref())) {
        (Kind::Exact, None) => return wrong("is missing"),
        (_, None) => return Ok(field.anything()),
        (Kind::Exact, Some(Some(Form::Exact(it)))) => field.exactly(read(&it.value)?),
        (Kind::Optional, Some(Some(Form::Optional(it)))) => field.exactly(read(&it.value)?),
        (Kind::Lpm, Some(Some(Form::Lpm(it)))) => match u32::try_from(it.prefix_len) {
            Ok(length) if length <= *bits => field.prefix(read(&it.value)?, length),
            _ => return wrong(&format!("has no prefix of {} bits", it.prefix_len)),
        },
        (Kind::Ternary, Some(Some(Form::Ternary(it)))) => {
            Match::Masked { value: read(&it.value)?, mask: read(&it.mask)? }
        }
        (Kind::Range, Some(Some(Form::Range(it)))) => Match::Between(end(&it.low)?, end(&it.high)?),
        _ => return wrong("is of another match kind"),
    };
    match &matched {
        Match::Masked { value, mask } if value & mask != *value => {
            wrong("has bits outside its mask")
        }
        Match::Between(low, high) if low > high => wrong("has a range that ends before it starts"),
        _ if matched == field.anything() => wrong("matches anything; leave it out"),
        _ => Ok(matched),
    }
}

/// `ids` are those of the table's fields.
pub fn decode(shape: &Shape, ids: &[u32], entry: &TableEntry) -> Result<Key, Status> {
    let given = |id: &u32| entry.r#match.iter().find(|field| field.field_id == *id);
    if ids.is_empty() || ids.iter().filter_map(given).count() != entry.r#match.len() {
        return Err(Status::invalid_argument(
            "an entry needs its table's key, with no field twice",
        ));
    }
    let priority = match (shape.has_priorities(), entry.priority) {
        (true, 1..) | (false, 0) => entry.priority as u32,
        (true, _) => return Err(Status::invalid_argument("the entry needs a priority above 0")),
        (false, _) => return Err(Status::invalid_argument("the table takes no priority")),
    };
    let matches = shape.fields.iter().zip(ids).map(|(field, id)| matched(field, given(id)));
    Ok(Key { matches: matches.collect::<Result<_, _>>()?, priority })
}

pub fn encode(shape: &Shape, ids: &[u32], key: &Key) -> Vec<FieldMatch> {
    let form = |field: &Field, matched: &Match| match matched {
        Match::Between(low, high) => {
            let [low, high] = [low, high].map(|end| BigUint::from(*end).to_bytes_be());
            Form::Range(form::Range { low, high })
        }
        Match::Masked { value, mask } => match (field.kind, value.to_bytes_be()) {
            (Kind::Exact, value) => Form::Exact(form::Exact { value }),
            (Kind::Optional, value) => Form::Optional(form::Optional { value }),
            (Kind::Lpm, value) => {
                Form::Lpm(form::Lpm { value, prefix_len: mask.count_ones() as i32 })
            }
            (_, value) => Form::Ternary(form::Ternary { value, mask: mask.to_bytes_be() }),
        },
    };
    let all = shape.fields.iter().zip(&key.matches).zip(ids);
    all.filter(|((field, matched), _)| field.kind == Kind::Exact || **matched != field.anything())
        .map(|((field, matched), &field_id)| FieldMatch {
            field_id,
            field_match_type: Some(form(field, matched)),
        })
        .collect()
}
