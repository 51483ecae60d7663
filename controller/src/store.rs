//! Keys and values that outlast the controller.

pub mod default_folder;
pub mod election;
pub mod etcd;
pub mod sqlite;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use self::election::Seat;
use self::sqlite::Database;

/// The most bytes in a value, and in one request to etcd, which takes 1.5 MiB by default.
pub const MAX_VALUE: usize = 1 << 20;

pub type Pair = (String, Vec<u8>);

pub enum Store {
    Embedded(Arc<Mutex<Database>>),
    Etcd(Seat),
}

/// What a store holds cannot be used, and trying again will not help.
#[derive(Debug)]
pub struct Unusable(pub String);

impl Unusable {
    pub fn damaged(store: impl fmt::Display, how: impl fmt::Display) -> Self {
        Self(format!(
            "{store} is damaged: {how}. Nothing in it was changed. Restore a backup, or begin a new \
             history from --policy in another --state or --etcd-prefix"
        ))
    }
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

async fn with<T: Send + 'static>(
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
                with(database, move |database| database.get(&key)).await
            }
            Self::Etcd(seat) => seat.etcd.value(key).await,
        }
    }

    /// Returns once all are durable. After a failure some may be there, but never a later one
    /// without an earlier one, and the small ones at the end are there together or not at all.
    pub async fn write(&self, pairs: Vec<Pair>) -> Result<()> {
        match self {
            Self::Embedded(database) => {
                with(database, move |database| database.write(&pairs)).await
            }
            Self::Etcd(seat) => seat.write(pairs).await,
        }
    }

    /// What errors call it.
    pub fn name(&self) -> String {
        match self {
            Self::Embedded(database) => {
                database.lock().unwrap_or_else(PoisonError::into_inner).name()
            }
            Self::Etcd(seat) => seat.etcd.name(),
        }
    }
}
