//! `quench doctor`, and the advice to become root.

use anyhow::{Result, anyhow, ensure};
use quench_lab::doctor::{self, Check};

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print the checks as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let checks = doctor::examine();
        let ok = checks.iter().all(|check| check.ok || !check.required);
        if self.json {
            output::json(&serde_json::json!({"ok": ok, "checks": checks}))?;
        } else {
            let row = |check: &Check| {
                let state = match (check.ok, check.required) {
                    (true, _) => "ok",
                    (false, true) => "MISSING",
                    (false, false) => "absent",
                };
                let fix = check.fix.map(|fix| format!("\nfix: {fix}")).unwrap_or_default();
                [check.name.into(), state.into(), format!("{}{fix}", check.detail)]
            };
            output::show(output::table(["check", "state", "detail"], 3, checks.iter().map(row)))?;
        }
        ensure!(ok, "the lab cannot run until what is missing is fixed");
        Ok(())
    }
}

/// This very command, as root.
fn with_sudo() -> String {
    let program =
        std::env::current_exe().map_or("quench".into(), |path| path.display().to_string());
    let arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let words: Vec<_> = [program].into_iter().chain(arguments).collect();
    format!("sudo {}", shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default())
}

pub fn require_root() -> Result<()> {
    ensure!(
        doctor::is_root(),
        "the lab makes network namespaces, which needs root. Run:\n  {}",
        with_sudo()
    );
    Ok(())
}

/// For the daemons, which run without root if they have the capabilities.
pub fn suggest_root(error: anyhow::Error) -> anyhow::Error {
    if doctor::is_root() {
        error
    } else {
        anyhow!("{error:#}. It needs root. Run:\n  {}", with_sudo())
    }
}
