//! Spreads work over a few threads. Most of a scan or an unlink is spent waiting for the disk.

use parking_lot::Mutex;
use std::thread;

const THREADS: usize = 16;

/// Calls `work` for each item, in no fixed order.
pub fn for_each<T: Send>(items: Vec<T>, work: impl Fn(T) + Sync) {
    let helpers: usize = items.len().min(THREADS).saturating_sub(1);
    let items: Mutex<std::vec::IntoIter<T>> = Mutex::new(items.into_iter());
    let drain = || std::iter::from_fn(|| items.lock().next()).for_each(&work);
    thread::scope(|scope| {
        for _ in 0..helpers {
            // If no thread is to be had, this one does it all.
            let _ = thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
}
