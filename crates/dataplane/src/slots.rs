//! The memory in which a packet is worked on.

use std::cell::RefCell;

use crate::code::ONES;

/// It has every slot that there can be, so that no access needs a check.
pub type Slots = [u64; 1 << 16];

thread_local! {
    /// It holds nothing between packets. All of a simulation's switches share it, and so it stays
    /// in the cache.
    static SLOTS: RefCell<Box<Slots>> = {
        let mut slots = vec![0; 1 << 16];
        slots[usize::from(ONES)] = u64::MAX;
        RefCell::new(slots.try_into().expect("it has that length"))
    };
}

#[inline]
pub fn with_slots<T>(work: impl FnOnce(&mut Slots) -> T) -> T {
    SLOTS.with_borrow_mut(|slots| work(slots))
}
