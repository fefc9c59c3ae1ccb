//! The right to change one file on the origin, and how its copy survives the change.
//!
//! The origin is asked for the file's version just before a change and just after. If the first
//! matches the copy, and the second shows no more than we did, the copy becomes that of the second.

use super::log::{Front, Log, Written};
use super::writer::{Writer, Writers};
use crate::call::Context;
use crate::content::{Edit, OpenFile};
use crate::error::{Error, Result, STALE};
use crate::names::{Moved, Names};
use crate::origin::{AttrChange, Freshness, Origin, OriginFile, Seen, TimeChange};
use nix::errno::Errno;
use std::cell::Cell;
use std::sync::Arc;

/// What a turn works with.
pub(super) struct ChangeContext {
    pub origin: Origin,
    pub names: Arc<Names>,
    pub log: Log,
    pub writers: Writers,
}

/// While this is held, all earlier changes to the file have gone out, and later ones wait.
pub(crate) struct Turn<'a> {
    pub(super) context: &'a ChangeContext,
    front: Front<'a>,
    /// What the changes of this turn have touched since the version was last known.
    moved: Cell<Moved>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.written().writer().is_none() && self.is_changing() {
            self.abandon();
        }
        if self.moved.get() == Moved::Bytes {
            self.file().file_edited_copy();
        }
    }
}

