//! The embedded store: one table in SQLite.

use std::fmt;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};
use sha2::{Digest, Sha256};

use super::{Pair, UnusableStore};

const FILE: &str = "quench.db";
/// A new database is built under this name and then renamed, so that a crash leaves no half of one.
const NEW_FILE: &str = "quench.db.new";
/// An empty file that shows that the folder has had a database, so that a deleted one is noticed.
const MARKER_FILE: &str = "quench.db.expected";
/// SQLite's application id for Quench's files, which is "QNCH" in ASCII.
const APPLICATION_ID: i32 = 0x514e_4348;
const SCHEMA: &str =
    "CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, sha256 BLOB NOT NULL) STRICT";

pub struct Database {
    /// The folder and the lock on it. A database in memory has none.
    folder: Option<(PathBuf, File)>,
    /// This is `None` until the first write, which creates the file with its contents. A file that
    /// is empty is therefore damaged.
    connection: Option<Connection>,
}

/// The error for a folder whose store another controller has locked.
#[derive(Debug)]
pub struct InUse(PathBuf);

impl fmt::Display for InUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folder = self.0.display();
        write!(f, "another controller uses {folder}; stop it, or share the state through --etcd")
    }
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot keep the state in {}", folder.display())
}

/// Creates a store's folder, which only its owner may enter.
pub fn create_folder(folder: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(|| cannot_use(folder))
}

/// Each row has a checksum, because SQLite checks its own structure but not the values.
fn checksum(key: &str, value: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(key).chain_update([0]).chain_update(value).finalize().into()
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // A transaction commits by deleting its journal, and only this level syncs that deletion.
    connection.pragma_update(None, "synchronous", "EXTRA")?;
    Ok(connection)
}

fn verify(connection: &Connection) -> Result<()> {
    let id: i32 = connection.pragma_query_value(None, "application_id", |row| row.get(0))?;
    ensure!(id == APPLICATION_ID, "it is empty, or belongs to another program");
    let integrity: String =
        connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    ensure!(integrity == "ok", "SQLite says {integrity:?}");
    let mut all = connection.prepare("SELECT key, value, sha256 FROM entries")?;
    let (mut rows, mut any) = (all.query([])?, false);
    while let Some(row) = rows.next()? {
        let (key, value, sum): (String, Vec<u8>, Vec<u8>) = row.try_into()?;
        ensure!(sum == checksum(&key, &value), "{key:?} does not match its checksum");
        any = true;
    }
    ensure!(any, "it holds nothing");
    Ok(())
}

fn insert(connection: &mut Connection, pairs: &[Pair]) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    for (key, value) in pairs {
        let row = (key, value, checksum(key, value));
        transaction.execute("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", row)?;
    }
    transaction.commit()
}

fn create(folder: &Path, handle: &File, pairs: &[Pair]) -> Result<Connection> {
    let new_file = folder.join(NEW_FILE);
    drop(fs::remove_file(&new_file));
    let mut connection = connect(&new_file, OpenFlags::SQLITE_OPEN_CREATE)?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.execute(SCHEMA, [])?;
    insert(&mut connection, pairs)?;
    drop(connection);
    fs::rename(new_file, folder.join(FILE))?;
    handle.sync_all()?;
    File::create(folder.join(MARKER_FILE))?;
    File::open(folder.join(".."))?.sync_all()?;
    Ok(connect(&folder.join(FILE), OpenFlags::empty())?)
}

fn code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code)
}

