//! Closes copies that have been deleted, since the disk gets their room back only then.

use super::file::OpenFile;
use super::files::Content;
use crate::call::{Context, Who};
use crate::copies::{Fault, NodeId};
use std::sync::Arc;

impl Content {
    /// Closes the file's copy if it has been deleted, and its readers can do without. It may wait
    /// for the origin.
    pub fn close_deleted_copy(&self, id: NodeId) {
        let Ok(file) = self.file(id) else { return };
        file.at_hand.clear();
        if file.watch().has_handles() {
            file.open().turn_to_origin();
        }
    }
}

impl OpenFile {
    /// The copy was all that kept the file's bytes for its readers, should it be removed or replaced.
    /// So it goes only once a descriptor on the origin does that.
    fn turn_to_origin(&self) {
        // This alone closes a copy of an earlier version.
        let (state, facts) = self.current();
        let Some(copy) = state.holding.copy().cloned() else { return };
        drop(state);
        let is_on_passthrough = Arc::strong_count(&copy.file) > 1;
        if is_on_passthrough
            || !facts.named
            || !self.shared.origin.is_online()
            || !copy.is_deleted()
            || self.source(&Context::background(Who::Owner)).is_err()
        {
            return;
        }
        let (mut state, facts) = self.current();
        if facts.named && state.holding.is(&copy) && state.source.file().is_some() {
            self.lose_copy(&mut state, Some(&Fault::Missing));
        }
    }
}
