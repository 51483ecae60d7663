//! A set of times at which ports have something to do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use quench_units::Time;

/// Yields its entries by their time, and those of one instant by their port.
pub struct PortTimers {
    /// The first entry, or `NONE`.
    first: Entry,
    others: BinaryHeap<Reverse<Entry>>,
    /// Whether `first` is also the first of `others`. It is not if it came before them all, as a packet
    /// does that finds its port idle.
    is_in_others: bool,
}

/// A time and a port in one number, which is compared without a branch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry(u128);

const NONE: Entry = Entry(u128::MAX);

impl Entry {
    #[inline]
    fn parts(self) -> (Time, u16) {
        (Time((self.0 >> 64) as u64), self.0 as u16)
    }
}

impl Default for PortTimers {
    fn default() -> Self {
        Self { first: NONE, others: BinaryHeap::new(), is_in_others: false }
    }
}

impl PortTimers {
    #[inline(always)]
    pub fn push(&mut self, time: Time, port: u16) {
        let entry = Entry(u128::from(time.0) << 64 | u128::from(port));
        if entry >= self.first {
            return self.others.push(Reverse(entry));
        }
        if !self.is_in_others && self.first != NONE {
            self.others.push(Reverse(self.first));
        }
        (self.first, self.is_in_others) = (entry, false);
    }

    /// The result is the greatest time if there is no entry.
    #[inline]
    pub fn first_time(&self) -> Time {
        self.first.parts().0
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Time, u16)> {
        let first = Some(self.first).filter(|first| *first != NONE)?;
        if self.is_in_others {
            self.others.pop();
        }
        (self.first, self.is_in_others) =
            self.others.peek().map_or((NONE, false), |next| (next.0, true));
        Some(first.parts())
    }

    pub fn retain(&mut self, is_kept: impl Fn(u16) -> bool) {
        let all = Vec::from_iter(std::iter::from_fn(|| self.pop()));
        all.into_iter()
            .filter(|(_, port)| is_kept(*port))
            .for_each(|(time, port)| self.push(time, port));
    }

    pub fn prefetch(&self) {
        crate::prefetch(self.others.as_slice());
    }
}
