//! Counters over P4Runtime.

use std::ops::Range;

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{CounterData, CounterEntry, Entity, Index};
use tonic::Status;

use super::schema::Schema;
use crate::pipeline::Count;

/// A counter's position, and the cells that `index` stands for.
fn cells(
    counters: &[Vec<Count>],
    schema: &Schema,
    id: u32,
    index: Option<Index>,
) -> Result<(usize, Range<usize>), Status> {
    let position = schema.counters.get(&id).copied();
    let position =
        position.ok_or_else(|| Status::invalid_argument(format!("no counter has the id {id}")))?;
    let size = counters[position].len();
    match index.map(|Index { index }| usize::try_from(index)) {
        None => Ok((position, 0..size)),
        Some(Ok(index)) if index < size => Ok((position, index..index + 1)),
        Some(_) => Err(Status::out_of_range(format!("the counter has {size} cells"))),
    }
}

pub fn write(
    counters: &mut [Vec<Count>],
    schema: &Schema,
    verb: Type,
    entry: &CounterEntry,
) -> Result<(), Status> {
    if verb != Type::Modify {
        return Err(Status::invalid_argument("a counter takes only MODIFY"));
    }
    let (position, cells) = cells(counters, schema, entry.counter_id, entry.index)?;
    let data = entry.data.unwrap_or_default();
    counters[position][cells].fill((data.packet_count as u64, data.byte_count as u64));
    Ok(())
}

pub fn read(
    counters: &[Vec<Count>],
    schema: &Schema,
    asked: &CounterEntry,
    found: &mut Vec<Entity>,
) -> Result<(), Status> {
    let wanted = match asked.counter_id {
        0 => schema.counters.keys().copied().collect(),
        id => vec![id],
    };
    for counter_id in wanted {
        let (position, cells) = cells(counters, schema, counter_id, asked.index)?;
        found.extend(cells.map(|index| {
            let (packets, bytes) = counters[position][index];
            let data = CounterData { byte_count: bytes as i64, packet_count: packets as i64 };
            let index = Some(Index { index: index as i64 });
            Entity::from(Kind::CounterEntry(CounterEntry { counter_id, index, data: Some(data) }))
        }));
    }
    Ok(())
}
