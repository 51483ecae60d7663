//! The advice to become root.

use anyhow::{Result, anyhow, ensure};
use quench_linux::process::is_root;

/// This very command, as root.
fn with_sudo() -> String {
    let program =
        std::env::current_exe().map_or("quench".into(), |path| path.display().to_string());
    let arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let words: Vec<_> = [program].into_iter().chain(arguments).collect();
    format!("sudo {}", shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default())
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
