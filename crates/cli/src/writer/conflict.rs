//! Decides whether an output may take the place of what is at its path.

use std::fmt;
use std::path::{Path, PathBuf};

use super::record::Entry;
use super::target::{FileId, Kind, Target};
use super::{Digest, Writer};
use crate::BadInput;

const MAX_LISTED: usize = 8;

pub enum Decision {
    Write,
    /// The file may not be replaced, but it holds the new contents already.
    Keep,
    Refuse(Conflict),
}

pub enum Conflict {
    /// The file is an input, which the command read by this path.
    Input(PathBuf),
    Unrecorded,
    OtherCommand(String),
    Edited,
    ReadOnly,
    DanglingLink,
}

impl Writer {
    /// `entry` is the record's entry for the path, and `new` is the digest of the output, if that
    /// is known yet.
    pub(super) fn decide(
        &self,
        path: &Path,
        target: &Target,
        entry: Option<&Entry>,
        new: Option<&Digest>,
    ) -> Decision {
        let is_there = |new| target.kind == Kind::File && has_digest(path, new);
        match self.conflict(path, target, entry) {
            None => Decision::Write,
            Some(_) if new.is_some_and(is_there) => Decision::Keep,
            Some(conflict) => Decision::Refuse(conflict),
        }
    }

    fn conflict(&self, path: &Path, target: &Target, entry: Option<&Entry>) -> Option<Conflict> {
        if let Some(input) = self.input_at(target) {
            return Some(Conflict::Input(input.clone()));
        }
        if self.force || target.kind != Kind::File {
            return None;
        }
        let Some(old) = &target.existing else {
            return path.is_symlink().then_some(Conflict::DanglingLink);
        };
        match entry {
            _ if old.permissions().readonly() => Some(Conflict::ReadOnly),
            // An empty file may be replaced, because scripts pass files that `mktemp` has made.
            _ if old.len() == 0 => None,
            None => Some(Conflict::Unrecorded),
            Some(entry) if !has_digest(path, &entry.sha256) => Some(Conflict::Edited),
            Some(entry) if entry.command == self.command => None,
            Some(entry) => Some(Conflict::OtherCommand(entry.command.clone())),
        }
    }

    /// Returns whether an earlier output can be removed with no loss. `--force` has no effect on
    /// this.
    pub(super) fn is_disposable(&self, path: &Path, entry: &Entry) -> bool {
        let is_plain = |target: Target| {
            let is_writable = |old: &std::fs::Metadata| !old.permissions().readonly();
            target.kind == Kind::File
                && target.existing.as_ref().is_some_and(is_writable)
                && self.input_at(&target).is_none()
        };
        !path.is_symlink()
            && Target::of(path).is_ok_and(is_plain)
            && has_digest(path, &entry.sha256)
    }

    fn input_at(&self, target: &Target) -> Option<&PathBuf> {
        let id = FileId::of(target.existing.as_ref().filter(|old| old.is_file())?);
        self.inputs.iter().find(|input| input.metadata().is_ok_and(|it| FileId::of(&it) == id))
    }
}

fn has_digest(path: &Path, digest: &Digest) -> bool {
    Digest::of_file(path).is_ok_and(|old| old == *digest)
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(path) => write!(f, "this command reads it, as {}", path.display()),
            Self::Unrecorded => f.write_str("this command has no record of writing it"),
            Self::OtherCommand(command) => write!(f, "`quench {command}` wrote it"),
            Self::Edited => f.write_str("it has changed since Quench wrote it"),
            Self::ReadOnly => f.write_str("it is read-only"),
            Self::DanglingLink => f.write_str("it is a link to a missing file"),
        }
    }
}

/// Turns any conflicts into one error. Inputs are listed first, because `--force` does not help
/// with them.
pub fn refuse(mut conflicts: Vec<(PathBuf, Conflict)>) -> Result<(), BadInput> {
    let is_input = |conflict: &Conflict| matches!(conflict, Conflict::Input(_));
    conflicts.sort_by_key(|(_, conflict)| !is_input(conflict));
    let fix = match conflicts.first() {
        None => return Ok(()),
        Some((_, first)) if is_input(first) => {
            "write elsewhere, since not even --force replaces an input"
        }
        Some(_) => "write elsewhere, or add --force",
    };
    let line = |(path, why): &(PathBuf, _)| format!("this would replace {}: {why}", path.display());
    let mut lines = Vec::from_iter(conflicts.iter().take(MAX_LISTED).map(line));
    let more = conflicts.len() - lines.len();
    lines.extend((more > 0).then(|| format!("and {more} more")));
    Err(BadInput(format!("{}\n  fix: {fix}", lines.join("\n       "))))
}
