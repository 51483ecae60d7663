//! Reads htsim's connection matrix: flows, the triggers that chain them, and failed links.

use std::collections::{BTreeMap, HashMap};

use quench_scenario::{MAX_FLOWS, MAX_HOSTS};
use quench_units::{Bytes, Time};
use quench_yaml::suggest::suggest;
use quench_yaml::{Problem, Source, SourceLocation, printable};

use super::StartUnit;
use crate::row::{Row, rows};

/// In microseconds this would be a second, and so it may well be in picoseconds.
const DOUBTFUL_START: f64 = 1e6;
const CONNECTION_WORDS: [&str; 8] =
    ["id", "start", "size", "trigger", "send_done_trigger", "recv_done_trigger", "prio", "msg"];

#[derive(Default)]
pub struct Matrix {
    pub nodes: u32,
    pub connections: Vec<Connection>,
    /// The positions of the connections, each after those that activate its trigger.
    pub order: Vec<usize>,
    pub failures: Vec<Failure>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Default)]
pub struct Connection {
    pub hosts: [u32; 2],
    pub size: Bytes,
    pub start: Time,
    /// The trigger that starts the flow, and how often that must be activated first.
    pub after: Option<(u32, u32)>,
    /// The triggers that the flow activates when it finishes.
    pub fires: Vec<u32>,
    pub line: u32,
    id: u32,
    is_message: bool,
    priority: Option<u64>,
}

/// The uplink of an aggregation switch that is missing.
pub struct Failure {
    pub switch: u32,
    pub link: u32,
    pub location: SourceLocation,
}

#[derive(Clone, Copy)]
enum Trigger {
    /// It starts all its flows at this activation.
    At(u32),
    /// Each activation starts its next flow.
    Multishot,
}

impl Matrix {
    pub fn parse(source: &Source, unit: Option<StartUnit>) -> Result<Self, Problem> {
        let (mut matrix, mut triggers) = (Self::default(), HashMap::new());
        let (mut stated, mut found) = (BTreeMap::new(), 0);
        for row in rows(source) {
            let row = row?;
            match &*row.words[0].to_lowercase() {
                "nodes" => {
                    matrix.nodes = row.read(1, "a number of nodes", "1024", |it| {
                        it.parse().ok().filter(|it| (2..=MAX_HOSTS as u32).contains(it))
                    })?
                }
                word @ ("connections" | "triggers" | "failures") => {
                    _ = stated.insert(word.to_owned(), row.whole::<usize>(1, "a count")?)
                }
                "trigger" => {
                    let (id, trigger) = trigger(&row)?;
                    if triggers.insert(id, trigger).is_some() {
                        return Err(row.location.problem(
                            format!("trigger {id} is already defined"),
                            "keep one of the two",
                        ));
                    }
                }
                "failure" => matrix.failures.push(failure(&row)?),
                word if word.contains("->") => {
                    found += 1;
                    matrix.add(connection(&row, matrix.nodes, unit)?, &row)?;
                }
                word => {
                    let cause = format!("a connection matrix has no `{}`", printable(word, 40));
                    return Err(row
                        .location
                        .problem(cause, "write a line such as `0->13 id 1 start 0 size 2000000`"));
                }
            }
        }
        if matrix.connections.is_empty() {
            return Err(source
                .whole()
                .problem("it has no connection", "name a connection matrix of htsim"));
        }
        for (word, count) in [
            ("connections", found),
            ("triggers", triggers.len()),
            ("failures", matrix.failures.len()),
        ] {
            if let Some(stated) = stated.get(word).filter(|stated| **stated != count) {
                matrix.warnings.push(format!(
                    "{} says that it has {stated} {word}, and has {count}; check that it is whole",
                    source.name()
                ));
            }
        }
        matrix.count_activations(&triggers);
        matrix.sort(source)?;
        if matrix.connections.iter().any(|it| it.priority != matrix.connections[0].priority) {
            matrix.warnings.push("`prio` is ignored: a host sends its flows in turn".into());
        }
        Ok(matrix)
    }

