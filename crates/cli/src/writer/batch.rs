//! A batch is a set of files in one folder that appear together, or not at all.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::conflict::{self, Decision};
use super::file::{Finished, Output};
use super::record::Record;
use super::target::{Kind, Target, folder_of};
use super::temporary::{self, Temporaries};
use super::{Digest, Writer, owner};
use crate::{BadInput, output};

pub struct Batch<'a> {
    writer: &'a Writer,
    folder: PathBuf,
    record_name: Option<PathBuf>,
    record: Record,
    finished: Vec<Finished>,
    temporaries: Temporaries,
}

impl<'a> Batch<'a> {
    /// `temporaries` holds the folder if it was made for this batch.
    pub(super) fn new(
        writer: &'a Writer,
        folder: &Path,
        record_name: Option<PathBuf>,
        temporaries: Temporaries,
    ) -> Self {
        let (folder, record, finished) = (folder.into(), Record::default(), Vec::new());
        let mut batch = Self { writer, folder, record_name, record, finished, temporaries };
        batch.read_record();
        batch
    }

    fn read_record(&mut self) {
        if let Some(name) = &self.record_name {
            self.record.update(Record::read(&self.folder.join(name)));
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn is_recorded(&self, name: &str) -> bool {
        self.record.get(name.as_ref()).is_some()
    }

    /// Records a file, with its current contents, as this command's own. This is for the output of
    /// release 0.1, which kept no record.
    pub fn adopt(&mut self, name: &str) {
        if let Ok(digest) = Digest::of_file(&self.folder.join(name)) {
            self.record.insert(name.as_ref(), self.writer.command, digest);
        }
    }

    /// Fails if any of these files cannot or may not be written. Each name comes with the digest of
    /// its new contents, if those are known before the work.
    pub fn reserve(
        &mut self,
        files: impl IntoIterator<Item = (impl AsRef<Path>, Option<Digest>)>,
    ) -> Result<()> {
        let mut conflicts = Vec::new();
        for (name, new) in files {
            let (name, path) = (name.as_ref(), self.folder.join(&name));
            let unwritable = |error| {
                BadInput(format!("cannot write {}: {error}; write elsewhere", path.display()))
            };
            if name.components().count() > 1 {
                self.temporaries.folder(folder_of(&path))?;
            }
            let target = Target::of(&path).map_err(unwritable)?;
            if let Some(slot) = target.slot().map_err(unwritable)?
                && !self.writer.reserved.lock().expect("no holder panics").insert(slot)
            {
                bail!(BadInput(format!("two outputs go to {}; give each its own", path.display())));
            }
            match self.writer.decide(&path, &target, self.record.get(name), new.as_ref()) {
                Decision::Write => target.check_access().map_err(unwritable)?,
                Decision::Keep => {}
                Decision::Refuse(conflict) => conflicts.push((path, conflict)),
            }
            if target.kind == Kind::StandardOutput {
                output::move_results_to_standard_error();
            }
        }
        Ok(conflict::refuse(conflicts)?)
    }

    pub fn create(&mut self, name: impl AsRef<Path>) -> Result<Output> {
        self.open(name.as_ref(), 0o666).with_context(|| self.cannot_write(name))
    }

    pub fn finish(&mut self, output: Output) -> Result<()> {
        let name = output.name().to_owned();
        let finished = output.close().with_context(|| self.cannot_write(name))?;
        self.finished.extend(finished);
        Ok(())
    }

    /// Creates and finishes each file. One that starts with `#!` is made executable.
    pub fn write(
        &mut self,
        files: impl IntoIterator<Item = (impl AsRef<Path>, impl AsRef<[u8]>)>,
    ) -> Result<()> {
        for (name, contents) in files {
            let mode = if contents.as_ref().starts_with(b"#!") { 0o777 } else { 0o666 };
            let opened = self.open(name.as_ref(), mode);
            let written = opened.and_then(|mut it| it.write_all(contents.as_ref()).map(|()| it));
            self.finish(written.with_context(|| self.cannot_write(name))?)?;
        }
        Ok(())
    }

    fn open(&mut self, name: &Path, mode: u32) -> io::Result<Output> {
        let target = Target::of(&self.folder.join(name))?;
        match target.open_stream()? {
            Some(stream) => Ok(Output::new(name, stream, None)),
            None => self.open_temporary(name, &target, mode),
        }
    }

    fn open_temporary(&mut self, name: &Path, target: &Target, mode: u32) -> io::Result<Output> {
        let (file, temporary) = self.temporaries.file_beside(&target.path, mode)?;
        match &target.existing {
            Some(old) => owner::inherit(&file, old),
            None => owner::give_to_sudo_user(&temporary),
        }
        Ok(Output::new(name, file, Some(temporary)))
    }

    /// Returns the context for an error in writing the file `name`.
    pub fn cannot_write(&self, name: impl AsRef<Path>) -> String {
        format!("cannot write {}", self.folder.join(name).display())
    }

    /// Renames each finished file into place.
    pub fn commit(self) -> Result<()> {
        self.commit_in_place_of(&[])
    }

    /// Commits, and also removes the other files that these `commands` wrote to the folder, unless
    /// they were edited.
    pub fn commit_in_place_of(mut self, commands: &[&str]) -> Result<()> {
        self.read_record();
        let outdated = self.take_outdated(commands);
        let (mut renames, mut diverted) = (Vec::new(), Vec::new());
        for Finished { name, temporary, digest } in std::mem::take(&mut self.finished) {
            let path = self.folder.join(&name);
            let target = Target::of(&path).with_context(|| self.cannot_write(&name))?;
            // The work may have taken hours, in which the user may have put something there.
            match self.writer.decide(&path, &target, self.record.get(&name), Some(&digest)) {
                Decision::Write => {
                    self.record.insert(&name, self.writer.command, digest);
                    renames.push((temporary, target.path));
                }
                Decision::Keep => {}
                Decision::Refuse(why) => {
                    let beside = temporary.with_extension("new");
                    let [old, new] = [&path, &beside].map(|it| it.display());
                    diverted.push(format!("{old} stays, since {why}; the new one is {new}"));
                    renames.push((temporary, beside));
                }
            }
        }
        if !renames.is_empty() {
            renames.extend(self.stage_record()?);
        }
        temporary::uninterrupted(|| {
            for (from, to) in renames {
                fs::rename(from, &to).with_context(|| format!("cannot write {}", to.display()))?;
            }
            outdated.iter().try_for_each(|path| {
                fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))
            })
        })?;
        ensure!(diverted.is_empty(), diverted.join("\n       "));
        Ok(())
    }

