//! Records the changes to a file's bytes, and repeats them in its copy.

use super::super::change::{Delivery, Write};
use super::super::turn::Turn;
use super::super::writer::Writer;
use super::super::writing;
use super::way::{Concerns, Harm, Way, WriteBack};
use crate::call::Context;
use crate::content::{Edit, Need, OpenFile};
use crate::copies::Ready;
use crate::error::Result;
use crate::names::Staleness;
use crate::origin::{Attr, AttrChange};
use crate::pending::{Alteration, Author};
use nix::errno::Errno;
use std::ops::Range;

/// A larger file is changed in place through the origin while that is there, since the log would have to
/// keep all of it.
const LARGEST_KEPT: u64 = 16 << 20;

impl WriteBack {
    /// The author of a change to the bytes that leaves some as they are. The log has all of them then.
    fn author_of_bytes(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        writer: Option<&Writer>,
        bytes: u64,
    ) -> Result<Option<Author>> {
        let (file, is_online) = (turn.file(), self.is_online());
        if self.is_orphan(turn) {
            return self.author_of_orphan(cx, bytes);
        }
        if self.pending.is_whole(file.id()) {
            return self.author(cx, way, bytes);
        }
        let is_through = writer.is_some_and(|writer| writer.descriptor().is_open());
        if !matches!(way, Way::Recorded(_)) || is_through && is_online {
            return Ok(None);
        }
        self.settle(cx, turn);
        let size = file.facts().attr.size;
        if size <= LARGEST_KEPT && self.is_contested(|| self.path_of(file.id())) {
            // It must not go through, and our version needs the rest of theirs.
            file.read(cx, 0..size, None, |_| ())?;
        }
        let (copy, facts) = file.copy(cx, Need::Blocks)?;
        let size = facts.attr.size;
        let is_whole = copy.as_ref().is_some_and(|copy| copy.digest().is_some())
            && size == copy.as_ref().map_or(0, |it| it.size());
        if size > 0 && (!is_whole || is_online && size > LARGEST_KEPT && !facts.was_removed()) {
            return Ok(None);
        }
        let Some(by) =
            self.author(cx, way, bytes)?.filter(|_| self.pending.journal().has_room_for(size))
        else {
            return if is_online { Ok(None) } else { Err(Errno::ENOSPC.into()) };
        };
        let read = |offset, length| copy.as_ref()?.read(offset, length, Ready::Whenever).ok()?;
        let kept = self.with_target(cx, turn, true, |log, target| log.keep(&by, target, read))?;
        Ok(kept.map(|()| by))
    }

