//! Makes a new item on the origin, as a rule under a temporary name. An upload that is cut off goes on from
//! the bytes that the log says are safe.

use super::entry::{Entry, Place, Staging};
use super::errand::Errand;
use super::schedule::is_lack_of_room;
use super::upload::{Has, Snapshot};
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, AttrChange, Freshness, NewEntry, OriginFile, Subject};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An item that has just been made on the origin.
pub(super) struct NewItem {
    pub path: PathBuf,
    pub of: Snapshot,
    pub attr: Attr,
}

impl Errand<'_> {
    /// Makes an item at `path`, which is in the folder of `place`.
    pub fn make(&self, place: &Place, path: PathBuf, of: Snapshot) -> Result<NewItem> {
        let (cx, upload, mode) = (&self.cx, self.upload(&of), of.new_mode());
        let new = match of.attr.kind() {
            libc::S_IFREG => return self.make_file(place, path, of),
            libc::S_IFDIR => NewEntry::Folder(mode),
            libc::S_IFLNK => {
                NewEntry::Symlink(OsString::from_vec(upload.read(0..of.contents.size)?))
            }
            _ => NewEntry::Node(mode, of.attr.rdev),
        };
        let attr = self.in_folder(place.folder, || self.origin.make(cx, &path, &new))?.attr;
        upload.attributes(Subject::Named(&path, &attr), &attr)?;
        let attr = if of.attr.is_folder() {
            attr
        } else {
            self.origin.stat(cx, &path, Freshness::Any)?.attr
        };
        Ok(NewItem { path, of, attr })
    }

    fn make_file(&self, place: &Place, path: PathBuf, of: Snapshot) -> Result<NewItem> {
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
        let (place, (file, found), right) = match self.resume(&of)? {
            Some(resumed) => resumed,
            None => {
                let create = || self.origin.create(&self.cx, &path, flags, of.new_mode());
                let (file, seen) = self.in_folder(place.folder, create)?;
                let place = Place::new(place.folder, path.file_name().unwrap_or_default());
                (place, (Arc::new(file), seen.attr), 0)
            }
        };
        let (path, may_resume) = (self.path(&place)?, self.hidden.is_none() && of.base.is_none());
        let is_safe = |safe| {
            let staging = Staging {
                author: self.step.author,
                place: place.clone(),
                safe: Some(safe),
                through: of.through,
            };
            self.book.note(|draft| {
                draft.entries.extend(may_resume.then_some(Entry::Staged(of.id, Some(staging))))
            });
        };
        // What an earlier try has left beyond `right` is of another version.
        if right > 0 || found.size > 0 {
            is_safe(right);
        }
        let has = Has { size: found.size, right, is_new: true };
        match self.fill(file, &of, (has, &found), is_safe) {
            Ok(attr) => Ok(NewItem { path, of, attr }),
            Err(error) => {
                // Others may need the room.
                if is_lack_of_room(error) && self.origin.remove(&self.cx, &path, false).is_ok() {
                    self.forget_staging(&of);
                }
                Err(error)
            }
        }
    }

    /// To be called before an uploaded file is given its name.
    pub fn end_staging(&self, of: &Snapshot) {
        let staging = self.book.desk().state.staged.get(&of.id).cloned();
        if let Some(staging) = staging {
            self.book.note(|draft| {
                draft.add(Entry::Staged(of.id, Some(Staging { safe: None, ..staging })))
            });
            let _ = self.book.sync();
        }
    }

    fn forget_staging(&self, of: &Snapshot) {
        self.book.note(|draft| {
            let is_staged = draft.state.staged.contains_key(&of.id);
            draft.entries.extend(is_staged.then_some(Entry::Staged(of.id, None)));
        });
    }

    /// Opens what an earlier upload has left. Gives its name too, and how many of its bytes are right.
    fn resume(&self, of: &Snapshot) -> Result<Option<(Place, Writable, u64)>> {
        let Some(Staging { place, safe, through, .. }) =
            self.book.desk().state.staged.get(&of.id).cloned()
        else {
            return Ok(None);
        };
        let path = self.path(&place)?;
        let Some((theirs, safe)) = self.checks().look(&path)?.zip(safe) else {
            self.sweep(&place)?;
            self.forget_staging(of);
            return Ok(None);
        };
        let found = theirs.attr;
        self.checks().finish(&path, Some(theirs));

        let right = safe.min(found.size).min(of.unchanged_since(through));
        Ok(Some((place, self.open_to_write(&path, &found)?, right)))
    }

    /// Opens a file to write. A read-only one, which its writer had opened earlier, is lent its write bit
    /// for that.
    pub fn open_to_write(&self, path: &Path, attr: &Attr) -> Result<Writable> {
        let Errand { origin, cx, .. } = self;
        if let Some((_, file)) = self.locked.iter().find(|locked| locked.0 == path) {
            return Ok((file.clone(), *attr));
        }
        let set_mode = |mode| {
            origin.set_attr(
                cx,
                Subject::Named(path, attr),
                &AttrChange { mode: Some(mode), ..AttrChange::default() },
            )
        };
        match origin.open(cx, path, OFlag::O_WRONLY) {
            Err(refusal @ Error::Os(Errno::EACCES)) if attr.mode & 0o200 == 0 => {
                set_mode(attr.mode | 0o200)
                    .map_err(|error| if error == STALE { error } else { refusal })?;
                let opened = origin.open(cx, path, OFlag::O_WRONLY);
                let (file, seen) = set_mode(attr.mode).and(opened)?;
                Ok((Arc::new(file), Attr { mode: attr.mode, ..seen.attr }))
            }
            opened => opened.map(|(file, seen)| (Arc::new(file), seen.attr)),
        }
    }

    /// Sends bytes and attributes to an open file, and gives the attributes that it ends with.
    pub fn fill(
        &self,
        file: Arc<OriginFile>,
        of: &Snapshot,
        (has, found): (Has, &Attr),
        is_safe: impl Fn(u64),
    ) -> Result<Attr> {
        let upload = self.upload(of);
        let filled = upload.bytes(&file, has, is_safe).and_then(|()| {
            upload.attributes(file.subject(), found)?;
            let attr = file.stat(&self.cx, self.origin.after_change())?.attr;
            file.flush(&self.cx).map(|()| attr)
        });
        if filled == Err(Error::Offline) {
            self.book.pace.forget();
        }
        Arc::into_inner(file).into_iter().for_each(OriginFile::close);
        filled
    }
}

/// A descriptor for writing, and the attributes of its file.
type Writable = (Arc<OriginFile>, Attr);
