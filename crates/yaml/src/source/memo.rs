//! Caches results that are computed from a file, so that a sweep does not repeat them for each
//! point.

use std::any::Any;
use std::sync::{Arc, Mutex};

/// A cache whose keys and values may be of any types. Its clones share their entries.
#[derive(Debug, Clone, Default)]
pub struct Memo(Arc<Mutex<Vec<Box<dyn Any + Send>>>>);

impl Memo {
    /// Gives the cached value, or calls `make`. `key` must hold everything that the value depends
    /// on, other than the file. Errors are not cached.
    pub fn get_or_try_insert<K, V, E>(
        &self,
        key: K,
        make: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: PartialEq + Send + 'static,
        V: Clone + Send + 'static,
    {
        let mut entries = self.0.lock().expect("no holder panics");
        let mut of_type = entries.iter().filter_map(|entry| entry.downcast_ref::<(K, V)>());
        if let Some((_, value)) = of_type.find(|(known, _)| *known == key) {
            return Ok(value.clone());
        }
        let value = make()?;
        entries.push(Box::new((key, value.clone())));
        Ok(value)
    }
}
