//! `quench doctor`.

use std::time::Duration;

use anyhow::{Result, ensure};
use quench_doctor::{Check, fabric, machine, ports};

use crate::remote::{Remote, observe};
use crate::{output, runtime, values};

#[derive(clap::Args)]
#[command(
    after_help = "It examines a fabric too if a controller is named or runs here, or if a lab is up.

Examples:
  sudo quench doctor
  sudo quench doctor --controller 127.0.0.1:9560 --duration 10s"
)]
pub struct Arguments {
    /// How long to watch a running fabric
    #[arg(long, value_name = "TIME", default_value = "2 s", value_parser = values::period)]
    duration: Duration,
    #[command(flatten)]
    remote: Remote,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (mut checks, live) = (machine::examine(), self.examine_fabric()?);
        // Whoever asks about a fabric may have no use for the lab.
        checks.iter_mut().for_each(|check| check.required &= live.is_empty());
        let ok = checks.iter().chain(&live).all(|check| check.ok || !check.required);
        if self.remote.json {
            output::json(&serde_json::json!({"ok": ok, "checks": checks, "fabric": live}))?;
        } else {
            output::show(table("this machine", &checks, ["MISSING", "absent"]))?;
            if !live.is_empty() {
                output::show(format_args!(
                    "\n{}",
                    table("the fabric", &live, ["FAULT", "unknown"])
                ))?;
            }
        }
        ensure!(ok || !live.is_empty(), "the lab cannot run until what is missing is fixed");
        ensure!(ok, "the fabric has faults; apply each fix, and run this again");
        Ok(())
    }

    fn examine_fabric(&self) -> Result<Vec<Check>> {
        let Some(controllers) = self.remote.find()? else { return Ok(Vec::new()) };
        let looks = runtime::block_on(async {
            let mut client = controllers.connect().await?;
            let earlier = observe(&mut client).await?;
            output::note(format_args!("Watching the fabric for {:?}.", self.duration));
            tokio::time::sleep(self.duration).await;
            Ok((earlier, observe(&mut client).await?))
        });
        Ok(match looks {
            Ok((earlier, now)) => fabric::examine(&earlier, &now, ports::inspect),
            Err(error) => vec![fabric::unseen(quench_service::describe(&error))],
        })
    }
}

/// The two words are for a check that fails, and is required or not.
fn table(title: &str, checks: &[Check], [required, optional]: [&str; 2]) -> String {
    let row = |check: &Check| {
        let state = match (check.ok, check.required) {
            (true, _) => "ok",
            (false, true) => required,
            (false, false) => optional,
        };
        let fix = check.fix.map(|fix| format!("\nfix: {fix}")).unwrap_or_default();
        [check.name.into(), state.into(), format!("{}{fix}", check.detail)]
    };
    output::table([title, "state", "detail"], 3, checks.iter().map(row))
}
