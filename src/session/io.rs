//! Calls on an open file's bytes.

use super::handle::{Handle, Placing};
use super::inodes::{Inodes, Visit};
use super::kernel::Kernel;
use super::opening::Opener;
use super::parts::Services;
use super::passthrough::Route;
use super::record::{HandleId, UNOPENED};
use super::size::{RETRY_PATIENCE, Verdict, WAKING};
use crate::call::{Caller, Context, Reach, SystemCall};
use crate::changes::{Change, Delivery, FileChange, Outcome, Write, Writer};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::names::Staleness;
use crate::origin::OriginFile;
use crate::table::Tick;
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A shorter `copy_file_range` is done by reading and writing, which leaves the result cached.
const SHORTEST_OFFLOAD: u64 = 16 << 20;
const LONGEST_OFFLOAD: u64 = 1 << 30;
/// How often [`review_later`] looks at a handle.
const REVIEW: Duration = Duration::from_millis(50);
/// How often a short read is repeated because its file has grown meanwhile.
const REREADS: usize = 8;

/// Where a read's bytes go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    IntoPages,
    /// Straight to the program, which is given no more than there is.
    Direct,
}

#[derive(Clone, Copy)]
pub(crate) struct WriteFlags {
    /// The descriptor's flags at the time of the write.
    pub open: i32,
    /// The kernel is writing back pages of a shared mapping.
    pub mapped: bool,
}

/// A read into the page cache, from its arrival until its reply has been sent.
pub(crate) struct PageRead {
    record: Visit,
    wanted: Range<u64>,
}

pub(crate) struct Io {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    opener: Arc<Opener>,
}

fn writer_of(handle: &Handle) -> Result<Arc<Writer>> {
    handle.writer().cloned().ok_or(Errno::EBADF.into())
}

/// Whether a write may yet fail that the origin's client has taken.
fn is_buffered(writer: &Writer) -> bool {
    writer.is_unflushed()
        && writer.descriptor().is_open()
        && writer.descriptor().capabilities().remote
}

/// Tells the crash state once a handle's queued writes are safe, if that takes no `close` or `fsync`.
fn review_later(services: Arc<Services>, handle: Weak<Handle>) {
    services.runtime.after(REVIEW, {
        let services = services.clone();
        move || {
            let Some(open) = handle.upgrade() else { return };
            let (unsent, is_queued) = (open.unsent(), services.changes.has_entries(open.inode.id));
            if open.writer().is_some_and(|it| is_buffered(it) || it.failure().is_some()) {
                return;
            }
            open.note_sent(unsent.filter(|_| !is_queued));
            if open.unsent().is_some() {
                review_later(services, handle);
            }
        }
    });
}

impl Io {
    pub(super) fn new(services: Arc<Services>, inodes: Arc<Inodes>, opener: Arc<Opener>) -> Io {
        Io { services, inodes, opener }
    }

    pub fn begin_read(
        &self,
        by: &Caller,
        id: HandleId,
        wanted: &Range<u64>,
        how: Reading,
    ) -> Option<PageRead> {
        let record = (how == Reading::IntoPages).then(|| self.inodes.visit(id.inode.id))?;
        let (mut state, now) = (record.state.lock(), self.services.runtime.now());
        state.size.begin_read(wanted.start, now);
        state.note_filler(by.thread, now);
        drop(state);
        Some(PageRead { record, wanted: wanted.clone() })
    }

