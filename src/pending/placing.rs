//! Gives a file on the origin its name, or one beside that if someone else's file has it.

use super::aside;
use super::checks::{Theirs, looks_like};
use super::entry::{Entry, ItemId, Place};
use super::errand::{CHANGED, Errand, GONE};
use super::outcome::Outcome;
use super::upload::Snapshot;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Freshness, Subject};
use nix::errno::Errno;
use std::iter::successors;
use std::path::Path;

impl Errand<'_> {
    /// The attributes of a file whose ctime a call of ours has just moved, unless more has changed.
    fn restat(&self, path: &Path, before: Attr) -> Attr {
        let after = self
            .origin
            .habits()
            .real_ctime
            .then(|| self.origin.stat(&self.cx, path, Freshness::Forced));
        after
            .and_then(Result::ok)
            .map(|seen| seen.attr)
            .filter(|it| looks_like(it, &before))
            .unwrap_or(before)
    }

    /// Renames to a name that has just been found free. It fails with EEXIST if that has been taken since,
    /// as far as the origin has a means.
    pub fn rename_to_free(&self, from: &Path, to: &Path, is_file: bool) -> Result<()> {
        let Errand { origin, cx, .. } = self;
        match origin.rename(cx, from, to, libc::RENAME_NOREPLACE) {
            Err(Error::Os(Errno::EINVAL | Errno::ENOSYS | Errno::EOPNOTSUPP)) => {}
            renamed => return renamed,
        }
        // Removing any other name could remove a file that has taken it meanwhile.
        if is_file && from.file_name().is_some_and(aside::is_temporary) {
            let any_file = Attr { mode: libc::S_IFREG, ..Attr::default() };
            match origin.link(cx, Subject::Named(from, &any_file), to) {
                Ok(_) => return origin.remove(cx, from, false),
                Err(
                    error @ (Error::Offline
                    | STALE
                    | Error::Os(Errno::EEXIST | Errno::ENOENT | Errno::EIO)),
                ) => return Err(error),
                // sshfs gives EPERM for a name that is taken, too.
                Err(_) => self.checks().look(to)?.map_or(Ok(()), |_| Err(Errno::EEXIST))?,
            }
        }
        origin.rename(cx, from, to, 0)
    }

    /// The names that our version may get in a conflict at `place`.
    pub fn names_beside(&self, place: &Place) -> impl Iterator<Item = Place> + use<> {
        let state = &self.book.desk().state;
        let (levels, name) =
            aside::out_of_gits_way(&state.path_of(place).unwrap_or_else(|| (*place.name).into()));
        let up = |id: &ItemId| Some(state.place_there(*id)?.folder);
        let folder = successors(Some(place.folder), up).nth(levels).unwrap_or(place.folder);
        aside::conflict_names(name, self.time).map(move |name| Place::new(folder, &name))
    }

    /// Our copies from earlier conflicts at `place`, if nobody here has read their version since: each with its
    /// name on the origin, and whether it is as it has arrived. One that is gone settles its conflict.
    fn earlier_copies(&self, place: &Place) -> Result<Vec<(Place, Option<Theirs>)>> {
        let mut copies = Vec::new();
        if !self.book.has_unread() {
            return Ok(copies);
        }
        let desk = self.book.desk();
        let path = desk.state.path_of(place).unwrap_or_default();
        let unread = desk.state.conflicts.unread_at(&path);
        let unread: Vec<_> = unread
            .filter_map(|(mark, it, status)| {
                Some((mark, it.beside.file_name()?.to_owned(), status.copy))
            })
            .collect();
        drop(desk);
        let folder = self.names_beside(place).next().map_or(place.folder, |it| it.folder);
        for (mark, name, arrived) in unread {
            let copy = Place::new(folder, &name);
            let path = self.path(&copy)?;
            let Some(found) = self.checks().look(&path)? else {
                self.book.note(|draft| draft.add(Entry::Settled(mark)));
                continue;
            };
            let attr = found.attr;
            self.checks().finish(&path, Some(found));
            let is_untouched = arrived
                .is_some_and(|it| it.is_file() && looks_like(&attr, &it) && it.ctime == attr.ctime)
                && self.book.desk().state.slot(&copy).is_none();
            copies.push((copy, is_untouched.then_some(Theirs { attr, file: None })));
        }
        Ok(copies)
    }

    /// Whether the file that has been `found` at `place` has won a conflict, and nobody here has read it.
    pub fn is_contested(&self, place: &Place, found: &Attr) -> Result<bool> {
        Ok(found.is_file() && found.size > 0 && !self.earlier_copies(place)?.is_empty())
    }

    /// Renames `from` to a name beside `place`. A further save of `ours` takes the place of the last copy.
    pub fn set_aside(&self, from: &Path, place: &Place, ours: Option<&Snapshot>) -> Result<Place> {
        let (ours, mut copies) =
            (ours.filter(|ours| ours.attr.is_file()), self.earlier_copies(place)?);
        if let Some(((copy, Some(mut theirs)), ours)) = copies.pop().zip(ours) {
            // After `cp COPY NAME` the only copy is about to be removed, and ours would go with it.
            let path = self.path(&copy)?;
            let is_copied = copies.is_empty() && self.checks().is_ours(&path, &mut theirs, ours)?;
            self.checks().finish(&path, Some(theirs));
            if !is_copied {
                return self.origin.rename(&self.cx, from, &path, 0).map(|()| copy);
            }
        }
        let rename = |to: &Path| {
            self.in_folder(place.folder, || self.rename_to_free(from, to, ours.is_some()))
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
            let is_ours = self.book.desk().state.slot(&other).is_some();
            if !is_ours && self.checks().look(&path)?.is_none() {
                return Ok((other, call(&path)?));
            }
        }
        Err(Errno::EEXIST.into())
    }

    /// Renames `from` to `place` if that is as it was seen here, and else to a name beside it. `ours` is
    /// given where a file with the same bytes at that name will do.
    pub fn deliver(&self, from: &Path, place: &Place, ours: Option<&Snapshot>) -> Result<Delivery> {
        let path = self.path(place)?;
        let (is_same, mut theirs) = self.check(&path, self.expected(place))?;
        let is_file = ours.is_some_and(|ours| ours.attr.is_file());
        // A new file owes nothing to the one that it was to replace.
        let is_contested =
            theirs.as_ref().map_or(Ok(false), |theirs| self.is_contested(place, &theirs.attr))?;
        let is_same = is_same && !is_contested
            || theirs.is_none() && !self.goes_aside && ours.is_some_and(|it| it.base.is_none());
        if let Some((theirs, ours)) =
            theirs.as_mut().zip(ours).filter(|_| !is_same && !self.goes_aside)
            && self.checks().is_ours(&path, theirs, ours)?
        {
            self.origin.remove(&self.cx, from, false)?;
            return Ok(Delivery::Twin(theirs.attr));
        }
        let is_free = theirs.is_none();
        self.checks().finish(&path, theirs);
        let rename = || {
            if is_free {
                self.rename_to_free(from, &path, is_file)
            } else {
                self.origin.rename(&self.cx, from, &path, 0)
            }
        };
        match is_same.then(|| self.in_folder(place.folder, rename)) {
            None | Some(Err(Error::Os(Errno::EEXIST | Errno::ENOTEMPTY))) => {}
            Some(renamed) => return renamed.map(|()| Delivery::At(place.clone())),
        }
        let other = self.set_aside(from, place, ours)?;
        Ok(Delivery::Beside(other, if is_free && !self.goes_aside { GONE } else { CHANGED }))
    }

    /// Notes where an item has gone, and gives the attributes that it has there.
    pub fn arrived(
        &self,
        outcome: &mut Outcome,
        (place, id): (&Place, ItemId),
        how: Delivery,
        before: Attr,
    ) -> Result<Attr> {
        let own = match how {
            Delivery::Twin(attr) => {
                outcome.add(Entry::There(place.clone(), Some(id)));
                return Ok(attr);
            }
            Delivery::At(own) => own,
            Delivery::Beside(other, why) => {
                outcome.displaced(place, id, &other, why);
                other
            }
        };
        let attr = self.restat(&self.path(&own)?, before);
        outcome.add(Entry::There(own, Some(id)));
        Ok(attr)
    }
}

/// Where an item has ended up on the origin.
pub(super) enum Delivery {
    At(Place),
    /// With the reason.
    Beside(Place, &'static str),
    /// The name has the very same bytes already.
    Twin(Attr),
}
