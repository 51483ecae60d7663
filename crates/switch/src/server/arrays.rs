//! Reads and writes indirect counters, meters and registers.

use std::collections::BTreeMap;
use std::ops::Range;

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::p4_data::Data;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{CounterEntry, Index, MeterEntry, P4Data, RegisterEntry};
use quench_dataplane::{Array, Pipeline};
use tonic::Status;

use super::schema::{Schema, select_by_id};
use super::unknown_entity;
use super::values::{self, ReadResults};

/// The cells of one array that a request selects.
struct Selection {
    /// The array's P4Info id.
    id: u32,
    /// The array's index in the program.
    array: usize,
    indices: Range<usize>,
}

/// Resolves the wildcards of a request: the id 0 means every array, and no index means every cell.
fn select(
    ids: &BTreeMap<u32, usize>,
    arrays: &[Array],
    id: u32,
    index: Option<Index>,
) -> Result<Vec<Selection>, Status> {
    let of_array = |(id, &array): (u32, &usize)| {
        let (name, size) = (&arrays[array].name, arrays[array].size());
        let indices = match index.map(|Index { index }| usize::try_from(index)) {
            None => 0..size,
            Some(Ok(index)) if index < size => index..index + 1,
            Some(_) => return Err(Status::out_of_range(format!("`{name}` has {size} cells"))),
        };
        Ok(Selection { id, array, indices })
    };
    select_by_id(ids, id)?.into_iter().map(of_array).collect()
}

/// Like [`select`], for a write, which must name one array.
fn select_one(
    ids: &BTreeMap<u32, usize>,
    arrays: &[Array],
    id: u32,
    index: Option<Index>,
) -> Result<Selection, Status> {
    let selection = select(ids, arrays, id, index)?.pop().filter(|_| id != 0);
    selection.ok_or_else(|| Status::invalid_argument("the id is missing"))
}

pub fn write(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    entity: Kind,
) -> Result<(), Status> {
    if update_type != Type::Modify {
        return Err(Status::invalid_argument("counters, meters and registers take only MODIFY"));
    }
    let program = pipeline.program();
    match entity {
        Kind::CounterEntry(CounterEntry { counter_id, index, data }) => {
            let cells = select_one(&schema.counters, program.counters(), counter_id, index)?;
            let count = values::count(data.unwrap_or_default());
            pipeline.set_counters(cells.array, cells.indices, count);
        }
        Kind::MeterEntry(MeterEntry { meter_id, index, config }) => {
            let cells = select_one(&schema.meters, program.meters(), meter_id, index)?;
            pipeline.set_meters(cells.array, cells.indices, values::meter(config)?);
        }
        Kind::RegisterEntry(RegisterEntry { register_id, index, data }) => {
            let cells = select_one(&schema.registers, program.registers(), register_id, index)?;
            let Some(Data::Bitstring(bytes)) = data.and_then(|data| data.data) else {
                return Err(Status::invalid_argument("a register takes a bitstring"));
            };
            let register = &program.registers()[cells.array];
            let value = values::number(&bytes, &register.name, register.bits)?;
            pipeline.set_registers(cells.array, cells.indices, &value);
        }
        _ => return Err(unknown_entity()),
    }
    Ok(())
}

pub fn read(
    pipeline: &Pipeline,
    schema: &Schema,
    requested: &Kind,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let program = pipeline.program();
    let selections = match requested {
        Kind::CounterEntry(it) => {
            select(&schema.counters, program.counters(), it.counter_id, it.index)
        }
        Kind::MeterEntry(it) => select(&schema.meters, program.meters(), it.meter_id, it.index),
        Kind::RegisterEntry(it) => {
            select(&schema.registers, program.registers(), it.register_id, it.index)
        }
        _ => Err(unknown_entity()),
    };
    for Selection { id, array, indices } in selections? {
        for cell in indices {
            let index = Some(Index { index: cell as i64 });
            found.push(match requested {
                Kind::CounterEntry(_) => {
                    let data = Some(values::counter_data(pipeline.counter(array, cell)));
                    Kind::CounterEntry(CounterEntry { counter_id: id, index, data })
                }
                Kind::MeterEntry(_) => {
                    let config = values::meter_config(pipeline.meter(array, cell));
                    Kind::MeterEntry(MeterEntry { meter_id: id, index, config })
                }
                _ => {
                    let value = pipeline.register(array, cell).to_bytes_be();
                    let data = Some(P4Data { data: Some(Data::Bitstring(value)) });
                    Kind::RegisterEntry(RegisterEntry { register_id: id, index, data })
                }
            })?;
        }
    }
    Ok(())
}
