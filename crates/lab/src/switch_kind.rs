//! The software switches that a lab can run, and how each is started.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use quench_fabric::{Switch, Target};
use quench_linux::process;
use quench_scenario::Scenario;
use quench_targets::capabilities;
use quench_targets::v1model::{self, BMV2_PROGRAM};
use quench_yaml::{Problem, Problems, Source};
use serde::{Deserialize, Serialize};

/// Each bmv2 serves Thrift in its own namespace, where nothing outside the lab can reach it.
const THRIFT_PORT: &str = "9090";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SwitchKind {
    Bmv2,
    Embedded,
}

impl SwitchKind {
    /// Checks that the `requested` kind can run here. The default is bmv2 if that is installed.
    pub fn choose(requested: Option<Self>) -> Result<Self> {
        match (requested, process::which(BMV2_PROGRAM)) {
            (Some(Self::Bmv2), None) => bail!(
                "{BMV2_PROGRAM} is not on PATH; install p4lang's bmv2 package, or use --switch embedded"
            ),
            (Some(Self::Bmv2) | None, Some(_)) => Ok(Self::Bmv2),
            (Some(Self::Embedded), _) | (None, None) => Ok(Self::Embedded),
        }
    }

    /// Refuses what a scenario needs of its switches, and this kind lacks.
    pub fn check(self, scenario: &Scenario) -> Result<(), Problems> {
        let mut fabric = scenario.fabric();
        fabric.switches.iter_mut().for_each(|switch| switch.target = self.target());
        let with_fix =
            |problem: Problem| Problem { fix: "add `--switch embedded`".into(), ..problem };
        for policy in scenario.policies() {
            if let Err(problems) = quench_targets::plan(policy, &fabric) {
                return Problems::of(problems.iter().take(1).cloned().map(with_fix));
            }
        }
        let has_keys = |it: &Switch| it.shared_buffer.is_some() || it.pfc_watchdog.is_some();
        let is_lacking = fabric
            .switches
            .iter()
            .any(|it| has_keys(it) && !capabilities(&it.target).has_shared_buffer());
        let cause = format!("{} has no `shared_buffer` and no `pfc_watchdog`", self.name());
        Problems::of(
            is_lacking
                .then(|| with_fix(Source::new("the scenario", "").whole().problem(cause, ""))),
        )
    }

    pub fn name(self) -> &'static str {
        self.target().name
    }

    pub(crate) fn target(self) -> Target {
        match self {
            Self::Bmv2 => v1model::bmv2(format!("127.0.0.1:{THRIFT_PORT}")),
            Self::Embedded => Target::EMBEDDED,
        }
    }

    /// Returns the start of the switch's command line. The caller adds the flags that all kinds
    /// share.
    pub(crate) fn command(self, quench: &Path) -> Result<Command> {
        match self {
            Self::Bmv2 => bmv2_command(),
            Self::Embedded => {
                let mut command = Command::new(quench);
                command.arg("switch");
                Ok(command)
            }
        }
    }

    /// Returns the flags after `--` that only this kind needs.
    pub(crate) fn target_flags(self) -> &'static [&'static str] {
        match self {
            Self::Bmv2 => &["--priority-queues", "8"],
            Self::Embedded => &[],
        }
    }
}

fn bmv2_command() -> Result<Command> {
    let mut command = Command::new(BMV2_PROGRAM);
    command.args(["--thrift-port", THRIFT_PORT, "--log-level", "warn"]);
    // A build with nanomsg has this flag, and without it two switches could share a socket.
    let help = Command::new(BMV2_PROGRAM).arg("--help").output().context("cannot run bmv2")?;
    if String::from_utf8_lossy(&help.stdout).contains("--notifications-addr") {
        command.args(["--notifications-addr", "inproc://notifications"]);
    }
    process::prioritize_command(&mut command);
    Ok(command)
}
