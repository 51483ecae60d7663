//! `quench fabric` changes the fabric of a running controller.

use anyhow::Result;
use quench_api::v1::ReloadFabricRequest;

use crate::change::{self, ChangeFlags};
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
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Self::Reload { change, remote } = self;
        let request = ReloadFabricRequest {
            timeout_ms: change.timeout_ms(),
            author: change.author(),
            expected_revision: change.expected(),
            message: change.message,
        };
        let answer = remote.call(async |mut client| client.reload_fabric(request).await)?;
        change::report(&answer, remote.json)
    }
}
