//! Reads: from the copy, else by fetching into it, else straight from the origin.

use super::copy::{Need, readiness};
use super::fetch::{Fetched, Others};
use super::file::FileRef;
use super::shrink::SlowRead;
use super::{Fs, Handle};
use crate::buffer::Buffer;
use crate::error::{Error, Result};
use crate::fill::{CHUNK, Reason};
use crate::origin::{Context, OriginFile, Reach, Who};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Urgency};
use crate::store::{Blocks, Copy, Fault};
use nix::errno::Errno;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A file of which less than this share has been fetched was only sniffed.
const SNIFFED_SHARE: u64 = 16;
/// A longer read is checked on a worker, to keep the thread that reads requests free.
const LONGEST_INLINE: usize = 256 << 10;

impl Fs {
    /// Gives fewer bytes than asked for only at the end of the file.
    pub fn read(
        &self,
        cx: &Context,
        handle: &Handle,
        offset: u64,
        length: usize,
    ) -> Result<Buffer> {
        let slow: Option<SlowRead<'_>> =
            (cx.reach > Reach::Memory).then(|| SlowRead::begin(self, handle.inode.id, offset));
        let data: Buffer = match self.read_bytes(cx, handle, offset, length) {
            // The right to read was settled at the open, and the inode number shows it to be that file.
            Err(Error::Os(Errno::EACCES))
                if self.origin.kind().has_real_inodes() && handle.who != Who::Owner =>
            {
                handle.file.source(&cx.as_user(&Who::Owner))?;
                self.read_bytes(cx, handle, offset, length)?
            }
            data => data?,
        };
        if data.is_empty() && offset > 0 {
            slow.ok_or(Error::WouldBlock)?.go_last(cx)?;
        }
        Ok(data)
    }

    fn read_bytes(
        &self,
        cx: &Context,
        handle: &Handle,
        offset: u64,
        length: usize,
    ) -> Result<Buffer> {
        let file: &FileRef = &handle.file;
        let cx: &Context = &cx.as_user(&handle.who);
        if file.state.lock().queue.has_writes() {
            drop(self.take_turn(cx, file.id)?);
        }
        let wanted: Range<u64> = offset..offset.saturating_add(length as u64);
        let mut fetched: bool = false;
        for _ in 0..3 {
            let (mut state, facts) = file.current()?;
            if state.copy.as_ref().is_none_or(|copy| copy.missing() > Pages(0))
                && !state.uncached
                && facts.copy.is_none_or(|copy| copy.shelf == crate::quota::Shelf::Partial)
            {
                drop(state);
                self.read_ahead(handle, wanted.clone(), facts.attr.size);
                state = file.state.lock();
            }
            let facts = file.align(&mut state)?;
            let copy: Option<Arc<Copy>> = file.find_copy(cx, &mut state, &facts, Need::Blocks)?;
            drop(state);
            if offset >= copy.as_ref().map_or(facts.attr.size, |copy| copy.size()) {
                return Ok(Buffer::default());
            }
            if let Some(data) =
                copy.map_or(Ok(None), |copy| self.read_copy(cx, file, &copy, offset, length))?
            {
                if !fetched {
                    self.tallies.bytes_from_cache.fetch_add(data.len() as u64, Relaxed);
                }
                return Ok(data);
            }
            fetched = true;
            let outcome: Fetched = match file.fetch(
                cx,
                Blocks::covering(wanted.clone()),
                Urgency::Wanted,
                Others::Await,
            ) {
                // A handle that is open for writing too has rights that a new open may lack.
                Err(Error::Os(Errno::EACCES | Errno::ESTALE)) if handle.writer.is_some() => {
                    Fetched::Skipped
                }
                outcome => outcome?,
            };
            self.fill_rest(handle, outcome);
            if outcome != Fetched::Stored {
                break;
            }
        }
        self.read_through(cx, handle, offset, length)
    }

