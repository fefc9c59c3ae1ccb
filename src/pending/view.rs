//! Answers for the origin as it will be once it has all that is pending.

use super::aside::{NAME_MAX, is_temporary};
use super::contents::{self, Contents};
use super::entry::{ItemId, Mark, Place, What};
use super::journal::Journal;
use super::sender_state::SenderState;
use super::state::{Found, Item, PendingTree};
use super::waiting::obstacle;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::origin::{
    Attr, Direct, FileKey, FileOverlay, Freshness, Identity, Listed, Listing, OriginFile, Overlay,
    Seen, Stat, Subject,
};
use crate::settings::Settings;
use crate::table::Tick;
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) struct View {
    pub journal: Arc<Journal>,
    pub origin: Direct,
    pub settings: Settings,
}

/// Keeps the sender from renaming anything while a call goes by a path that it is about to change.
struct Reading<'a>(&'a Journal);

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.0.sending().readers -= 1;
        self.0.moved.raise();
    }
}

/// Who answers a call: the picture in memory, or the origin under the path that it has there.
enum Route<'a> {
    Local(ItemId, Stat),
    Origin(
        PathBuf,
        Option<ItemId>,
        #[expect(dead_code, reason = "it is held")] Option<Reading<'a>>,
    ),
}

fn stat_of(item: &Item) -> Stat {
    Stat { attr: item.attr, device: item.device }
}

fn item_of(state: &PendingTree, key: FileKey) -> Option<ItemId> {
    let opened = key.token.and_then(NonZeroU64::new).map(ItemId);
    opened.filter(|id| state.item(*id).is_some()).or_else(|| state.of_node(NodeId(key.label?)))
}

fn has_own_rights(item: &Item) -> bool {
    item.unsent().any(|piece| matches!(piece.what, What::Mode(_) | What::Uid(_) | What::Gid(_)))
}

/// A record that fails its checksum is a failure of the disk to a program.
fn as_io_error(_: std::io::Error) -> Error {
    Errno::EIO.into()
}

impl View {
    /// Whether names must be compared without case, as on SMB. Where another origin ignores case,
    /// `names` has learnt that, and asks by the spelling that it has.
    pub fn folds(&self) -> bool {
        self.origin.capabilities().is_like_windows()
    }