    /// Gives fewer bytes than asked for only at the end of the file.
    pub fn read(
        &self,
        cx: &Context,
        id: HandleId,
        wanted: &Range<u64>,
        how: Reading,
    ) -> Result<Bytes> {
        let Services { changes, fetch, names, .. } = &*self.services;
        let handle = self.opener.handle_to_read(cx, id, wanted.end)?;
        let locked = self.locked_through(&handle, 0).filter(|locked| locked.can_read());
        let (Handle { file, who, ahead, .. }, cx) = (&*handle, &cx.as_user(&handle.who));

        changes.note_read(cx, file.id())?;
        // The store may be behind the last writes of a process that has died.
        if file.facts().is_hearsay() {
            names.lookups().revalidate(cx, file.id())?;
        }
        let (step, was_whole) =
            (ahead.lock().note(wanted.clone()), file.size_if_incomplete().is_none());
        if !was_whole {
            fetch.read_ahead(file, who, ahead, step);
        }
        let own =
            locked.as_ref().or(handle.writer().map(|writer| writer.descriptor())).map(|own| &**own);
        let mut tries = 1..=REREADS;
        loop {
            let raises = self.inodes.peek(file.id(), |_, state| state.size.raises());
            if file.facts().has_queued_writes() {
                drop(changes.turn(cx, file)?);
            }
            let data =
                file.read(cx, wanted.clone(), own, |outcome| fetch.fill_rest(file, who, outcome))?;
            let end = wanted.start + data.len() as u64;
            let is_short = how == Reading::IntoPages && end < wanted.end;
            if !is_short
                || self.await_end(cx, file.id(), (wanted, end), raises)?
                || tries.next().is_none()
            {
                handle.note_read(wanted.start..end, was_whole && file.facts().copy.is_some());
                return Ok(data);
            }
        }
    }

    /// Waits for the best moment to answer a short read. False if the file has grown since the count of
    /// `raises`, so that it must be read again.
    fn await_end(
        &self,
        cx: &Context,
        id: NodeId,
        (wanted, end): (&Range<u64>, u64),
        raises: Option<u32>,
    ) -> Result<bool> {
        let (record, deadline) =
            (self.inodes.brief(id), self.services.runtime.now() + RETRY_PATIENCE);
        let mut state = record.state.lock();
        loop {
            let moment = self.inodes.notifier.moment_of_read(id);
            if state.size.is_padded(wanted, end) && Some(state.size.raises()) != raises {
                return Ok(false);
            }
            if !state.size.must_wait(wanted, end, moment) || moment.now >= deadline {
                return Ok(true);
            }
            cx.need(Reach::Disk)?;
            record.replied.wait(&mut state, WAKING / 10);
        }
    }

    /// Sends a read's result, unless the kernel would show zeros after it.
    pub fn end_read(
        &self,
        read: Option<PageRead>,
        result: Result<Bytes>,
        reply: impl FnOnce(Result<Bytes>),
    ) {
        let Some(PageRead { record, wanted }) = read else { return reply(result) };
        let mut state = record.state.lock();
        let result = result.and_then(|data| {
            let end = wanted.start + data.len() as u64;
            let is_refused = end < wanted.end
                && state.size.judge(&wanted, end, self.inodes.notifier.moment_of_read(record.id))
                    == Verdict::Refuse;
            // Where the kernel does not ask again by itself, it gives the program this error or EIO.
            if is_refused { Err(Errno::EINTR.into()) } else { Ok(data) }
        });
        if result.is_err() {
            state.size.fail_read(wanted.clone(), self.services.runtime.now());
        }
        drop(state);
        reply(result);
        self.inodes.settle(&record, |size| size.end_read(wanted.start));
        self.inodes.leave(record);
    }

    /// The descriptor that holds the locks of this handle or of the thread `pid`, if that is another
    /// than the handle's own. The origin enforces its rules only for I/O through that one.
    fn locked_through(&self, handle: &Handle, pid: u32) -> Option<Arc<OriginFile>> {
        let locks = self.inodes.peek(handle.inode.id, |_, state| state.locks.upgrade())??;
        let own = handle.writer().map(|writer| writer.descriptor());
        locks.descriptor_for_io(handle.locker.get().map(|locker| &**locker), own, pid)
    }

