//! Stores the last settings, so that an agent can apply them if it starts while no controller
//! answers.
//!
//! The file is a line that names its format, and then a `quench.v1.AgentSettings`.

use std::path::Path;

use anyhow::{Context, Result};
use prost::Message;
use quench_api::v1::AgentSettings;

use super::StateFile;

pub struct SettingsFile(StateFile);

impl SettingsFile {
    pub fn new(folder: &Path, host: &str, interface: &str) -> Self {
        let path = super::path(folder, host, interface, "settings");
        Self(StateFile { path, format: "quench agent settings 1" })
    }

    pub fn read(&self) -> Result<Option<AgentSettings>> {
        let read = || anyhow::Ok(self.0.read()?.as_deref().map(AgentSettings::decode).transpose()?);
        read().with_context(|| format!("cannot read {}", self.0.path.display()))
    }

    pub fn write(&self, settings: &AgentSettings) -> Result<()> {
        let path = self.0.path.display();
        self.0.write(&settings.encode_to_vec()).with_context(|| {
            format!("a restart will lose the settings (see --state): cannot write {path}")
        })
    }
}
