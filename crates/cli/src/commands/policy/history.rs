//! `quench policy history` lists the revisions, with the holds of their rollouts.

use anyhow::Result;
use quench_api::v1::{Hold, ListRevisionsRequest, Revision};
use quench_yaml::printable;

use crate::output;
use crate::remote::ControllerFlags;

pub fn run(limit: usize, remote: &ControllerFlags) -> Result<()> {
    let mut all: Vec<Revision> = Vec::new();
    while all.len() < limit && all.last().is_none_or(|oldest| oldest.revision > 1) {
        let before = all.last().map_or(0, |oldest| oldest.revision);
        let request = ListRevisionsRequest { before, limit: (limit - all.len()).min(1000) as u32 };
        all.extend(remote.call(async |mut client| client.list_revisions(request).await)?.revisions);
    }
    if remote.json {
        return output::json(&serde_json::json!({"revisions": all}));
    }
    let header = ["revision", "time", "user", "author", "cause", "message"];
    output::show(output::table(header, header.len(), all.into_iter().flat_map(rows_of)))
}

/// Returns one row for the revision, and above it one for each hold of its rollout and each
/// `continue`.
fn rows_of(listed: Revision) -> impl Iterator<Item = [String; 6]> {
    let Revision { revision, time, user, author, message, cause, restores, holds, .. } = listed;
    let row = |time, user: &str, author: &str, cause, message: &str| {
        let user = if user.is_empty() { "not verified".into() } else { printable(user, 40) };
        [revision.to_string(), time, user, printable(author, 40), cause, printable(message, 300)]
    };
    let cause = if restores == 0 { cause } else { format!("{cause}, to {restores}") };
    let mut rows = vec![row(time, &user, &author, cause, &message)];
    for Hold { stage, time, reason, continuation } in holds {
        rows.push(row(time, "the controller", "quench", format!("hold, stage {stage}"), &reason));
        rows.extend(continuation.map(|it| {
            let how = if it.retry { "retry" } else { "continue" };
            row(it.time, &it.user, &it.author, format!("{how}, stage {stage}"), &it.message)
        }));
    }
    rows.into_iter().rev()
}
