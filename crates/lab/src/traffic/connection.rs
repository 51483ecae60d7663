//! One flow's two threads, a sender and a receiver, and the state that they share.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use quench_linux::clock;
use quench_units::{Bytes, Time};

use crate::path_trace::FiveTuple;

/// What a flow's receiver has seen.
#[derive(Debug, Default)]
pub struct ReceiveCounter {
    pub bytes: AtomicU64,
    pub finished: OnceLock<Time>,
}

/// The state that the two threads of one connection share.
#[derive(Default)]
pub struct FlowState {
    /// The time at which all traffic starts. It is set once every flow is set up.
    pub traffic_start: Arc<OnceLock<Time>>,
    /// How long after `traffic_start` this flow starts.
    pub offset: Time,
    pub size: Option<Bytes>,
    pub received: Arc<ReceiveCounter>,
    /// The kernel's name for the congestion control of the sender's live socket.
    pub algorithm: OnceLock<String>,
    /// True once a new policy may have changed the algorithms that this connection expects.
    pub policy_changed: AtomicBool,
    pub failure: Mutex<Option<anyhow::Error>>,
    pub stop: AtomicBool,
}

impl FlowState {
    /// Returns the time at which this flow starts. It blocks until every flow is set up.
    pub fn start(&self) -> Time {
        *self.traffic_start.wait() + self.offset
    }

    /// Repeats a call that times out, until it succeeds. Returns `None` once the flow must stop.
    pub fn retry<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<Option<T>> {
        use io::ErrorKind::{Interrupted, WouldBlock};
        while !self.stop.load(Ordering::Relaxed) {
            match call() {
                Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {}
                result => return result.map(Some),
            }
        }
        Ok(None)
    }

    /// Sleeps until `time`, or until the flow is stopped. It parks the thread, because a thousand
    /// polling threads would use up a processor.
    pub fn sleep_until(&self, time: Time) {
        while clock::now() < time && !self.stop.load(Ordering::Relaxed) {
            thread::park_timeout((time - clock::now()).into());
        }
    }

    /// Counts bytes that have arrived, and returns true when the flow is complete.
    pub fn count_received(&self, bytes: usize) -> bool {
        let total = self.received.bytes.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64;
        self.size.is_some_and(|size| total >= size.0)
            && self.received.finished.set(clock::now()).is_ok()
    }

    /// Runs `work` on a new thread, beginning at the flow's start.
    pub fn spawn(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> JoinHandle<()> {
        let state = self.clone();
        thread::spawn(move || {
            state.sleep_until(state.start());
            if let Err(error) = work(&state)
                && !state.stop.load(Ordering::Relaxed)
            {
                state.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            }
        })
    }
}

/// A flow's threads, which are stopped and joined when this is dropped.
pub struct Connection {
    pub state: Arc<FlowState>,
    pub threads: Vec<JoinHandle<()>>,
    pub tuple: FiveTuple,
    /// For TCP, the kernel's names for the congestion control at the sender and at the receiver.
    pub algorithms: Option<[String; 2]>,
}

impl Connection {
    pub fn signal_stop(&self) {
        self.state.stop.store(true, Ordering::Relaxed);
        self.threads.iter().for_each(|handle| handle.thread().unpark());
    }

    /// Stops the threads, and waits until they have closed their sockets.
    pub fn join(&mut self) {
        self.signal_stop();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.join();
    }
}
