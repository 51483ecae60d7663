//! `quench fabric` changes the fabric of a running controller.

use anyhow::{Result, ensure};
use quench_api::v1::{DrainRequest, DrainResponse, ReloadFabricRequest};
use quench_yaml::printable;

use crate::change::{self, ChangeFlags};
use crate::output;
use crate::remote::ControllerFlags;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Have the controller read its fabric file again, and wait for the devices
    #[command(after_help = "Example: quench fabric reload -m 'Add leaf3'")]
    Reload {
        #[command(flatten)]
        change: ChangeFlags,
        #[command(flatten)]
        remote: ControllerFlags,
    },
    /// Move traffic off a switch or a link, and wait until it has left
    #[command(after_help = "Examples:
  quench fabric drain spine1 -m 'Upgrade'
  quench fabric drain leaf1:9")]
    Drain(DrainArguments),
    /// Let traffic back onto a drained switch or link
    #[command(after_help = "Example: quench fabric undrain spine1")]
    Undrain(DrainArguments),
}

#[derive(clap::Args)]
pub struct DrainArguments {
    /// A switch, or the link at one of its ports
    #[arg(value_name = "SWITCH[:PORT]")]
    target: String,
    #[command(flatten)]
    change: ChangeFlags,
    #[command(flatten)]
    remote: ControllerFlags,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Reload { change, remote } => {
                let request = ReloadFabricRequest {
                    timeout_ms: change.timeout_ms(),
                    author: change.author(),
                    expected_revision: change.expected(),
                    message: change.message,
                };
                let answer = remote.call(async |mut client| client.reload_fabric(request).await)?;
                change::report(&answer, remote.json)
            }
            Self::Drain(arguments) => {
                let request = arguments.request();
                let answer = arguments.remote.call(async |mut it| it.drain(request).await)?;
                arguments.report(&answer, ["is drained", "was already drained"])
            }
            Self::Undrain(arguments) => {
                let request = arguments.request();
                let answer = arguments.remote.call(async |mut it| it.undrain(request).await)?;
                arguments.report(&answer, ["is no longer drained", "was not drained"])
            }
        }
    }
}

impl DrainArguments {
    fn request(&self) -> DrainRequest {
        DrainRequest {
            target: self.target.clone(),
            timeout_ms: self.change.timeout_ms(),
            author: self.change.author(),
            expected_revision: self.change.expected(),
            message: self.change.message.clone(),
        }
    }

    fn report(&self, answer: &DrainResponse, [changed, unchanged]: [&str; 2]) -> Result<()> {
        output::warn(&answer.warnings);
        if self.remote.json {
            output::json(answer)?;
        } else if answer.settled {
            let outcome = if answer.changed { changed } else { unchanged };
            output::show(format_args!("{} {outcome}.", printable(&answer.target, 200)))?;
        }
        ensure!(
            answer.settled,
            "the routes have not finished moving; the controller keeps trying, and running this again waits for it"
        );
        Ok(())
    }
}
