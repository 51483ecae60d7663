//! Files and folders that are removed unless the command gets as far as its commit. They are listed
//! for the whole process, so that an interrupt can remove them from another thread.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::owner;
use super::target::folder_of;
use crate::BadInput;

#[derive(Clone, PartialEq)]
enum Item {
    File(PathBuf),
    Folder(PathBuf),
}

/// The temporary files and folders of the whole process, oldest first.
static ITEMS: Mutex<Vec<Item>> = Mutex::new(Vec::new());

fn items() -> MutexGuard<'static, Vec<Item>> {
    ITEMS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Item {
    /// This does nothing to a file that has been renamed, or to a folder that holds something.
    fn remove(&self) {
        let _ = match self {
            Self::File(path) => fs::remove_file(path),
            Self::Folder(path) => fs::remove_dir(path),
        };
    }
}

/// Removes the temporaries of every thread, and then calls `end`. No thread can make or rename
/// another until `end` returns.
pub fn remove_all_and<T>(end: impl FnOnce() -> T) -> T {
    let items = items();
    items.iter().rev().for_each(Item::remove);
    end()
}

/// Calls `renames`, and makes an interrupt wait until it has returned.
pub fn uninterrupted<T>(renames: impl FnOnce() -> T) -> T {
    let _items = items();
    renames()
}

/// The temporary files and folders of one batch, which are removed when this is dropped.
#[derive(Default)]
pub struct Temporaries(Vec<Item>);

impl Temporaries {
    /// Makes a file such as `flows.csv.x7Yq2a.partial` beside `path`. The umask applies to `mode`.
    pub fn file_beside(&mut self, path: &Path, mode: u32) -> io::Result<(File, PathBuf)> {
        let mut prefix = path.file_name().unwrap_or_default().to_owned();
        prefix.push(".");
        let mut builder = tempfile::Builder::new();
        builder.prefix(&prefix).suffix(".partial").permissions(Permissions::from_mode(mode));
        let mut items = items();
        let (file, path) = builder.tempfile_in(folder_of(path))?.keep()?;
        self.add(&mut items, Item::File(path.clone()));
        Ok((file, path))
    }

    /// Makes the folder, and any missing folders above it.
    pub fn folder(&mut self, path: &Path) -> Result<(), BadInput> {
        let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.is_dir();
        for path in Vec::from_iter(path.ancestors().take_while(is_missing)).into_iter().rev() {
            let mut items = items();
            match fs::create_dir(path) {
                Ok(()) => {
                    self.add(&mut items, Item::Folder(path.into()));
                    owner::give_to_sudo_user(path);
                }
                // Another process has made it, or its name ends in `..`.
                Err(_) if path.is_dir() => {}
                Err(error) => {
                    let cause = format!("cannot make the folder {}: {error}", path.display());
                    return Err(BadInput(format!("{cause}; name another")));
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, all: &mut Vec<Item>, item: Item) {
        all.push(item.clone());
        self.0.push(item);
    }
}

impl Drop for Temporaries {
    fn drop(&mut self) {
        let mut items = items();
        self.0.iter().rev().for_each(Item::remove);
        items.retain(|item| !self.0.contains(item));
    }
}
