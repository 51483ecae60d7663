//! Counters, meters and registers over P4Runtime.

use std::collections::BTreeMap;
use std::ops::Range;

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{CounterEntry, Index, MeterEntry, P4Data, RegisterEntry};
use quench_dataplane::formula::from_words;
use quench_dataplane::pipeline::Pipeline;
use quench_dataplane::program::Array;
use tonic::Status;

use super::schema::{Schema, chosen};
use super::values::{self, Found};

/// For each array that is meant, its id, the array, and the indices that are meant.
type Selection<'a> = Vec<(u32, &'a Array, Range<usize>)>;

fn select<'a>(
    ids: &BTreeMap<u32, usize>,
    arrays: &'a [Array],
    id: u32,
    index: Option<Index>,
) -> Result<Selection<'a>, Status> {
    let of_array = |(id, position): (u32, &usize)| {
        let array = &arrays[*position];
        let size = array.cells.count as usize;
        match index.map(|Index { index }| usize::try_from(index)) {
            None => Ok((id, array, 0..size)),
            Some(Ok(index)) if index < size => Ok((id, array, index..index + 1)),
            Some(_) => Err(Status::out_of_range(format!("`{}` has {size} cells", array.name))),
        }
    };
    chosen(ids, id)?.into_iter().map(of_array).collect()
}

/// The one array that a write means.
fn written<'a>(
    ids: &BTreeMap<u32, usize>,
    arrays: &'a [Array],
    id: u32,
    index: Option<Index>,
) -> Result<(&'a Array, Range<usize>), Status> {
    let found = select(ids, arrays, id, index)?.pop().filter(|_| id != 0);
    let (_, array, indices) = found.ok_or_else(|| Status::invalid_argument("the id is missing"))?;
    Ok((array, indices))
}

fn start(array: &Array) -> usize {
    array.cells.start as usize
}

pub fn write(
    pipeline: &mut Pipeline,
    schema: &Schema,
    verb: Type,
    entity: Kind,
) -> Result<(), Status> {
    if verb != Type::Modify {
        return Err(Status::invalid_argument("counters, meters and registers take only MODIFY"));
    }
    let (arrays, state) = (&pipeline.program.arrays, &mut pipeline.state);
    match entity {
        Kind::CounterEntry(CounterEntry { counter_id, index, data }) => {
            let (array, indices) = written(&schema.counters, &arrays.counters, counter_id, index)?;
            let cells = state.cells[start(array)..].as_chunks_mut().0;
            cells[indices].fill(values::count(data.unwrap_or_default()));
        }
        Kind::MeterEntry(MeterEntry { meter_id, index, config }) => {
            let (array, indices) = written(&schema.meters, &arrays.meters, meter_id, index)?;
            state.meters[start(array)..][indices].fill(values::meter(config)?);
        }
        Kind::RegisterEntry(RegisterEntry { register_id, index, data }) => {
            let (array, indices) =
                written(&schema.registers, &arrays.registers, register_id, index)?;
            let Some(Data::Bitstring(bytes)) = data.and_then(|data| data.data) else {
                return Err(Status::invalid_argument("a register takes a bitstring"));
            };
            let value = values::number(&bytes, &array.name, array.bits)?;
            for (run, word) in array.runs().zip(value.iter_u64_digits().chain(std::iter::repeat(0)))
            {
                state.cells[run.start as usize..][indices.clone()].fill(word);
            }
        }
        _ => return Err(super::unknown_entity()),
    }
    Ok(())
}

pub fn read(
    pipeline: &Pipeline,
    schema: &Schema,
    asked: &Kind,
    found: &mut Found,
) -> Result<(), Status> {
    let (arrays, state) = (&pipeline.program.arrays, &pipeline.state);
    let selection = match asked {
        Kind::CounterEntry(it) => {
            select(&schema.counters, &arrays.counters, it.counter_id, it.index)
        }
        Kind::MeterEntry(it) => select(&schema.meters, &arrays.meters, it.meter_id, it.index),
        Kind::RegisterEntry(it) => {
            select(&schema.registers, &arrays.registers, it.register_id, it.index)
        }
        _ => Err(super::unknown_entity()),
    };
    for (id, array, indices) in selection? {
        for at in indices {
            let index = Some(Index { index: at as i64 });
            found.push(match asked {
                Kind::CounterEntry(_) => {
                    let data = Some(values::counter_data(&state.cells[start(array) + 2 * at..]));
                    Kind::CounterEntry(CounterEntry { counter_id: id, index, data })
                }
                Kind::MeterEntry(_) => {
                    let config = values::meter_config(state.meters[start(array) + at].as_deref());
                    Kind::MeterEntry(MeterEntry { meter_id: id, index, config })
                }
                _ => {
                    let value =
                        from_words(array.runs().map(|run| state.cells[run.start as usize + at]));
                    let data = Some(P4Data { data: Some(Data::Bitstring(value.to_bytes_be())) });
                    Kind::RegisterEntry(RegisterEntry { register_id: id, index, data })
                }
            })?;
        }
    }
    Ok(())
}
