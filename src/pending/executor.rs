//! One step's way to the origin: its author's rights, its paths there, and what it expects to find.

use super::aside;
use super::checks::{Checks, Theirs};
use super::entry::{Action, Base, ItemId, Place, Step};
use super::journal::Journal;

use super::upload::{BUSY, Snapshot, Upload};
use crate::call::Context;
use crate::error::{Error, Result, STALE};
use crate::origin::{Direct, Freshness, NewEntry, NewMode, OriginFile, Stamp};
use crate::text::escape;
use nix::errno::Errno;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// Where the items of a new folder are while that has its temporary name.
pub(super) type Hidden = Mutex<FxHashMap<ItemId, PathBuf>>;

/// How many calls are on their way at a time: as a rule, and while the link is wanted for more urgent work.
pub(super) const WIDTH: (usize, usize) = (32, 2);
/// If no job ends for this long, the origin is suspected of being away.
pub(super) const SUSPICIOUS: Duration = Duration::from_millis(700);

/// Whether a program is waiting for the link, or an urgent job is using it.
pub(super) fn is_link_wanted(journal: &Journal, origin: &Direct) -> bool {
    origin.meter().idle_time(journal.runtime.now()) < BUSY || journal.sending().running.1 > 0
}

/// What the steps of one task share.
#[derive(Clone)]
pub(super) struct Worker {
    pub journal: Arc<Journal>,
    pub origin: Direct,
    /// These go into the names that its steps make up.
    pub tag: u64,
    pub time: Stamp,
    pub is_urgent: bool,
}

impl Worker {
    pub fn executor<'a>(&'a self, step: &'a Step) -> Result<StepExecutor<'a>> {
        let Worker { ref journal, ref origin, tag, time, .. } = *self;
        let cx =
            Context::background(journal.sending().state.who(step.author).ok_or(Errno::EBADMSG)?);
        Ok(StepExecutor {
            journal,
            origin,
            cx,
            step,
            tag,
            time,
            hidden: None,
            locked: &[],
            goes_aside: false,
        })
    }
}

/// All that is needed to carry out one step.
pub(super) struct StepExecutor<'a> {
    pub journal: &'a Journal,
    pub origin: &'a Direct,
    pub cx: Context,
    pub step: &'a Step,

    pub tag: u64,
    pub time: Stamp,
    pub hidden: Option<&'a Hidden>,
    /// The files that its group has locked.
    pub locked: &'a [(PathBuf, Arc<OriginFile>)],
    /// Another step of its group has met a conflict.
    pub goes_aside: bool,
}

pub(super) const CHANGED: &str = "it was changed elsewhere";
pub(super) const GONE: &str = "it was removed elsewhere";

/// Passes on only an error that says nothing about the origin's files.
pub(super) fn unless_away(error: Error) -> Result<()> {
    if matches!(error, Error::Offline | Error::Os(Errno::EIO)) { Err(error) } else { Ok(()) }
}

