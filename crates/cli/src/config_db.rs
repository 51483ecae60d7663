//! Reads the files that a SONiC switch's `config_db` names, cites their entries in findings, and
//! finds what they cannot take of a policy.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use quench_analysis::review::Review;
use quench_describe::Resolved;
use quench_fabric::{Fabric, Peer, Switch};
use quench_policy::plan::{Scope, Subject};
use quench_targets::sonic::{self, ConfigDb, Wanted};
use quench_yaml::{Problem, Source};

use crate::output;

/// A finding cites one port of each of this many switches.
const MAX_CITED: usize = 2;
/// Switches are mostly alike, so no more than this many are described.
const MAX_SWITCHES: usize = 5;

/// Gives the paths of a switch's `config_db`, in the fabric at `fabric`.
pub fn paths(fabric: &Path, switch: &Switch) -> Vec<PathBuf> {
    let (folder, current) = (fabric.parent().unwrap_or(Path::new("")), std::env::current_dir());
    let shortest = |path: PathBuf| {
        let Ok(whole) = path.canonicalize() else { return path };
        current.iter().find_map(|it| whole.strip_prefix(it).ok()).unwrap_or(&whole).to_owned()
    };
    switch.target.values(sonic::CONFIG_DB).map(|path| shortest(folder.join(path))).collect()
}

pub fn read(paths: &[PathBuf]) -> Result<ConfigDb, Problem> {
    ConfigDb::parse_all(
        &paths.iter().map(|path| Source::read(path)).collect::<Result<Vec<_>, _>>()?,
    )
}

/// Ends each finding with the tables and keys that it is about.
pub fn cite(review: &mut Review, fabric: &Fabric, path: &Path) {
    let (mut read_so_far, mut unreadable) = (HashMap::new(), BTreeSet::new());
    review.cite(|scope| {
        let mut ports = ports(fabric, scope);
        ports.retain(|(switch, _)| switch.target.option(sonic::CONFIG_DB).is_some());
        ports.dedup_by_key(|(switch, _)| &switch.name);
        let citation = |(switch, id): &(&Switch, u16)| {
            let db = read_so_far
                .entry(switch.name.clone())
                .or_insert_with(|| read(&paths(path, switch)));
            let db = db
                .as_ref()
                .inspect_err(|problem| _ = unreadable.insert(problem.in_one_line()))
                .ok()?;
            let port = switch.ports.iter().find(|port| port.id == *id)?;
            Some(sonic::cite(db, sonic::port_name(port), scope.subject))
        };
        let cited = Vec::from_iter(ports.iter().take(MAX_CITED).filter_map(citation));
        (!cited.is_empty()).then(|| format!("see {}", cited.join(", and ")))
    });
    output::note(
        unreadable.iter().map(|why| format!("the findings cite no table of a `config_db`: {why}")),
    );
}

/// Tries the plan on each switch's files. What `export sonic` would refuse becomes a finding, and the
/// ports that the change would shut down become a note.
pub fn try_plan(review: &mut Review, resolved: Resolved<'_>, path: &Path) {
    let Resolved { policy, fabric, plan } = resolved;
    let (mut refusals, mut notes) = (Vec::new(), Vec::new());
    for (at, switch) in fabric.switches.iter().enumerate() {
        let paths = paths(path, switch);
        let Some(db) = read(&paths).ok().filter(|_| !paths.is_empty()) else { continue };
        let wanted = Wanted::new(policy, fabric, plan, at);
        let on = |text: &str| format!("on {}, {text}", switch.name);
        match sonic::translate(wanted, &db.tables) {
            Ok(done) => notes.extend(sonic::port_flaps(&db.tables, &done.tables).map(|it| on(&it))),
            Err(refusal) => {
                let (cause, fix) =
                    refusal.split_once("; ").unwrap_or((&refusal, "change the policy"));
                refusals.push(db.location("", "").problem(on(cause), fix));
            }
        }
    }
    let more = notes.len().saturating_sub(MAX_SWITCHES);
    notes.truncate(MAX_SWITCHES);
    notes
        .extend((more > 0).then(|| format!("SONiC also shuts down ports of {more} more switches")));
    review.findings.extend(refusals.into_iter().take(MAX_SWITCHES));
    review.notes.extend(notes);
}

/// Gives the ports of a scope. For a link, those are the two ends of the first.
fn ports<'a>(fabric: &'a Fabric, Scope { subject, ports }: &Scope) -> Vec<(&'a Switch, u16)> {
    let mut all = Vec::from_iter(ports.iter().map(|(at, id)| (&fabric.switches[*at], *id)));
    let far_end = |(switch, id): (&Switch, u16)| match switch
        .ports
        .iter()
        .find(|it| it.id == id)?
        .peer
        .as_ref()?
    {
        Peer::Switch { name, port } => {
            Some((fabric.switches.iter().find(|it| it.name == *name)?, *port))
        }
        Peer::Host(_) => None,
    };
    if let Some(far) =
        all.first().filter(|_| *subject == Subject::LinkPriorities).and_then(|it| far_end(*it))
    {
        all.insert(0, far);
    }
    all
}
