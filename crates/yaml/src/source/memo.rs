//! What has been worked out from a file, kept so that a sweep does not repeat it for each point.

use std::any::Any;
use std::sync::{Arc, Mutex};

/// Its clones share their entries, each of which is a key and a value of any two types.
#[derive(Debug, Clone, Default)]
pub struct Memo(Arc<Mutex<Vec<Box<dyn Any + Send>>>>);

impl Memo {
    /// `key` has all that the value depends on beside the file. An error is not kept.
    pub fn get_or_make<K, V, E>(&self, key: K, make: impl FnOnce() -> Result<V, E>) -> Result<V, E>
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
