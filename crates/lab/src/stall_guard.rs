//! Pauses the hosts' links while one of the machine's processors is stalled.
//!
//! A hypervisor stops single processors, at times for 100 ms. If the switch or the delay line is on
//! that processor, senders on the others pile up a burst that no real network would see. So a
//! thread on each processor keeps a heartbeat, and pauses the links while another's heartbeat is
//! late. The stall then costs utilization, as any outage does, and nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use quench_linux::{clock, process};
use quench_units::Time;
use quench_units::ethernet::Mac;

use crate::cpu::shared_processors;
use crate::uplink::Uplink;

const HEARTBEAT_PERIOD: Time = Time::from_millis(1);
const STALL_THRESHOLD: Time = Time::from_millis(3);

struct Shared {
    /// For each processor, the time at which its thread last ran.
    heartbeats: Vec<AtomicU64>,
    /// The links and, while they are paused, the time at which the pause began.
    links: Mutex<(Vec<Uplink>, Option<Time>)>,
    paused: AtomicU64,
    stop: AtomicBool,
}

/// The heartbeat threads, which run until this is dropped.
pub struct StallGuard {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl StallGuard {
    /// Starts no thread on a machine from which no processor time has ever been stolen.
    pub fn start(links: Vec<Uplink>) -> Self {
        let processors = shared_processors();
        let shared = Arc::new(Shared {
            heartbeats: processors.iter().map(|_| AtomicU64::new(u64::MAX)).collect(),
            links: Mutex::new((links, None)),
            paused: AtomicU64::new(0),
            stop: AtomicBool::new(false),
        });
        let spawn = |(index, processor)| {
            let shared = shared.clone();
            // At an ordinary priority, a busy processor would look like a stopped one.
            thread::spawn(move || {
                process::pin_realtime(processor).map_or((), |()| shared.watch(index))
            })
        };
        Self { threads: processors.into_iter().enumerate().map(spawn).collect(), shared }
    }

    pub fn drop_while_paused(&self, hosts: &[Mac]) {
        let mut links = self.shared.links.lock().unwrap_or_else(PoisonError::into_inner);
        links.0.iter_mut().for_each(|link| link.drop_while_paused(hosts));
    }

    /// Gives the function by which a NIC stops and starts the link at this position.
    pub fn ring_signal(&self, link: usize) -> impl Fn(bool) + Send + use<> {
        let shared = self.shared.clone();
        move |is_full| {
            let mut links = shared.links.lock().unwrap_or_else(PoisonError::into_inner);
            let _ = links.0[link].set_full(is_full);
        }
    }

    /// Returns the total time for which the links have been paused.
    pub fn paused(&self) -> Time {
        Time(self.shared.paused.load(Relaxed))
    }
}

impl Shared {
    fn watch(&self, own: usize) {
        while !self.stop.load(Relaxed) {
            let now = clock::now();
            self.heartbeats[own].store(now.0, Relaxed);
            let is_stalled = self
                .heartbeats
                .iter()
                .any(|heartbeat| now - Time(heartbeat.load(Relaxed)) > STALL_THRESHOLD);
            if let Ok(mut links) = self.links.try_lock()
                && is_stalled != links.1.is_some()
            {
                // A link that the user has removed needs no pause.
                links.0.iter_mut().for_each(|link| drop(link.set_stalled(is_stalled)));
                let since = std::mem::replace(&mut links.1, is_stalled.then_some(now));
                self.paused.fetch_add(since.map_or(0, |since| (now - since).0), Relaxed);
            }
            thread::sleep(HEARTBEAT_PERIOD.into());
        }
    }
}

impl Drop for StallGuard {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
