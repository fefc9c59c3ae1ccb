//! Repeats in the copy a change that the origin has taken.

use super::file::{Need, OpenFile};
use super::state::Holding;
use crate::call::Context;
use crate::copies::{Copy, Fault};
use crate::error::Result;
use crate::quota::protocol::Pages;
use bytes::Bytes;
use std::ops::Range;
use std::sync::Arc;

/// A change to the bytes in flight on the origin.
pub(crate) struct Edit<'a> {
    file: &'a OpenFile,
    copy: Option<Arc<Copy>>,
}

impl<'a> Edit<'a> {
    /// The copy takes a new tag first, so that after a crash no old record describes it.
    pub fn begin(cx: &Context, file: &'a OpenFile) -> Result<Edit<'a>> {
        let (mut state, facts) = file.current();
        let found = file.find_copy(cx, &mut state, &facts, Need::Blocks)?;
        if found.is_none() && file.facts().copy.is_some() {
            // The copy is out of reach, and so would miss the change.
            file.lose_copy(&mut state, None);
        }
        if let Some(copy) = found.filter(|_| state.holding.recorded_at().is_some()) {
            match copy.retag() {
                Ok(()) => drop(file.register(&mut state, &copy, Need::File)),
                Err(_) => file.lose_copy(&mut state, None),
            }
        }
        let copy = state.holding.copy().cloned().or_else(|| file.start_copy(&mut state, &facts));
        if let Some(copy) = &copy {
            state.holding = Holding::Unrecorded(copy.clone());
        }
        state.recent = Default::default();
        file.count_edit();
        Ok(Edit { file, copy })
    }

    fn apply(
        &self,
        size: impl FnOnce(u64) -> u64,

        to_copy: impl FnOnce(&Copy) -> std::result::Result<(), Fault>,
    ) {
        let (file, shared) = (self.file, &self.file.shared);
        let (before, size) = shared.names.edits().resize(file.watch(), size);
        if let Some(copy) = &self.copy {
            let (facts, more) = (file.facts(), Pages::for_bytes(size) - Pages::for_bytes(before));
            let unwanted = shared.exceeds_max_file_size(&facts, size)
                || more > Pages(0) && !file.is_admitted(&facts, more);
            if let Err(fault) = if unwanted { Err(Fault::NotReady) } else { to_copy(copy) } {
                file.copy_failed(copy, &fault);
                file.decline(&mut file.current().0);
            }
        } else if file.facts().copy.is_some() {
            // A reader began one meanwhile, which lacks this change.
            file.lose_copy(&mut file.current().0, None);
        }
    }

    pub fn write(&self, offset: u64, data: &Bytes) {
        if !data.is_empty() {
            self.apply(
                |size| size.max(offset + data.len() as u64),
                |copy| copy.write(offset, data),
            );
        }
    }

    pub fn resize(&self, size: u64) {
        self.apply(|_| size, |copy| copy.resize(size));
    }

    /// The origin has changed these bytes by itself, leaving the file at `size`. They are fetched when
    /// they are next read.
    pub fn forget(&self, bytes: Range<u64>, size: u64) {
        self.apply(|_| size, |copy| copy.forget(bytes, size));
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        self.file.count_edit();
    }
}
