//! The files that the controller was started with.

use quench_fabric::Fabric;
use quench_policy::Policy;
use quench_yaml::{Problems, Source};

use crate::layout::meaning;
use crate::state::Options;

/// A file that has no errors.
#[derive(Clone)]
pub struct Parsed<T> {
    pub source: Source,
    pub value: T,
}

/// Their errors are fatal only to a controller that has no stored revision to start on.
#[derive(Clone)]
pub struct Files {
    pub fabric: Result<Parsed<Fabric>, Problems>,
    pub policy: Option<Result<Parsed<Policy>, Problems>>,
}

pub fn read<T>(
    path: &std::path::Path,
    parse: fn(&Source) -> Result<T, Problems>,
) -> Result<Parsed<T>, Problems> {
    let source = Source::read(path)?;
    Ok(Parsed { value: parse(&source)?, source })
}

impl Parsed<Policy> {
    /// Whether the policy in `other` means the same.
    pub fn means(&self, other: &Source) -> bool {
        Policy::parse(other).is_ok_and(|other| meaning(&other) == meaning(&self.value))
    }
}

impl Files {
    pub fn read(options: &Options) -> Self {
        let policy = options.policy.as_deref().map(|path| read(path, Policy::parse));
        Self { fabric: read(&options.fabric, quench_targets::read_fabric), policy }
    }

    /// Both, or the errors of both. Whether the policy fits the fabric is not checked.
    pub fn valid(&self) -> Result<(&Parsed<Fabric>, Option<&Parsed<Policy>>), Problems> {
        match (&self.fabric, self.policy.as_ref().map(Result::as_ref).transpose()) {
            (Ok(fabric), Ok(policy)) => Ok((fabric, policy)),
            (Err(one), Err(other)) => Err(one.clone().merge(other.clone())),
            (Err(problems), _) | (_, Err(problems)) => Err(problems.clone()),
        }
    }

    /// Parses a stored fabric, unless it is the text of the file, which is parsed already.
    pub fn parse_fabric(&self, stored: &Source) -> Result<Fabric, Problems> {
        match &self.fabric {
            Ok(file) if file.source.text() == stored.text() => Ok(file.value.clone()),
            _ => quench_targets::read_fabric(stored),
        }
    }
}