    /// Sets `O_APPEND` as the call itself has it. A request does not show `pwritev2`'s flags, so the
    /// caller's system call is looked at: for the first write of each run, and once it has had such
    /// a flag, for all.
    pub fn flags_of_call(&self, by: &Caller, id: HandleId, flags: WriteFlags) -> WriteFlags {
        let Some(handle) = self.opener.handle(id).ok().filter(|_| !flags.mapped) else {
            return flags;
        };
        let (facts, mut placing) = (handle.file.facts(), handle.placing.lock());
        if *placing == Placing::Unseen && by.is_nfs_server() {
            *placing = Placing::ByServer;
        }
        if *placing == Placing::ByServer {
            // The server closes files when it likes and ignores the error, so each write must bring its own.
            return WriteFlags { open: flags.open | libc::O_DIRECT, ..flags };
        }
        if *placing == Placing::ByHandle && (facts.is_changing() || facts.has_queued_writes()) {
            return flags;
        }
        let call = SystemCall::of(by.pid).filter(|call| call.number == libc::SYS_pwritev2);
        let own = call.and_then(|call| call.arguments.get(5).copied()).unwrap_or(0) as i32;
        let open = match () {
            () if own & libc::RWF_APPEND != 0 => flags.open | libc::O_APPEND,
            () if own & libc::RWF_NOAPPEND != 0 => flags.open & !libc::O_APPEND,
            () => flags.open,
        };
        let by_call = open != flags.open || *placing == Placing::ByCall;
        *placing = if by_call { Placing::ByCall } else { Placing::ByHandle };
        WriteFlags { open, ..flags }
    }

    /// Waits until a write can reach the kernel without crossing a short read.
    fn let_reads_pass(&self, cx: &Context, id: NodeId) -> Result<()> {
        let moment = || self.inodes.notifier.moment(id);
        while self.inodes.peek(id, |_, state| state.size.try_writing(moment())) == Some(false) {
            cx.need(Reach::Disk)?;
            self.services.runtime.sleep(WAKING / 10);
        }
        Ok(())
    }

    /// The kernel is about to take the file to reach at least this far.
    fn grown(&self, id: HandleId, end: u64, is_append: bool) {
        let moment = self.inodes.notifier.moment(id.inode.id);
        self.inodes.peek(id.inode.id, |_, state| state.size.written(end, is_append, moment));
    }

    /// Leaves a write to go out in the background, if nothing calls for more. Says whether it did.
    pub fn queue_write(
        &self,
        cx: &Context,
        id: HandleId,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
    ) -> Result<bool> {
        let handle = self.opener.handle(id)?;
        let (file, writer) = (&handle.file, writer_of(&handle)?);
        writer.failure().map_or(Ok(()), Err)?;
        let (bytes, came) = (offset..offset + data.len() as u64, self.services.runtime.now());
        let (locks, may_show_zeros) = self
            .inodes
            .peek(id.inode.id, |_, state| {
                // Only the origin can say whether another machine has filled what looks like a hole.
                let may_skip = state.size.may_skip(offset) && !writer.is_maker();
                let padded = self.inodes.padded_by(state, &bytes);
                (state.locks.upgrade(), may_skip || !padded.is_empty())
            })
            .ok_or(Errno::EBADF)?;
        // Its descriptor has died with an earlier process, and may not be had again.
        let is_unopened = !writer.descriptor().is_open() && !self.services.changes.may_record();
        let attr = file.facts().attr;
        let awaited = flags.mapped
            || flags.open & (libc::O_APPEND | libc::O_DSYNC | libc::O_DIRECT) != 0
            || locks.is_some_and(|locks| locks.any())
            || may_show_zeros
            || is_unopened
            || attr.is_set_id()
            || attr.has_names_apart()
            || !self.services.origin.is_online();
        if !awaited {
            // Dropping pages can wait for reads, which a thread that reads requests must not.
            cx.need(if self.bypasses_readers(&handle) { Reach::Disk } else { Reach::Memory })?;
            self.let_reads_pass(cx, id.inode.id)?;
            self.services.changes.queue_write(cx, file, &writer, offset, data)?;
            self.wrote(cx, &handle, bytes.clone(), came);
            self.grown(id, bytes.end, false);
            if handle.note_unsent() {
                review_later(self.services.clone(), Arc::downgrade(&handle));
            }
        }
        Ok(!awaited)
    }

