//! The files that workloads name. Each is read once, however many workloads name it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quench_fabric::Fabric;
use quench_units::Bytes;
use quench_yaml::document::Item;
use quench_yaml::{Problem, Source};
use serde::{Serialize, Serializer};

use crate::columns::Unit;
use crate::keys::WorkloadKeys;
use crate::trace::{ColumnNames, Hosts};
use crate::{Loader, Sizes, Trace, read_file};

/// The keys of a workload that say how to read its file.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Format {
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<ColumnNames>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<Unit>,
}

/// The parsed contents of a file, together with the file, so that a scenario can be written out
/// with a copy of it.
#[derive(Debug, Clone)]
pub struct Attached<T> {
    pub value: T,
    pub(super) file: Arc<Attachment>,
}

#[derive(Debug)]
pub struct Attachment {
    /// The file, under the name of its copy.
    pub copy: Source,
    pub warnings: Vec<String>,
}

/// The result for each path and format. It is `None` if the file has a problem.
type Cache<T> = HashMap<(PathBuf, Format), Option<Attached<T>>>;

pub struct Files<'a> {
    load: Loader<'a>,
    /// The number of the workload that is being read, from 1.
    pub workload: usize,
    sizes: Cache<Sizes>,
    traces: Cache<Trace>,
}

impl Format {
    pub fn read(keys: &WorkloadKeys<'_>) -> Option<Self> {
        let columns = keys.columns().read_with(None, |item| ColumnNames::read(item).map(Some));
        let unit = keys.unit().read_with(None, |item| item.parse().map(Some));
        Some(Self { columns: columns?, unit: unit? })
    }
}

impl<T> Serialize for Attached<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.file.copy.name())
    }
}

impl<'a> Files<'a> {
    pub fn new(load: Loader<'a>) -> Self {
        Self { load, workload: 0, sizes: Cache::new(), traces: Cache::new() }
    }

    pub fn sizes(
        &mut self,
        path: Item<'_>,
        format: &Format,
        packet_size: Bytes,
    ) -> Option<Attached<Sizes>> {
        let entry = self.sizes.entry(key(path, format)?);
        let read = || {
            attach(path, self.load, self.workload, |file| {
                Sizes::parse(file, format.unit, packet_size)
            })
        };
        entry.or_insert_with(read).clone()
    }

    pub fn trace(
        &mut self,
        path: Item<'_>,
        format: &Format,
        fabric: &Fabric,
    ) -> Option<Attached<Trace>> {
        let entry = self.traces.entry(key(path, format)?);
        let read = || {
            attach(path, self.load, self.workload, |file| {
                let (hosts, packet_size) = (Hosts::new(fabric), fabric.packet_size);
                file.memo.get_or_try_insert((format.clone(), hosts.clone(), packet_size), || {
                    Trace::parse(file, format.columns.as_ref(), format.unit, &hosts, packet_size)
                })
            })
        };
        entry.or_insert_with(read).clone()
    }
}

/// Makes a cache key. With a leading `.`, the paths `a/b`, `./a/b` and `a//b` compare equal.
fn key(path: Item<'_>, format: &Format) -> Option<(PathBuf, Format)> {
    Some((Path::new(".").join(path.text()?), format.clone()))
}

fn attach<T>(
    path: Item<'_>,
    load: Loader<'_>,
    workload: usize,
    parse: impl FnOnce(&Source) -> Result<(T, Vec<String>), Problem>,
) -> Option<Attached<T>> {
    read_file(path, load, |file| {
        let (value, warnings) = parse(file)?;
        let name = format!("scenario.workload{workload}.txt").into();
        let copy = Source { name, ..file.clone() };
        Ok(Attached { value, file: Attachment { copy, warnings }.into() })
    })
}
