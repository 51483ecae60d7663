//! The address of a server, as flags and files write it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// `HOST:PORT`, or `unix:PATH`. A Unix socket reaches across network namespaces.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let text = text.trim().trim_start_matches("http://").trim_start_matches("https://");
        let text = text.trim_end_matches('/');
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(Self::Tcp(text.into()))
            }
            _ => Err("write HOST:PORT, such as 127.0.0.1:9560, or unix:PATH"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Address {
    /// Gives the host's name or IP address, without brackets. A Unix socket has none.
    pub fn host(&self) -> Option<&str> {
        let Self::Tcp(address) = self else { return None };
        Some(address.rsplit_once(':')?.0.trim_matches(['[', ']']))
    }
}
