//! Makes a new item on the origin, as a rule under a temporary name. An upload that is cut off goes on from
//! the bytes that the log says are safe.

use super::aside;
use super::entry::{Entry, ItemId, Mark, Place, Staging};
use super::executor::{StepExecutor, unless_away};
use super::sender_state::Uploaded;
use super::upload::{Has, Snapshot};
use crate::error::{Error, Result, STALE};
use crate::origin::{
    Attr, AttrChange, Freshness, NewEntry, OriginFile, Subject, open_with_lent_bits,
};
use nix::fcntl::OFlag;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A smaller upload is made again after a crash, which costs less than a record for each.
const SMALL: u64 = 64 << 10;

/// An item that has just been made on the origin.
pub(super) struct NewItem {
    pub path: PathBuf,
    pub of: Snapshot,
    pub attr: Attr,
}

impl StepExecutor<'_> {
    /// The item and its place, if the step makes something other than a folder.
    fn new_file(&self) -> Option<(ItemId, &Place, Mark)> {
        self.step.action.put().filter(|it| !self.journal.sending().state.is_folder(it.0))
    }

    /// Has the log name the step's upload, unless it does. Gives what the log has of it.
    pub fn name_upload(&self) -> Option<Staging> {
        let ((id, place, through), capabilities) = (self.new_file()?, self.origin.capabilities());
        self.journal.note(|draft| {
            draft.state.staged.get(&id).cloned().unwrap_or_else(|| {
                let place = Place::new(
                    place.folder,
                    &aside::temporary(self.tag, self.step.at, &capabilities),
                );
                let staging = Staging { author: self.step.author, place, safe: 0, through };
                draft.add(Entry::Staged(id, Some(staging.clone())));
                staging
            })
        })
    }

    /// Sees to it that the origin has a new file under its temporary name. Other steps have nothing to stage.
    pub fn stage(&self) -> Result<Option<NewItem>> {
        let Some(((id, _, through), staging)) = self.new_file().zip(self.name_upload()) else {
            return Ok(None);
        };
        let (path, of) = (self.path(&staging.place)?, Snapshot::take(self.journal, id, through)?);
        let uploaded = self
            .journal
            .sending()
            .uploads
            .get(&id)
            .filter(|it| it.through == through)
            .and_then(|it| it.attr);
        if let Some(attr) = uploaded {
            return Ok(Some(NewItem { path, of, attr }));
        }
        let _ = self.journal.sync();
        let made = match self.go_on(&staging, &path, of) {
            // One that is refused leaves nothing, and others may need its room.
            Err(error) if unless_away(error).is_ok() => self.sweep_upload(id).and(Err(error))?,
            made => made?,
        };
        self.journal.sending().uploads.insert(id, Uploaded { through, attr: Some(made.attr) });
        Ok(Some(made))
    }

    /// Makes the file of an upload, or goes on with what an earlier try has left of it.
    fn go_on(&self, staging: &Staging, path: &Path, of: Snapshot) -> Result<NewItem> {
        let (id, through, folder) = (of.id, of.through, staging.place.folder);
        let is_safe = |safe| {
            self.journal.note(|draft| {
                draft.add(Entry::Staged(id, Some(Staging { safe, through, ..staging.clone() })))
            });
            // There is no point in going on with a file that has been removed.
            self.journal.sending().state.has(id, |item| item.events > 0).then_some(()).ok_or(STALE)
        };
        let is_first = *staging.place.name
            == aside::temporary(self.tag, self.step.at, &self.origin.capabilities());
        let resumed = if staging.safe > 0 && of.attr.is_file() { self.reopen(path)? } else { None };
        let unchanged = staging.safe.min(of.unchanged_since(staging.through));
        let right = resumed.as_ref().map_or(0, |(_, found)| unchanged.min(found.size));
        if staging.safe > right {
            // What an earlier try has left beyond this is of another version.
            is_safe(right)?;
            let _ = self.journal.sync();
        }
        if resumed.is_none() && !is_first {
            self.sweep(&staging.place)?;
        }
        if !of.attr.is_file() {
            return self.make(&staging.place, path.to_owned(), of);
        }
        let (file, found) = resumed.map_or_else(|| self.create(folder, path, &of), Ok)?;
        let attr =
            self.fill(file, &of, (Has { size: found.size, right, is_new: true }, &found), is_safe)?;
        if attr.size > SMALL {
            is_safe(attr.size)?;
        }
        Ok(NewItem { path: path.to_owned(), of, attr })
    }

    /// Opens what an earlier upload has left, if it can.
    fn reopen(&self, path: &Path) -> Result<Option<Writable>> {
        let Some(theirs) = self.checks().look(path)? else { return Ok(None) };
        let found = theirs.attr;
        self.checks().finish(path, Some(theirs));
        let opened = self.open_to_write(path, &found).map(Some);
        opened.or_else(|error| unless_away(error).map(|()| None))
    }

    fn create(&self, folder: ItemId, path: &Path, of: &Snapshot) -> Result<Writable> {
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
        let (file, seen) =
            self.in_folder(folder, || self.origin.create(&self.cx, path, flags, of.new_mode()))?;
        Ok((Arc::new(file), seen.attr))
    }

    /// Makes an item at `path`, which is in the folder of `place`.
    pub fn make(&self, place: &Place, path: PathBuf, of: Snapshot) -> Result<NewItem> {
        let (cx, upload, mode) = (&self.cx, self.upload(&of), of.new_mode());
        let new = match of.attr.kind() {
            libc::S_IFREG => {
                let (file, found) = self.create(place.folder, &path, &of)?;
                let has = Has { size: found.size, right: 0, is_new: true };
                let attr = self.fill(file, &of, (has, &found), |_| Ok(()))?;
                return Ok(NewItem { path, of, attr });
            }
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

    /// Opens a file to write. A read-only one, which its writer had opened earlier, is lent its write bit
    /// for that.
    pub fn open_to_write(&self, path: &Path, attr: &Attr) -> Result<Writable> {
        let StepExecutor { origin, cx, .. } = self;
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
        let (file, seen) = open_with_lent_bits((attr.mode, 0o200), set_mode, || {
            origin.open(cx, path, OFlag::O_WRONLY)
        })?;
        Ok((Arc::new(file), Attr { mode: attr.mode, ..seen.attr }))
    }

    /// Sends bytes and attributes to an open file, and gives the attributes that it ends with.
    pub fn fill(
        &self,
        file: Arc<OriginFile>,
        of: &Snapshot,
        (has, found): (Has, &Attr),
        is_safe: impl Fn(u64) -> Result<()>,
    ) -> Result<Attr> {
        let upload = self.upload(of);
        let filled = upload.bytes(&file, has, is_safe).and_then(|()| {
            upload.attributes(file.subject(), found)?;
            let attr = file.stat(&self.cx, self.origin.after_change())?.attr;
            file.flush(&self.cx).map(|()| attr)
        });
        if filled == Err(Error::Offline) {
            self.journal.pace.forget();
        }
        Arc::into_inner(file).into_iter().for_each(OriginFile::close);
        filled
    }
}

/// A descriptor for writing, and the attributes of its file.
type Writable = (Arc<OriginFile>, Attr);
