//! Where our version goes in a conflict, and what an earlier conflict at the same name means for it.

use super::aside;
use super::checks::Theirs;
use super::entry::{ItemId, Mark, Place, Status};
use super::executor::StepExecutor;
use super::upload::Snapshot;
use crate::error::{Result, STALE};
use crate::origin::Attr;
use nix::errno::Errno;
use std::ffi::OsString;
use std::iter::successors;
use std::path::Path;

/// Our version from an earlier conflict.
struct EarlierCopy {
    place: Place,
    attr: Attr,
    /// It is as it has arrived, and the step is of a later save.
    is_outdone: bool,
}

impl StepExecutor<'_> {
    /// The names that our version may get in a conflict at `place`.
    pub fn names_beside(&self, place: &Place) -> impl Iterator<Item = Place> + use<> {
        let state = &self.journal.sending().state;
        let (levels, name) =
            aside::out_of_gits_way(&state.path_of(place).unwrap_or_else(|| (*place.name).into()));
        let up = |id: &ItemId| Some(state.place_there(*id)?.folder);
        let folder = successors(Some(place.folder), up).nth(levels).unwrap_or(place.folder);
        aside::conflict_names(name, self.time).map(move |name| Place::new(folder, &name))
    }

    /// Our copies from the conflicts at `place` whose other version nobody here has read, the oldest first. One
    /// that is gone settles its conflict.
    fn earlier_copies(&self, place: &Place) -> Result<Vec<EarlierCopy>> {
        let (mut copies, folder) =
            (Vec::new(), || self.names_beside(place).next().map(|it| it.folder));
        for (mark, name, status) in self.unread_at(place).into_iter().filter(|it| !it.1.is_empty())
        {
            let place = Place::new(folder().ok_or(STALE)?, &name);
            let path = self.path(&place)?;
            let Some(found) = self.checks().look(&path)? else {
                self.journal.note(|draft| draft.entries = draft.state.conflicts.settle(mark));
                continue;
            };
            let attr = found.attr;
            self.checks().finish(&path, Some(found));
            let is_outdone =
                status.copy.is_some_and(|it| it.is_file() && it.version() == attr.version())
                    && mark < self.step.at
                    && self.journal.sending().state.slot(&place).is_none();
            copies.push(EarlierCopy { place, attr, is_outdone });
        }
        Ok(copies)
    }

    /// With the name of each one's copy, which is empty if it has none.
    pub fn unread_at(&self, place: &Place) -> Vec<(Mark, OsString, Status)> {
        let state = &self.journal.sending().state;
        let path = state.conflicts.has_unread().then(|| state.path_of(place)).flatten();
        let unread = path.iter().flat_map(|path| state.conflicts.unread_at(path));
        unread
            .map(|(mark, it, status)| {
                (mark, it.beside.file_name().unwrap_or_default().into(), status)
            })
            .collect()
    }

    /// Whether the file that has been `found` at `place` has won a conflict, and nobody here has read it.
    pub fn is_contested(&self, place: &Place, found: &Attr) -> Result<bool> {
        self.earlier_copies(place)?;
        Ok(found.is_file() && found.size > 0 && !self.unread_at(place).is_empty())
    }

    /// Renames `from` to a name beside `place`. A further save of `ours` takes the place of the last copy.
    pub fn set_aside(&self, from: &Path, place: &Place, ours: Option<&Snapshot>) -> Result<Place> {
        let (ours, mut copies) =
            (ours.filter(|ours| ours.attr.is_file()), self.earlier_copies(place)?);
        // A version that builds on theirs lacks what the copy has.
        let last = copies
            .pop()
            .filter(|copy| copy.is_outdone)
            .zip(ours.filter(|it| !it.contents.has_kept_bytes()));
        if let Some((EarlierCopy { place: copy, attr, .. }, ours)) = last {
            let mut theirs = Theirs { attr, file: None };
            // After `cp COPY NAME` the only copy is about to be removed, and ours would go with it.
            let path = self.path(&copy)?;
            let is_copied = copies.is_empty() && self.checks().is_ours(&path, &mut theirs, ours)?;
            self.checks().finish(&path, Some(theirs));
            if !is_copied {
                return self.origin.rename(&self.cx, from, &path, 0).map(|()| copy);
            }
        }
        let rename = |to: &Path| {
            self.on_entering(place.folder, (from, to), || {
                self.rename_to_free(from, to, ours.is_some())
            })
        };
        Ok(self.beside(place, rename)?.0)
    }

    /// Runs `call` with each name beside `place`, until one is free.
    pub fn beside<T>(
        &self,
        place: &Place,
        mut call: impl FnMut(&Path) -> Result<T>,
    ) -> Result<(Place, T)> {
        for other in self.names_beside(place) {
            let path = self.path(&other)?;
            let is_ours = self.journal.sending().state.slot(&other).is_some();
            if !is_ours && self.checks().look(&path)?.is_none() {
                return Ok((other, call(&path)?));
            }
        }
        Err(Errno::EEXIST.into())
    }
}
