//! Gives a file on the origin its name, or one beside that if someone else's file has it.

use super::aside;
use super::checks::looks_like;
use super::entry::{Entry, ItemId, Place};
use super::executor::{CHANGED, GONE, StepExecutor, unless_away};
use super::outcome::Outcome;
use super::upload::Snapshot;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Freshness, Subject};
use nix::errno::Errno;

use std::path::Path;

impl StepExecutor<'_> {
    /// The attributes of a file whose ctime a call of ours has just moved, unless more has changed.
    pub fn restat(&self, path: &Path, before: Attr) -> Result<Attr> {
        match self
            .origin
            .capabilities()
            .real_ctime
            .then(|| self.origin.stat(&self.cx, path, Freshness::Forced))
        {
            Some(Ok(after)) if looks_like(&after.attr, &before) => Ok(after.attr),
            Some(Err(error)) => unless_away(error).map(|()| before),
            _ => Ok(before),
        }
    }

    /// Renames to a name that has just been found free. It fails with EEXIST if that has been taken since,
    /// as far as the origin has a means.
    pub fn rename_to_free(&self, from: &Path, to: &Path, is_file: bool) -> Result<()> {
        let StepExecutor { origin, cx, .. } = self;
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
        if let Some(theirs) = theirs.as_mut().filter(|_| !is_same && !self.goes_aside)
            && match ours {
                Some(ours) => self.checks().is_ours(&path, theirs, ours)?,
                None => self.checks().is_twin(&path, theirs, from)?,
            }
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
        match is_same.then(|| self.on_entering(place.folder, (from, &path), rename)) {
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
        let attr = self.restat(&self.path(&own)?, before)?;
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
