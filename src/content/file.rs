//! One file, and its copy while it is in use: finding that, starting one, and losing it.

use super::at_hand::KeptOpen;
use super::shared::Shared;
use super::state::{FileState, Holding, Sharing};
use crate::call::{Context, Reach};
use crate::copies::{Blocks, Copy, Fault, NodeId, Ready};
use crate::error::{Error, Result};
use crate::names::{Facts, Watch};
use crate::origin::{OriginFile, Stamp};
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use crate::work::Signal;
use parking_lot::{Mutex, MutexGuard};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

/// A passthrough open costs more than another, which smaller files do not earn back.
pub(crate) const LARGE: u64 = 4 << 20;
/// The origin's client removes a hidden name within this time of the last close.
const UNHIDING: Duration = Duration::from_secs(1);
const LIVELY: Duration = Duration::from_secs(60);

/// Counts the starts and the ends of the mount's changes to a file's bytes. A fetch that saw another
/// count is discarded.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct EditCount(u64);

impl EditCount {
    pub(super) fn is_between_edits(self) -> bool {
        self.0.is_multiple_of(2)
    }
}

/// What a caller needs of a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// Only that it is there.
    File,
    Blocks,
}

/// One file's copy and descriptors. While nobody uses the file, this only saves the next user a lookup.
pub(crate) struct File {
    pub(super) shared: Arc<Shared>,
    watch: Watch,
    pub(super) state: Mutex<FileState>,
    /// Raised whenever something in `state` that others wait for has changed.
    pub(super) changed: Signal,
    edits: AtomicU64,
    pub(super) at_hand: KeptOpen,
    /// Held while the copy is being verified.
    pub(super) verifying: Mutex<()>,
}

/// One use of a file. Never drop it while the file's state is locked.
pub(crate) struct OpenFile(pub(super) Arc<File>);

impl Deref for OpenFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Clone for OpenFile {
    fn clone(&self) -> OpenFile {
        self.watch.add_user();
        OpenFile(self.0.clone())
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        self.watch.remove_user(|| {
            self.put_copy_away(&mut state);
            // The hidden name that a remote origin has given it goes too, and with that a link.
            if state
                .spare
                .as_ref()
                .is_some_and(|spare| spare.is_open() && spare.capabilities().remote)
                && self.facts().named
            {
                self.watch.expect_change(UNHIDING);
            }
            *state = FileState { generation: state.generation, ..FileState::default() };
        });
    }
}

/// Runs `undo` on the state when dropped, and wakes whoever waits.
pub(super) struct Undo<'a, F: FnMut(&mut FileState)>(pub &'a File, pub F);

impl<F: FnMut(&mut FileState)> Drop for Undo<'_, F> {
    fn drop(&mut self) {
        (self.1)(&mut self.0.state.lock());
        self.0.changed.raise();
    }
}

pub(super) fn readiness(cx: &Context) -> Ready {
    if cx.reach == Reach::Memory { Ready::Now } else { Ready::Whenever }
}

impl File {
    pub(super) fn new(shared: Arc<Shared>, watch: Watch) -> File {
        File {
            state: Mutex::new(FileState {
                generation: watch.facts().generation,
                ..FileState::default()
            }),
            changed: shared.runtime.signal(),
            edits: AtomicU64::new(0),
            at_hand: KeptOpen::default(),
            verifying: Mutex::new(()),
            shared,
            watch,
        }
    }

    pub fn open(self: &Arc<Self>) -> OpenFile {
        let _not_being_put_away = self.state.lock();
        self.watch.add_user();
        OpenFile(self.clone())
    }

    pub fn id(&self) -> NodeId {
        self.watch.id()
    }

    pub fn watch(&self) -> &Watch {
        &self.watch
    }

    pub fn facts(&self) -> Facts {
        self.watch.facts()
    }

    pub fn edits(&self) -> EditCount {
        EditCount(self.edits.load(SeqCst))
    }

    pub(super) fn count_edit(&self) {
        self.edits.fetch_add(1, SeqCst);
    }

    /// Whether the bytes have been left alone ever since the count was `edits`.
    pub(super) fn unedited_since(&self, edits: EditCount) -> bool {
        edits.is_between_edits() && self.edits() == edits
    }

    /// Locks the state, having dropped whatever belongs to an earlier version.
    pub(super) fn current(&self) -> (MutexGuard<'_, FileState>, Facts) {
        let mut state = self.state.lock();
        let facts = self.align(&mut state);
        (state, facts)
    }