impl StepExecutor<'_> {
    pub fn checks(&self) -> Checks<'_> {
        Checks { journal: self.journal, origin: self.origin, cx: &self.cx }
    }

    pub fn upload<'b>(&'b self, of: &'b Snapshot) -> Upload<'b> {
        Upload { journal: self.journal, origin: self.origin, cx: &self.cx, of }
    }

    pub fn path_of_item(&self, id: ItemId) -> Option<PathBuf> {
        let hidden = self.hidden.and_then(|hidden| hidden.lock().get(&id).cloned());
        hidden.or_else(|| self.journal.sending().state.path_there(id))
    }

    pub fn path(&self, place: &Place) -> Result<PathBuf> {
        Ok(self.path_of_item(place.folder).ok_or(STALE)?.join(&*place.name))
    }

    pub fn temporary(&self, place: &Place) -> Result<PathBuf> {
        Ok(self.path(place)?.with_file_name(aside::temporary(
            self.tag,
            self.step.at,
            &self.origin.capabilities(),
        )))
    }

    pub fn look(&self, path: &Path) -> Result<Option<Theirs>> {
        let Some((_, file)) = self.locked.iter().find(|locked| locked.0 == path) else {
            return self.checks().look(path);
        };
        Ok(Some(Theirs {
            attr: file.stat(&self.cx, Freshness::Forced)?.attr,
            file: Some(file.clone()),
        }))
    }

    /// The item that the origin should have under a name.
    pub fn expected(&self, place: &Place) -> Option<ItemId> {
        let state = &self.journal.sending().state;
        state.there(place).filter(|id| state.base(*id).is_some())
    }

    pub fn base_of(&self, id: ItemId) -> Result<Base> {
        self.journal.sending().state.base(id).ok_or(STALE)
    }

    /// Looks at a name, and says whether it is as it was seen here. "Absent" is a version too.
    pub fn check(&self, path: &Path, expected: Option<ItemId>) -> Result<(bool, Option<Theirs>)> {
        let mut theirs = self.look(path)?;
        let is_same = match (&mut theirs, expected) {
            (Some(theirs), Some(id)) => self.checks().is_as_left(path, theirs, id)?,
            (theirs, expected) => theirs.is_none() && expected.is_none(),
        };
        Ok((is_same && !self.goes_aside, theirs))
    }

    /// Whether the step would meet a conflict now.
    pub fn would_conflict(&self) -> Result<bool> {
        let (path, expected) = match &self.step.action {
            Action::Edit { item, .. } => {
                (self.path_of_item(*item), self.base_of(*item).ok().map(|_| *item))
            }
            Action::Put { place, .. }
            | Action::Link { place, .. }
            | Action::Move { place, .. }
            | Action::Remove { place } => (self.path(place).ok(), self.expected(place)),
        };
        let Some(path) = path else { return Ok(false) };
        let (is_same, theirs) = self.check(&path, expected)?;
        let is_done = theirs.is_none() && matches!(self.step.action, Action::Remove { .. });
        self.checks().finish(&path, theirs);
        Ok(!is_same && !is_done)
    }

    /// A server has a change of names on its disk when it answers. A local disk must be told to.
    pub fn make_names_last(&self) -> Result<()> {
        for place in self.step.action.places().filter(|_| !self.origin.capabilities().remote) {
            let folder = self.path_of_item(place.folder).unwrap_or_default();
            self.origin.sync_folder(&self.cx, &folder).or_else(unless_away)?;
        }
        Ok(())
    }

    /// [`StepExecutor::in_folder`] for a rename. If that is within the folder, its file has gone with it.
    pub fn on_entering(
        &self,
        folder: ItemId,
        (from, to): (&Path, &Path),
        rename: impl Fn() -> Result<()>,
    ) -> Result<()> {
        if from.parent() == to.parent() { rename() } else { self.in_folder(folder, rename) }
    }

    /// Runs `call`, and once more if a folder that was removed elsewhere has to be made again for it.
    pub fn in_folder<T>(&self, folder: ItemId, call: impl Fn() -> Result<T>) -> Result<T> {
        match call() {
            Err(STALE | Error::Os(Errno::ENOENT)) if self.hidden.is_none() => {}
            outcome => return outcome,
        }
        let (sending, mut folders) = (self.journal.sending(), Vec::new());
        for id in
            std::iter::successors(Some(folder), |id| Some(sending.state.place_there(*id)?.folder))
                .take(super::state::DEEPEST)
        {
            folders.extend(
                sending.state.path_there(id).zip(sending.state.item(id).map(|it| it.attr.mode)),
            );
        }
        drop(sending);
        for (path, mode) in folders.into_iter().rev().skip(1) {
            match self.origin.make(&self.cx, &path, &NewEntry::Folder(NewMode { mode, umask: 0 })) {
                Ok(_) => log::warn!(
                    "{} was removed elsewhere, and is made again for pending changes",
                    escape(path)
                ),
                Err(Error::Os(Errno::EEXIST)) => {}
                Err(error) => return Err(error),
            }
        }
        call().map_err(|error| if error == STALE { Errno::ENOTDIR.into() } else { error })
    }
}