    /// Takes the files that the commit will remove out of the record, and returns their paths.
    fn take_outdated(&mut self, commands: &[&str]) -> Vec<PathBuf> {
        let outdated = self.record.entries().filter(|(name, entry)| {
            commands.contains(&&*entry.command)
                // A record may come with someone else's folder, so it must not name a file outside
                // that folder.
                && name.file_name() == Some(name.as_os_str())
                && self.finished.iter().all(|new| new.name != *name)
                && self.writer.is_disposable(&self.folder.join(name), entry)
        });
        let names = Vec::from_iter(outdated.map(|(name, _)| name.to_owned()));
        names.iter().for_each(|name| self.record.remove(name));
        names.iter().map(|name| self.folder.join(name)).collect()
    }

    /// Writes the record under a temporary name, and returns the rename that commits it. The user
    /// did not name this file, so a symbolic link in its place is not followed.
    fn stage_record(&mut self) -> Result<Option<(PathBuf, PathBuf)>> {
        let Some(name) = self.record_name.clone() else { return Ok(None) };
        let path = self.folder.join(&name);
        let existing = path.symlink_metadata().ok().filter(fs::Metadata::is_file);
        let target = Target { kind: Kind::File, path, existing };
        let written = self.open_temporary(&name, &target, 0o666).and_then(|mut output| {
            serde_json::to_writer_pretty(&mut output, &self.record)?;
            writeln!(output)?;
            output.close()
        });
        let finished = written.with_context(|| self.cannot_write(name))?;
        Ok(finished.map(|record| (record.temporary, target.path)))
    }
}
