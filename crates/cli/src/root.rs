//! The advice to become root.

use anyhow::{Result, anyhow, ensure};
use quench_linux::process::is_root;

/// This very command, as root and with the variables that it reads.
fn with_sudo() -> String {
    let program =
        std::env::current_exe().map_or("quench".into(), |path| path.display().to_string());
    let arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let words: Vec<_> = [program].into_iter().chain(arguments).collect();
    let is_ours = |name: &String| {
        name.starts_with("QUENCH_") && name.chars().all(|it| it.is_ascii_uppercase() || it == '_')
    };
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let kept = match Vec::from_iter(names.filter(is_ours)).join(",") {
        none if none.is_empty() => none,
        names => format!("--preserve-env={names} "),
    };
    format!("sudo {kept}{}", shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default())
}

pub fn require() -> Result<()> {
    ensure!(
        is_root(),
        "the lab makes network namespaces, which needs root. Run:\n  {}",
        with_sudo()
    );
    Ok(())
}

/// For the daemons, which run without root if they have the capabilities.
pub fn suggest(error: anyhow::Error) -> anyhow::Error {
    if is_root() { error } else { anyhow!("{error:#}. It needs root. Run:\n  {}", with_sudo()) }
}