    fn read_copy(
        &self,
        cx: &Context,
        file: &FileRef,
        copy: &Arc<Copy>,
        offset: u64,
        length: usize,
    ) -> Result<Option<Buffer>> {
        if length > LONGEST_INLINE {
            cx.need(Reach::Disk)?;
        }
        match copy.read(offset, length, readiness(cx)) {
            Ok(data) => {
                copy.touch();
                Ok(data)
            }
            Err(fault) => {
                cx.need(Reach::Disk)?;
                let fault: Fault = if let Fault::Disk(_) = fault {
                    Fault::Damaged("the cache disk cannot read it")
                } else {
                    fault
                };
                file.copy_failed(copy, &fault);
                Ok(None)
            }
        }
    }

    fn read_through(
        &self,
        cx: &Context,
        handle: &Handle,
        offset: u64,
        length: usize,
    ) -> Result<Buffer> {
        let size: u64 = handle.file.current()?.1.attr.size;
        if let Some(writer) = &handle.writer {
            return writer.file.read(cx, offset, length, size);
        }
        for _ in 0..2 {
            let source: Arc<OriginFile> = handle.file.source(cx)?;
            if let Some(data) = handle.file.read_source(cx, &source, offset, length, size)? {
                return Ok(data);
            }
        }
        Err(Errno::EIO.into())
    }

    fn read_ahead(&self, handle: &Handle, read: Range<u64>, size: u64) {
        if !self.options().fill || !self.origin.is_online() {
            return;
        }
        let ahead: Range<u64> = handle.ahead.lock().note(read, self.origin.meter.round_trip());
        // The block that the read itself ends in is the reader's to fetch.
        let mut start: u64 = ahead.start.next_multiple_of(crate::store::BLOCK);
        while start < ahead.end.min(size) {
            let end: u64 = (start + 1).next_multiple_of(CHUNK).min(ahead.end);
            let (file, cx) = (handle.file.clone(), Context::new(handle.who.clone(), Reach::Origin));
            crate::work::spawn(move || {
                let _ = file.fetch(&cx, Blocks::covering(start..end), Urgency::Ahead, Others::Skip);
            });
            start = end;
        }
    }

    /// Leaves what a reader has not fetched to the filler.
    pub(super) fn fill_rest(&self, handle: &Handle, outcome: Fetched) {
        let Ok((state, facts)) = handle.file.current() else {
            return;
        };
        let whole: Pages = Pages::for_bytes(facts.attr.size);
        let missing: Pages = state.copy.as_ref().map_or(whole, |copy| copy.missing());
        drop(state);
        let reason: Reason = match outcome {
            Fetched::NoRoom(NoRoom::MaxSize | NoRoom::MinFree | NoRoom::Counting) => {
                Reason::TurnedAway
            }
            Fetched::Stored if missing == Pages(0) => return,
            Fetched::Stored if (whole - missing).0 * SNIFFED_SHARE < whole.0 => Reason::Sniffed,
            Fetched::Stored => Reason::PartlyRead,
            _ => return,
        };
        self.fill_later(handle.file.id, &handle.who, missing, reason);
    }

    /// `SEEK_DATA` and `SEEK_HOLE`.
    pub fn seek(&self, cx: &Context, handle: &Handle, offset: i64, to_hole: bool) -> Result<i64> {
        let attr = self.getattr(cx, handle.inode)?.attr;
        if attr.has_holes() && !cx.stale_ok {
            let cx: &Context = &cx.as_user(&handle.who);
            cx.need(Reach::Origin)?;
            return handle
                .file
                .on_origin()
                .map_or_else(|| handle.file.source(cx), Ok)?
                .seek(cx, offset, to_hole);
        }
        match u64::try_from(offset) {
            Ok(at) if at < attr.size => Ok(if to_hole { attr.size as i64 } else { offset }),
            _ => Err(Errno::ENXIO.into()),
        }
    }
}
