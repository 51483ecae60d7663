//! Asks the processor to load memory into its cache, ahead of its use. A large simulation otherwise
//! spends most of its time waiting for memory.
#![allow(unsafe_code)]

use std::collections::VecDeque;

const LINE_BYTES: usize = 64;

/// How many pointers a prefetch follows. A caller goes through these in order, and does other work
/// between them, so that each one finds in the cache the pointers that the one before has asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Indirection {
    One,
    Two,
    Three,
}

/// Prefetches the memory that `value` itself takes, and none that it points to.
#[inline(always)]
pub fn prefetch<T: ?Sized>(value: &T) {
    let (start, size) = (std::ptr::from_ref(value).cast::<i8>(), size_of_val(value));
    let mut offset = 0;
    while offset < size {
        line(start.wrapping_add(offset));
        offset += LINE_BYTES;
    }
    if size > align_of_val(value) {
        line(start.wrapping_add(size - 1));
    }
}

/// Prefetches the first element of a queue, and the place of the next one unless that wraps round.
#[inline(always)]
pub fn prefetch_ends<T>(queue: &VecDeque<T>) {
    let (first, second) = queue.as_slices();
    line(first.as_ptr().cast());
    line(if second.is_empty() { first } else { second }.as_ptr_range().end.cast());
}

#[inline(always)]
fn line(_address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: Every x86-64 processor has this instruction, and it never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address);
    }
}
