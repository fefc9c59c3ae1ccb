//! The steps of fetching a file that somebody has asked for by name.

use super::fetch::{Fetched, Others};
use super::file::{Need, OpenFile};
use crate::call::{Context, Reach};
use crate::copies::Blocks;
use crate::error::Error;
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, NoRoom, Urgency};
use std::ops::Range;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WarmError {
    #[error("{0}")]
    Origin(#[from] Error),
    #[error("{0}")]
    NoRoom(NoRoom),
    #[error("it is larger than the cache, or keeps changing")]
    NotKept,
}

impl OpenFile {
    /// Checks the file's version, and gives its size.
    pub fn start_warming(&self, cx: &Context) -> Result<u64, WarmError> {
        cx.need(Reach::Disk)?;
        let (copy, facts) = self.copy(cx, Need::File)?;
        if facts.attr.size == 0 || copy.is_some_and(|copy| copy.place().state != CopyState::Partial)
        {
            self.shared.names.lookups().revalidate(cx, self.id())?;
        } else {
            self.source(cx)?;
        }
        Ok(self.facts().attr.size)
    }

    /// Fetches these bytes, and gives how many of them were missing.
    pub fn warm(&self, cx: &Context, bytes: Range<u64>) -> Result<u64, WarmError> {
        cx.need(Reach::Disk)?;
        let blocks = Blocks::covering(bytes.clone());
        if self
            .copy(cx, Need::File)?
            .0
            .is_some_and(|copy| copy.first_gap(blocks.clone(), 1).is_none())
        {
            return Ok(0);
        }
        // Completing the copy is part of the job, rather than left for later.
        match self.fetch(
            &Context { background: true, ..cx.clone() },
            blocks,
            Urgency::Wanted,
            Others::Await,
        )? {
            Fetched::Stored => Ok(bytes.end - bytes.start),
            Fetched::NoRoom(why) => Err(WarmError::NoRoom(why)),
            Fetched::Skipped => Err(WarmError::NotKept),
        }
    }

    /// Files the copy as complete or pinned.
    pub fn finish_warming(&self, cx: &Context) -> Result<(), WarmError> {
        cx.need(Reach::Disk)?;
        self.copy(cx, Need::File)?.0.iter().for_each(|copy| copy.touch());
        self.complete(cx, None)?;
        if self.missing() == Pages(0) { Ok(()) } else { Err(WarmError::NotKept) }
    }
}
