//! The monotonic clock, which all processes share.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use quench_units::Time;

fn read(clock: ClockId) -> Time {
    Duration::from(clock_gettime(clock).expect("Linux has this clock")).into()
}

pub fn now() -> Time {
    read(ClockId::CLOCK_MONOTONIC)
}

/// How far the wall clock is ahead of [`now`]. The kernel stamps received frames with the wall
/// clock.
pub fn wall_offset() -> Time {
    read(ClockId::CLOCK_REALTIME) - now()
}
