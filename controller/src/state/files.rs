//! The files that the controller was started with.

use std::path::Path;

use quench_fabric::Fabric;
use quench_policy::Policy;
use quench_yaml::{Problems, Source};

use super::Options;
use crate::desired::layout::canonical_hash;

/// A file that was parsed without errors.
#[derive(Clone)]
pub struct Parsed<T> {
    pub source: Source,
    pub value: T,
}

/// The `--fabric` and `--policy` files. Their errors are fatal only if the store has no revision to
/// start on.
#[derive(Clone)]
pub struct Files {
    pub fabric: Result<Parsed<Fabric>, Problems>,
    pub policy: Option<Result<Parsed<Policy>, Problems>>,
}

pub fn read<T>(
    path: &Path,
    parse: fn(&Source) -> Result<T, Problems>,
) -> Result<Parsed<T>, Problems> {
    let source = Source::read(path)?;
    Ok(Parsed { value: parse(&source)?, source })
}

impl Parsed<Policy> {
    /// Whether the policy in `other` means the same.
    pub fn is_equivalent_to(&self, other: &Source) -> bool {
        Policy::parse(other)
            .is_ok_and(|other| canonical_hash(&other) == canonical_hash(&self.value))
    }
}

impl Files {
    pub fn read(options: &Options) -> Self {
        let policy = options.policy.as_deref().map(|path| read(path, Policy::parse));
        Self { fabric: read(&options.fabric, quench_targets::read_fabric), policy }
    }

    /// Gives both files, or the errors of both. It does not check that the policy fits the fabric.
    pub fn valid(&self) -> Result<(&Parsed<Fabric>, Option<&Parsed<Policy>>), Problems> {
        match (&self.fabric, self.policy.as_ref().map(Result::as_ref).transpose()) {
            (Ok(fabric), Ok(policy)) => Ok((fabric, policy)),
            (Err(one), Err(other)) => Err(one.clone().merge(other.clone())),
            (Err(problems), _) | (_, Err(problems)) => Err(problems.clone()),
        }
    }

    /// Parses a stored fabric. If its text is the file's, the file's parse is reused.
    pub fn parse_fabric(&self, stored: &Source) -> Result<Fabric, Problems> {
        match &self.fabric {
            Ok(file) if file.source.text() == stored.text() => Ok(file.value.clone()),
            _ => quench_targets::read_fabric(stored),
        }
    }
}
