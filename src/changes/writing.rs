//! Sends the changes that concern one file: its bytes, its attributes and its extended attributes.

use super::change::{Delivery, FileChange, Outcome, Write};
use super::log::BATCH;
use super::turn::{ChangeContext, Turn};
use super::writer::Writer;
use crate::call::{Context, Who};
use crate::content::Edit;
use crate::error::{Error, Result, STALE};
use crate::names::{LostNameCount, Staleness};
use crate::origin::{AttrChange, Freshness, OriginFile, Subject};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

/// Up to this much is zeroed in the copy when the origin zeroes a range; more is fetched again.
const LONGEST_ZEROING: u64 = 16 << 20;

pub(super) fn send(turn: &Turn<'_>, cx: &Context, change: &FileChange) -> Result<Outcome> {
    let outcome = send_unsaved(turn, cx, change);
    let is_acknowledged = match change {
        FileChange::Write(_) => false,
        FileChange::Flush(_) | FileChange::Sync { .. } => true,
        // Otherwise a `close` is yet to come.
        _ => !turn.context.writers.of(turn.file().id()).iter().any(|writer| writer.is_unflushed()),
    };
    if is_acknowledged {
        turn.context.names.edits().save();
    }
    outcome
}

fn send_unsaved(turn: &Turn<'_>, cx: &Context, change: &FileChange) -> Result<Outcome> {
    let done = |()| Outcome::Done;
    match change {
        FileChange::OpenEmpty(flags, since) => {
            open_empty(turn, cx, *flags, *since).map(Outcome::Opened)
        }
        FileChange::SetAttr { change, through } => {
            set_attr(turn, cx, change, through.as_deref()).map(done)
        }
        FileChange::SetXattr { name, value, flags } => {
            set_xattr(turn, cx, name, value.as_deref(), *flags).map(done)
        }
        FileChange::Write(data) => write(turn, cx, data).map(Outcome::Count),
        FileChange::Allocate { writer, mode, offset, length } => {
            settled(turn, cx, writer, || allocate(turn, cx, writer, *mode, *offset, *length))
                .map(done)
        }
        FileChange::CopyRange { from, writer, offset, length } => {
            let copy = || copy_range(turn, cx, (&from.0, from.1), writer, *offset, *length);
            settled(turn, cx, writer, copy).map(Outcome::Count)
        }
        FileChange::Flush(writer) => {
            turn.flush(cx, writer);
            let is_settled = turn.settle(cx).is_ok();
            turn.file().keep_own_writes(cx);
            turn.file().note_closed();
            if is_settled {
                turn.file().file_copy(turn.file().edits());
            }
            writer.failure().map_or(Ok(Outcome::Done), Err)
        }
        FileChange::Sync { own, data_only } => {
            let synced = sync(turn, cx, own.as_ref(), *data_only);
            let _ = turn.settle(cx);
            synced.map(done)
        }
    }
}

/// Writes to the origin and then to the copy.
pub(super) fn write(turn: &Turn<'_>, cx: &Context, write: &Write) -> Result<usize> {
    let (Write { writer, locked, offset, data, delivery, direct, .. }, file) = (write, turn.file());
    // After a failure, later writes would leave a hole where the lost one belongs.
    writer.failure().map_or(Ok(()), Err)?;
    let append = *delivery == Delivery::Appended;
    let send = || -> Result<_> {
        let target = locked.clone().map_or_else(|| writer.descriptor_for(cx, append), Ok)?;
        turn.begin_writing(cx, writer, (!append).then_some(*offset))?;
        if *delivery != Delivery::Mapped || cx.is_passed_on() {
            cx.commit()?;
        }
        let edit = turn.edit(cx)?;
        let size = file.facts().attr.size;
        let at = if append { size } else { *offset };
        let (written, error) = target.write(cx, at, data, append);
        edit.write(at, &data.slice(..written));
        file.note_own_write(at..at + written as u64, at == size || write.is_exclusive);
        // No `close` of the program's will bring this descriptor's error out.
        if let Some(Err(error)) = locked.as_ref().map(|locked| locked.flush(cx)) {
            turn.lose_write(writer, error);
        }
        if at != *offset {
            // The file had grown elsewhere, and the kernel has put the bytes at the old end.
            file.watch().tell_kernel(Staleness::Bytes);
        }
        Ok((written, error))
    };
    let (written, error) = send().unwrap_or_else(|error| (0, Some(error)));
    match error {
        Some(error) if write.is_owed(cx) => turn.lose_write(writer, error),
        // Some of it may have arrived, so the next version cannot be told from another writer's.
        Some(Error::Os(errno)) if errno != Errno::EINTR => file.watch().drop_content(),
        _ if *direct => turn.flush_early(cx, writer),
        _ => {}
    }
    if file.facts().attr.is_set_id() {
        let _ = turn.settle(cx);
        file.watch().tell_kernel(Staleness::Attributes);
    }
    writer.failure().or(error.filter(|_| written == 0)).map_or(Ok(written), Err)
}

