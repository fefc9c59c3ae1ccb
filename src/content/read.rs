//! Reads: from the copy, else by fetching into it, else straight from the origin.

use super::fetch::{Fetched, Others};
use super::file::{Need, OpenFile, readiness};
use super::state::Holding;
use crate::call::{Context, Reach};
use crate::copies::Blocks;
use crate::error::{Error, Result, STALE};
use crate::origin::OriginFile;
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, Urgency};
use bytes::Bytes;
use nix::errno::Errno;
use std::ops::Range;

/// A longer read is checked on a worker, to keep the threads that read requests free.
const LONGEST_INLINE: usize = 256 << 10;
/// How often blocks are fetched that are gone again before they can be read.
const FETCHES: usize = 3;

impl OpenFile {
    /// The file's size, if a reader of it would gain from fetching ahead.
    pub fn size_if_incomplete(&self) -> Option<u64> {
        let (state, facts) = self.current();
        let incomplete = !matches!(state.holding, Holding::Declined)
            && state.holding.copy().is_none_or(|copy| copy.missing() > Pages(0))
            && facts.copy.is_none_or(|copy| copy.state == CopyState::Partial);
        incomplete.then_some(facts.attr.size)
    }

    /// Gives fewer bytes than asked for only at the end of the file. `own` is the reader's descriptor
    /// if it has one, and `fetched` hears how each fetch has ended.
    pub fn read(
        &self,
        cx: &Context,
        wanted: Range<u64>,
        own: Option<&OriginFile>,
        fetched: impl Fn(Fetched),
    ) -> Result<Bytes> {
        let disk = self.shared.copies.disk();
        loop {
            let (hangs, was_hung) = (disk.hangs(), disk.is_hung());
            match self.as_holder(cx, |cx| self.read_as(cx, wanted.clone(), own, &fetched)) {
                // The origin no longer has the file, so its bytes are worth waiting for the disk.
                Err(STALE)
                    if (was_hung || disk.hangs() != hangs) && self.facts().copy.is_some() =>
                {
                    cx.wait(&self.changed, &mut self.state.lock())?
                }
                read => return read,
            }
        }
    }

    fn read_as(
        &self,
        cx: &Context,
        wanted: Range<u64>,
        own: Option<&OriginFile>,
        fetched: &impl Fn(Fetched),
    ) -> Result<Bytes> {
        for fetches in 0..FETCHES {
            if let Some(data) = self.read_cached(cx, wanted.clone())? {
                if fetches == 0 {
                    self.shared.activity.bytes_from_cache.add(data.len() as u64);
                }
                return Ok(data);
            }
            // With `fastopen` no program has a descriptor of its own that would lead to the old file.
            if self.shared.settings.get().fastopen && !self.facts().named {
                return Err(STALE);
            }
            let outcome = match self.fetch(
                cx,
                Blocks::covering(wanted.clone()),
                Urgency::Wanted,
                Others::Await,
            ) {
                // A handle that is open for writing too has rights that a new open may lack.
                Err(Error::Os(Errno::EACCES | Errno::ESTALE)) if own.is_some() => Fetched::Skipped,
                // A mandatory lock covers a part of those blocks, and perhaps none of these bytes.
                Err(Error::Os(Errno::EACCES)) if self.descriptor().is_some() => Fetched::Skipped,
                // It has shrunk and has no name to be opened anew by, but its descriptor still reads.
                Err(STALE) if self.descriptor().is_some() => Fetched::Skipped,
                outcome => outcome?,
            };
            fetched(outcome);
            if outcome != Fetched::Stored {
                break;
            }
        }
        self.read_through(cx, wanted, own)
    }

    fn read_cached(&self, cx: &Context, wanted: Range<u64>) -> Result<Option<Bytes>> {
        let (mut state, facts) = self.current();
        let copy = self.find_copy(cx, &mut state, &facts, Need::Blocks)?;
        let size = copy.as_ref().map_or(facts.attr.size, |copy| copy.size());
        if wanted.start >= size {
            return Ok(Some(Bytes::new()));
        }
        let Some(copy) = copy else { return Ok(None) };
        if let Some(data) = state.recent.take(wanted.start..wanted.end.min(size)) {
            return Ok(Some(data));
        }
        drop(state);
        let length = (wanted.end - wanted.start) as usize;
        if length > LONGEST_INLINE {
            cx.need(Reach::Disk)?;
        }
        match copy.read(wanted.start, length, readiness(cx)) {
            Ok(data) => {
                copy.touch();
                Ok(data)
            }
            Err(fault) => {
                cx.need(Reach::Disk)?;
                self.copy_unreadable(&copy, fault);
                Ok(None)
            }
        }
    }

    fn read_through(
        &self,
        cx: &Context,
        wanted: Range<u64>,
        own: Option<&OriginFile>,
    ) -> Result<Bytes> {
        let (offset, length) = (wanted.start, (wanted.end - wanted.start) as usize);
        let size = self.facts().attr.size;
        if let Some(own) = own.filter(|own| own.answers()) {
            return self.read_from(cx, own, offset, length, size);
        }
        for _ in 0..2 {
            let source = match self.source(cx) {
                Err(STALE) => self.descriptor().filter(|held| held.can_read()).ok_or(STALE)?,
                source => source?,
            };
            if let Some(data) = self.read_source(cx, &source, offset, length, size)? {
                return Ok(data);
            }
        }
        Err(Errno::EIO.into())
    }
}
