//! `quench completions` prints a shell's completion script.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Example: quench completions bash > quench.bash")]
pub struct Arguments {
    /// The shell that will read it
    shell: Shell,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut crate::Arguments::command(),
            "quench",
            &mut script,
        );
        output::show(String::from_utf8(script)?.trim_end())
    }
}