/// Where the origin tells files apart, the file is shown to be the node's own before it is emptied.
fn open_empty(
    turn: &Turn<'_>,
    cx: &Context,
    flags: OFlag,
    since: LostNameCount,
) -> Result<OriginFile> {
    let (origin, file) = (&turn.context.origin, turn.file());
    turn.begin_blind();
    let edit = turn.edit(cx)?;
    let open = || {
        if !file.facts().attr.identity.is_known() {
            return file.open_on_origin(cx, flags);
        }
        let opened = file.open_as_named(cx, flags - OFlag::O_TRUNC, since)?;
        origin.set_attr(
            cx,
            opened.subject(),
            &AttrChange { size: Some(0), ..AttrChange::default() },
        )?;
        let seen = opened.stat(cx, origin.after_change())?;
        Ok((opened, seen))
    };
    let (opened, seen) = open().inspect_err(|_| turn.cancel())?;
    edit.resize(0);
    file.note_own_resize(0, 0);
    drop(edit);
    turn.conclude(&seen);
    Ok(opened)
}

fn set_attr(
    turn: &Turn<'_>,
    cx: &Context,
    change: &AttrChange,
    through: Option<&Writer>,
) -> Result<()> {
    let (ChangeContext { origin, names, .. }, file) = (turn.context, turn.file());
    if change.size.is_none() && file.facts().was_removed() && file.descriptor().is_none() {
        // The origin no longer has it, so only those who hold it here can tell.
        names.edits().set_attr_of_removed(file.watch(), change);
        return Ok(());
    }
    if change.size.is_some() {
        turn.test_assumption(cx);
    }
    if change.mtime.is_some() && origin.capabilities().delays_mtime {
        // Settling the writes can set the time, so it must come first.
        let _ = turn.settle(cx);
    }
    if change.size.is_some_and(|size| size > 0) && through.is_none() && !turn.is_changing() {
        // The new copy would take the bytes beyond the size that we know for zeros.
        names.lookups().check_node(cx, file.id(), Freshness::Forced)?;
    }
    turn.begin(cx, through)?;
    let edit = change.size.map(|_| turn.edit(cx)).transpose()?;
    let result = match through {
        Some(writer) => {
            writer.note_write();
            origin.set_attr(cx, writer.descriptor().subject(), change)
        }
        None => {
            names.lookups().with_subject(cx, file.id(), |file| origin.set_attr(cx, file, change))
        }
    };
    if let (Ok(()), Some(edit), Some(size)) = (result, &edit, change.size) {
        let before = file.facts().attr.size;
        edit.resize(size);
        file.note_own_resize(before, size);
    }
    drop(edit);
    if change.mtime.is_some() {
        turn.moves_mtime();
    }
    let finished = turn.finish(cx, through);
    if through.is_none() && change.size.is_some() && !turn.context.writers.has(file.id()) {
        file.keep_own_writes(cx);
    }
    result.and(finished)
}

