//! The working memory that holds a packet's headers and metadata while a program runs, like the
//! packet header vector (PHV) of a hardware pipeline.

use std::cell::Cell;

use crate::ir::ONES;

/// The array covers every possible slot number, so no access needs a bounds check.
pub type Slots = [u64; 1 << 16];

thread_local! {
    /// The slots hold nothing between packets. All switches of a simulation can therefore share one
    /// array, which then stays in the cache.
    static SLOTS: Cell<Option<Box<Slots>>> = const { Cell::new(None) };
}

#[cold]
pub fn zeroed() -> Box<Slots> {
    let mut slots = vec![0; 1 << 16];
    slots[usize::from(ONES)] = u64::MAX;
    slots.try_into().expect("it has that length")
}

#[inline]
pub fn with_slots<T>(work: impl FnOnce(&mut Slots) -> T) -> T {
    let mut slots = SLOTS.take().unwrap_or_else(zeroed);
    let result = work(&mut slots);
    SLOTS.set(Some(slots));
    result
}
