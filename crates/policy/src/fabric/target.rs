//! The kinds of switch, and the keys that belong to one kind.

use std::path::PathBuf;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::read::{address, path};
use crate::document::Fields;
use crate::tofino::Chip;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    Embedded,
    /// bmv2 takes queue rates and depths over Thrift, at HOST:PORT.
    Bmv2 {
        thrift: Option<String>,
    },
    /// Only a push needs the `device_config`. Its path is kept as written.
    Tofino {
        chip: Chip,
        device_config: Option<PathBuf>,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Embedded,
    Bmv2,
    Tofino(Chip),
}

impl Target {
    pub fn chip(&self) -> Option<Chip> {
        match self {
            Self::Tofino { chip, .. } => Some(*chip),
            Self::Embedded | Self::Bmv2 { .. } => None,
        }
    }

    /// As a fabric file writes it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Embedded => "embedded",
            Self::Bmv2 { .. } => "bmv2",
            Self::Tofino { chip, .. } => chip.name(),
        }
    }

    /// From the `fields` of a switch.
    pub(super) fn read(fields: &Fields<'_>) -> Option<Self> {
        let (thrift, device_config) =
            (fields.read("thrift", address), fields.read("device_config", path));
        let kind = fields.require("target", "embedded")?.choice(&[
            ("embedded", Kind::Embedded),
            ("bmv2", Kind::Bmv2),
            ("tofino", Kind::Tofino(Chip::Tofino1)),
            ("tofino2", Kind::Tofino(Chip::Tofino2)),
        ])?;
        if kind != Kind::Bmv2 {
            fields.forbid(&["thrift"], "belongs to `target: bmv2`");
        }
        if !matches!(kind, Kind::Tofino(_)) {
            fields.forbid(&["device_config"], "belongs to `target: tofino` or `tofino2`");
        }
        Some(match kind {
            Kind::Embedded => Self::Embedded,
            Kind::Bmv2 => Self::Bmv2 { thrift },
            Kind::Tofino(chip) => Self::Tofino { chip, device_config },
        })
    }
}

impl Serialize for Target {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("target", self.name())?;
        match self {
            Self::Bmv2 { thrift: Some(address) } => map.serialize_entry("thrift", address)?,
            Self::Tofino { device_config: Some(path), .. } => {
                map.serialize_entry("device_config", path)?
            }
            _ => {}
        }
        map.end()
    }
}
