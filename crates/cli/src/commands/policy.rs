//! `quench policy` and its subcommands. The larger ones have their own modules.

mod apply;
mod check;
mod diff;
mod history;
mod rollout;
pub mod verdict;

use std::path::{Path, PathBuf};

use anyhow::Result;
use quench_api::v1::{GetPolicyRequest, RollBackRequest};
use quench_policy::Policy;
use quench_yaml::Source;

use self::verdict::Strictness;
use crate::change::{self, ChangeFlags};
use crate::remote::ControllerFlags;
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
        remote: ControllerFlags,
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
        remote: ControllerFlags,
    },
    /// List the revisions, the newest first
    #[command(after_help = "Example: quench policy history -n 5")]
    History {
        /// Stop after so many revisions
        #[arg(short = 'n', long = "count", value_name = "N", default_value_t = 20)]
        limit: usize,
        #[command(flatten)]
        remote: ControllerFlags,
    },
    /// Bring back an earlier policy as a new revision, and end any rollout
    #[command(after_help = "Example: quench policy rollback 7 -m 'K was too low'")]
    Rollback {
        /// Which revision [default: the latest with another policy]
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        revision: Option<u64>,
        #[command(flatten)]
        change: ChangeFlags,
        #[command(flatten)]
        remote: ControllerFlags,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Check(arguments) => arguments.run(),
            Self::Diff { file, strictness, remote } => diff::run(&file, &strictness, &remote),
            Self::Apply(arguments) => arguments.run(),
            Self::Continue(arguments) => arguments.run(),
            Self::Get { revision, remote } => get(revision.unwrap_or(0), &remote),
            Self::History { limit, remote } => history::run(limit, &remote),
            Self::Rollback { revision, change, remote } => {
                let request = RollBackRequest {
                    revision: revision.unwrap_or(0),
                    timeout_ms: change.timeout_ms(),
                    author: change.author(),
                    expected_revision: change.expected(),
                    message: change.message,
                };
                let answer = remote.call(async |mut client| client.roll_back(request).await)?;
                change::report(&answer, remote.json)
            }
        }
    }
}

/// Sends a policy file to the controller, which finds all its problems at once. If the call fails
/// for another reason, the problems that need no fabric are reported in place of that failure.
fn submit<T>(file: &Path, send: impl FnOnce(&Source) -> Result<T>) -> Result<T> {
    let source = input::source(file)?;
    send(&source).map_err(|error| match Policy::parse(&source) {
        Err(problems) if !crate::is_bad_input(&error) => problems.into(),
        _ => error,
    })
}

fn get(revision: u64, remote: &ControllerFlags) -> Result<()> {
    let request = GetPolicyRequest { revision };
    let found = remote.call(async |mut client| client.get_policy(request).await)?;
    output::status(format_args!("This is revision {}.", found.revision));
    match remote.json {
        true => output::json(&Policy::parse(&Source::new("the policy", &found.text))?),
        false => output::show(found.text.strip_suffix('\n').unwrap_or(&found.text)),
    }
}
