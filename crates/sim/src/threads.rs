//! Lets the threads of one run agree on each window, and pass events to each other.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use quench_units::Time;

use crate::event::Event;
use crate::event_queue::{EventQueue, Message, NEVER};

/// A thread that waits looks this often before it lets others have its processor.
const SPINS: u32 = 2000;
/// No event is due at this time. A thread gives it to make all stop.
const STOP: u64 = NEVER.0 - 1;

pub struct Exchange(Vec<Post>);

/// What one thread tells the others. It has two of each, and uses them in turn, because another
/// thread may be one round behind.
#[repr(align(128))]
struct Post {
    round: AtomicU64,
    earliest: [AtomicU64; 2],
    /// The events for each thread.
    mail: [Vec<Mutex<Vec<Message<Event>>>>; 2],
}

/// One thread's part in an exchange. Dropping it early, as a panic does, makes the others stop.
pub struct Member<'a> {
    posts: &'a [Post],
    thread: usize,
    round: u64,
}

impl Exchange {
    pub fn new(threads: usize) -> Self {
        let mail = |()| (0..threads).map(|_| Mutex::default()).collect();
        let post =
            |_| Post { round: 0.into(), earliest: Default::default(), mail: [(); 2].map(mail) };
        Self((0..threads).map(post).collect())
    }

    pub fn member(&self, thread: usize) -> Member<'_> {
        Member { posts: &self.0, thread, round: 0 }
    }
}

impl Member<'_> {
    /// Waits for all threads to end their window, and takes their events. Gives the time of the first
    /// event of any thread, or `None` if one has asked to `stop`.
    pub fn meet(&mut self, events: &mut EventQueue<Event>, stop: bool) -> Option<Time> {
        let earliest = events.take_earliest();
        if self.posts.len() == 1 {
            return (!stop).then_some(earliest);
        }
        let (own, turn) = (&self.posts[self.thread], (self.round % 2) as usize);
        for (outbox, mail) in events.outboxes.iter_mut().zip(&own.mail[turn]) {
            std::mem::swap(outbox, &mut mail.lock().expect("no thread panics with its mail"));
        }
        self.publish(if stop { STOP } else { earliest.0 });
        let mut agreed = Some(NEVER);
        for post in self.posts {
            let mut spins = 0..SPINS;
            while post.round.load(Acquire) < self.round {
                if spins.next().is_some() {
                    std::hint::spin_loop()
                } else {
                    std::thread::yield_now()
                }
            }
            let theirs = Some(post.earliest[turn].load(Acquire)).filter(|time| *time != STOP);
            agreed = agreed.zip(theirs).map(|(so_far, theirs)| so_far.min(Time(theirs)));
            let mut mail =
                post.mail[turn][self.thread].lock().expect("no thread panics with its mail");
            mail.drain(..).for_each(|(region, entry)| events.send(region, entry));
        }
        agreed
    }

    fn publish(&mut self, earliest: u64) {
        let own = &self.posts[self.thread];
        own.earliest[(self.round % 2) as usize].store(earliest, Release);
        self.round += 1;
        own.round.store(self.round, Release);
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.publish(STOP);
        }
    }
}
