//! `quench doctor` runs the checks of this machine and of a running fabric, and prints them.

use std::time::Duration;

use anyhow::{Result, ensure};
use quench_doctor::{Check, fabric, interfaces, machine};

use crate::remote::{ControllerFlags, link_status, observe};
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
    remote: ControllerFlags,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let live = self.examine_fabric()?;
        if !self.remote.json && !live.is_empty() {
            output::show(table("the fabric", &live, ["FAULT", "warning"]) + "\n")?;
        }
        let mut checks = machine::examine();
        // Someone who examines a fabric may not need the lab, so the machine's checks are then
        // optional.
        checks.iter_mut().for_each(|check| check.required &= live.is_empty());
        let failed = checks.iter().chain(&live).filter(|check| check.required && !check.ok);
        let failed = Vec::from_iter(failed.map(|check| check.name));
        let ok = failed.is_empty();
        match self.remote.json {
            true => output::json(&serde_json::json!({"ok": ok, "checks": checks, "fabric": live})),
            false => output::show(table("this machine", &checks, ["MISSING", "absent"])),
        }?;
        ensure!(ok || !live.is_empty(), "the lab cannot run until what is missing is fixed");
        ensure!(
            ok,
            "the fabric has faults ({}); apply each fix, and run this again",
            failed.join(", ")
        );
        Ok(())
    }

    fn examine_fabric(&self) -> Result<Vec<Check>> {
        let Some(controllers) = self.remote.find()? else { return Ok(Vec::new()) };
        let checks = runtime::block_on(async {
            let mut client = controllers.connect().await?;
            let earlier = observe(&mut client).await?;
            output::status(format_args!("Watching the fabric for {:?}.", self.duration));
            // The kernel's counts lie between the switches' own, so that each frame is in both.
            let before = interfaces::received_frames(&earlier.switches);
            tokio::time::sleep(self.duration).await;
            let mut arrived = interfaces::received_frames(&earlier.switches);
            for (name, frames) in &mut arrived {
                *frames = before.get(name).map_or(0, |before| frames.saturating_sub(*before));
            }
            let now = observe(&mut client).await?;
            let links = link_status(&mut client).await?;
            let mut checks = fabric::examine(&earlier, &now, interfaces::inspect);
            checks.push(fabric::forwarding([&earlier, &now], &arrived, &links));
            checks.push(fabric::links(&links));
            Ok(checks)
        });
        let unreachable = |error| fabric::controller_unreachable(quench_service::describe(&error));
        Ok(checks.unwrap_or_else(|error| vec![unreachable(error)]))
    }
}

/// `required` and `optional` are the states that a failed check of each kind shows.
fn table(title: &str, checks: &[Check], [required, optional]: [&str; 2]) -> String {
    let row = |check: &Check| {
        let state = match (check.ok, check.required) {
            (true, _) => "ok",
            _ if !check.examined => "unknown",
            (false, true) => required,
            (false, false) => optional,
        };
        let fixes = check.fix.iter().flat_map(|all| all.lines());
        let detail = fixes.fold(check.detail.clone(), |above, fix| above + "\nfix: " + fix);
        [check.name.into(), state.into(), detail]
    };
    output::table([title, "state", "detail"], 3, checks.iter().map(row))
}
