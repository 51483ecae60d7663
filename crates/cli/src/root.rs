//! Tells a user who lacks root how to repeat the command with sudo.

use anyhow::{Result, anyhow, ensure};
use quench_linux::process::is_root;

/// Returns this command line with `sudo` in front, preserving the `QUENCH_` variables.
fn with_sudo() -> String {
    let program =
        std::env::current_exe().map_or("quench".into(), |path| path.display().to_string());
    let arguments = std::env::args_os().skip(1).map(|arg| arg.to_string_lossy().into_owned());
    let args: Vec<_> = [program].into_iter().chain(arguments).collect();
    let is_ours = |name: &String| {
        name.starts_with("QUENCH_") && name.chars().all(|it| it.is_ascii_uppercase() || it == '_')
    };
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let kept = match Vec::from_iter(names.filter(is_ours)).join(",") {
        none if none.is_empty() => none,
        names => format!("--preserve-env={names} "),
    };
    format!("sudo {kept}{}", shlex::try_join(args.iter().map(String::as_str)).unwrap_or_default())
}

pub fn require() -> Result<()> {
    ensure!(
        is_root(),
        "the lab makes network namespaces, which needs root. Run:\n  {}",
        with_sudo()
    );
    Ok(())
}

/// Adds the advice to use sudo to a daemon's error. A daemon cannot require root beforehand,
/// because capabilities are enough.
pub fn suggest(error: anyhow::Error) -> anyhow::Error {
    if is_root() { error } else { anyhow!("{error:#}. It needs root. Run:\n  {}", with_sudo()) }
}
