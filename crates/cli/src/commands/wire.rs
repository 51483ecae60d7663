//! `quench wire` runs the lab's delay line between existing interfaces.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use quench_lab::delay_line::{DelayLine, DelayedLink, Impairment};
use quench_units::{Fraction, Time};

use crate::{BadInput, interface, output, root, runtime};

#[derive(clap::Args)]
#[command(after_help = "Example: quench wire veth1,veth2,1ms")]
pub struct Arguments {
    /// Two interfaces, and the delay each way
    #[arg(value_name = "IF,IF,DELAY", required = true, value_parser = parse_link)]
    links: Vec<DelayedLink>,
    /// The most by which a frame's delay may be longer or shorter
    #[arg(long, value_name = "TIME", default_value = "0 s")]
    jitter: Time,
    /// The share of the frames to lose each way, such as 1%
    #[arg(long, value_name = "SHARE", default_value = "0%", value_parser = parse_loss)]
    loss: Fraction,
    /// Read lines IF,DELAY,JITTER,LOSS. Each sets what happens to the frames that arrive at IF
    #[arg(long)]
    stdin: bool,
}

fn parse_link(text: &str) -> Result<DelayedLink> {
    let [near, far, delay] = text.split(',').collect::<Vec<_>>()[..] else {
        bail!("write two interfaces and a delay, such as veth1,veth2,1ms");
    };
    Ok(DelayedLink { ends: [near.into(), far.into()], delay: delay.parse()? })
}

fn parse_loss(text: &str) -> Result<Fraction> {
    let loss = text.parse()?;
    ensure!(loss <= Fraction::ONE, "a loss of `{text}` is more than all; write one such as 1%");
    Ok(loss)
}

fn apply_change(delay_line: &DelayLine, line: &str) -> Result<()> {
    let [interface, delay, jitter, loss] = line.split(',').collect::<Vec<_>>()[..] else {
        bail!("write an interface, a delay, a jitter and a loss, such as veth1,5ms,0ms,1%");
    };
    let (delay, jitter, loss) = (delay.parse()?, jitter.parse()?, parse_loss(loss)?);
    delay_line.change(interface, Impairment { delay, jitter, loss })
}

/// Answers each line of the standard input with one line, so that a caller can wait for a change.
fn follow_changes(delay_line: &DelayLine) -> Result<()> {
    for line in std::io::stdin().lines() {
        match apply_change(delay_line, &line?) {
            Ok(()) => output::show("ok")?,
            Err(error) => output::show(format!("error: {error}").replace('\n', " "))?,
        }
    }
    Ok(())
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
            let started = DelayLine::start_impaired(&self.links, self.jitter, self.loss);
            let delay_line = Arc::new(started.map_err(root::suggest)?);
            output::show("ready")?;
            if self.stdin {
                let delay_line = delay_line.clone();
                tokio::task::spawn_blocking(move || follow_changes(&delay_line)).await??;
            }
            std::future::pending().await
        })
    }
}