impl<'a> Turn<'a> {
    pub(super) fn new(context: &'a ChangeContext, front: Front<'a>) -> Turn<'a> {
        Turn { context, front, moved: Cell::new(Moved::Metadata) }
    }

    pub fn file(&self) -> &OpenFile {
        self.front.file()
    }

    fn written(&self) -> Written {
        self.context.log.written(self.file().id())
    }

    fn set_written(&self, written: Written) {
        self.context.log.set_written(self.file().id(), written);
    }

    pub(super) fn is_changing(&self) -> bool {
        self.file().facts().is_changing()
    }

    fn look(&self, cx: &Context, open: Option<&OriginFile>, freshness: Freshness) -> Result<Seen> {
        let ChangeContext { origin, names, .. } = self.context;
        match open.filter(|file| file.answers()) {
            Some(file) => file.stat(cx, freshness),
            None => names.lookups().with_subject(cx, self.file().id(), |file| {
                origin.stat_subject(cx, file, freshness)
            }),
        }
    }

    /// Whether anything cached depends on the file's version.
    pub(super) fn has_bytes(&self) -> bool {
        let facts = self.file().facts();
        facts.attr.size > 0 && (facts.copy.is_some() || self.file().watch().has_handles())
    }

    /// Checks the version before a change. `through` is the caller's own descriptor.
    pub(super) fn begin(&self, cx: &Context, through: Option<&Writer>) -> Result<()> {
        if !self.is_changing() && (through.is_some() || self.has_bytes()) {
            // Whoever else writes to a file that its maker still has open is racing with the maker.
            let is_own = through.is_some_and(Writer::is_maker);
            let freshness =
                if is_own { self.context.origin.after_change() } else { Freshness::Forced };
            match self.look(cx, through.map(|writer| &**writer.descriptor()), freshness) {
                Ok(seen) => {
                    let is_same = self.context.names.intake().of_node(cx, self.file().id(), &seen);
                    if !is_same && through.is_none() {
                        return Err(STALE);
                    }
                }
                // The descriptor may be good for writing although the file has no name to be asked by.
                Err(Error::Os(errno))
                    if through.is_some() && !matches!(errno, Errno::EINTR | Errno::EIO) => {}
                Err(error) => return Err(error),
            }
        }
        self.begin_blind();
        Ok(())
    }

    /// For a change whose result does not depend on the version before it.
    pub(super) fn begin_blind(&self) {
        if !self.is_changing() {
            self.context.names.edits().begin(self.file().watch());
        }
    }

    /// [`Turn::begin`] for a change to the bytes; `offset` is given for a plain write. Writing a file
    /// from its start without gaps needs no question first: if the size is right afterwards, every
    /// byte is ours.
    pub(super) fn begin_writing(
        &self,
        cx: &Context,
        writer: &Arc<Writer>,
        offset: Option<u64>,
    ) -> Result<()> {
        let facts = self.file().facts();
        let from_empty = matches!(self.written(), Written::AssumedEmpty(_))
            || facts.attr.size == 0 && !facts.is_changing();
        let written = if from_empty && offset.is_some_and(|offset| offset <= facts.attr.size) {
            self.begin_blind();
            Written::AssumedEmpty
        } else {
            self.test_assumption(cx);
            self.begin(cx, Some(writer))?;
            Written::Checked
        };
        writer.note_write();
        self.set_written(written(writer.clone()));
        Ok(())
    }

    /// Checks [`Written::AssumedEmpty`] with the origin. To be called before a change that could hide
    /// bytes which were there before our writes.
    pub(super) fn test_assumption(&self, cx: &Context) {
        if matches!(self.written(), Written::AssumedEmpty(_)) && self.settle(cx).is_err() {
            self.file().watch().drop_content();
        }
    }

    /// Readies the copy for a change to the bytes.
    pub(super) fn edit(&self, cx: &Context) -> Result<Edit<'_>> {
        self.moves_mtime();
        Edit::begin(cx, self.file())
    }

    pub(super) fn moves_mtime(&self) {
        self.moved.set(Moved::Bytes);
    }

    /// The change did not happen.
    pub(super) fn cancel(&self) {
        if self.written().writer().is_none() {
            self.context.names.edits().cancel(self.file().watch());
        }
    }

    fn abandon(&self) {
        self.set_written(Written::Settled);
        self.context.names.edits().abandon(self.file().watch());
    }

    /// Asks for the version that the change has made.
    pub(super) fn finish(&self, cx: &Context, through: Option<&Writer>) -> Result<()> {
        self.finish_with(cx, through, self.context.origin.after_change())
    }

    /// [`Turn::finish`] for a change whose reply may not have carried the attributes.
    pub(super) fn finish_forced(&self, cx: &Context) -> Result<()> {
        self.finish_with(cx, None, Freshness::Forced)
    }

    fn finish_with(
        &self,
        cx: &Context,
        through: Option<&Writer>,
        freshness: Freshness,
    ) -> Result<()> {
        let unsettled = self.written().writer().cloned();
        if unsettled.is_some() {
            self.moves_mtime();
        }
        let open = through.or(unsettled.as_deref()).map(|writer| &**writer.descriptor());
        let look = || self.look(cx, open, freshness).inspect_err(|_| self.abandon());
        let mut seen = look()?;
        if let Some(written) = unsettled.as_ref().map(|writer| writer.descriptor())
            && written.capabilities().delays_mtime
            && seen.attr.mtime == self.file().facts().attr.mtime
        {
            // The origin's descriptor is closed only after the program's, which may look at once.
            let now = Some(TimeChange::Now);
            let touch = AttrChange { atime: now, mtime: now, ..AttrChange::default() };
            let _ =
                self.context.origin.set_attr(&cx.as_user(written.who()), written.subject(), &touch);
            seen = look()?;
        }
        self.conclude(&seen);
        Ok(())
    }

    /// [`Turn::finish`] for writes that have been sent, if there are any.
    pub fn settle(&self, cx: &Context) -> Result<()> {
        if self.written().writer().is_some() { self.finish(cx, None) } else { Ok(()) }
    }

    pub(super) fn conclude(&self, seen: &Seen) {
        self.context.names.edits().conclude(self.file().watch(), seen, self.moved.get());
        self.set_written(Written::Settled);
    }

    /// The origin has refused bytes that a program was told it had written.
    pub(super) fn lose_write(&self, writer: &Writer, error: Error) {
        writer.fail(error);
        let in_copy = error != Error::Offline || self.is_changing();
        self.context.names.edits().lose_write(self.file().watch(), in_copy);
    }

    /// Has the origin's client send all that it has buffered of the file.
    pub fn flush_all(&self, cx: &Context) {
        self.context
            .writers
            .of(self.file().id())
            .iter()
            .for_each(|writer| self.flush_early(cx, writer));
    }

    /// [`Turn::flush`] where the program has closed nothing.
    pub(super) fn flush_early(&self, cx: &Context, writer: &Writer) {
        if !writer.descriptor().capabilities().flush_may_end_file {
            self.flush(cx, writer);
        }
    }

    pub(super) fn flush(&self, cx: &Context, writer: &Writer) {
        if let Err(error) = writer.flush(cx) {
            writer.fail(error);
            self.context.names.edits().lose_write(self.file().watch(), true);
        }
    }
}
