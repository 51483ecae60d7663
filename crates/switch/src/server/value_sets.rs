//! Reads and writes the parser's value sets. As p4c allows on bmv2, their fields match exactly.

use std::collections::BTreeSet;

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::field_match::{Exact, FieldMatchType};
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{FieldMatch, ValueSetEntry, ValueSetMember};
use quench_dataplane::Pipeline;
use tonic::Status;

use super::schema::{Schema, by_id, select_by_id};
use super::values::ReadResults;

/// The parser compares a key with each member in turn.
const MAX_MEMBERS: usize = 4096;

/// Replaces all members of a value set.
pub fn write(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    entry: &ValueSetEntry,
) -> Result<(), Status> {
    if update_type != Type::Modify {
        return Err(Status::invalid_argument("a value set takes only MODIFY"));
    }
    let ids = by_id(&schema.value_sets, entry.value_set_id)?;
    let size = ids.size.min(MAX_MEMBERS);
    if entry.members.len() > size {
        return Err(Status::resource_exhausted(format!("the value set holds {size} members")));
    }
    let (mut members, mut seen) = (Vec::new(), BTreeSet::new());
    for member in &entry.members {
        let given = member.r#match.iter().map(|field| match &field.field_match_type {
            Some(FieldMatchType::Exact(exact)) => Ok((field.field_id, &exact.value[..])),
            _ => Err(Status::invalid_argument("a value set takes only exact matches")),
        });
        let value = ids.fields.join(&given.collect::<Result<Vec<_>, _>>()?)?;
        if !seen.insert(value.clone()) {
            return Err(Status::invalid_argument("a member is listed twice"));
        }
        members.push(value);
    }
    pipeline.value_set_mut(ids.position).members = members;
    Ok(())
}

pub fn read(
    pipeline: &Pipeline,
    schema: &Schema,
    requested: &ValueSetEntry,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let field = |(field_id, value)| FieldMatch {
        field_id,
        field_match_type: Some(FieldMatchType::Exact(Exact { value })),
    };
    for (value_set_id, ids) in select_by_id(&schema.value_sets, requested.value_set_id)? {
        let member =
            |value| ValueSetMember { r#match: ids.fields.split(value).map(field).collect() };
        let members = pipeline.value_set(ids.position).members.iter().map(member).collect();
        found.push(Kind::ValueSetEntry(ValueSetEntry { value_set_id, members }))?;
    }
    Ok(())
}
