//! Changes to one file through the mount, and how its copy survives them.
//!
//! The origin is asked for the file's version just before a change and just after. If the first
//! matches the copy, and the second shows no more than we did, the copy becomes that of the second.

use super::copy::Need;
use super::file::FileRef;
use super::lookup::attributes;
use super::write::Writer;
use super::{Attributes, Fs, Handle, Inode};
use crate::error::{Error, Result, STALE};
use crate::meta::{Claim, Durability, Use};
use crate::origin::{Attr, AttrChange, Context, Freshness, OriginFile, Reach, Seen, Subject};
use crate::quota::Shelf;
use crate::store::{Copy, CopyRef, Fault, NodeId};
use crate::table::Tick;
use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The right to change a file on the origin. Writes queued before it was taken have been sent.
pub(super) struct Turn {
    pub file: FileRef,
    /// The change has moved the mtime, as far as this turn knows.
    moves_mtime: Cell<bool>,
}

/// What a change may have touched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Metadata,
    Bytes,
}

/// A change to the bytes in flight on the origin. Whatever the origin takes is repeated through it.
pub(super) struct Edit<'a> {
    file: &'a FileRef,
    copy: Option<Arc<Copy>>,
    /// Passthrough readers must see the change even if their copy has left the cache.
    backings: Vec<(u8, Arc<File>)>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.file.state.lock().unsettled.is_none() && self.is_changing() {
            self.abandon();
        }
        let mut state = self.file.state.lock();
        state.turn_taken = false;
        let file_now: bool = state.writers.is_empty() && state.unsaved && self.moves_mtime.get();
        drop(state);
        self.file.wake.notify_all();
        if file_now {
            self.file.file_copy(self.file.edits.load(SeqCst));
        }
    }
}

impl Turn {
    fn fs(&self) -> &Fs {
        &self.file.fs
    }

    fn is_changing(&self) -> bool {
        self.fs().meta.with(|tree| tree.node(self.file.id).is_ok_and(|node| node.changing))
    }

    fn look(&self, cx: &Context, open: Option<&OriginFile>) -> Result<Seen> {
        match open {
            Some(file) => file.stat(cx, Freshness::Forced),
            None => self.fs().with_subject(cx, self.file.id, |subject| {
                self.fs().origin.stat_subject(cx, subject, Freshness::Forced)
            }),
        }
    }

    /// Whether anything cached depends on the file's version.
    pub fn has_bytes(&self) -> bool {
        self.fs().meta.with(|tree| {
            tree.node(self.file.id).is_ok_and(|node| {
                node.attr.size > 0 && (node.copy.is_some() || node.used == Use::Program)
            })
        })
    }

    /// Checks the version before a change. `open` is a descriptor to ask through.
    pub fn begin(&self, cx: &Context, open: Option<&OriginFile>) -> Result<()> {
        if !self.is_changing() && (open.is_some() || self.has_bytes()) {
            match self.look(cx, open) {
                Ok(seen) if open.is_none() && self.fs().has_successor(cx, self.file.id, &seen) => {
                    return Err(STALE);
                }
                Ok(seen) => self.fs().meta.with(|tree| tree.observe(self.file.id, &seen)),
                // The descriptor may be good for writing although the file has no name to be asked by.
                Err(Error::Os(errno)) if open.is_some() && errno != nix::errno::Errno::EINTR => {}
                Err(error) => return Err(error),
            }
        }
        self.begin_blind()
    }

    /// [`Turn::begin`] for a write at `offset`. Writing a file from its start without gaps needs no
    /// question first: if the size is right afterwards, every byte is ours.
    pub fn begin_at(&self, cx: &Context, open: &OriginFile, offset: Option<u64>) -> Result<()> {
        let (mut state, facts) = self.file.current()?;
        let gapless: bool = offset.is_some_and(|offset| offset <= facts.attr.size);
        if gapless && (state.assumed_empty || facts.attr.size == 0 && !facts.changing) {
            state.assumed_empty = true;
            drop(state);
            return self.begin_blind();
        }
        drop(state);
        self.test_assumption(cx);
        self.begin(cx, Some(open))
    }

    /// To be called before a change that could hide bytes which were there before our writes.
    fn test_assumption(&self, cx: &Context) {
        if self.file.state.lock().assumed_empty && self.settle(cx).is_err() {
            self.fs().meta.with(|tree| tree.drop_content(self.file.id));
        }
    }

    /// For a change whose result does not depend on the version before it.
    pub fn begin_blind(&self) -> Result<()> {
        self.fs().own_change(self.file.id);
        self.fs().meta.with(|tree| tree.node_mut(self.file.id).map(|node| node.changing = true))
    }

    /// The change did not happen.
    pub fn cancel(&self) {
        if self.file.state.lock().unsettled.is_none() {
            self.fs().meta.with(|tree| {
                tree.node_mut(self.file.id).into_iter().for_each(|node| node.changing = false)
            });
        }
    }

    fn settled(&self) {
        let mut state = self.file.state.lock();
        (state.unsettled, state.assumed_empty) = (None, false);
    }

