//! Keeps the copies of files that have just been hit open for a moment.
//!
//! Opening and closing its copy is a fifth of a hit's cost, and takes locks that all files share.

use crate::copies::{Copy, CopyRef};
use crate::work::Runtime;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// A copy is closed once it has not been hit for between one and two of these.
const SWEEP_GAP: Duration = Duration::from_millis(400);
const MOST: usize = 1 << 14;

/// How many copies may stay open: at most a quarter of the descriptors that the process may have.
fn allowance() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| MOST.min(soft as usize / 4))
}

/// Grows the table of descriptors at once. With several threads, each doubling stalls for milliseconds.
pub(crate) fn make_room_for_descriptors() {
    let room = getrlimit(Resource::RLIMIT_NOFILE).map_or(1, |(soft, _)| soft.min(2 * MOST as u64));
    if let Ok(high) = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(room as i32 - 1)) {
        // SAFETY: the descriptor is ours, and nothing else knows it.
        unsafe { libc::close(high) };
    }
}

#[derive(Default)]
enum Kept {
    #[default]
    Nothing,
    Hit(Arc<Copy>),
    /// Not hit since the last sweep.
    Unused(Arc<Copy>),
}

/// One file's place for its copy.
#[derive(Clone, Default)]
pub(super) struct KeptOpen(Arc<Mutex<Kept>>);

impl KeptOpen {
    /// The copy, if it is the one at `place` and nobody has removed or cut its file.
    pub fn get(&self, place: CopyRef) -> Option<Arc<Copy>> {
        match &*self.0.lock() {
            Kept::Hit(copy) | Kept::Unused(copy) if copy.is_intact_at(place) => Some(copy.clone()),
            _ => None,
        }
    }

    pub fn clear(&self) {
        *self.0.lock() = Kept::Nothing;
    }

    /// False once the copy has been closed.
    fn age(&self) -> bool {
        let mut kept = self.0.lock();
        let Kept::Hit(copy) = std::mem::take(&mut *kept) else { return false };
        *kept = Kept::Unused(copy);
        true
    }
}

pub(super) struct AtHand {
    runtime: Runtime,
    allowance: usize,
    count: AtomicUsize,
    /// The slots in use, but for those that a sweep has taken out.
    slots: Mutex<Vec<KeptOpen>>,
}

impl AtHand {
    pub fn new(runtime: Runtime) -> Arc<AtHand> {
        Arc::new(AtHand {
            runtime,
            allowance: allowance(),
            count: AtomicUsize::new(0),
            slots: Mutex::default(),
        })
    }

    pub fn keep(self: &Arc<Self>, slot: &KeptOpen, copy: &Arc<Copy>) {
        let mut kept = slot.0.lock();
        let is_new = matches!(*kept, Kept::Nothing);
        if is_new && self.count.load(Relaxed) >= self.allowance {
            return;
        }
        *kept = Kept::Hit(copy.clone());
        drop(kept);
        if is_new {
            let mut slots = self.slots.lock();
            slots.push(slot.clone());
            if self.count.fetch_add(1, Relaxed) == 0 {
                self.sweep_later();
            }
        }
    }

    fn sweep_later(self: &Arc<Self>) {
        let at_hand = self.clone();
        self.runtime.after(SWEEP_GAP, move || {
            let mut taken = std::mem::take(&mut *at_hand.slots.lock());
            let closed = taken.extract_if(.., |slot| !slot.age()).count();
            let mut slots = at_hand.slots.lock();
            slots.append(&mut taken);
            if at_hand.count.fetch_sub(closed, Relaxed) > closed {
                at_hand.sweep_later();
            }
        });
    }
}
