//! The nodes that a call may have come to by a name which no longer leads there.
//!
//! A request does not say which name its program used, and the kernel cannot be made to forget a name
//! at once. So each thread's first such call is answered with ESTALE, and the kernel looks its path up again.

use crate::copies::NodeId;
use crate::table::{Table, Tick};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

const KEPT: usize = 4096;

/// What a call does to its file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    Looks,
    Changes,
}

pub(super) struct StaleNameNodes {
    /// The kernel has yet to forget the name, or has only just done so. With each node go the threads
    /// that have looked their path up since.
    recent: Mutex<FxHashMap<NodeId, FxHashSet<u32>>>,
    /// Follows `recent`, so that a hit can ask without its lock.
    any_recent: AtomicBool,
    /// The older ones too, since a call that has gone by the name can take any time to arrive.
    unconfirmed: Mutex<Table<NodeId, ()>>,
}

impl StaleNameNodes {
    pub fn new() -> StaleNameNodes {
        let unconfirmed = Mutex::new(Table::new(KEPT));
        StaleNameNodes { recent: Mutex::default(), any_recent: AtomicBool::new(false), unconfirmed }
    }

    pub fn add(&self, id: NodeId) {
        self.unconfirmed.lock().insert(id, (), Tick::NEVER, Tick::ZERO);
        let mut recent = self.recent.lock();
        recent.insert(id, FxHashSet::default());
        self.any_recent.store(true, SeqCst);
    }

    pub fn is_recent(&self, id: NodeId) -> bool {
        self.any_recent.load(SeqCst) && self.recent.lock().contains_key(&id)
    }

    /// Calls that went by the name have had time to arrive.
    pub fn age(&self, id: NodeId) {
        let mut recent = self.recent.lock();
        recent.remove(&id);
        self.any_recent.store(!recent.is_empty(), SeqCst);
    }

    /// Whether to turn back this thread's call. Its next one passes.
    pub fn take(&self, id: NodeId, thread: u32, intent: Intent) -> bool {
        let is_first = self.any_recent.load(SeqCst)
            && self.recent.lock().get_mut(&id).is_some_and(|threads| threads.insert(thread));
        intent == Intent::Changes && self.unconfirmed.lock().remove(&id).is_some() || is_first
    }
}
