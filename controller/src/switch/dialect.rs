//! What differs from target to target in a switch's contents, and in how its server takes them.

use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use p4runtime_proto::config::P4Info;
use quench_fabric::Target;
use quench_targets::tofino::{self, Chip};
use quench_targets::v1model;

use crate::switch::entities::Value;

pub static P4INFO: LazyLock<P4Info> = LazyLock::new(|| compiled(v1model::P4INFO));
static TOFINO_1: LazyLock<P4Info> = LazyLock::new(|| compiled(Chip::Tofino1.p4info()));
static TOFINO_2: LazyLock<P4Info> = LazyLock::new(|| compiled(Chip::Tofino2.p4info()));

fn compiled(text: &str) -> P4Info {
    P4Info::from_text(text).expect("p4c wrote this P4Info")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// The v1model program, on bmv2 or on the embedded switch, which copies bmv2's ways.
    Bmv2,
    /// The Tofino program, under Stratum.
    Stratum(Chip),
}

impl Dialect {
    pub fn of(target: &Target) -> Self {
        Chip::of(target).map_or(Self::Bmv2, Self::Stratum)
    }

    /// That of this release's program.
    pub fn info(self) -> &'static P4Info {
        match self {
            Self::Bmv2 => &P4INFO,
            Self::Stratum(Chip::Tofino1) => &TOFINO_1,
            Self::Stratum(Chip::Tofino2) => &TOFINO_2,
        }
    }

    /// In the order of writing.
    pub fn tables(self) -> &'static [&'static str] {
        match self {
            Self::Bmv2 => &v1model::TABLES,
            Self::Stratum(_) => &tofino::TABLES,
        }
    }

    /// Whether a policy fills this one of its tables. The others follow from the fabric.
    pub fn holds_policy(self, table: &str) -> bool {
        match self {
            Self::Bmv2 => {
                v1model::CONTROLS.iter().any(|it| it.table == table)
                    && table != quench_targets::entries::TRUSTED
            }
            Self::Stratum(_) => tofino::POLICY_TABLES.contains(&table),
        }
    }

    /// The clone sessions that Quench owns.
    pub fn sessions(self) -> RangeInclusive<u32> {
        match self {
            Self::Bmv2 => v1model::CLONE_SESSIONS,
            Self::Stratum(_) => tofino::CLONE_SESSIONS,
        }
    }

    /// The clone session that leads out of `port`, if there can be one. bmv2 refuses a length.
    /// Stratum refuses an instance, and takes port 0 for no port.
    pub fn session_to(self, port: u16) -> Option<Value> {
        let (instance, length) = match self {
            Self::Bmv2 => (1, 0),
            Self::Stratum(_) if port == 0 => return None,
            Self::Stratum(_) => (0, tofino::MIRRORED_BYTES.0 as i32),
        };
        Some(Value::Replicas { replicas: vec![(port.into(), instance)], length })
    }

    /// Whether the server keeps a list of its own of what the switch holds, which can go wrong.
    pub fn keeps_lists(self) -> bool {
        self == Self::Bmv2
    }

    /// How long a push may take. bmv2 waits until its queues are empty, and Stratum resets the chip
    /// and sets up its ports again.
    pub fn push_patience(self) -> Duration {
        Duration::from_secs(match self {
            Self::Bmv2 => 30,
            Self::Stratum(_) => 180,
        })
    }
}
