//! `quench wire` runs the lab's delay line between existing interfaces.

use std::collections::HashSet;

use anyhow::{Result, bail};
use quench_lab::delay_line::{DelayLine, DelayedLink};

use crate::{BadInput, interface, output, root, runtime};

#[derive(clap::Args)]
#[command(after_help = "Example: quench wire veth1,veth2,1ms")]
pub struct Arguments {
    /// Two interfaces, and the delay each way
    #[arg(value_name = "IF,IF,DELAY", required = true, value_parser = parse_link)]
    links: Vec<DelayedLink>,
}

fn parse_link(text: &str) -> Result<DelayedLink> {
    let [near, far, delay] = text.split(',').collect::<Vec<_>>()[..] else {
        bail!("write two interfaces and a delay, such as veth1,veth2,1ms");
    };
    Ok(DelayedLink { ends: [near.into(), far.into()], delay: delay.parse()? })
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut seen = HashSet::new();
        for end in self.links.iter().flat_map(|link| &link.ends) {
            interface::require(end)?;
            if !seen.insert(end) {
                bail!(BadInput(format!("{end} is named twice; give each interface once")));
            }
        }
        runtime::daemon(async {
            let _delay_line = DelayLine::start(&self.links).map_err(root::suggest)?;
            output::show("ready")?;
            std::future::pending().await
        })
    }
}
