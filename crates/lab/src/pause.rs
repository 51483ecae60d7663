//! Pauses the hosts' links while one of the machine's processors is not running.
//!
//! The host of a virtual machine stops single processors, at times for 100 ms. If the switch or the
//! delay line is on that one, senders on the others pile up a burst that no real network would see.
//! So a thread on each processor keeps a heartbeat, and holds the links while another's is late.
//! The pause then costs utilization, as any outage does, and nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use quench_linux::{clock, process};
use quench_units::Time;
use quench_units::ethernet::Mac;

use crate::load::shared_processors;
use crate::uplink::Uplink;

const BEAT: Time = Time::from_millis(1);
const LATE: Time = Time::from_millis(3);

struct Shared {
    /// For each processor, when its thread last ran.
    beats: Vec<AtomicU64>,
    /// The links, and since when they have been held.
    links: Mutex<(Vec<Uplink>, Option<Time>)>,
    paused: AtomicU64,
    stop: AtomicBool,
}

pub struct PauseGuard {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl PauseGuard {
    /// On a machine that has never lost a processor, it does nothing.
    pub fn start(links: Vec<Uplink>) -> Self {
        let processors = shared_processors();
        let shared = Arc::new(Shared {
            beats: processors.iter().map(|_| AtomicU64::new(u64::MAX)).collect(),
            links: Mutex::new((links, None)),
            paused: AtomicU64::new(0),
            stop: AtomicBool::new(false),
        });
        let spawn = |(index, processor)| {
            let shared = shared.clone();
            // At an ordinary priority, a busy processor would look like a stopped one.
            thread::spawn(move || {
                process::preempt_on(processor).map_or((), |()| shared.watch(index))
            })
        };
        Self { threads: processors.into_iter().enumerate().map(spawn).collect(), shared }
    }

    pub fn lose_while_held(&self, hosts: &[Mac]) {
        let mut links = self.shared.links.lock().unwrap_or_else(PoisonError::into_inner);
        links.0.iter_mut().for_each(|link| link.lose_while_held(hosts));
    }

    /// How long the links have been held, in all.
    pub fn paused(&self) -> Time {
        Time(self.shared.paused.load(Relaxed))
    }
}

impl Shared {
    fn watch(&self, own: usize) {
        while !self.stop.load(Relaxed) {
            let now = clock::now();
            self.beats[own].store(now.0, Relaxed);
            let hold = self.beats.iter().any(|beat| now - Time(beat.load(Relaxed)) > LATE);
            if let Ok(mut links) = self.links.try_lock()
                && hold != links.1.is_some()
            {
                // A link that the user has removed needs no pause.
                links.0.iter_mut().for_each(|link| drop(link.hold(hold)));
                let since = std::mem::replace(&mut links.1, hold.then_some(now));
                self.paused.fetch_add(since.map_or(0, |since| (now - since).0), Relaxed);
            }
            thread::sleep(BEAT.into());
        }
    }
}

impl Drop for PauseGuard {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
