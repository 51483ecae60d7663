//! `quench policy diff` asks the controller what a policy would change.

use std::path::Path;

use anyhow::Result;
use quench_api::v1::{Change, DiffPolicyRequest, DiffPolicyResponse, PortChange};
use quench_yaml::names;

use crate::output;
use crate::remote::ControllerFlags;

pub fn run(file: &Path, strictness: &super::Strictness, remote: &ControllerFlags) -> Result<()> {
    let diff = super::submit(file, |source| {
        strictness.simulate_for(source, remote)?;
        let (text, file_name) = (source.text().into(), source.name().into());
        let request = DiffPolicyRequest { text, file_name, strict: strictness.for_controller() };
        remote.call(async |mut client| client.diff_policy(request).await)
    })?;
    output::warn(&diff.warnings);
    output::note(&diff.notes);
    if remote.json { output::json(&diff) } else { output::show(to_text(&diff)) }
}

fn block(title: String, changes: &[Change]) -> String {
    let line = |Change { key, before, after }: &Change| match (&**before, &**after) {
        ("", _) => format!("\n  + {key}: {after}"),
        (_, "") => format!("\n  - {key}: {before}"),
        _ => format!("\n  ~ {key}: {before} -> {after}"),
    };
    title + &changes.iter().map(line).collect::<String>()
}

/// Gives each change once, with all the switches on whose same ports it is made.
fn port_blocks(all: &[PortChange]) -> Vec<String> {
    let mut groups: Vec<(&PortChange, Vec<&String>)> = Vec::new();
    for change in all {
        let is_same = |other: &PortChange| {
            (&other.ports, &other.dscp, &other.changes)
                == (&change.ports, &change.dscp, &change.changes)
        };
        match groups.iter_mut().find(|(first, _)| is_same(first)) {
            Some((_, switches)) => switches.push(&change.switch),
            None => groups.push((change, vec![&change.switch])),
        }
    }
    let to_block = |(change, switches): (&PortChange, Vec<&String>)| {
        let (switches, ports) = (names::list(switches), names::ports(&change.ports));
        block(format!("{switches} {ports}, DSCP {}", change.dscp), &change.changes)
    };
    groups.into_iter().map(to_block).collect()
}

fn to_text(
    DiffPolicyResponse { revision, changed, ports, hosts, .. }: &DiffPolicyResponse,
) -> String {
    let of_hosts = hosts.iter().map(|change| {
        let scope = if change.scope.is_empty() { "" } else { ", for " };
        block(format!("{}{scope}{}", names::list(&change.hosts), change.scope), &change.changes)
    });
    let blocks: Vec<_> = port_blocks(ports).into_iter().chain(of_hosts).collect();
    match (blocks.is_empty(), changed) {
        (false, _) => format!("Against revision {revision}:\n\n{}", blocks.join("\n\n")),
        (true, true) => format!("It differs from revision {revision}, but for no port or host."),
        (true, false) => format!("It means the same as revision {revision}."),
    }
}
