//! Lets as many threads read requests as there are programs to keep busy.
//!
//! The kernel hands each request to the reader that has waited longest, whose core is the coldest. So a
//! spare thread slows a lone program down, and must wait here instead.

use parking_lot::{Condvar, Mutex};
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Beyond this, threads would only contend for the kernel's one queue.
const MOST_THREADS: usize = 16;
/// Callers within this time of each other count as running at once.
const WINDOW: Duration = Duration::from_millis(2);
/// How long a thread stays after it was last needed.
const STAY: Duration = Duration::from_millis(50);
const CALLERS_EACH: usize = 2;

/// The threads to start: one for every two cores, since their callers need cores too.
pub(super) fn size() -> usize {
    match std::thread::available_parallelism().map_or(1, NonZero::get) {
        1 => 1,
        cores => (cores / 2).clamp(2, MOST_THREADS),
    }
}

/// The threads that are standing aside.
#[derive(Default)]
enum Bench {
    #[default]
    Empty,
    Waiting(NonZero<usize>),
    /// The mount has ended, which each thread must go and find out.
    Dismissed,
}

/// All the threads that may read requests.
#[derive(Default)]
pub(super) struct ReaderThreads {
    /// Changed only under `bench`.
    reading: AtomicUsize,
    bench: Mutex<Bench>,
    called: Condvar,
}

/// One thread. When it ends, the others are dismissed.
pub(super) struct Member {
    readers: Arc<ReaderThreads>,
    window: Instant,
    /// One bit for each caller in this window, by pid.
    callers: u64,
    needed: Instant,
}

impl ReaderThreads {
    pub fn join(self: &Arc<Self>, now: Instant) -> Member {
        let _bench = self.bench.lock();
        self.reading.fetch_add(1, Relaxed);
        Member { readers: self.clone(), window: now, callers: 0, needed: now }
    }

    fn call_another(&self) {
        let mut bench = self.bench.lock();
        if let Bench::Waiting(waiting) = *bench {
            *bench = NonZero::new(waiting.get() - 1).map_or(Bench::Empty, Bench::Waiting);
            self.reading.fetch_add(1, Relaxed);
            self.called.notify_one();
        }
    }

    /// Returns when the thread is needed again, which is at once if no more than `wanted` are reading.
    fn stand_aside(&self, wanted: usize) {
        let mut bench = self.bench.lock();
        *bench = match *bench {
            _ if self.reading.load(Relaxed) <= wanted => return,
            Bench::Dismissed => return,
            Bench::Empty => Bench::Waiting(NonZero::<usize>::MIN),
            Bench::Waiting(others) => Bench::Waiting(others.saturating_add(1)),
        };
        self.reading.fetch_sub(1, Relaxed);
        self.called.wait(&mut bench);
    }
}

impl Member {
    /// `pid` is zero for a request that no program waits for.
    pub fn served(&mut self, pid: u32, now: Instant) {
        if now - self.window >= WINDOW {
            let wanted = (self.callers.count_ones() as usize).div_ceil(CALLERS_EACH).max(1);
            (self.window, self.callers) = (now, 0);
            match self.readers.reading.load(Relaxed) {
                reading if reading > wanted && now - self.needed < STAY => return,
                reading if reading > wanted => self.readers.stand_aside(wanted),
                reading if reading < wanted => self.readers.call_another(),
                _ => {}
            }
            self.needed = Instant::now();
        }
        self.callers |= u64::from(pid != 0) << (pid % u64::BITS);
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        *self.readers.bench.lock() = Bench::Dismissed;
        self.readers.called.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::thread;

    #[test]
    fn a_spare_thread_stands_aside_until_more_programs_call() {
        let (readers, start) = (Arc::<ReaderThreads>::default(), Instant::now());
        let (mut first, mut spare) = (readers.join(start), readers.join(start));
        let spare = thread::spawn(move || spare.served(7, start + STAY));
        while readers.reading.load(Relaxed) > 1 {
            assert!(!spare.is_finished(), "it went on reading");
            thread::yield_now();
        }
        (0..100).for_each(|_| first.served(7, start));
        first.served(7, start + WINDOW);
        assert_eq!(readers.reading.load(Relaxed), 1);
        (8..11).for_each(|pid| first.served(pid, start + WINDOW));
        first.served(7, start + WINDOW * 2);
        spare.join().unwrap();
        assert_eq!(readers.reading.load(Relaxed), 2);
    }
}