    /// The version after the change is unknown, so the next check decides about the copy.
    fn abandon(&self) {
        self.settled();
        self.fs().meta.with(|tree| {
            tree.node_mut(self.file.id).into_iter().for_each(|node| node.changing = false);
            tree.expire(self.file.id);
        });
    }

    /// Asks for the version that the change has made.
    pub fn finish(&self, cx: &Context, open: Option<&OriginFile>) -> Result<()> {
        let unsettled: Option<Arc<Writer>> = self.file.state.lock().unsettled.clone();
        let effect: Effect = if unsettled.is_some() || self.moves_mtime.get() {
            Effect::Bytes
        } else {
            Effect::Metadata
        };
        let seen: Seen = self
            .look(cx, open.or(unsettled.as_ref().map(|writer| &*writer.file)))
            .inspect_err(|_| self.abandon())?;
        self.conclude(&seen, effect);
        Ok(())
    }

    /// [`Turn::finish`] for writes that have been sent, if there are any.
    pub fn settle(&self, cx: &Context) -> Result<()> {
        if self.file.state.lock().unsettled.is_some() { self.finish(cx, None) } else { Ok(()) }
    }

    pub fn conclude(&self, seen: &Seen, effect: Effect) {
        let id: NodeId = self.file.id;
        self.fs().own_change(id);
        self.fs().meta.with(|tree| {
            let Ok(node) = tree.node_mut(id) else { return };
            node.changing = false;
            let before: Attr = node.attr;
            if before.is_file()
                && (before.size != seen.attr.size
                    || effect == Effect::Metadata && before.mtime != seen.attr.mtime)
            {
                tree.drop_content(id);
                tree.tell_kernel(id, true);
            } else if before.is_folder()
                && before.mode != seen.attr.mode
                && before.mode & !seen.attr.mode & 0o111 != 0
                && !self.fs().options().default_permissions
            {
                // Nobody else would keep a program out of a folder that it may no longer search.
                tree.distrust_under(id);
            } else if before.is_folder()
                && effect == Effect::Metadata
                && before.mtime != seen.attr.mtime
                && !tree.edited_since(id, tree.node(id).map_or(Tick::ZERO, |node| node.check.at()))
            {
                tree.expire_listing(id);
            }
            tree.adopt(id, seen);
        });
        self.settled();
    }

    /// Readies the copy for a change to the bytes. It takes a new tag first, so that after a crash no
    /// old record describes it.
    pub fn edit(&self, cx: &Context) -> Result<Edit<'_>> {
        let file: &FileRef = &self.file;
        let (mut state, facts) = file.current()?;
        if let Some(copy) =
            file.find_copy(cx, &mut state, &facts, Need::Blocks)?.filter(|_| state.saved.is_some())
        {
            let was_flushed: bool = copy.place().shelf != Shelf::Partial
                && self.fs().meta.with(|tree| {
                    tree.node(file.id).is_ok_and(|node| node.durability == Durability::Flushed)
                });
            match copy
                .shift(CopyRef::fresh())
                .and_then(|()| if was_flushed { copy.sync_name() } else { Ok(()) })
            {
                Ok(()) => drop(file.register(&mut state, &copy, false)),
                Err(_) => file.lose_copy(&mut state, None),
            }
        }
        let copy: Option<Arc<Copy>> =
            state.copy.clone().or_else(|| file.start_copy(&mut state, facts.attr.size));
        (state.saved, state.unsaved) = (None, copy.is_some());
        self.moves_mtime.set(true);
        file.edits.fetch_add(1, SeqCst);
        let backings = state
            .backings
            .iter()
            .filter(|backing| backing.content == state.content)
            .map(|backing| (backing.view, backing.file.clone()));
        Ok(Edit { file, copy, backings: backings.collect() })
    }
}

impl Edit<'_> {
    fn apply(
        &self,
        size: impl FnOnce(u64) -> u64,
        to_copy: impl FnOnce(&Copy) -> std::result::Result<(), Fault>,
        to_backing: impl Fn(&File) -> io::Result<()>,
    ) {
        let (fs, id) = (&self.file.fs, self.file.id);
        let (before, size): (u64, u64) = fs.meta.with(|tree| {
            tree.early_ends.remove(&id);
            tree.node_mut(id).map_or((0, 0), |node| {
                let before: u64 = node.attr.size;
                node.attr.size = size(before);
                (node.unsteady, node.racy) = (true, node.racy && node.attr.size > 0);
                (before, node.attr.size)
            })
        });
        if let Some(copy) = &self.copy {
            let too_large: bool = fs.exceeds_max_file_size(id, size);
            if let Err(fault) = if too_large { Err(Fault::NotReady) } else { to_copy(copy) } {
                self.file.copy_failed(copy, &fault);
                self.file.state.lock().uncached = true;
            }
        }
        for (view, backing) in &self.backings {
            to_backing(backing).unwrap_or_else(|error| fs.store.quota.trouble(&error));
            // `copy_file_range` goes by the size that the kernel has, without asking for it.
            let mut last: [u8; 1] = [0];
            if let Some(kernel) = fs.kernel.get().filter(|_| size > before)
                && backing.read_exact_at(&mut last, size - 1).is_ok()
            {
                kernel.extend(Inode { id, view: *view }, size - 1, last[0]);
            }
        }
    }

    pub fn write(&self, offset: u64, data: &[u8]) {
        if !data.is_empty() {
            self.apply(
                |size| size.max(offset + data.len() as u64),
                |copy| copy.write(offset, data),
                |backing| backing.write_all_at(data, offset),
            );
        }
    }

    pub fn resize(&self, size: u64) {
        self.apply(|_| size, |copy| copy.resize(size), |backing| backing.set_len(size));
    }

    pub fn has_backings(&self) -> bool {
        !self.backings.is_empty()
    }

    /// The origin has changed these bytes by itself, leaving the file at `size`. They are fetched when
    /// they are next read.
    pub fn forget(&self, bytes: std::ops::Range<u64>, size: u64) {
        self.apply(|_| size, |copy| copy.forget(bytes, size), |_| Ok(()));
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        self.file.edits.fetch_add(1, SeqCst);
    }
}

