//! The files in the agent's state folder. Each begins with a line that names its format.

mod nic_ledger;
mod route_ledger;
mod settings;

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

pub use self::nic_ledger::NicLedger;
pub use self::route_ledger::RouteLedger;
pub use self::settings::SettingsFile;

/// Returns the path in `folder` of a file for this host and interface. The names are
/// percent-encoded, so any name is safe.
fn path(folder: &Path, host: &str, interface: &str, extension: &str) -> PathBuf {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02x}"),
    };
    let [host, interface] =
        [host, interface].map(|name| name.bytes().map(escape).collect::<String>());
    folder.join(format!("{host}@{interface}.{extension}"))
}

/// Lists the files that exist for this interface, under any host name.
fn paths(folder: &Path, interface: &str, extension: &str) -> Result<Vec<PathBuf>> {
    let end = path(Path::new(""), "", interface, extension).display().to_string();
    let files: io::Result<Vec<_>> = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.and_then(|all| all.map(|entry| Ok(entry?.path())).collect()),
    };
    let files = files.with_context(|| format!("cannot read {}", folder.display()))?;
    Ok(files.into_iter().filter(|file| file.to_string_lossy().ends_with(&end)).collect())
}

struct StateFile {
    path: PathBuf,
    /// The file's first line, which names its format and version.
    format: &'static str,
}

impl StateFile {
    /// Returns the contents after the first line, or `None` if there is no file.
    fn read(&self) -> Result<Option<Vec<u8>>> {
        let bytes = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let rest = bytes.strip_prefix(format!("{}\n", self.format).as_bytes());
        let rest = rest.with_context(|| format!("it does not begin with `{}`", self.format))?;
        Ok(Some(rest.into()))
    }

    /// Replaces the file atomically.
    fn write(&self, contents: &[u8]) -> io::Result<()> {
        let folder = self.path.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(&[self.format.as_bytes(), b"\n", contents].concat())?;
        file.as_file().sync_all()?;
        file.persist(&self.path).map(drop).map_err(|failed| failed.error)
    }
}
