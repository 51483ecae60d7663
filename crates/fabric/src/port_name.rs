//! How a file refers to a port.

use serde::Serialize;

/// A port, by its id or by the name that the fabric gives it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub enum PortName {
    Id(u16),
    Name(String),
}

impl PortName {
    pub fn new(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Name(text.into()), Self::Id)
    }

    /// Gives a borrowed key that sorts in the same order as the name itself.
    pub fn sort_key(&self) -> Result<u16, &str> {
        match self {
            Self::Id(id) => Ok(*id),
            Self::Name(name) => Err(name),
        }
    }
}

impl std::fmt::Display for PortName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
