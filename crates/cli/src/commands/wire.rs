//! `quench wire`.

use anyhow::{Result, bail};
use quench_lab::wire::{Span, Wire};

use crate::{BadInput, input, output, root, runtime};

#[derive(clap::Args)]
#[command(after_help = "Example: quench wire veth1,veth2,1ms")]
pub struct Arguments {
    /// Two interfaces, and the delay each way
    #[arg(value_name = "IF,IF,DELAY", required = true, value_parser = span)]
    spans: Vec<Span>,
}

fn span(text: &str) -> Result<Span> {
    let [near, far, delay] = text.split(',').collect::<Vec<_>>()[..] else {
        bail!("write two interfaces and a delay, such as veth1,veth2,1ms");
    };
    Ok(Span { ends: [near.into(), far.into()], delay: delay.parse()? })
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut seen = std::collections::HashSet::new();
        for end in self.spans.iter().flat_map(|span| &span.ends) {
            input::check_interface(end)?;
            if !seen.insert(end) {
                bail!(BadInput(format!("{end} is named twice; give each interface once")));
            }
        }
        runtime::daemon(async {
            let _wire = Wire::start(&self.spans).map_err(root::suggest)?;
            output::show("ready")?;
            std::future::pending().await
        })
    }
}