    pub fn write(
        &self,
        cx: &Context,
        id: HandleId,
        offset: u64,
        data: &Bytes,
        flags: WriteFlags,
    ) -> Result<usize> {
        let written = self.write_now(cx, id, offset, data, flags);
        // One that fails crosses reads too.
        if written.is_err_and(|error| error != Error::WouldBlock) {
            let _ = self.let_reads_pass(cx, id.inode.id);
        }
        written
    }

    fn write_now(
        &self,
        cx: &Context,
        id: HandleId,
        offset: u64,
        data: &Bytes,
        flags: WriteFlags,
    ) -> Result<usize> {
        let came = self.services.runtime.now();
        if self.queue_write(cx, id, offset, data, flags)? {
            return Ok(data.len());
        }
        let handle = self.opener.handle(id)?;
        let delivery = match () {
            () if flags.mapped => Delivery::Mapped,
            () if flags.open & libc::O_APPEND != 0 => Delivery::Appended,
            () => Delivery::Awaited,
        };
        let direct = flags.open & libc::O_DIRECT != 0;
        let locked =
            self.locked_through(&handle, cx.caller.pid).filter(|locked| locked.can_write());
        let locks = self.inodes.peek(id.inode.id, |_, state| state.locks.upgrade()).flatten();
        let write = Write {
            is_exclusive: locks
                .is_some_and(|locks| locks.excludes_all(offset..offset + data.len() as u64)),
            writer: writer_of(&handle)?,
            locked,
            offset,
            data: data.clone(),
            delivery,
            direct,
            waits_for_origin: flags.open & libc::O_DSYNC != 0 && !flags.mapped,
        };
        self.services.changes.admit(cx)?;
        let written = self.submit(cx, &handle, FileChange::Write(write))?.count()?;
        self.inodes.drop_old_end(id.inode, &(offset..offset + written as u64));
        self.wrote(cx, &handle, offset..offset + written as u64, came);
        if delivery == Delivery::Appended && matches!(handle.route, Route::Bypass(_)) {
            // An append may show that the file has grown elsewhere. If the kernel heard of that after
            // this reply, it could drop the size that the program's next read asks for.
            let _ = self.inodes.notifier.await_pages(cx, id.inode.id);
            let _ = self.let_reads_pass(cx, id.inode.id);
        }
        // The flag of one call, or of the NFS server, says nothing of the kernel's size.
        let by_kernel =
            delivery == Delivery::Appended && *handle.placing.lock() == Placing::ByHandle;
        self.grown(id, offset + written as u64, by_kernel);
        if handle.writer().is_some_and(|writer| is_buffered(writer)) {
            handle.note_unsent();
        }
        Ok(written)
    }

    /// Whether this handle's writes go past pages that other handles use. Those that join later start without.
    fn bypasses_readers(&self, handle: &Handle) -> bool {
        matches!(handle.route, Route::Bypass(_))
            && self.inodes.peek(handle.inode.id, |_, state| {
                state.pages = None;
                state.views.page_users() > 1
            }) == Some(true)
    }

    /// A reader may have filled these pages again before the write got here. The kernel drops them for a
    /// write that bypasses them, and at any time for a new mtime, which this write need not change again.
    fn wrote(&self, cx: &Context, handle: &Handle, bytes: Range<u64>, came: Tick) {
        // The write may have taken a while.
        let _ = self.let_reads_pass(cx, handle.inode.id);
        let notifier = &self.inodes.notifier;
        match notifier.kernel().filter(|_| !bytes.is_empty() && self.bypasses_readers(handle)) {
            Some(kernel) if cx.reach > Reach::Memory => kernel.forget_range(handle.inode, bytes),
            Some(_) => notifier.stale_inode(handle.inode, Staleness::Bytes),
            None => self.inodes.drop_refilled(handle.inode.id, cx.caller.thread, came),
        }
    }