impl Database {
    pub fn in_memory() -> Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute(SCHEMA, [])?;
        Ok(Self { folder: None, connection: Some(connection) })
    }

    /// Locks the folder, and checks all that it holds.
    pub fn open(folder: &Path) -> Result<Self> {
        let failed = || cannot_use(folder);
        let handle = File::open(folder).with_context(failed)?;
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(InUse(folder.into())),
            locked => locked.with_context(failed)?,
        }
        let mut database = Self { folder: Some((folder.into(), handle)), connection: None };
        if folder.join(FILE).symlink_metadata().is_err() {
            let is_lost = folder.join(MARKER_FILE).exists();
            ensure!(!is_lost, UnusableStore::damaged(database.name(), "the file is gone"));
            return Ok(database);
        }
        let opened = connect(&folder.join(FILE), OpenFlags::empty()).map_err(Into::into);
        match opened.and_then(|connection| verify(&connection).map(|()| connection)) {
            Ok(connection) => database.connection = Some(connection),
            Err(error) => match code(&error) {
                None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                    bail!(UnusableStore::damaged(database.name(), error))
                }
                Some(_) => bail!("cannot open {}: {error}", database.name()),
            },
        }
        Ok(database)
    }

    pub fn name(&self) -> String {
        match &self.folder {
            Some((folder, _)) => format!("the store {}", folder.join(FILE).display()),
            None => "the store in memory".into(),
        }
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let Some(connection) = &self.connection else { return Ok(None) };
        let query = "SELECT value, sha256 FROM entries WHERE key = ?";
        let found = connection.query_row(query, [key], |row| row.try_into()).optional();
        let found: Option<(Vec<u8>, Vec<u8>)> =
            found.map_err(|error| anyhow!("cannot read {}: {error}", self.name()))?;
        let Some((value, sum)) = found else { return Ok(None) };
        let how = format_args!("{key:?} does not match its checksum");
        ensure!(sum == checksum(key, &value), UnusableStore::damaged(self.name(), how));
        Ok(Some(value))
    }

    /// Writes all pairs in one transaction.
    pub fn write(&mut self, pairs: &[Pair]) -> Result<()> {
        let written = match (&mut self.connection, &self.folder) {
            (Some(connection), _) => insert(connection, pairs).map_err(Into::into),
            (None, Some((folder, handle))) => {
                create(folder, handle, pairs).map(|created| self.connection = Some(created))
            }
            (None, None) => unreachable!("a database in memory is always open"),
        };
        written.map_err(|error| match code(&error) {
            Some(ErrorCode::DiskFull) => {
                anyhow!("the disk of {} is full; free some space and try again", self.name())
            }
            _ => anyhow!("cannot write to {}: {error}", self.name()),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pairs() -> Vec<Pair> {
        (0..6u8).map(|n| (format!("key {n}"), vec![n; 1500 * usize::from(n)])).collect()
    }

    fn filled() -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        Database::open(folder.path()).unwrap().write(&pairs()).unwrap();
        folder
    }

    #[test]
    fn one_controller_at_a_time_has_the_folder() {
        let folder = filled();
        let first = Database::open(folder.path()).unwrap();
        let refusal = Database::open(folder.path()).err().unwrap();
        assert!(refusal.to_string().starts_with("another controller uses"));
        drop(first);
        assert_eq!(
            Database::open(folder.path()).unwrap().get("key 1").unwrap().unwrap(),
            [1; 1500]
        );
    }

    #[test]
    fn a_new_file_that_a_crash_left_is_not_a_store() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(NEW_FILE), "half of it").unwrap();
        let mut database = Database::open(folder.path()).unwrap();
        assert_eq!(database.get("key 0").unwrap(), None);
        database.write(&pairs()).unwrap();
        assert_eq!(database.get("key 0").unwrap(), Some(vec![]));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 96,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_corrupt_file_is_refused_untouched_or_reads_whole(
            at in any::<prop::sample::Index>(),
            flip in prop::option::of(1..=255u8),
        ) {
            let folder = filled();
            let path = folder.path().join(FILE);
            let mut bytes = fs::read(&path).unwrap();
            let at = at.index(bytes.len());
            match flip {
                Some(bits) => bytes[at] ^= bits,
                None => bytes.truncate(at),
            }
            fs::write(&path, &bytes).unwrap();
            if let Ok(database) = Database::open(folder.path()) {
                for (key, value) in pairs() {
                    prop_assert_eq!(database.get(&key).unwrap(), Some(value));
                }
            }
            prop_assert!(fs::read(&path).unwrap() == bytes);
        }
    }
}
