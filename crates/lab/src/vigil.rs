//! Keeps a virtual machine's processors from going idle while its host is busy.
//!
//! An idle processor goes back to the machine's host, which can take milliseconds to wake it for the
//! next frame. That is as long as a short queue lasts. On a calm host, a vigil only adds jitter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use quench_linux::process;

use crate::load::{CpuTime, shared_processors};

/// The part of the processors' time that a busy host keeps.
const STOLEN: f64 = 0.04;

pub struct Vigil(Arc<AtomicBool>);

impl Vigil {
    /// One, if the host was busy between the two readings.
    pub fn if_needed(earlier: &CpuTime, now: &CpuTime) -> Option<Self> {
        (now.stolen_since(earlier) > STOLEN).then(Self::start)
    }

    fn start() -> Self {
        let (awake, mut processors) = (Arc::new(AtomicBool::new(true)), shared_processors());
        // Under a container's quota, the spinning would use up the lab's own time.
        if !thread::available_parallelism().is_ok_and(|count| count.get() >= processors.len()) {
            processors.clear();
        }
        for processor in processors {
            let awake = awake.clone();
            thread::spawn(move || {
                if process::give_way_on(processor).is_ok() {
                    // A hypervisor takes `spin_loop`'s hint as leave to run something else.
                    #[allow(clippy::missing_spin_loop)]
                    while awake.load(Relaxed) {}
                }
            });
        }
        Self(awake)
    }
}

impl Drop for Vigil {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}