    pub(super) fn align(&self, state: &mut FileState) -> Facts {
        let facts = self.facts();
        if std::mem::replace(&mut state.generation, facts.generation) != facts.generation {
            // Without identities, the writers may hold a file that has been replaced.
            let unsure = !facts.attr.identity.is_known() && state.has_writers();
            state.holding = if unsure { Holding::Declined } else { Holding::Unopened };
            (state.recent, state.own_writes) = Default::default();
            self.close_source(state, &facts);
        }
        facts
    }

    /// Closes the source of a file that can be opened again by its name. One that has just changed may lose
    /// both its name and its copy at any moment, so that stays open for its readers.
    pub(super) fn close_source(&self, state: &mut FileState, facts: &Facts) {
        if !facts.named {
            return;
        }
        if Stamp::from(self.shared.runtime.wall()).since(facts.attr.mtime) < LIVELY {
            state.earlier = state.source.file().cloned().or(state.earlier.take());
        }
        state.source.close();
    }

    /// Any descriptor that is open on the origin.
    pub fn descriptor(&self) -> Option<Arc<OriginFile>> {
        self.state.lock().descriptor()
    }

    /// The daemon's own descriptor, if it has one open on the origin.
    pub fn reader(&self) -> Option<Arc<OriginFile>> {
        let state = self.state.lock();
        state.spare.iter().chain(state.source.file()).find(|it| it.is_open()).cloned()
    }

    /// Takes an earlier process's [`File::reader`], of which the version is not known.
    pub fn keep_spare(&self, file: &Arc<OriginFile>) {
        self.state.lock().spare = Some(file.clone());
    }

    pub fn add_writer(&self, file: &Arc<OriginFile>) {
        let mut state = self.state.lock();
        state.writers.retain(|writer| writer.strong_count() > 0);
        state.writers.push(Arc::downgrade(file));
    }

    /// A descriptor that holds a lock keeps the file on the origin, so it must be the one to reach it by.
    pub fn add_locker(&self, file: &Arc<OriginFile>) {
        let (mut state, file) = (self.state.lock(), Arc::downgrade(file));
        state.lockers.retain(|locker| locker.strong_count() > 0 && !locker.ptr_eq(&file));
        state.lockers.push(file);
    }

    pub fn has_writers(&self) -> bool {
        self.state.lock().has_writers()
    }

    /// Says that a program has asked for a lock.
    pub fn note_locking(&self) {
        self.state.lock().sharing = Sharing::Locked;
    }

    /// Counts as a use, for the order in which cleaners evict.
    pub fn touch(&self) {
        let copy = self.state.lock().holding.copy().cloned();
        copy.iter().for_each(|copy| copy.touch());
    }

