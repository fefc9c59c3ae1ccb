//! Tracks the calls that the kernel is trying again after ESTALE.
//!
//! It has no third try. So while a second may be under way, a file that loses its name must stay within
//! reach, and a lookup must not find a file that is about to be out of reach.

use crate::call::Caller;
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::table::{Table, Tick};
use crate::work::Runtime;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How long a second try is taken to last if its end does not show.
const UNSEEN: Duration = Duration::from_millis(100);
/// How long the second try at an open is waited for.
const LONGEST: Duration = Duration::from_secs(2);
/// A call that has gone by a name just before a rename has had its turn by then.
const ARRIVING: Duration = Duration::from_secs(1);
const RENAMES_KEPT: usize = 4096;

pub(crate) struct StaleRetries {
    runtime: Runtime,
    last_stale: AtomicU64,
    /// The threads whose open has failed, and when.
    opens: Mutex<Vec<(u32, Tick)>>,
    /// Follows `opens`, so that a hit can ask without its lock.
    has_opens: AtomicBool,
    /// Files that have just been renamed on an origin without identities.
    renamed: Mutex<Table<NodeId, ()>>,
    /// The threads that have had ESTALE, each with the next request by which it has come to change a file.
    turned_back: Mutex<Table<u32, Option<u64>>>,
}

impl StaleRetries {
    pub(super) fn new(runtime: Runtime) -> Arc<StaleRetries> {
        let (last_stale, opens, has_opens) = Default::default();
        Arc::new(StaleRetries {
            runtime,
            last_stale,
            opens,
            has_opens,
            renamed: Mutex::new(Table::new(RENAMES_KEPT)),
            turned_back: Mutex::new(Table::new(RENAMES_KEPT)),
        })
    }

    /// A call of this thread has failed with ESTALE.
    pub fn expect(&self, thread: u32) {
        let now = self.runtime.now();
        self.last_stale.store(now.0, Relaxed);
        self.turned_back.lock().insert(thread, None, now + LONGEST, now);
    }

    /// A thread's try at a path has ended. `is_stale` says that it was an open, and gave ESTALE.
    pub fn ended(&self, thread: u32, is_stale: bool) {
        if is_stale || self.has_opens.load(Relaxed) {
            let (mut opens, now) = (self.opens.lock(), self.runtime.now());
            let is_first = is_stale && opens.iter().all(|open| open.0 != thread);
            opens.retain(|open| open.0 != thread && now.since(open.1) < LONGEST);
            opens.extend(is_first.then_some((thread, now)));
            self.has_opens.store(!opens.is_empty(), Relaxed);
        }
    }

    /// Whether this thread is trying an open again.
    pub fn is_retrying(&self, thread: u32) -> bool {
        let is_own =
            |open: &(u32, Tick)| open.0 == thread && self.runtime.now().since(open.1) < LONGEST;
        self.has_opens.load(Relaxed) && self.opens.lock().iter().any(is_own)
    }

    pub(super) fn note_rename(&self, id: NodeId) {
        let now = self.runtime.now();
        self.renamed.lock().insert(id, (), now + ARRIVING, now);
    }

    /// Has the kernel look the path up again if the file has just been renamed. The call may have come by
    /// the old name, and nothing would show that the new one has gone to another file since.
    pub(super) fn turn_back_if_renamed(&self, by: &Caller, id: NodeId) -> Result<()> {
        let (now, mut turned_back) = (self.runtime.now(), self.turned_back.lock());
        let is_second =
            turned_back.get(&by.thread, now).is_some_and(|it| it.is_none_or(|it| it == by.request));
        if is_second {
            turned_back.insert(by.thread, Some(by.request), Tick::NEVER, now);
        }
        drop(turned_back);
        if is_second || self.renamed.lock().get(&id, now).is_none() { Ok(()) } else { Err(STALE) }
    }

    fn has_open_from_before(&self, time: Tick) -> bool {
        let now = self.runtime.now();
        self.opens.lock().iter().any(|open| open.1 <= time && now.since(open.1) < LONGEST)
    }

    pub fn are_under_way(&self) -> bool {
        let now = self.runtime.now();
        now.since(Tick(self.last_stale.load(Relaxed))) < UNSEEN
            || self.has_opens.load(Relaxed) && self.has_open_from_before(now)
    }

    /// Drops `kept` once the tries have ended that were under way at `time`.
    pub fn outlast(self: Arc<Self>, time: Tick, kept: impl Send + 'static) {
        let runtime = self.runtime;
        runtime.after(UNSEEN, move || {
            if self.has_open_from_before(time) {
                self.outlast(time, kept);
            } else {
                drop(kept);
            }
        });
    }
}
