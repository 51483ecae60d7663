//! The last settings, which an agent that starts while no controller answers goes on with.
//!
//! The file is a line that names its format, and then a `quench.v1.AgentSettings`.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use prost::Message;
use quench_api::v1::AgentSettings;
use tempfile::NamedTempFile;

const FORMAT: &[u8] = b"quench agent settings 1\n";

pub struct Saved {
    path: PathBuf,
}

/// A file of this host and interface in `folder`. Any name is safe in it.
pub fn file(folder: &Path, host: &str, interface: &str, extension: &str) -> PathBuf {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02x}"),
    };
    let [host, interface] =
        [host, interface].map(|name| name.bytes().map(escape).collect::<String>());
    folder.join(format!("{host}@{interface}.{extension}"))
}

impl Saved {
    pub fn new(path: PathBuf) -> Self {
        Self { path }
    }

    pub fn read(&self) -> Result<Option<AgentSettings>> {
        let read = || match std::fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => anyhow::Ok(None),
            bytes => {
                let bytes = bytes?;
                let message = bytes.strip_prefix(FORMAT).context("its format is unknown")?;
                Ok(Some(AgentSettings::decode(message)?))
            }
        };
        read().with_context(|| format!("cannot read {}", self.path.display()))
    }

    /// The file is replaced whole, or not at all.
    pub fn write(&self, settings: &AgentSettings) -> Result<()> {
        let write = || {
            let folder = self.path.parent().unwrap_or(Path::new("."));
            std::fs::create_dir_all(folder)?;
            let mut file = NamedTempFile::new_in(folder)?;
            file.write_all(&[FORMAT, &settings.encode_to_vec()].concat())?;
            file.as_file().sync_all()?;
            file.persist(&self.path).map(drop).map_err(|failed| failed.error)
        };
        let path = self.path.display();
        write().with_context(|| {
            format!("a restart will lose the settings (see --state): cannot write {path}")
        })
    }
}