fn set_xattr(
    turn: &Turn<'_>,
    cx: &Context,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<()> {
    let (ChangeContext { origin, names, .. }, file) = (turn.context, turn.file());
    // The kernel removes a file's capabilities for whoever writes to it, and has checked the
    // rights of anyone who asks for that outright.
    let owner = cx.as_user(&Who::Owner);
    let cx = if value.is_none() && name == "security.capability" { &owner } else { cx };
    turn.begin(cx, None)?;
    let set = |subject: Subject<'_>| origin.set_xattr(cx, subject, name, value, flags);
    let result = names.lookups().with_subject(cx, file.id(), set);
    let _ = turn.finish_forced(cx);
    names.xattrs().forget(file.id());
    if result.is_ok() {
        names.xattrs().is_supported(name);
        // An ACL changes the mode as well.
        file.watch().tell_kernel(Staleness::Attributes);
    }
    result
}

/// Runs a change that the origin makes to a range by itself, and asks for the version at once.
fn settled<T>(
    turn: &Turn<'_>,
    cx: &Context,
    writer: &Arc<Writer>,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    turn.begin_writing(cx, writer, None)?;
    let result = change();
    let _ = turn.finish_forced(cx);
    result
}

fn allocate(
    turn: &Turn<'_>,
    cx: &Context,
    writer: &Writer,
    mode: i32,
    offset: u64,
    length: u64,
) -> Result<()> {
    let edit = turn.edit(cx)?;
    writer.descriptor().allocate(cx, mode, offset, length)?;
    let (size, end) = (turn.file().facts().attr.size, offset.saturating_add(length));
    if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0 && offset < size {
        zero(&edit, offset..end.min(size), size);
    }
    if mode & libc::FALLOC_FL_KEEP_SIZE == 0 && end > size {
        edit.resize(end);
    }
    turn.file().note_own_write(0..0, false);
    Ok(())
}

/// Zeroes these bytes in the copy of a file of `size`.
pub(super) fn zero(edit: &Edit<'_>, zeroed: Range<u64>, size: u64) {
    if zeroed.end - zeroed.start > LONGEST_ZEROING {
        return edit.forget(zeroed, size);
    }
    let zeros = bytes::Bytes::from(vec![0; BATCH]);
    for at in zeroed.clone().step_by(BATCH) {
        edit.write(at, &zeros.slice(..BATCH.min((zeroed.end - at) as usize)));
    }
}

fn copy_range(
    turn: &Turn<'_>,
    cx: &Context,
    from: (&OriginFile, u64),
    writer: &Writer,
    offset: u64,
    length: usize,
) -> Result<usize> {
    let edit = turn.edit(cx)?;
    let copied = writer.descriptor().copy_from(cx, from, offset, length)?;
    let end = offset + copied as u64;
    if copied > 0 {
        edit.forget(offset..end, turn.file().facts().attr.size.max(end));
        turn.file().note_own_write(0..0, false);
    }
    Ok(copied)
}

fn sync(turn: &Turn<'_>, cx: &Context, own: Option<&Arc<Writer>>, data_only: bool) -> Result<()> {
    let writers = turn.context.writers.of(turn.file().id());
    if writers.is_empty() {
        return match turn.file().any_descriptor(cx) {
            // No name leads to it, so there is nothing to make last.
            Err(STALE) => Ok(()),
            source => source?.sync(cx, data_only),
        };
    }
    let is_own = |writer: &Arc<Writer>| own.is_some_and(|own| Arc::ptr_eq(own, writer));
    let mut outcome = Ok(());
    // sshfs keeps pending writes and their errors with each descriptor.
    for writer in
        writers.iter().filter(|writer| is_own(writer) || writer.is_unflushed() || own.is_none())
    {
        match writer.descriptors().try_for_each(|file| file.sync(cx, data_only)) {
            Err(error @ Error::Os(Errno::EINTR | Errno::EINVAL | Errno::EOPNOTSUPP)) => {
                outcome = Err(error)
            }
            Err(error) => turn.lose_write(writer, error),
            Ok(()) => {}
        }
        cx.commit()?;
        let failure = if is_own(writer) { writer.take_failure() } else { writer.failure() };
        outcome = outcome.and(failure.map_or(Ok(()), Err));
    }
    outcome
}
