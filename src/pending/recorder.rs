//! Turns each kind of change into a record, and does to the attributes what the origin will.
//!
//! Each gives `None` if the cache disk does not take the record. Nothing has changed then.

use super::draft::{Draft, Stop};
use super::entry::{
    AuthorId, Base, Entry, ItemId, Mark, Operation, PendingChange, Piece, Place, What,
};
use super::journal::Journal;
use crate::call::Who;
use crate::error::{Result, STALE};
use crate::names::Name;
use crate::origin::{Attr, AttrChange, Identity, NewMode, Origin, Stamp, TimeChange};
use nix::errno::Errno;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

/// A read checks whole payloads, so they are kept small.
const LONGEST_PAYLOAD: usize = 128 << 10;

const FOLDER_SIZE: u64 = 4096;

/// Who makes a change.
#[derive(Clone)]
pub(crate) struct Author {
    pub who: Who,
    pub session: Option<u32>,
    /// For a removal: the one before was made by the same process.
    pub goes_on: bool,
    /// The file in the same folder whose lock is held, though the origin does not know.
    pub guard: Option<Name>,
}

/// A file to alter, and the folders from the top down to its own, if it has a name.
pub(crate) struct Target {
    pub above: Vec<Stop>,
    pub file: Stop,
}

/// A file, folder, link or device to make.
pub(crate) struct New<'a> {
    /// With the bits of its type.
    pub mode: NewMode,
    pub rdev: u32,
    pub link_target: &'a [u8],
}