    /// The copy that the node has, if it is still on disk. One that is out of reach because the disk
    /// hangs is not given, but stays the node's.
    pub(super) fn find_copy(
        &self,
        cx: &Context,
        state: &mut FileState,
        facts: &Facts,
        need: Need,
    ) -> Result<Option<Arc<Copy>>> {
        let open = state.holding.copy().cloned();
        let place = open.as_ref().map(|copy| copy.place()).or(facts.copy);
        let Some(place) = place.filter(|_| !matches!(state.holding, Holding::Declined)) else {
            return Ok(None);
        };
        let mut blocks = None;
        if open.as_ref().is_none_or(|copy| !copy.has_blocks())
            && (need == Need::Blocks || place.state == CopyState::Partial)
        {
            let store = self.shared.names.store();
            blocks = store.blocks_at_hand(self.id(), place, facts.attr.size);
            if blocks.is_none() {
                cx.need(Reach::Disk)?;
                let Ok(stored) = store.blocks(self.id(), place) else { return Ok(None) };
                blocks = stored;
            }
            if blocks.is_none() {
                self.lose_copy(state, None);
                return Ok(None);
            }
        }
        if let Some(copy) = open {
            blocks.into_iter().for_each(|blocks| copy.set_blocks(blocks));
            return Ok(Some(copy));
        }
        let Shared { copies, runtime, .. } = &*self.shared;
        let opened = match self.at_hand.get(place) {
            Some(copy) => {
                blocks.into_iter().for_each(|blocks| copy.set_blocks(blocks));
                Ok(copy)
            }
            None => Copy::open(copies, self.id(), place, facts.attr.size, blocks, readiness(cx))
                .and_then(|copy| {
                    // It may go on passthrough, where no read can be turned to the origin.
                    if copy.size() >= LARGE && place.state != CopyState::Partial {
                        copy.probe(readiness(cx))?;
                    }
                    Ok(Arc::new(copy))
                }),
        };
        match opened {
            Ok(copy) => state.holding = Holding::Recorded(copy, runtime.now()),
            Err(Fault::NotReady) => return Err(Error::WouldBlock),
            Err(Fault::Hung(_)) => {}
            Err(Fault::Disk(error))
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) =>
            {
                return Err(error.into());
            }
            Err(fault) => {
                cx.need(Reach::Disk)?;
                self.lose_copy(state, Some(&fault));
            }
        }
        Ok(state.holding.copy().cloned())
    }

    /// Starts an empty copy, unless this file is not to be cached, or has one that is out of reach.
    pub(super) fn start_copy(&self, state: &mut FileState, facts: &Facts) -> Option<Arc<Copy>> {
        let (shared, size) = (&self.shared, facts.attr.size);
        let has_one = self.facts().copy.is_some();
        if has_one || matches!(state.holding, Holding::Declined) || shared.closing.load(Relaxed) {
            return None;
        }
        let quota = &shared.copies.quota;
        if shared.is_excluded(self.id(), facts)
            || size > 0 && quota.is_too_large(Pages::for_bytes(size))
        {
            state.holding = Holding::Declined;
            return None;
        }
        let copy = Arc::new(Copy::create(&shared.copies, self.id(), size));
        state.holding = Holding::Unrecorded(copy.clone());
        self.register(state, &copy, Need::File).then_some(copy)
    }

    /// Tells the node where its copy is now, and the store its blocks if `what` says so. If the
    /// version has moved on meanwhile, removes the copy.
    pub(super) fn register(&self, state: &mut FileState, copy: &Arc<Copy>, what: Need) -> bool {
        let place = copy.place();
        let blocks = (what == Need::Blocks).then(|| copy.with_blocks(Blocks::clone)).flatten();
        let current = self.watch.set_copy(state.generation, place, blocks.as_ref());
        if !current {
            self.shared.copies.remove(self.id(), place);
            state.holding = Holding::Unopened;
        } else if what == Need::Blocks {
            state.holding = Holding::Recorded(copy.clone(), self.shared.runtime.now());
        }
        current
    }

    /// Removes the copy. The file's version is not in question, so the kernel's pages stay good.
    pub(super) fn lose_copy(&self, state: &mut FileState, fault: Option<&Fault>) {
        let open = state.holding.copy().map(|copy| copy.place());
        if open.is_some() {
            state.holding = Holding::Unopened;
        }
        let known = self.watch.take_copy(matches!(fault, Some(Fault::Missing | Fault::Damaged(_))));
        for place in open.into_iter().chain(known.filter(|known| Some(*known) != open)) {
            self.shared.copies.remove(self.id(), place);
        }
        if self.shared.copies.disk().is_hung() {
            // The keeper has pinned files fetched again once the disk answers.
            self.shared.copies.quota.ring();
        }
        fault.into_iter().for_each(|fault| self.shared.report(self.id(), fault));
    }

    /// Removes the copy, and makes no other while the file stays in use.
    pub(super) fn decline(&self, state: &mut FileState) {
        self.lose_copy(state, None);
        state.holding = Holding::Declined;
    }

    /// [`File::lose_copy`], unless someone else has dealt with this copy already, or it is the
    /// disk that hangs.
    pub(super) fn copy_failed(&self, copy: &Arc<Copy>, fault: &Fault) {
        let (mut state, _) = self.current();
        if state.holding.is(copy) && !matches!(fault, Fault::Hung(_)) {
            self.lose_copy(&mut state, Some(fault));
        }
    }

    /// [`File::copy_failed`] for a fault met in reading.
    pub(super) fn copy_unreadable(&self, copy: &Arc<Copy>, fault: Fault) {
        match fault {
            Fault::Disk(_) => {
                self.copy_failed(copy, &Fault::Damaged("the cache disk cannot read it"))
            }
            fault => self.copy_failed(copy, &fault),
        }
    }

    /// Saves which blocks a partial copy has, so that its fetch can be resumed.
    pub(super) fn put_copy_away(&self, state: &mut FileState) {
        let facts = self.align(state);
        let partial =
            state.holding.unsaved().filter(|copy| copy.place().state == CopyState::Partial);
        match partial.cloned() {
            Some(copy)
                if facts.is_changing() || copy.missing() == Pages::for_bytes(copy.size()) =>
            {
                self.lose_copy(state, None);
            }
            Some(copy) => drop(self.register(state, &copy, Need::Blocks)),
            None => {}
        }
    }
}

impl OpenFile {
    /// The copy of the present version, opened if need be.
    pub fn copy(&self, cx: &Context, need: Need) -> Result<(Option<Arc<Copy>>, Facts)> {
        let (mut state, facts) = self.current();
        Ok((self.find_copy(cx, &mut state, &facts, need)?, facts))
    }

    /// The pages that the open copy lacks, or with none the whole file's.
    pub fn missing(&self) -> Pages {
        let (state, facts) = self.current();
        state.holding.copy().map_or(Pages::for_bytes(facts.attr.size), |copy| copy.missing())
    }
}