    /// `is_local` says whether an item that the origin has is answered for without it.
    fn route(
        &self,
        cx: &Context,
        path: &Path,
        is_local: impl Fn(&Item) -> bool,
    ) -> Result<Route<'_>> {
        let (folds, mut sending) = (self.folds(), self.journal.sending());
        loop {
            let state = &sending.state;
            let (there, id) = match state.find(path, folds) {
                Found::Missing if path.file_name().is_some_and(|name| name.len() > NAME_MAX) => {
                    return Err(Errno::ENAMETOOLONG.into());
                }
                Found::Missing => return Err(Errno::ENOENT.into()),
                Found::Broken => return Err(STALE),
                Found::Below(folder, rest) => {
                    (state.path_there(folder).ok_or(STALE)?.join(rest), None)
                }
                Found::Item(id) => match (state.item(id), state.path_there(id)) {
                    (Some(item), there) if there.is_none() || is_local(item) => {
                        return Ok(Route::Local(id, stat_of(item)));
                    }
                    (_, there) => (there.ok_or(STALE)?, Some(id)),
                },
            };
            if there == path {
                return Ok(Route::Origin(there, id, None));
            }
            if sending.movers == 0 {
                sending.readers += 1;
                return Ok(Route::Origin(there, id, Some(Reading(&self.journal))));
            }
            self.origin.is_online().then_some(()).ok_or(Error::Offline)?;
            cx.wait(&self.journal.moved, &mut sending)?;
        }
    }

    fn route_subject(
        &self,
        cx: &Context,
        subject: Subject<'_>,
        is_local: impl Fn(&Item) -> bool,
    ) -> Result<Route<'_>> {
        match subject {
            Subject::Named(path, _) => self
                .route(cx, path, is_local)
                .map_err(|error| if error == Errno::ENOENT.into() { STALE } else { error }),
            Subject::Unopened(key) => {
                let state = &self.journal.sending().state;
                let id = item_of(state, key).ok_or(STALE)?;
                Ok(Route::Local(id, stat_of(state.item(id).ok_or(STALE)?)))
            }
            Subject::Open(_) => Ok(Route::Origin(PathBuf::new(), None, None)),
        }
    }

    /// Whether an item's attributes are answered for without the origin.
    fn knows_attr(&self, item: &Item, freshness: Freshness) -> bool {
        let options = self.settings.get();
        let timeouts =
            if item.attr.is_folder() { options.folder_timeouts } else { options.file_timeouts };
        let is_recent = self.journal.runtime.now().since(item.checked) < timeouts.min;
        item.is_whole && !item.attr.is_folder()
            || !self.origin.is_online()
            || freshness != Freshness::Forced && is_recent
    }

    /// What to show of something that the origin has just described.
    fn show(&self, sending: &mut SenderState, id: Option<ItemId>, real: Attr) -> Attr {
        let state = &mut sending.state;
        let Some(id) = id.or_else(|| state.linked_to(&real)) else { return real };
        let has_new_names = state.children(id).any(|(_, slot)| slot.events > 0);
        let is_quiet = state.has(id, |item| state.is_quiet(item));
        let Some(item) = state.item_mut(id) else { return real };
        let (own, base) = (item.attr, item.base.as_ref().map(|base| base.attr));
        let is_version = |attr: Attr| attr.mtime == real.mtime && attr.same_file(&real);
        if own.is_folder() {
            item.checked = self.journal.runtime.now();
            if item.unsent().next().is_none() && real.is_folder() {
                // One that was made here keeps its inode number.
                let is_new = own.identity == Identity::default();
                let identity = if is_new { own.identity } else { real.identity };
                let (mtime, ctime, nlink) = (own.mtime, own.ctime, own.nlink);
                let kept = if has_new_names { Attr { mtime, ctime, nlink, ..real } } else { real };
                item.attr = Attr { identity, ..kept };
            }
        } else if !(item.is_whole
            || own.size == real.size && [own].into_iter().chain(base).any(is_version))
        {
            // It has changed elsewhere, and its bytes are read from there. A pending change to one of its
            // names must still find that out.
            item.attr = real;
            if let Some(base) = item.base.as_mut().filter(|_| is_quiet) {
                (base.attr, base.digest) = (real, None);
            }
        }
        item.attr
    }

    fn shown(&self, id: Option<ItemId>, seen: Seen) -> Seen {
        Seen { attr: self.show(&mut self.journal.sending(), id, seen.attr), ..seen }
    }

    fn local(&self, stat: Stat) -> Seen {
        stat.asked(self.origin.asking(Freshness::Any))
    }

    /// What is pending is shown although the origin has lost it, or the folder that it is in.
    fn despite_loss(&self, path: &Path, id: Option<ItemId>, error: Error) -> Result<Seen> {
        let (folds, state) = (self.folds(), &self.journal.sending().state);
        match (error, id.and_then(|id| state.item(id))) {
            (STALE | Error::Os(Errno::ENOENT) | Error::Offline, Some(item)) => {
                Ok(self.local(stat_of(item)))
            }
            (STALE, None) => match state.find(path, folds) {
                Found::Below(_, rest) if rest.iter().count() == 1 => Err(Errno::ENOENT.into()),
                _ => Err(error),
            },
            _ => Err(error),
        }
    }

    fn by_modes(&self, cx: &Context, attr: &Attr, mask: i32) -> Result<()> {
        let allowed = attr.modes_let(cx.who(), mask, &self.origin.capabilities());
        allowed.then_some(()).ok_or(Errno::EACCES.into())
    }

    fn bytes(&self, key: FileKey, wanted: Range<u64>) -> Option<Result<Vec<u8>>> {
        let (files, sending) = (self.journal.log.files(), self.journal.sending());
        let item =
            sending.state.item(item_of(&sending.state, key)?).filter(|item| item.is_whole)?;
        let contents = Contents::new(&item.pieces, Mark::NEVER, wanted.clone());
        drop(sending);
        Some(contents.read(&files, wanted).map_err(as_io_error))
    }

    /// The names that the origin's listing of a folder must be corrected for.
    fn own_names(&self, folder: ItemId) -> Vec<(OsString, Option<(ItemId, Stat)>)> {
        let state = &self.journal.sending().state;
        let own = |id| Some((id, stat_of(state.item(id)?)));
        let children = state.children(folder);
        children.map(|(place, slot)| (place.name.to_os_string(), slot.here.and_then(own))).collect()
    }
}

