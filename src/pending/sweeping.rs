//! Removes temporary names from the origin.

use super::entry::{Entry, ItemId, Place};
use super::executor::StepExecutor;
use super::executor::unless_away;
use crate::error::{Error, Result, STALE};
use crate::origin::{AttrChange, Freshness, Listed, Subject};
use crate::text::escape;
use nix::errno::Errno;
use std::path::{Path, PathBuf};

/// So many folders are tried for the new name of one that has been renamed elsewhere.
const MOST_SIBLINGS: usize = 64;

impl StepExecutor<'_> {
    /// Removes what has been uploaded of an item.
    pub fn sweep_upload(&self, id: ItemId) -> Result<()> {
        let Some(staging) = self.journal.sending().state.staged.get(&id).cloned() else {
            return Ok(());
        };
        self.journal
            .sending()
            .uploads
            .retain(|other, upload| *other != id || upload.attr.is_none());
        self.sweep(&staging.place)?;
        self.journal.note(|draft| draft.add(Entry::Staged(id, None)));
        Ok(())
    }

    /// Removes a temporary name and all under it, and says whether it was there. It fails only if the origin
    /// cannot be asked.
    pub fn sweep(&self, place: &Place) -> Result<bool> {
        let Ok(path) = self.path(place) else { return Ok(false) };
        let mut removed = remove_all(self, &path);
        let is_absent = matches!(removed, Err(STALE | Error::Os(Errno::ENOENT)));
        if is_absent {
            let mut others = self.after_renames(&path)?.into_iter();
            removed = others.try_for_each(|other| remove_all(self, &other).or_else(unless_away));
        }
        match removed {
            Err(Error::Os(errno)) if errno != Errno::EIO => {
                if self.origin.stat(&self.cx, &path, Freshness::Forced).is_ok() {
                    log::warn!("cannot remove {} from the origin: {}", escape(path), errno.desc());
                }
                Ok(false)
            }
            removed => removed.map(|()| !is_absent),
        }
    }

    /// Where a path may lead now, if one of its folders has been given another name beside its old one.
    fn after_renames(&self, path: &Path) -> Result<Vec<PathBuf>> {
        let StepExecutor { origin, cx, .. } = self;
        let mut lost = None;
        for folder in path.ancestors().skip(1) {
            match origin.try_folder(cx, folder) {
                Err(STALE | Error::Os(Errno::ENOENT)) => lost = Some(folder),
                tried => {
                    tried.or_else(unless_away)?;
                    break;
                }
            }
        }
        let Some((above, rest)) =
            lost.and_then(|lost| lost.parent().zip(path.strip_prefix(lost).ok()))
        else {
            return Ok(Vec::new());
        };
        let names = origin.list(cx, above, Freshness::Forced).map(|listing| listing.entries);
        let names = names.or_else(|error| unless_away(error).map(|()| Vec::new()))?.into_iter();
        let folders =
            names.filter(|it| !matches!(it.1, Listed::Stat(stat) if !stat.attr.is_folder()));
        Ok(folders.take(MOST_SIBLINGS).map(|(name, _)| above.join(name).join(rest)).collect())
    }
}

fn remove_all(executor: &StepExecutor<'_>, path: &Path) -> Result<()> {
    let StepExecutor { origin, cx, .. } = executor;
    let attr = origin.stat(cx, path, Freshness::Forced)?.attr;
    if attr.is_folder() {
        if attr.mode & 0o700 != 0o700 {
            let open = AttrChange { mode: Some(0o700), ..AttrChange::default() };
            origin.set_attr(cx, Subject::Named(path, &attr), &open)?;
        }
        for (name, listed) in origin.list(cx, path, Freshness::Forced)?.entries {
            match listed {
                Listed::Stat(stat) if !stat.attr.is_folder() => {
                    origin.remove(cx, &path.join(name), false)
                }
                _ => remove_all(executor, &path.join(name)),
            }
            .or_else(|error| if error == Errno::ENOENT.into() { Ok(()) } else { Err(error) })?;
        }
    }
    origin.remove(cx, path, attr.is_folder())
}
