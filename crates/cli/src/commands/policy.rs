//! `quench policy`.

mod apply;
mod check;
mod diff;
mod rollout;

use std::path::{Path, PathBuf};

use anyhow::Result;
use quench_api::v1::{GetPolicyRequest, Hold, ListRevisionsRequest, Revision, RollBackRequest};
use quench_policy::Policy;
use quench_yaml::{Source, printable};

use crate::change::{self, Change};
use crate::remote::Remote;
use crate::{input, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a policy, and with a fabric show what each port and host would get, and if it is stable
    Check(check::Arguments),
    /// Show what a policy would change on a running fabric
    #[command(after_help = "Example: quench policy diff next.yaml")]
    Diff {
        /// The policy
        file: PathBuf,
        #[command(flatten)]
        strictness: Strictness,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make a policy current, at once or in stages, and wait for the devices
    Apply(apply::Arguments),
    /// Let a rollout go on that is held at a stage which its guards could not judge
    Continue(rollout::Arguments),
    /// Print a policy as it was applied
    #[command(after_help = "Example: quench policy get 7")]
    Get {
        /// Which revision [default: the current one]
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        revision: Option<u64>,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the revisions, the newest first
    #[command(after_help = "Example: quench policy history -n 5")]
    History {
        /// Stop after so many revisions
        #[arg(short = 'n', long = "count", value_name = "N", default_value_t = 20)]
        limit: usize,
        #[command(flatten)]
        remote: Remote,
    },
    /// Bring back an earlier policy as a new revision, and end any rollout
    #[command(after_help = "Example: quench policy rollback 7 -m 'K was too low'")]
    Rollback {
        /// Which revision [default: the latest with another policy]
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        revision: Option<u64>,
        #[command(flatten)]
        change: Change,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(clap::Args)]
pub struct Strictness {
    /// Refuse a policy in which the models find a fault, and do not only warn
    #[arg(long)]
    strict: bool,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Check(arguments) => arguments.run(),
            Self::Diff { file, strictness, remote } => diff::run(&file, strictness.strict, &remote),
            Self::Apply(arguments) => arguments.run(),
            Self::Continue(arguments) => arguments.run(),
            Self::Get { revision, remote } => get(revision.unwrap_or(0), &remote),
            Self::History { limit, remote } => history(limit, &remote),
            Self::Rollback { revision, change, remote } => {
                let request = RollBackRequest {
                    revision: revision.unwrap_or(0),
                    timeout_ms: change.timeout_ms(),
                    author: change.author(),
                    expected_revision: change.expected(),
                    message: change.message,
                };
                let answer = remote.ask(async |mut client| client.roll_back(request).await)?;
                change::report(&answer, remote.json)
            }
        }
    }
}

/// Sends a file to the controller, which finds all its problems at once. If that cannot be done,
/// the problems that need no fabric still come first.
fn submit<T>(file: &Path, send: impl FnOnce(&Source) -> Result<T>) -> Result<T> {
    let source = input::source(file)?;
    send(&source).map_err(|error| match Policy::parse(&source) {
        Err(problems) if !crate::is_bad_input(&error) => problems.into(),
        _ => error,
    })
}

fn get(revision: u64, remote: &Remote) -> Result<()> {
    let request = GetPolicyRequest { revision };
    let found = remote.ask(async |mut client| client.get_policy(request).await)?;
    output::note(format_args!("This is revision {}.", found.revision));
    match remote.json {
        true => output::json(&Policy::parse(&Source::new("the policy", &found.text))?),
        false => output::show(found.text.strip_suffix('\n').unwrap_or(&found.text)),
    }
}

fn history(limit: usize, remote: &Remote) -> Result<()> {
    let mut all: Vec<Revision> = Vec::new();
    while all.len() < limit && all.last().is_none_or(|oldest| oldest.revision > 1) {
        let before = all.last().map_or(0, |oldest| oldest.revision);
        let request = ListRevisionsRequest { before, limit: (limit - all.len()).min(1000) as u32 };
        all.extend(remote.ask(async |mut client| client.list_revisions(request).await)?.revisions);
    }
    if remote.json {
        return output::json(&serde_json::json!({"revisions": all}));
    }
    let header = ["revision", "time", "user", "author", "cause", "message"];
    output::show(output::table(header, header.len(), all.into_iter().flat_map(history_rows)))
}

/// A revision has one row, and above it one for each hold of its rollout and each `continue`.
fn history_rows(listed: Revision) -> impl Iterator<Item = [String; 6]> {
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
