//! Reads a scenario's `programs`, which give switches a P4 program of the user's own.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use quench_fabric::{Fabric, Pipeline};
use quench_yaml::document::Item;
use quench_yaml::schema::{any_of, json, named};
use quench_yaml::suggest::Suggester;
use quench_yaml::{Source, SourceLocation, keys};
use serde::{Serialize, Serializer};

use super::{Loader, read_file};

pub const MAX_PROGRAMS: usize = 16;

keys! {
    /// A compiled v1model program that some switches run in place of Quench's.
    pub struct ProgramKeys {
        /// The path of p4c's JSON for bmv2.
        bmv2_json = named("path"), required "build/marker.json";
        /// The path of the program's P4Info, as text.
        p4info = named("path"), required "build/marker.p4info.txtpb";
        /// The switches that run the program. The default is all of them.
        switches = named("names");
        /// The path of the table entries for all those switches, or a path under each switch's name.
        /// The files are in the runtime JSON of p4lang/tutorials.
        entries = any_of([named("path"), json!({"type": "object", "additionalProperties": named("path")})]);
        /// The counters and registers to record over time, each as NAME, NAME:CELL or NAME:FIRST..LAST.
        record = named("names");
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct OwnProgram {
    pub bmv2_json: ProgramFile,
    pub p4info: ProgramFile,
    pub switches: Vec<String>,
    /// The file of each switch that has one.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub entries: BTreeMap<String, ProgramFile>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub record: Vec<Recorded>,
}

/// A file under its own name, and under that of its copy in a run's folder.
#[derive(Debug, Clone)]
pub struct ProgramFile {
    pub source: Source,
    copy: Source,
}

/// A counter or a register that a run records. Without `cells`, it records all of them.
#[derive(Debug, Clone)]
pub struct Recorded {
    pub name: String,
    pub cells: Option<RangeInclusive<u32>>,
    pub location: SourceLocation,
}

impl Serialize for ProgramFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.copy.name())
    }
}

impl Serialize for Recorded {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let cells = self.cells.as_ref().map(|it| format!(":{}..{}", it.start(), it.end()));
        serializer.collect_str(&format_args!("{}{}", self.name, cells.unwrap_or_default()))
    }
}

/// Gives the copy of each file that `programs` name, once.
pub(super) fn copies(programs: &[OwnProgram]) -> impl Iterator<Item = &Source> {
    let files = programs
        .iter()
        .flat_map(|it| [&it.bmv2_json, &it.p4info].into_iter().chain(it.entries.values()));
    let mut names = HashSet::new();
    files.map(|file| &file.copy).filter(move |copy| names.insert(copy.name()))
}

/// Reads the programs, and marks their switches in `fabric` as having an external pipeline.
pub(super) fn read(list: Item<'_>, load: Loader<'_>, fabric: &mut Fabric) -> Vec<OwnProgram> {
    if list.items().len() > MAX_PROGRAMS {
        list.report(
            format!("there are more than {MAX_PROGRAMS} programs"),
            "let switches share one",
        );
        return Vec::new();
    }
    let mut numbers = 1..;
    list.each(|item| read_one(item, numbers.next()?, load, fabric))
}

fn read_one(
    item: Item<'_>,
    number: usize,
    load: Loader<'_>,
    fabric: &mut Fabric,
) -> Option<OwnProgram> {
    let keys = ProgramKeys::open(item)?;
    let file = |path: Item<'_>, ending: &str| {
        read_file(path, load, |source| {
            let source = source.clone().in_memory()?;
            let copy = Source {
                name: format!("scenario.program{number}{ending}").into(),
                ..source.clone()
            };
            Ok(ProgramFile { source, copy })
        })
    };
    let bmv2_json = keys.bmv2_json().item().and_then(|path| file(path, ".json"));
    let p4info = keys.p4info().item().and_then(|path| file(path, ".p4info.txtpb"));
    let record =
        keys.record().item().map_or(Vec::new(), |list| words(list).filter_map(recorded).collect());

    let (all, suggester) =
        (Vec::from_iter(fabric.switches.iter().map(|it| it.name.clone())), Suggester::default());
    let among = |item: Item<'_>, known: &[String], owner: &str| match item.text()? {
        name if known.iter().any(|it| it == name) => Some(name.to_owned()),
        name => item.refuse(
            format!("{owner} has no switch `{name}`"),
            suggester.suggest(name, known.iter().map(String::as_str)),
        ),
    };
    let switches = match keys.switches().item() {
        Some(list) if list.items().is_empty() => {
            return list.refuse("`switches` is empty", "list at least one");
        }
        Some(list) => {
            words(list).map(|it| among(it, &all, "the topology")).collect::<Option<_>>()?
        }
        None => all,
    };
    let chosen: HashSet<&String> = HashSet::from_iter(&switches);
    for switch in fabric.switches.iter_mut().filter(|it| chosen.contains(&it.name)) {
        if std::mem::replace(&mut switch.pipeline, Pipeline::External) == Pipeline::External {
            return item.refuse(
                format!("{} already runs an earlier program", switch.name),
                "give each program its own `switches`",
            );
        }
    }
    let entries = match keys.entries().item() {
        Some(map) if map.is_mapping() => {
            let entry = |((name, path), at): ((Item<'_>, Item<'_>), usize)| {
                among(name, &switches, "this program")
                    .zip(file(path, &format!(".entries{at}.json")))
            };
            map.entries()?.into_iter().zip(1..).filter_map(entry).collect()
        }
        Some(path) => {
            let shared = file(path, ".entries.json")?;
            switches.iter().map(|name| (name.clone(), shared.clone())).collect()
        }
        None => BTreeMap::new(),
    };
    Some(OwnProgram { bmv2_json: bmv2_json?, p4info: p4info?, switches, entries, record })
}

fn words(list: Item<'_>) -> impl Iterator<Item = Item<'_>> {
    list.items().into_iter().flat_map(Item::split_at_commas)
}

fn recorded(item: Item<'_>) -> Option<Recorded> {
    let text = item.text()?;
    let (name, cells) = match text.split_once(':') {
        Some((name, cells)) => {
            (name, Some(item.part(cells.trim()).range(|it| it.integer(0..=u32::MAX))?))
        }
        None => (text, None),
    };
    Some(Recorded { name: name.trim().into(), cells, location: item.location() })
}
