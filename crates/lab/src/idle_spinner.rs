//! Keeps a virtual machine's processors from going idle while the hypervisor is busy.
//!
//! The hypervisor takes an idle processor away, and can need milliseconds to wake it for the next
//! frame. That is as long as a short queue lasts. Under a hypervisor that is not busy, spinning
//! only adds jitter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use quench_linux::process;

use crate::cpu::{CpuTime, shared_processors};

/// The hypervisor counts as busy if it steals more than this fraction of the processors' time.
const STEAL_THRESHOLD: f64 = 0.04;

/// A thread of the lowest priority that spins on each processor, until this is dropped.
pub struct IdleSpinner(Arc<AtomicBool>);

impl IdleSpinner {
    /// Starts spinning if the hypervisor was busy between the two readings.
    pub fn if_needed(earlier: &CpuTime, now: &CpuTime) -> Option<Self> {
        (now.stolen_since(earlier) > STEAL_THRESHOLD).then(Self::start)
    }

    fn start() -> Self {
        let (running, mut processors) = (Arc::new(AtomicBool::new(true)), shared_processors());
        // Under a container's quota, the spinning would use up the lab's own time.
        if !thread::available_parallelism().is_ok_and(|count| count.get() >= processors.len()) {
            processors.clear();
        }
        for processor in processors {
            let running = running.clone();
            thread::spawn(move || {
                if process::pin_idle(processor).is_ok() {
                    // A hypervisor would take the hint of `spin_loop` as permission to run
                    // something else.
                    #[allow(clippy::missing_spin_loop)]
                    while running.load(Relaxed) {}
                }
            });
        }
        Self(running)
    }
}

impl Drop for IdleSpinner {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}
