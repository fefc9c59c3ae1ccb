//! What the cache may keep of a file that was changed here. Another machine may have written to it at the
//! same time, and the version that follows is of both.

use std::ops::Range;

use super::edit::Edit;
use super::file::{Need, OpenFile};
use crate::call::{Context, Reach};
use crate::copies::{BLOCK, Ready};
use crate::error::{Error, Result};
use crate::names::{Certainty, Staleness};

/// A longer file is compared by its first and last blocks.
const COMPARED_WHOLE: u64 = 1 << 20;

impl OpenFile {
    /// The origin has taken these bytes. With `is_alone`, nobody else's can have gone unnoticed.
    pub fn note_own_write(&self, bytes: Range<u64>, is_alone: bool) {
        let own = &mut self.current().0.own_writes;
        (own.in_place, own.is_unclosed) = (own.in_place || !is_alone, true);
        if !bytes.is_empty() {
            own.add(bytes);
        }
    }

    /// What a file gains in this way is taken for zeros, though nobody has written them here.
    pub fn note_own_resize(&self, before: u64, size: u64) {
        let own = &mut self.current().0.own_writes;
        (own.in_place, own.is_unclosed) = (own.in_place || size > before, true);
        own.cut(size);
    }

    /// For the end of a writer's turn: drops all that another machine may have written meanwhile.
    pub fn keep_own_writes(&self, cx: &Context) {
        let (mut state, facts) = self.current();
        let in_place = std::mem::take(&mut state.own_writes.in_place);
        let rest = if in_place { state.own_writes.rest(facts.attr.size) } else { Vec::new() };
        drop(state);
        if rest.is_empty() {
            return;
        }
        match facts.copy.map(|_| Edit::begin(cx, self)) {
            Some(Ok(edit)) => {
                rest.into_iter().for_each(|bytes| edit.forget(bytes, facts.attr.size))
            }
            Some(Err(_)) => self.watch().drop_content(),
            None => {}
        }
        self.watch().tell_kernel(Staleness::Bytes);
        self.watch().refill_if_pinned();
    }

    /// A writer has closed the file, and its new version is known.
    pub fn note_closed(&self) {
        if std::mem::take(&mut self.current().0.own_writes.is_unclosed) {
            self.watch().note_written();
        }
    }

    /// Compares the copy with the origin's file if its version does not vouch for it: once that would
    /// settle it, or with `at_once` even before.
    pub fn prove(&self, cx: &Context, at_once: bool) -> Result<()> {
        let (facts, edits) = (self.facts(), self.edits());
        let is_due = facts.is_due_for_proof || at_once && facts.certainty == Certainty::Young;
        if !is_due || cx.stale_ok || !facts.named || facts.is_changing() {
            return Ok(());
        }
        cx.need(Reach::Origin)?;
        let source = match self.open_source(cx) {
            // Whoever may not read it learns that from their own open.
            Err(Error::Os(_)) => return Ok(()),
            source => source?,
        };
        let (copy, now) = self.copy(cx, Need::Blocks)?;
        let size = now.attr.size;
        let agrees = |bytes: Range<u64>| {
            let length = (bytes.end - bytes.start) as usize;
            let own = copy.as_ref()?.read(bytes.start, length, Ready::Whenever).ok()??;
            Some(own == source.read(cx, bytes.start, length, size).ok()?)
        };
        if now.generation != facts.generation {
            return Ok(());
        }
        let is_same = match size <= COMPARED_WHOLE {
            true => agrees(0..size),
            false => agrees(0..BLOCK).and_then(|first| Some(first && agrees(size - BLOCK..size)?)),
        };
        match is_same {
            _ if !self.unedited_since(edits) => {}
            Some(true) if facts.is_due_for_proof => self.watch().note_proved(facts.generation),
            Some(true) => {}
            _ => {
                self.watch().drop_content();
                self.watch().tell_kernel(Staleness::Bytes);
            }
        }
        Ok(())
    }
}