    fn submit(&self, cx: &Context, handle: &Handle, change: FileChange) -> Result<Outcome> {
        self.services
            .changes
            .submit(&cx.as_user(&handle.who), &Change::Edit(handle.inode.id, change))
    }

    pub fn sync(&self, cx: &Context, id: HandleId, data_only: bool) -> Result<()> {
        // With `fastopen` there is no handle, and nothing to make last.
        if id.number == UNOPENED {
            return Ok(());
        }
        let handle = self.opener.handle(id)?;
        let unsent = handle.unsent();
        self.submit(cx, &handle, FileChange::Sync { own: handle.writer().cloned(), data_only })?;
        handle.note_sent(unsent);
        Ok(())
    }

    pub fn allocate(
        &self,
        cx: &Context,
        id: HandleId,
        mode: i32,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let handle = self.opener.handle(id)?;
        self.submit(
            cx,
            &handle,
            FileChange::Allocate { writer: writer_of(&handle)?, mode, offset, length },
        )?;
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            let _ = self.let_reads_pass(cx, id.inode.id);
            self.grown(id, offset.saturating_add(length), false);
        }
        Ok(())
    }

    /// Lets the server copy a long range. EOPNOTSUPP makes the kernel read and write it instead.
    pub fn copy_range(
        &self,
        cx: &Context,
        from: (HandleId, u64),
        to: (HandleId, u64),
        length: u64,
    ) -> Result<usize> {
        let Services { origin, changes, .. } = &*self.services;
        let (source, target) = (self.opener.handle(from.0)?, self.opener.handle(to.0)?);
        let length =
            length.min(source.file.facts().attr.size.saturating_sub(from.1)).min(LONGEST_OFFLOAD);
        if length < SHORTEST_OFFLOAD
            || !origin.capabilities().copies_ranges
            || changes.records_changes()
            || origin.is_overlaid()
        {
            return Err(Errno::EOPNOTSUPP.into());
        }
        drop(changes.turn(cx, &source.file)?);
        let opened = source.file.open_on_origin(&cx.as_user(&source.who), OFlag::O_RDONLY);
        let from = (Arc::new(opened.map_err(|_| Errno::EOPNOTSUPP)?.0), from.1);

        let (writer, offset, length) = (writer_of(&target)?, to.1, length as usize);
        let copied = self
            .submit(cx, &target, FileChange::CopyRange { from, writer, offset, length })?
            .count()?;
        let _ = self.let_reads_pass(cx, to.0.inode.id);
        self.grown(to.0, offset + copied as u64, false);
        Ok(copied)
    }

    /// `SEEK_DATA` and `SEEK_HOLE`, in a file whose attributes are exact.
    pub fn seek(&self, cx: &Context, id: HandleId, offset: i64, to_hole: bool) -> Result<i64> {
        let attr = self.services.names.lookups().attributes(cx, id.inode.id)?.attr;
        if attr.has_holes()
            && !cx.stale_ok
            && !self.services.changes.pending().is_whole(id.inode.id)
        {
            cx.need(Reach::Origin)?;
            if self.inodes.peek(id.inode.id, |_, state| state.may_be_mapped()) == Some(true) {
                self.inodes.drop_pages(id.inode.id);
            }
            let handle = self.opener.handle_to_read(cx, id, 0)?;
            let cx = &cx.as_user(&handle.who);
            return handle.file.any_descriptor(cx)?.seek(cx, offset, to_hole);
        }
        match u64::try_from(offset) {
            Ok(at) if at < attr.size => Ok(if to_hole { attr.size as i64 } else { offset }),
            _ => Err(Errno::ENXIO.into()),
        }
    }
}