impl Fs {
    pub(super) fn take_turn(&self, cx: &Context, id: NodeId) -> Result<Turn> {
        cx.need(Reach::Origin)?;
        let file: FileRef = self.file(id)?;
        let mut state = file.state.lock();
        while state.turn_taken {
            cx.wait(&file.wake, &mut state)?;
        }
        state.turn_taken = true;
        drop(state);
        let turn: Turn = Turn { file, moves_mtime: Cell::new(false) };
        turn.send_queued();
        Ok(turn)
    }

    /// Makes the node's attributes those that its writes so far have led to.
    pub(super) fn settle_writes(&self, cx: &Context, id: NodeId) -> Result<()> {
        if !self.meta.with(|tree| {
            tree.queued_ends.contains_key(&id) || tree.node(id).is_ok_and(|node| node.changing)
        }) {
            return Ok(());
        }
        match self.take_turn(cx, id)?.settle(cx) {
            Err(Error::Os(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Runs `body` with a way to the node's file: its path, or if it has none a descriptor.
    pub(super) fn with_subject<T>(
        &self,
        cx: &Context,
        id: NodeId,
        body: impl FnOnce(Subject<'_>) -> Result<T>,
    ) -> Result<T> {
        match self.meta.lease(cx, &[Claim::Node(id)]) {
            Ok(lease) => {
                let attr: Attr = self.meta.with(|tree| tree.node(id).map(|node| node.attr))?;
                self.unless_moved(id, body(Subject::Named(lease.path(0), &attr)))
            }
            Err(STALE) => body(Subject::Open(
                &*self.existing_file(id).and_then(|file| file.on_origin()).ok_or(STALE)?,
            )),
            Err(error) => Err(error),
        }
    }

    pub fn set_attr(
        &self,
        cx: &Context,
        inode: Inode,
        change: &AttrChange,
        handle: Option<&Handle>,
    ) -> Result<Attributes> {
        self.origin.admit(cx)?;
        let turn: Turn = self.take_turn(cx, inode.id)?;
        if change.size.is_none() && self.was_removed(inode.id) && turn.file.on_origin().is_none() {
            // The origin no longer has it, so only those who hold it here can tell.
            return self.meta.with(|tree| {
                change.apply_to(&mut tree.node_mut(inode.id)?.attr);
                Ok(attributes(tree, inode.id, false, Tick::now())?.0)
            });
        }
        let open: Option<&OriginFile> =
            handle.and_then(|handle| handle.writer.as_ref()).map(|writer| &*writer.file);
        if change.size.is_some() {
            turn.test_assumption(cx);
        }
        if change.size.is_some_and(|size| size > 0) && open.is_none() && !turn.is_changing() {
            // The new copy would take the bytes beyond the size that we know for zeros.
            self.check_node(cx, inode.id, Freshness::Forced)?;
        }
        turn.begin(cx, open)?;
        let edit: Option<Edit<'_>> = change.size.map(|_| turn.edit(cx)).transpose()?;
        let apply = |subject: Subject<'_>| self.origin.set_attr(cx, subject, change, open);
        let result: Result<()> = open.map_or_else(
            || self.with_subject(cx, inode.id, apply),
            |file| apply(Subject::Open(file)),
        );
        if let (Ok(()), Some(edit), Some(size)) = (&result, &edit, change.size) {
            edit.resize(size);
        }
        drop(edit);
        turn.moves_mtime.set(turn.moves_mtime.get() || change.mtime.is_some());
        let finished: Result<()> = turn.finish(cx, open);
        drop(turn);
        result.and(finished)?;
        let (mut answer, _) =
            self.meta.with(|tree| attributes(tree, inode.id, false, Tick::now()))?;
        if answer.inode != inode {
            self.kernel.stale_inode(answer.inode, change.size.is_some());
            answer.ttl = std::time::Duration::ZERO;
        }
        Ok(answer)
    }
}