    /// Messages that are posted together on one connection become one flow.
    fn add(&mut self, new: Connection, row: &Row) -> Result<(), Problem> {
        let posting = |it: &Connection| {
            (it.is_message && it.after.is_none() && it.fires.is_empty())
                .then_some((it.id, it.hosts, it.start))
        };
        if new.is_message && self.notes.is_empty() {
            self.notes.push("the messages that a connection posts together are one flow, and any other is a flow of its own".into());
        }
        let count = self.connections.len();
        match self
            .connections
            .last_mut()
            .filter(|last| posting(last).is_some() && posting(last) == posting(&new))
        {
            Some(last) => last.size = last.size + new.size,
            None if count == MAX_FLOWS => {
                let fix = "write a `collective` workload, which can have more";
                return Err(row
                    .location
                    .problem(format!("the matrix passes {MAX_FLOWS} flows here"), fix));
            }
            None => self.connections.push(new),
        }
        Ok(())
    }

    fn sort(&mut self, source: &Source) -> Result<(), Problem> {
        let (mut waiting, mut activations) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        self.connections
            .iter()
            .enumerate()
            .for_each(|(at, it)| waiting.entry(it.after).or_default().push(at));
        let mut ready = waiting.remove(&None).unwrap_or_default();
        while let Some(at) = ready.pop() {
            self.order.push(at);
            for &id in &self.connections[at].fires {
                let count = *activations.entry(id).and_modify(|count| *count += 1).or_insert(1);
                ready.extend(waiting.remove(&Some((id, count))).into_iter().flatten());
            }
        }
        let stuck = waiting.into_values().flatten().min().map(|at| &self.connections[at]);
        let Some((line, (id, needed))) = stuck.and_then(|it| Some((it.line, it.after?))) else {
            return Ok(());
        };
        let given = activations.get(&id).unwrap_or(&0);
        let cause = format!(
            "this connection can never start: it needs {needed} connections to activate trigger {id}, and {given} can"
        );
        Err(SourceLocation { line, column: 1, ..source.whole() }
            .problem(cause, "check the trigger's kind and count, and who activates it"))
    }

    fn count_activations(&mut self, triggers: &HashMap<u32, Trigger>) {
        let (mut started, mut undefined) = (HashMap::new(), None);
        for (id, count) in self.connections.iter_mut().filter_map(|it| it.after.as_mut()) {
            *count = match triggers.get(id) {
                Some(Trigger::At(count)) => *count,
                Some(Trigger::Multishot) => {
                    *started.entry(*id).and_modify(|count| *count += 1).or_insert(1)
                }
                None => {
                    undefined.get_or_insert(*id);
                    1
                }
            };
        }
        self.warnings.extend(undefined.map(|id| {
            format!("the triggers that have no definition, such as {id}, are taken as `oneshot`")
        }));
    }
}

/// Gives the position of the value that follows `word`, or one past the end of the line.
fn after(row: &Row, word: &str) -> usize {
    row.words.iter().position(|it| it == word).map_or(row.words.len(), |at| at + 1)
}

fn unknown(row: &Row, at: usize, known: &[&str]) -> Problem {
    let word = &row.words[at];
    row.location.problem(
        format!("this line cannot have `{}`", printable(word, 40)),
        suggest(word, known.iter().copied()),
    )
}