pub(crate) enum Alteration<'a> {
    Write(u64, &'a [u8]),
    Zero(Range<u64>),
    Attributes(&'a AttrChange),
    Xattr(&'a OsStr, Option<&'a [u8]>),
}

pub(crate) struct Recorder {
    journal: Arc<Journal>,
    origin: Origin,
}

/// A record for one change.
struct Change<'a, 'b> {
    draft: &'a mut Draft<'b>,
    author: AuthorId,
    by: &'a Author,
    now: Stamp,
    /// The origin keeps only whole seconds, and shows the mtime as the ctime.
    is_coarse: bool,
}

impl Change<'_, '_> {
    fn stamp(&self, time: Stamp) -> Stamp {
        if self.is_coarse { Stamp { nanos: 0, ..time } } else { time }
    }

    fn update(&mut self, id: ItemId, change: impl FnOnce(&mut Attr)) -> Attr {
        let mut attr = self.draft.attr(id);
        change(&mut attr);
        attr.ctime = if self.is_coarse { attr.mtime } else { self.now };
        self.draft.add(Entry::Item(id, attr));
        attr
    }

    /// A name has come or gone, with `subfolders` more folders in it than before.
    fn touch_folder(&mut self, id: ItemId, subfolders: i32) {
        let now = self.stamp(self.now);
        self.update(id, |attr| {
            attr.mtime = now;
            // Some origins count one link for every folder.
            if attr.nlink > 1 {
                attr.nlink = attr.nlink.saturating_add_signed(subfolders).max(2);
            }
        });
    }

    fn lose_name(&mut self, id: ItemId) -> Attr {
        self.update(id, |attr| {
            attr.nlink = if attr.is_folder() { 0 } else { attr.nlink.saturating_sub(1) };
        })
    }

    fn piece(&mut self, id: ItemId, what: What) {
        let at = if what.payload().is_some() { self.draft.at } else { self.draft.mark() };
        let mtime = self.draft.attr(id).mtime;
        self.draft.add(Entry::Piece(id, Piece { at, mtime, what }));
    }

    /// The lock file that a change goes under.
    fn guard(&self, item: ItemId, folder: Option<ItemId>) -> Option<Box<Place>> {
        let folder = folder.filter(|_| !self.draft.attr(item).is_folder())?;
        Some(Box::new(Place { folder, name: self.by.guard.clone()? }))
    }

    /// A removal begins a new wave, unless it directly follows one of the same process.
    fn note_session(&mut self, is_removal: bool) {
        let state = self.draft.state;
        let follows = matches!(
            state.queue.values().next_back(),
            Some(PendingChange { operation: Operation::Unbind { .. }, .. })
        );
        if state.session(Mark::NEVER).1 != self.by.session
            || is_removal && !(follows && self.by.goes_on)
        {
            self.draft.add(Entry::Session(self.draft.at, self.by.session));
        }
    }

    fn event(&mut self, operation: Operation, folder: Option<ItemId>) {
        self.note_session(matches!(operation, Operation::Unbind { is_rename: false, .. }));
        let (mark, guard) = (self.draft.mark(), self.guard(operation.item(), folder));
        let event =
            PendingChange { author: self.author, time: self.now.seconds as u32, guard, operation };
        self.draft.add(Entry::PendingChange(mark, event));
    }

    fn bind(&mut self, place: Place, item: ItemId, replaces: Option<ItemId>, is_new: bool) {
        let folder = place.folder;
        self.event(Operation::Bind { place: place.clone(), item, replaces, is_new }, Some(folder));
        self.draft.add(Entry::Here(place, Some(item)));
    }

    fn unbind(&mut self, place: Place, item: ItemId, is_rename: bool) {
        let folder = place.folder;
        self.event(Operation::Unbind { place: place.clone(), item, is_rename }, Some(folder));
        self.draft.add(Entry::Here(place, None));
    }

    /// The item's last edit moves to the end of the log, if this one is of its kind. A folder's stays,
    /// since its mode decides what may be done in it meanwhile.
    fn edit(&mut self, item: ItemId, folder: Option<ItemId>, of_bytes: bool, is_birth: bool) {
        self.note_session(false);
        let (state, guard) = (self.draft.state, self.guard(item, folder));
        let last = state.item(item).filter(|it| !it.attr.is_folder()).map(|it| it.last_edit);
        let mut event = PendingChange {
            author: self.author,
            time: self.now.seconds as u32,
            guard,
            operation: Operation::Edit { item, of_bytes, is_birth },
        };
        if let Some((mark, before)) = last.and_then(|mark| state.queue.get_key_value(&mark))
            && let Operation::Edit { of_bytes: had_bytes, is_birth: was_birth, .. } =
                before.operation
            && (before.author, was_birth) == (self.author, is_birth)
        {
            event.time = before.time;
            event.guard = event.guard.or(before.guard.clone());
            event.operation = Operation::Edit { item, of_bytes: of_bytes || had_bytes, is_birth };
            self.draft.add(Entry::Finished(*mark));
        }
        let mark = self.draft.mark();
        self.draft.add(Entry::PendingChange(mark, event));
    }

    fn free_place(&mut self, above: &[Stop], name: &OsStr) -> Result<Place> {
        let place = Place::new(self.draft.track(above)?, name);
        self.draft.here(&place).flatten().map_or(Ok(place), |_| Err(Errno::EEXIST.into()))
    }

    /// The item, and its folder if it has one.
    fn target(&mut self, Target { above, file }: &Target) -> Result<(ItemId, Option<ItemId>)> {
        match (above.is_empty(), file.name.is_empty()) {
            (true, true) if file.attr.is_folder() && file.attr.nlink > 0 => {
                Ok((self.draft.track(std::slice::from_ref(file))?, None))
            }
            (true, _) => Ok((self.draft.track_node(file), None)),
            (false, _) => {
                let folder = self.draft.track(above)?;
                Ok((self.draft.track_child(folder, file)?.1, Some(folder)))
            }
        }
    }

    fn named(&mut self, Target { above, file }: &Target) -> Result<(Place, ItemId)> {
        let folder = self.draft.track(above)?;
        self.draft.track_child(folder, file)
    }

    /// Gives the pieces, and says whether the bytes have changed.
    fn alter(&mut self, id: ItemId, alteration: &Alteration<'_>) -> (Vec<What>, bool) {
        let (mut attr, now, payload) =
            (self.draft.attr(id), self.stamp(self.now), self.draft.payload);
        let mut pieces = Vec::new();
        let mut clears_set_id = self.by.who.uid() != 0;
        match alteration {
            Alteration::Write(offset, data) => {
                attr.size = attr.size.max(offset + data.len() as u64);
                pieces.push(What::Write { offset: *offset, payload });
            }
            Alteration::Zero(bytes) => {
                attr.size = attr.size.max(bytes.end);
                pieces.push(What::Zero { offset: bytes.start, length: bytes.end - bytes.start });
            }
            Alteration::Xattr(..) => pieces.push(What::Xattr(payload)),
            Alteration::Attributes(change) => {
                let AttrChange { mode, uid, gid, size, atime, mtime } = **change;
                attr.size = size.unwrap_or(attr.size);
                pieces.extend(size.map(What::Resize));
                pieces.extend(uid.filter(|uid| *uid != attr.uid).map(What::Uid));
                pieces.extend(gid.filter(|gid| *gid != attr.gid).map(What::Gid));
                pieces.extend(mode.map(What::Mode));
                pieces.extend(atime.or(mtime).filter(|_| size.is_none()).map(|_| What::Times));
                let is_empty = mode.is_none() && size.is_none() && atime.or(mtime).is_none();
                clears_set_id =
                    mode.is_none() && (clears_set_id || uid.or(gid).is_some() || is_empty);
                clears_set_id &= size.is_some() || atime.or(mtime).is_none();
            }
        }
        let of_bytes = pieces.iter().any(|what| what.changes_bytes());
        if of_bytes {
            (attr.mtime, attr.blocks) = (now, attr.size.div_ceil(512));
        }
        if let Alteration::Attributes(change) = alteration {
            let time = |time| match time {
                TimeChange::To(stamp) => TimeChange::To(self.stamp(stamp)),
                TimeChange::Now => TimeChange::To(now),
            };
            let (atime, mtime) = (change.atime.map(time), change.mtime.map(time));
            AttrChange { atime, mtime, ..**change }.apply_to(&mut attr, now);
        }
        let runs_as_group = if attr.mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
        let cleared = attr.mode & !(libc::S_ISUID | runs_as_group);
        let is_xattr = matches!(alteration, Alteration::Xattr(..));
        if clears_set_id && !is_xattr && !attr.is_folder() && cleared != attr.mode {
            attr.mode = cleared;
            pieces.push(What::Mode(cleared));
        }
        self.update(id, |old| *old = attr);
        (pieces, of_bytes)
    }
}

impl Recorder {
    pub(super) fn new(journal: Arc<Journal>, origin: Origin) -> Recorder {
        Recorder { journal, origin }
    }

    /// Records what `body` composes. `like` is any file nearby, and shows how the origin keeps times.
    fn change<T>(
        &self,
        (by, like): (&Author, &Attr),
        payload: &[u8],
        body: impl FnOnce(&mut Change<'_, '_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let is_coarse =
            !self.origin.capabilities().real_ctime && like.mtime.nanos | like.ctime.nanos == 0;
        self.journal.record(payload, |draft| {
            if draft.state.source.is_none() || draft.state.queue.is_empty() {
                let source = self.origin.source().and_then(|it| serde_json::to_string(&it).ok());
                source.into_iter().for_each(|source| draft.add(Entry::Source(source)));
            }
            let (author, now) = (draft.author(&by.who), self.journal.runtime.wall().into());
            body(&mut Change { draft, author, by, now, is_coarse })
        })
    }

    /// Without a name this makes a file that has none.
    pub fn make(
        &self,
        by: &Author,
        (above, name): (&[Stop], Option<&OsStr>),
        new: New<'_>,
    ) -> Result<Option<(ItemId, Attr)>> {
        let like = &above.last().ok_or(STALE)?.attr;
        self.change((by, like), new.link_target, |change| {
            let place = name.map(|name| change.free_place(above, name)).transpose()?;
            let folder = place.as_ref().map_or(*like, |place| change.draft.attr(place.folder));
            let (NewMode { mode, umask }, now) = (new.mode, change.stamp(change.now));
            let (is_folder, inherits) =
                (mode & libc::S_IFMT == libc::S_IFDIR, folder.mode & libc::S_ISGID);
            let size = if is_folder { FOLDER_SIZE } else { new.link_target.len() as u64 };
            let attr = Attr {
                identity: Identity::default(),
                size,
                blocks: size.div_ceil(512),
                atime: now,
                mtime: now,
                ctime: now,
                mode: mode & !umask | if is_folder { inherits } else { 0 },
                nlink: u32::from(name.is_some()) + u32::from(is_folder && folder.nlink > 1),
                uid: by.who.uid(),
                gid: if inherits != 0 { folder.gid } else { by.who.gid() },
                rdev: new.rdev,
                traits: folder.traits,
            };
            let id = ItemId::at(change.draft.mark());
            change.draft.add(Entry::Item(id, attr));
            if !new.link_target.is_empty() {
                change.piece(id, What::Write { offset: 0, payload: change.draft.payload });
            }
            change.piece(id, What::Born { mode, umask });
            if let Some(place) = place {
                change.touch_folder(place.folder, is_folder.into());
                change.bind(place, id, None, true);
            }
            Ok((id, attr))
        })
    }

    pub fn link(
        &self,
        by: &Author,
        file: &Target,
        above: &[Stop],
        name: &OsStr,
    ) -> Result<Option<Attr>> {
        self.change((by, &file.file.attr), &[], |change| {
            let ((id, _), place) = (change.target(file)?, change.free_place(above, name)?);
            change.touch_folder(place.folder, 0);
            change.bind(place, id, None, false);
            Ok(change.update(id, |attr| attr.nlink += 1))
        })
    }

    /// Gives the attributes that the file is left with.
    pub fn remove(&self, by: &Author, target: &Target) -> Result<Option<Attr>> {
        self.change((by, &target.file.attr), &[], |change| {
            let (place, id) = change.named(target)?;
            change.touch_folder(place.folder, -i32::from(target.file.attr.is_folder()));
            change.unbind(place, id, false);
            Ok(change.lose_name(id))
        })
    }

    /// Gives the attributes of what has moved, and of what it has replaced.
    pub fn rename(
        &self,
        by: &Author,
        source: &Target,
        (above, name): (&[Stop], &OsStr),
        replaced: Option<&Stop>,
    ) -> Result<Option<(Attr, Option<Attr>)>> {
        self.change((by, &source.file.attr), &[], |change| {
            let (from, id) = change.named(source)?;
            let (to, replaced) = match replaced {
                None => (change.free_place(above, name)?, None),
                Some(replaced) => {
                    let folder = change.draft.track(above)?;
                    change.draft.track_child(folder, replaced).map(|(to, id)| (to, Some(id)))?
                }
            };
            let folders = i32::from(source.file.attr.is_folder());
            change.touch_folder(from.folder, -folders);
            change.touch_folder(to.folder, if replaced.is_some() { 0 } else { folders });
            change.unbind(from, id, true);
            change.bind(to, id, replaced, false);
            Ok((change.update(id, |_| ()), replaced.map(|id| change.lose_name(id))))
        })
    }

    /// `is_birth` says that the program which made the file still has it open. A change of the bytes
    /// needs them all in the log, unless it leaves none. A write may be recorded in part.
    pub fn alter(
        &self,
        by: &Author,
        target: &Target,
        alteration: &Alteration<'_>,
        is_birth: bool,
    ) -> Result<Option<(Attr, usize)>> {
        let (xattr, shortened);
        let (payload, alteration) = match *alteration {
            Alteration::Write(offset, data) => {
                let part = &data[..data.len().min(LONGEST_PAYLOAD)];
                shortened = Alteration::Write(offset, part);
                (part, &shortened)
            }
            Alteration::Xattr(name, value) => {
                xattr = [name.as_bytes()].into_iter().chain(value).collect::<Vec<_>>().join(&0);
                (&xattr[..], alteration)
            }
            _ => (&[][..], alteration),
        };
        self.change((by, &target.file.attr), payload, |change| {
            let (id, folder) = change.target(target)?;
            let was_empty = change.draft.attr(id).size == 0;
            let (pieces, of_bytes) = change.alter(id, alteration);
            let is_whole = change.draft.state.has(id, |item| item.is_whole);
            if of_bytes && !is_whole && !pieces.iter().any(|what| what.makes_whole()) {
                was_empty.then_some(()).ok_or(STALE)?;
                let (at, mtime) = (Mark(0), change.now);
                change.draft.add(Entry::Piece(id, Piece { at, mtime, what: What::AllKept(0) }));
            }
            pieces.iter().for_each(|what| change.piece(id, *what));
            if pieces.is_empty() {
                // Only its ctime has moved, and its node may take the origin's again at once.
                change.draft.add(Entry::Ripe(id));
            } else {
                change.edit(id, folder, of_bytes, is_birth);
            }
            Ok((change.draft.attr(id), payload.len()))
        })
    }

    /// Keeps the bytes of the file's base that `read` gives, so that they can be altered.
    pub fn keep(
        &self,
        by: &Author,
        target: &Target,
        read: impl Fn(u64, usize) -> Option<bytes::Bytes>,
    ) -> Result<Option<()>> {
        let Stop { attr, digest, could_repeat, .. } = target.file;
        for offset in (0..attr.size).step_by(LONGEST_PAYLOAD) {
            let Some(data) = read(offset, LONGEST_PAYLOAD) else { return Ok(None) };
            let kept = self.change((by, &attr), &data, |change| {
                let (id, _) = change.target(target)?;
                change.piece(id, What::Kept { offset, payload: change.draft.payload });
                change.draft.add(Entry::Ripe(id));
                if offset + data.len() as u64 >= attr.size {
                    change.piece(id, What::AllKept(attr.size));
                    let base = change.draft.state.item(id).and_then(|item| item.base.as_deref());
                    if let Some(base) = base.filter(|base| base.attr.mtime == attr.mtime) {
                        change.draft.add(Entry::Base(id, Base { digest, could_repeat, ..*base }));
                    }
                }
                Ok(())
            })?;
            let Some(()) = kept else { return Ok(None) };
        }
        Ok(Some(()))
    }
}
