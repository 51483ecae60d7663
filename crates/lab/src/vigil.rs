//! Keeps a virtual machine's processors from going idle while a run is measured.
//!
//! An idle processor goes back to the machine's host, which can take milliseconds to wake it for the
//! next frame. That is as long as a short queue lasts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use quench_linux::process;

use crate::load::shared_processors;

pub struct Vigil(Arc<AtomicBool>);

impl Vigil {
    pub fn start() -> Self {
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
