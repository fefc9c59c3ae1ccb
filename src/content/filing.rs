//! What follows a copy's last block: it moves to the folder of complete or pinned copies.

use super::file::{EditCount, Need, OpenFile};
use super::state::FileState;
use crate::access_log::Kind;
use crate::call::{Context, Reach, Who};
use crate::copies::{Copy, CopyRef, Fault};
use crate::names::Facts;
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, Reservation};
use bytes::Bytes;
use std::io::ErrorKind;
use std::sync::Arc;

fn state_for(facts: &Facts) -> CopyState {
    if facts.is_pinned() { CopyState::Pinned } else { CopyState::Complete }
}

impl OpenFile {
    /// Moves a whole copy to the folder where it belongs. The caller has found, with `edits` as given,
    /// that the origin still has its version.
    pub fn file_copy(&self, edits: EditCount) {
        let (mut state, facts) = self.current();
        let quiet = !facts.is_changing() && self.unedited_since(edits);
        let whole = state.holding.copy().filter(|copy| quiet && copy.missing() == Pages(0));
        let Some(copy) = whole.cloned() else { return };
        if copy.size() == 0 {
            return self.lose_copy(&mut state, None);
        }
        let from = copy.place();
        let wanted = state_for(&facts);
        if from.state == wanted {
            return;
        }
        match copy.move_to(wanted) {
            Ok(()) if from.state == CopyState::Partial => self.filed(&mut state, &facts, &copy),
            Ok(()) => drop(self.register(&mut state, &copy, Need::File)),
            Err(Fault::Hung(_)) => self.file_later(from, edits),
            Err(Fault::Disk(error)) if error.kind() == ErrorKind::NotFound => {
                self.lose_copy(&mut state, Some(&Fault::Missing))
            }
            Err(fault) => self.lose_copy(&mut state, Some(&fault)),
        }
    }

    /// Stores a file that was fetched in one piece and files it, which takes one helper in place of two.
    /// The caller has found that the origin still has its version.
    pub(super) fn put_and_file(
        &self,
        copy: &Arc<Copy>,
        data: &Bytes,
        room: Reservation<'_>,
        edits: EditCount,
    ) -> std::result::Result<bool, Fault> {
        let (mut state, facts) = self.current();
        let is_empty = copy.missing() == Pages::for_bytes(data.len() as u64);
        if !(state.holding.is(copy)
            && is_empty
            && !facts.is_changing()
            && self.unedited_since(edits))
        {
            drop(state);
            return copy.put(0, data, room, || self.edits() == edits);
        }
        copy.put_whole(data, room, state_for(&facts))?;
        self.filed(&mut state, &facts, copy);
        Ok(true)
    }

    fn filed(&self, state: &mut FileState, facts: &Facts, copy: &Arc<Copy>) {
        if !self.register(state, copy, Need::Blocks) {
            return;
        }
        self.close_source(state, facts);
        self.note(Kind::Fill, None);
    }

    /// Files the copy at `place` once the disk answers again.
    fn file_later(&self, place: CopyRef, edits: EditCount) {
        let (file, runtime) = (self.0.clone(), self.shared.runtime);
        let retry = move || {
            let (file, cx) = (file.open(), Context::new(Who::Owner, Reach::Disk));
            if file.facts().copy == Some(place) && file.copy(&cx, Need::File).is_ok() {
                file.file_copy(edits);
            }
        };
        self.shared.copies.disk().later(move || runtime.spawn(retry));
    }

    /// [`OpenFile::file_copy`] for a copy that the mount has changed, once no writer is left.
    pub fn file_edited_copy(&self) {
        let state = self.state.lock();
        let due = !state.has_writers() && state.holding.unsaved().is_some();
        drop(state);
        if due {
            self.file_copy(self.edits());
        }
    }

    /// Adds a line to the access log.
    pub fn note(&self, kind: Kind, uid: Option<u32>) {
        self.shared.activity.note(kind, uid, || self.shared.names.memory().describe(self.id()));
    }
}