fn connection(row: &Row, nodes: u32, unit: Option<StartUnit>) -> Result<Connection, Problem> {
    let hosts = row.read(0, "two nodes", "0->13", |word| {
        word.split_once("->").and_then(|(a, b)| Some([a.parse().ok()?, b.parse().ok()?]))
    })?;
    if nodes == 0 {
        return Err(row.location.problem(
            "no line before this one gives `Nodes`",
            "begin the file with a line such as `Nodes 16`",
        ));
    } else if let Some(host) = hosts.iter().find(|host| **host >= nodes) {
        return Err(row.location.problem(
            format!("node {host} is not among the matrix's {nodes}"),
            "nodes count from 0; check `Nodes` above",
        ));
    }
    let (mut new, mut has_start, mut at) =
        (Connection { hosts, line: row.location.line, ..Connection::default() }, false, 1);
    while let Some(word) = row.words.get(at) {
        match &**word {
            "id" => new.id = row.whole(at + 1, "an id")?,
            "size" => {
                new.size = Bytes(row.read(at + 1, "a size", "2000000", |it| {
                    it.parse().ok().filter(|it| (1..=1 << 40).contains(it))
                })?)
            }
            "start" => (new.start, has_start) = (start(row, at + 1, unit)?, true),
            "trigger" => new.after = Some((row.whole(at + 1, "a trigger")?, 1)),
            "send_done_trigger" | "recv_done_trigger" => {
                new.fires.push(row.whole(at + 1, "a trigger")?)
            }
            "prio" => new.priority = Some(row.whole(at + 1, "a priority")?),
            "msg" => {
                new.is_message = true;
                // A message's number may be left out.
                at -= usize::from(row.whole::<u32>(at + 1, "").is_err());
            }
            _ => return Err(unknown(row, at, &CONNECTION_WORDS)),
        }
        at += 2;
    }
    new.fires.dedup();
    if hosts[0] == hosts[1] {
        Err(row
            .location
            .problem("this connection leads from a node to itself", "change one of the two"))
    } else if new.size == Bytes(0) {
        Err(row
            .location
            .problem("this connection has no `size`", "add one, such as `size 2000000`"))
    } else if has_start == new.after.is_some() {
        Err(row.location.problem(
            "a connection needs either a `start` or a `trigger`",
            "write one, such as `start 0`",
        ))
    } else {
        Ok(new)
    }
}

fn start(row: &Row, at: usize, unit: Option<StartUnit>) -> Result<Time, Problem> {
    let count = row.number(at, "a start")?;
    if unit.is_none() && count >= DOUBTFUL_START {
        let cause = format!(
            "a `start` of {count} may be in microseconds, as for htsim_uec, or in picoseconds, as for htsim_roce"
        );
        return Err(row.location.problem(cause, "add `--start-unit us` or `--start-unit ps`"));
    }
    let nanoseconds = if unit == Some(StartUnit::Picoseconds) { count / 1e3 } else { count * 1e3 };
    Ok(Time(nanoseconds.round().min(1e15) as u64))
}

fn trigger(row: &Row) -> Result<(u32, Trigger), Problem> {
    const WORDS: [&str; 5] = ["id", "count", "oneshot", "multishot", "barrier"];
    let value = |word, what| row.whole(after(row, word), what);
    if let Some(at) = (1..row.words.len())
        .find(|&at| !WORDS.contains(&&*row.words[at]) && !WORDS[..2].contains(&&*row.words[at - 1]))
    {
        return Err(unknown(row, at, &WORDS));
    }
    let trigger = match Vec::from_iter(
        row.words.iter().map(String::as_str).filter(|it| WORDS[2..].contains(it)),
    )[..]
    {
        ["oneshot"] => Trigger::At(1),
        ["multishot"] => Trigger::Multishot,
        ["barrier"] => Trigger::At(value("count", "a barrier's `count`")?),
        _ => {
            return Err(row.location.problem(
                "a trigger has one kind",
                "write `oneshot`, `multishot` or `barrier count N`",
            ));
        }
    };
    Ok((value("id", "a trigger's `id`")?, trigger))
}

fn failure(row: &Row) -> Result<Failure, Problem> {
    row.read(after(row, "switch_type"), "the `switch_type` of a failure", "AGG", |it| {
        (it == "AGG").then_some(())
    })?;
    let (switch, link) = (
        row.whole(after(row, "switch_id"), "a `switch_id`")?,
        row.whole(after(row, "link_id"), "a `link_id`")?,
    );
    Ok(Failure { switch, link, location: row.location.clone() })
}