    /// [`WriteBack::alter`] for a change to the bytes, which `repeat` makes in the copy too.
    fn alter_bytes(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        by: &Author,
        alteration: &Alteration<'_>,
        repeat: impl FnOnce(&Edit<'_>),
    ) -> Result<Option<()>> {
        let Some((attr, _)) = self.alter(cx, turn, by, alteration)? else { return Ok(None) };
        self.repeat_in_copy(cx, turn, attr, repeat);
        Ok(Some(()))
    }

    fn repeat_in_copy(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        attr: Attr,
        repeat: impl FnOnce(&Edit<'_>),
    ) {
        let mode = turn.file().facts().attr.mode;
        turn.begin_blind();
        // The change has been made, so its caller's leaving must not stop this.
        match turn.edit(&Context { fate: None, ..cx.clone() }) {
            Ok(edit) => repeat(&edit),
            Err(_) => turn.file().watch().drop_content(),
        }
        self.show(turn, attr);
        if mode != attr.mode {
            turn.file().watch().tell_kernel(Staleness::Attributes);
        }
    }

    /// Gives the number of bytes recorded.
    pub(super) fn write(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        write: &Write,
    ) -> Result<Option<usize>> {
        let writer = &write.writer;
        writer.failure().map_or(Ok(()), Err)?;
        let way = self.way(cx, turn.file().id(), None, Concerns::Contents, false);
        let way = if write.waits_for_origin { Way::Through } else { way };
        let recorded =
            self.record_write(cx, turn, &way, write).and_then(|recorded| match recorded {
                None => {
                    self.go_through(cx, turn, (&way, Harm::Alters), Some(writer)).map(|()| None)
                }
                recorded => Ok(recorded),
            });
        recorded.inspect_err(|error| {
            if write.is_owed(cx) {
                writer.fail(*error);
                self.context.names.edits().lose_write(turn.file().watch(), false);
            }
        })
    }

    fn record_write(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        write: &Write,
    ) -> Result<Option<usize>> {
        let (Write { writer, offset, data, delivery, .. }, file) = (write, turn.file());
        let Some(by) = self.author_of_bytes(cx, turn, way, Some(writer), data.len() as u64)? else {
            return Ok(None);
        };
        let at = if *delivery == Delivery::Appended { file.facts().attr.size } else { *offset };
        let (mut written, mut last) = (0, None);
        while written < data.len() {
            let rest = Alteration::Write(at + written as u64, &data[written..]);
            match self.alter(cx, turn, &by, &rest) {
                Ok(Some((attr, count))) => (written, last) = (written + count, Some(attr)),
                failed if written == 0 => return failed.map(|_| None),
                _ => break,
            }
        }
        if let Some(attr) = last {
            writer.note_write();
            self.repeat_in_copy(cx, turn, attr, |edit| edit.write(at, &data.slice(..written)));
        }
        if at != *offset {
            file.watch().tell_kernel(Staleness::Bytes);
        }
        if written < data.len() {
            self.go_through(cx, turn, (way, Harm::Alters), Some(writer))?;
            let rest = Write {
                offset: offset + written as u64,
                data: data.slice(written..),
                ..write.clone()
            };
            written += writing::write(turn, cx, &rest)?;
        }
        Ok(Some(written))
    }

    /// Empties a file that is being opened.
    pub fn empty(&self, cx: &Context, file: &OpenFile) -> Result<Option<()>> {
        let (turn, change) =
            (self.turn(cx, file.clone())?, AttrChange { size: Some(0), ..AttrChange::default() });
        let way = self.way(cx, file.id(), None, Concerns::Contents, false);
        self.resize(cx, &turn, &way, &change, None)
    }

    pub(super) fn resize(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        change: &AttrChange,
        through: Option<&Writer>,
    ) -> Result<Option<()>> {
        let size = change.size.unwrap_or_default();
        i64::try_from(size).map_err(|_| Errno::EFBIG)?;
        let is_through = through.is_some_and(|it| it.descriptor().is_open()) && self.is_online();
        let by = if size > 0 || is_through || self.is_orphan(turn) {
            self.author_of_bytes(cx, turn, way, through, 0)?
        } else {
            self.settle(cx, turn);
            self.author(cx, way, 0)?
        };
        let Some(by) = by else { return Ok(None) };
        self.alter_bytes(cx, turn, &by, &Alteration::Attributes(change), |edit| edit.resize(size))
    }

    pub(super) fn allocate(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        writer: &Writer,
        mode: i32,
        bytes: Range<u64>,
    ) -> Result<Option<()>> {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Ok(None);
        }
        let Some(by) = self.author_of_bytes(cx, turn, way, Some(writer), 0)? else {
            return Ok(None);
        };
        let size = turn.file().facts().attr.size;
        let zeroed = bytes.start..bytes.end.min(size);
        if mode & zeroing != 0 && !zeroed.is_empty() {
            let repeat = |edit: &Edit<'_>| writing::zero(edit, zeroed.clone(), size);
            let Some(()) =
                self.alter_bytes(cx, turn, &by, &Alteration::Zero(zeroed.clone()), repeat)?
            else {
                return Ok(None);
            };
        }
        if mode & libc::FALLOC_FL_KEEP_SIZE != 0 || bytes.end <= size {
            return Ok(Some(()));
        }
        let change = AttrChange { size: Some(bytes.end), ..AttrChange::default() };
        self.alter_bytes(cx, turn, &by, &Alteration::Attributes(&change), |edit| {
            edit.resize(bytes.end)
        })
    }
}