impl FileOverlay for View {
    fn label(&self, key: FileKey) {
        let state = &mut self.journal.sending().state;
        if let Some((id, label)) = item_of(state, key).zip(key.label) {
            state.set_node(id, NodeId(label));
        }
    }

    fn stat(&self, key: FileKey, real: Option<Attr>) -> Option<Stat> {
        let sending = &mut *self.journal.sending();
        let id = item_of(&sending.state, key)?;
        real.into_iter().for_each(|real| _ = self.show(sending, Some(id), real));
        sending.state.item(id).filter(|item| item.is_whole || real.is_some()).map(stat_of)
    }

    fn read(&self, key: FileKey, wanted: Range<u64>) -> Option<Result<Bytes>> {
        Some(self.bytes(key, wanted)?.map(Bytes::from))
    }

    fn is_in_use(&self) -> bool {
        self.journal.has_items()
    }
}

impl Overlay for View {
    fn stat_path(&self, cx: &Context, path: &Path, freshness: Freshness) -> Result<Seen> {
        match self.route(cx, path, |item| self.knows_attr(item, freshness))? {
            Route::Local(_, stat) => Ok(self.local(stat)),
            Route::Origin(ref there, id, _) => match self.origin.stat(cx, there, freshness) {
                Ok(seen) => Ok(self.shown(id, seen)),
                Err(error) => self.despite_loss(path, id, error),
            },
        }
    }

    fn stat_subject(&self, cx: &Context, subject: Subject<'_>, how: Freshness) -> Result<Seen> {
        match self.route_subject(cx, subject, |item| self.knows_attr(item, how))? {
            Route::Local(_, stat) => Ok(self.local(stat)),
            Route::Origin(ref there, id, _) => {
                Ok(self.shown(id, self.origin.stat_subject(cx, subject.at(there), how)?))
            }
        }
    }

    fn list(&self, cx: &Context, path: &Path, freshness: Freshness) -> Result<Listing> {
        let route = self.route(cx, path, |_| false)?;
        let (id, asked) = match route {
            Route::Local(id, _) => (Some(id), self.origin.asking(freshness)),
            Route::Origin(_, id, _) => (id, self.origin.asking(freshness)),
        };
        // Taken before the origin's listing, which may lack a name that arrives meanwhile.
        let own = id.map(|id| self.own_names(id)).unwrap_or_default();
        let empty = |folder| Listing { folder: Seen { asked, ..folder }, entries: Vec::new() };
        let mut listing = match route {
            Route::Local(_, stat) => {
                self.by_modes(cx, &stat.attr, libc::R_OK).map(|()| empty(self.local(stat)))?
            }
            Route::Origin(ref there, ..) => match self.origin.list(cx, there, freshness) {
                Err(STALE) if !own.is_empty() => empty(self.despite_loss(path, id, STALE)?),
                listing => listing?,
            },
        };
        listing.folder = Seen { asked, ..self.shown(id, listing.folder) };
        let names: HashSet<_> = own.iter().map(|(name, _)| name.as_os_str()).collect();
        let sending = &mut *self.journal.sending();
        let mut entries = Vec::with_capacity(listing.entries.len() + own.len());
        for (name, listed) in listing.entries.into_iter().filter(|it| !is_temporary(&it.0)) {
            let child = id.and_then(|id| sending.state.there(&Place::new(id, &name)));
            let listed = match listed {
                Listed::Stat(stat) => {
                    Listed::Stat(Stat { attr: self.show(sending, child, stat.attr), ..stat })
                }
                kind => kind,
            };
            entries.extend((!names.contains(&*name)).then_some((name, listed)));
        }
        for (name, (id, before)) in own.iter().filter_map(|(name, own)| Some((name, (*own)?))) {
            entries
                .push((name.clone(), Listed::Stat(sending.state.item(id).map_or(before, stat_of))));
        }
        Ok(Listing { entries, ..listing })
    }

