//! All that the kernel holds of one node that is, or has lately been, in use.

use super::handle::Handle;
use super::kernel::Inode;
use super::locks::FileLocks;
use super::passthrough::Views;
use super::size::{KernelSize, WAKING};
use crate::content::File;
use crate::copies::NodeId;
use crate::names::Generation;
use crate::origin::Attr;
use crate::table::Tick;
use crate::work::Signal;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};

/// The kernel's name for a handle. The number is the file's own, so no table is shared among files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HandleId {
    pub inode: Inode,
    pub number: u64,
}

/// The number of the handle that stands in where `fastopen` has spared the kernel an OPEN.
pub(super) const UNOPENED: u64 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Life {
    /// This many requests are using the record.
    Busy(u32),
    /// No request has used it since then.
    Quiet(Tick),
    /// The record has left the table, so another must be made.
    Retired,
}

pub(super) struct InodeState {
    pub life: Life,
    pub size: KernelSize,
    /// A timer will send what `size` holds back.
    pub is_reminded: bool,

    /// What the kernel's pages, or its listing, are of. `None` if they are of no use.
    pub pages: Option<Generation>,
    pub views: Views,
    /// The last two threads that have had pages read, and when.
    fillers: [(u32, Tick); 2],
    /// Kept from the first open on, so that the next needs no table that files share.
    pub file: Option<Arc<File>>,
    /// By number.
    handles: Vec<(u64, Arc<Handle>)>,
    last_number: u64,
    has_been_opened: bool,
    /// Shared with each handle through which the file is being run.
    pub runners: Arc<()>,
    pub locks: Weak<FileLocks>,
}

pub(super) struct Record {
    pub id: NodeId,
    pub state: Mutex<InodeState>,
    /// Raised when a reply that concerns the size has been sent.
    pub replied: Signal,
}

impl InodeState {
    pub fn new(size: KernelSize, pages: Option<Generation>, last_number: u64) -> InodeState {
        InodeState {
            life: Life::Busy(1),
            size,
            is_reminded: false,

            pages,
            views: Views::default(),
            fillers: [(0, Tick::ZERO); 2],
            file: None,
            handles: Vec::new(),
            last_number,
            has_been_opened: false,
            runners: Arc::default(),
            locks: Weak::new(),
        }
    }

    fn position(&self, number: u64) -> Result<usize, usize> {
        self.handles.binary_search_by_key(&number, |(number, _)| *number)
    }

    pub fn handle(&self, number: u64) -> Option<Arc<Handle>> {
        self.position(number).ok().map(|at| self.handles[at].1.clone())
    }

    pub fn handles(&self) -> impl Iterator<Item = &Arc<Handle>> {
        self.handles.iter().map(|(_, handle)| handle)
    }

    pub fn has_been_opened(&self) -> bool {
        self.has_been_opened
    }

    pub fn add(&mut self, handle: Arc<Handle>) -> u64 {
        self.has_been_opened = true;
        self.last_number += 1;
        self.handles.push((self.last_number, handle));
        self.last_number
    }

    pub fn numbered(&self) -> impl Iterator<Item = &(u64, Arc<Handle>)> {
        self.handles.iter()
    }

    /// Adds a handle that an earlier process has numbered.
    pub fn restore(&mut self, number: u64, handle: Arc<Handle>) {
        let _ = self.position(number).map_err(|at| self.handles.insert(at, (number, handle)));
    }

    /// Adds the [`UNOPENED`] handle. False if there is one already.
    pub fn add_unopened(&mut self, handle: &Arc<Handle>) -> bool {
        self.position(UNOPENED)
            .map_err(|at| self.handles.insert(at, (UNOPENED, handle.clone())))
            .is_err()
    }

    /// The handle must be dropped once the state is unlocked.
    #[must_use]
    pub fn remove(&mut self, number: u64) -> Option<Arc<Handle>> {
        self.position(number).ok().map(|at| self.handles.remove(at).1)
    }

    /// Whether the kernel's pages may hold stores that it has not told us of.
    pub fn may_be_mapped(&self) -> bool {
        self.handles()
            .filter_map(|handle| handle.writer())
            .any(|writer| writer.descriptor().can_read())
    }

    /// Archivers take a file without blocks for one hole, and do not read it.
    pub fn allow_for_mappings(&self, attr: &mut Attr) {
        if attr.blocks == 0 && attr.size > 0 && self.may_be_mapped() {
            attr.blocks = 1;
        }
    }

    pub fn note_filler(&mut self, thread: u32, now: Tick) {
        let other = self.fillers[usize::from(self.fillers[0].0 == thread)];
        self.fillers = [(thread, now), other];
    }

    /// Whether another thread has had pages read since a request that `came` then may have been sent.
    pub fn was_filled_beside(&self, thread: u32, came: Tick) -> bool {
        self.fillers
            .iter()
            .any(|(by, at)| *by != thread && *at > Tick::ZERO && *at + WAKING >= came)
    }

    pub fn is_running(&self) -> bool {
        Arc::strong_count(&self.runners) > 1
    }

    /// Since when nothing would be lost with the record.
    pub fn idle_since(&self) -> Option<Tick> {
        let Life::Quiet(since) = self.life else { return None };
        (self.handles.is_empty() && self.views.is_unused() && !self.size.owes()).then_some(since)
    }

    /// Makes `view` the one that lookups give.
    pub fn switch_to(&mut self, view: u8) {
        if std::mem::replace(&mut self.views.current, view) != view {
            self.pages = None;
        }
    }
}
