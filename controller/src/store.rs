//! Durable storage. A [`Store`] holds keys and values in SQLite or in etcd, and the `history`
//! module defines what they are.

pub mod default_folder;
pub mod election;
pub mod etcd;
pub mod history;
mod ledgers;
pub mod links;
mod migration;
pub mod progress;
pub mod sqlite;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use self::election::Leadership;
use self::sqlite::Database;

/// The limit in bytes on one value, and on one request to etcd, whose default limit is 1.5 MiB.
pub const MAX_VALUE: usize = 1 << 20;

pub type Pair = (String, Vec<u8>);

pub enum Store {
    Embedded(Arc<Mutex<Database>>),
    Etcd(Leadership),
}

/// The error for a store whose contents cannot be used, so that trying again will not help.
#[derive(Debug)]
pub struct UnusableStore(pub String);

impl UnusableStore {
    pub fn damaged(store: impl fmt::Display, how: impl fmt::Display) -> Self {
        Self(format!(
            "{store} is damaged: {how}. Nothing in it was changed. Restore a backup, or begin a new \
             history from --policy in another --state or --etcd-prefix"
        ))
    }
}

impl fmt::Display for UnusableStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UnusableStore {}

/// Runs `work` on a blocking thread, because SQLite waits for the disk.
async fn with_database<T: Send + 'static>(
    database: &Arc<Mutex<Database>>,
    work: impl FnOnce(&mut Database) -> Result<T> + Send + 'static,
) -> Result<T> {
    let database = database.clone();
    let locked = move || work(&mut database.lock().unwrap_or_else(PoisonError::into_inner));
    tokio::task::spawn_blocking(locked).await?
}

impl Store {
    pub fn embedded(database: Database) -> Self {
        Self::Embedded(Arc::new(Mutex::new(database)))
    }

    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Embedded(database) => {
                let key = key.to_owned();
                with_database(database, move |database| database.get(&key)).await
            }
            Self::Etcd(leadership) => leadership.etcd.value(key).await,
        }
    }

    /// Returns once all pairs are durable. After a failure, only a prefix of them may be stored,
    /// and the small pairs at the end are stored together or not at all.
    pub async fn write(&self, pairs: Vec<Pair>) -> Result<()> {
        match self {
            Self::Embedded(database) => {
                with_database(database, move |database| database.write(&pairs)).await
            }
            Self::Etcd(leadership) => leadership.write(pairs).await,
        }
    }

    /// Names the store in errors.
    pub fn name(&self) -> String {
        match self {
            Self::Embedded(database) => {
                database.lock().unwrap_or_else(PoisonError::into_inner).name()
            }
            Self::Etcd(leadership) => leadership.etcd.name(),
        }
    }
}