    fn open_to_read(
        &self,
        cx: &Context,
        path: &Path,
        how: Freshness,
    ) -> Result<(OriginFile, Seen)> {
        let (id, stat) = match self.route(cx, path, |item| item.is_whole)? {
            Route::Local(id, stat) => (id, stat),
            Route::Origin(ref there, id, _) => {
                let (file, real) = self.origin.open_to_read(cx, there, how)?;
                let id = id.or_else(|| self.journal.sending().state.linked_to(&real.attr));
                return Ok((file.of_item(id.map(|id| id.0.get())), self.shown(id, real)));
            }
        };
        match stat.attr.kind() {
            libc::S_IFREG => {}
            libc::S_IFDIR => return Err(Errno::EISDIR.into()),
            _ => return Err(Errno::ELOOP.into()),
        }
        match self.access(cx, Subject::Named(path, &stat.attr), libc::R_OK) {
            Err(STALE | Error::Offline) => self.by_modes(cx, &stat.attr, libc::R_OK)?,
            allowed => allowed?,
        }
        let file = self.origin.unopened(cx.who(), OFlag::O_RDONLY).of_item(Some(id.0.get()));
        Ok((file, self.local(stat)))
    }

    fn try_folder(&self, cx: &Context, path: &Path) -> Result<()> {
        match self.route(cx, path, |item| has_own_rights(item) || !self.origin.is_online())? {
            Route::Local(_, stat) => self.by_modes(cx, &stat.attr, libc::R_OK),
            Route::Origin(ref there, id, _) => match self.origin.try_folder(cx, there) {
                Err(STALE) => self.despite_loss(path, id, STALE).map(drop),
                tried => tried,
            },
        }
    }

    fn read_link(&self, cx: &Context, path: &Path) -> Result<OsString> {
        match self.route(cx, path, |item| item.is_whole)? {
            Route::Local(id, stat) => {
                let key = FileKey { token: Some(id.0.get()), label: None };
                self.bytes(key, 0..stat.attr.size).ok_or(STALE)?.map(OsString::from_vec)
            }
            Route::Origin(ref there, ..) => self.origin.read_link(cx, there),
        }
    }

    fn access(&self, cx: &Context, subject: Subject<'_>, mask: i32) -> Result<()> {
        // The modes speak for the one who mounted, who could read the log anyway.
        let is_local = |item: &Item| has_own_rights(item) || cx.is_owner() && item.events > 0;
        match self.route_subject(cx, subject, is_local)? {
            Route::Local(_, stat) => self.by_modes(cx, &stat.attr, mask),
            Route::Origin(ref there, ..) => self.origin.access(cx, subject.at(there), mask),
        }
    }

    fn get_xattr(
        &self,
        cx: &Context,
        subject: Subject<'_>,
        name: Option<&OsStr>,
    ) -> Result<Vec<u8>> {
        let route = self.route_subject(cx, subject, |_| false)?;
        let (Route::Local(id, _) | Route::Origin(_, Some(id), _)) = route else {
            let Route::Origin(ref there, ..) = route else { return Err(STALE) };
            return self.origin.get_xattr(cx, subject.at(there), name);
        };
        let (files, sending) = (self.journal.log.files(), self.journal.sending());
        let pieces: Vec<_> =
            sending.state.item(id).into_iter().flat_map(Item::unsent).copied().collect();
        drop(sending);
        let own = contents::xattrs(&files, &pieces).map_err(as_io_error)?;
        drop(files);
        let theirs = || match &route {
            Route::Origin(there, ..) => self.origin.get_xattr(cx, subject.at(there), name),
            Route::Local(..) => name.map_or(Ok(Vec::new()), |_| Err(Errno::ENODATA.into())),
        };
        if let Some(name) = name {
            return own.get(name).map_or_else(theirs, |it| it.clone().ok_or(Errno::ENODATA.into()));
        }
        let theirs = theirs()?;
        let kept = theirs.split(|byte| *byte == 0).map(|name| OsString::from_vec(name.to_vec()));
        let kept = kept.filter(|name| !name.is_empty() && !own.contains_key(name));
        let set = own.iter().filter(|(_, value)| value.is_some()).map(|(name, _)| name.clone());
        Ok(kept.chain(set).flat_map(|name| name.into_vec().into_iter().chain([0])).collect())
    }

    fn is_clear(&self, path: &Path, takes_name: bool) -> bool {
        let (folds, state) = (self.folds(), &mut self.journal.sending().state);
        if let Found::Item(id) = state.find(path, folds) {
            state.item_mut(id).into_iter().for_each(|item| item.checked = Tick(1));
        }
        obstacle(state, path, folds, takes_name).is_none()
    }
}
