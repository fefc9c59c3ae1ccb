//! Records the changes to names: making, linking, renaming and removing.

use super::super::change::{Change, Created, Outcome};
use super::super::turn::Turn;
use super::way::{Concerns, Harm, Way, WriteBack};
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::names::{Claim, Entry, Link, Made};
use crate::origin::{NewEntry, NewMode, Seen};
use crate::pending::{Author, Depth, New, Stop};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ffi::OsStr;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const NAME_MAX: u64 = 255;

const CHANGES_FOLDER: i32 = libc::W_OK | libc::X_OK;

impl WriteBack {
    /// For any change but that of one file.
    pub(super) fn change_names(&self, cx: &Context, change: &Change) -> Result<Option<Outcome>> {
        let names = &self.context.names;
        let links = change.links();
        let mut way = Way::Recorded(None);
        for link in &links {
            names.store().load(cx, link.parent, Some(&link.name))?;
        }
        let is_folder = matches!(change, Change::Make(_, NewEntry::Folder(_)))
            || self.attr_at(&links[0]).is_some_and(|attr| attr.is_folder());
        for link in &links {
            way = match (
                way,
                self.way(cx, link.parent, Some(&link.name), Concerns::Names, is_folder),
            ) {
                (Way::Through, _) | (_, Way::Through) => Way::Through,
                (Way::Recorded(one), Way::Recorded(other)) => Way::Recorded(one.or(other)),
                _ => Way::Locked,
            };
        }
        if let Some(by) = self.author(cx, &way, 0)?
            && links
                .iter()
                .try_fold(true, |all, link| Ok::<_, Error>(all && self.may_change(cx, link)?))?
        {
            let recorded = match self.takes_lock(change, &links[0]) {
                true => Some(self.take_lock(cx, &by, change, &links[0])?),
                false => self.record_names(cx, &by, change)?,
            };
            if recorded.is_some() {
                return Ok(recorded);
            }
        }
        self.clear_names(cx, &way, change).map(|()| None)
    }

    /// Readies the names of a change that goes straight to the origin.
    pub(super) fn clear_names(&self, cx: &Context, way: &Way, change: &Change) -> Result<()> {
        let (names, links) = (&self.context.names, change.links());
        let (harm, depth) = match change {
            Change::Remove { .. } => (Harm::Removes, Depth::Whole),
            Change::Rename { .. } => (Harm::Replaces, Depth::Whole),
            _ => (Harm::None, Depth::Itself),
        };
        let paths: Vec<_> = links.iter().filter_map(|it| self.path_at(it)).collect();
        self.take_along(cx, way, harm, &paths)?;
        paths.iter().try_for_each(|path| self.pending.make_way(cx, path, depth))?;
        let linked = if let Change::Link { file, .. } = change { Some(*file) } else { None };
        for id in links.iter().filter_map(|link| names.lookups().child(link)).chain(linked) {
            let file = self.content.open(id)?;
            if linked.is_some() || file.has_writers() {
                // Without its name, a writer could no longer open it.
                let turn = self.turn(cx, file)?;
                self.hand_to_origin(cx, &turn)?;
                self.context
                    .writers
                    .of(id)
                    .iter()
                    .for_each(|writer| _ = self.open_for(cx, &turn, writer));
            }
        }
        self.make_log_last();
        Ok(())
    }

    pub fn path_at(&self, link: &Link) -> Option<PathBuf> {
        Some(self.path_of(link.parent)?.join(&*link.name))
    }

    /// Fails with what can be foreseen. False if only the origin can tell.
    fn may_change(&self, cx: &Context, link: &Link) -> Result<bool> {
        let names = &self.context.names;
        let longest = names.store().remembered().space.map_or(0, |space| space.name_max);
        if link.name.len() as u64 > if longest == 0 { NAME_MAX } else { longest.min(NAME_MAX) } {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let folder = names.memory().facts(link.parent)?;
        if folder.was_removed() {
            return Err(Errno::ENOENT.into());
        }
        let is_sticky = folder.attr.mode & libc::S_ISVTX != 0 && !self.owns(cx, &folder.attr);
        let may_take = !is_sticky || self.attr_at(link).is_none_or(|attr| self.owns(cx, &attr));
        Ok(!folder.attr.awaits_mount()
            && !names.lookups().is_alias(link)
            && self.may(cx, link.parent, CHANGES_FOLDER)?
            && self.foresee(link.parent, may_take, Errno::EPERM)?)
    }

    pub(super) fn record_names(
        &self,
        cx: &Context,
        by: &Author,
        change: &Change,
    ) -> Result<Option<Outcome>> {
        Ok(match change {
            Change::Create { parent, name, flags, new } => {
                let created = self.create(cx, by, (*parent, name.as_deref()), *flags, *new)?;
                created.map(|created| Outcome::Created(Box::new(created)))
            }
            Change::Make(link, new) => self.make(cx, by, link, new)?.map(Outcome::Entry),
            Change::Link { file, to } => self.link(cx, by, *file, to)?.map(Outcome::Entry),
            Change::Remove { link, .. } => {
                self.remove(cx, &self.remover(cx, by), link)?.map(|()| Outcome::Done)
            }
            Change::Rename { from, to, flags } if flags & !libc::RENAME_NOREPLACE == 0 => {
                self.rename(cx, by, from, to, *flags)?.map(|()| Outcome::Done)
            }
            Change::Rename { .. } | Change::Edit(..) => None,
        })
    }

    fn add(
        &self,
        cx: &Context,
        by: &Author,
        (parent, name): (NodeId, Option<&OsStr>),
        new: New<'_>,
    ) -> Result<Option<(Entry, Seen)>> {
        let names = &self.context.names;
        // Only the origin knows what a default ACL makes of the mode.
        if self.is_online() && self.hands_acl_down(cx, parent) {
            return Ok(None);
        }
        let link = name.map(|name| Link::new(parent, name));
        let _lease = names
            .lookups()
            .lease(cx, &[name.map_or(Claim::Node(parent), |it| Claim::Add(parent, it))])?;
        if link.as_ref().and_then(|link| names.lookups().child(link)).is_some() {
            return Ok(None);
        }
        let (above, target) = (self.trail(parent)?, OsStr::from_bytes(new.link_target));
        cx.commit()?;
        let Some((item, attr)) = self.pending.record(|log| log.make(by, (&above, name), new))?
        else {
            return Ok(None);
        };
        let seen = self.seen(attr, above.last().map_or(0, |folder| folder.device));
        let made = if target.is_empty() { Made::New } else { Made::Symlink(target) };
        let entry = names.edits().made(link.as_ref(), &seen, made)?;
        self.pending.set_node(item, entry.held.id, seen.device);
        names.listings().want(cx, parent);
        Ok(Some((entry, seen)))
    }

    fn create(
        &self,
        cx: &Context,
        by: &Author,
        at: (NodeId, Option<&OsStr>),
        flags: OFlag,
        NewMode { mode, umask }: NewMode,
    ) -> Result<Option<Created>> {
        let mode = NewMode { mode: libc::S_IFREG | mode & 0o7777, umask };
        let Some((entry, seen)) = self.add(cx, by, at, New { mode, rdev: 0, link_target: &[] })?
        else {
            return Ok(None);
        };
        let id = entry.held.id;
        let descriptor =
            self.context.origin.unopened(cx.who(), flags | OFlag::O_CREAT).labelled(id.0);
        Ok(Some(Created { entry, file: self.content.open(id)?, descriptor, attr: seen.attr }))
    }

    fn make(
        &self,
        cx: &Context,
        by: &Author,
        link: &Link,
        new: &NewEntry,
    ) -> Result<Option<Entry>> {
        let capabilities = self.context.origin.capabilities();
        let (new, is_taken) = match *new {
            NewEntry::Folder(NewMode { mode, umask }) => {
                let mode = NewMode { mode: libc::S_IFDIR | mode & 0o1777, umask };
                (New { mode, rdev: 0, link_target: &[] }, true)
            }
            NewEntry::Node(mode, rdev) => {
                let is_file = mode.mode & libc::S_IFMT == libc::S_IFREG;
                (New { mode, rdev, link_target: &[] }, is_file || capabilities.knows_identity())
            }
            NewEntry::Symlink(ref target) => {
                let mode = NewMode { mode: libc::S_IFLNK | 0o777, umask: 0 };
                (New { mode, rdev: 0, link_target: target.as_bytes() }, capabilities.keeps_modes)
            }
        };
        // What the origin may not be able to hold is for it to refuse.
        if !is_taken {
            return Ok(None);
        }
        Ok(self.add(cx, by, (link.parent, Some(&link.name)), new)?.map(|added| added.0))
    }

    /// Takes a file's turn, with the version known that its earlier writes have led to.
    fn settled_turn(&self, cx: &Context, id: NodeId) -> Result<Turn<'_>> {
        let turn = self.turn(cx, self.content.open(id)?)?;
        self.settle(cx, &turn);
        Ok(turn)
    }

    /// Whether a file may get a name in this folder without the origin's having it first.
    fn may_enter(&self, cx: &Context, id: NodeId, folder: NodeId) -> Result<bool> {
        let names = &self.context.names;
        let (file, to) = (names.memory().facts(id)?, names.memory().facts(folder)?);
        let stays = names.outline(|tree| tree.parent(id)) == Some(folder);
        // The origin's client has another number after each reconnection.
        let is_apart = !stays && file.device != to.device && file.device != 0 && to.device != 0;
        let is_loose = !file.attr.is_folder() && self.pending.is_new(id);
        let may_enter = !is_apart && (!is_loose || self.inherits_alike(cx, id, folder)?);
        // `mv` then copies it.
        if may_enter || self.is_online() { Ok(may_enter) } else { Err(Errno::EXDEV.into()) }
    }

    fn link(&self, cx: &Context, by: &Author, id: NodeId, to: &Link) -> Result<Option<Entry>> {
        let (names, turn) = (&self.context.names, self.settled_turn(cx, id)?);
        // What the origin may not be able to hold is for it to refuse.
        if !self.context.origin.has_links() || !self.may_enter(cx, id, to.parent)? {
            return Ok(None);
        }
        let (stop, from) = (self.stop(cx, turn.file(), false), names.lookups().link_for(cx, id));
        let source =
            from.as_ref().map_or(Claim::Node(to.parent), |it| Claim::Name(it.parent, &it.name));
        let _lease = names.lookups().lease(cx, &[Claim::Add(to.parent, &to.name), source])?;
        if names.lookups().child(to).is_some() || from.is_none() && !self.pending.is_new(id) {
            return Ok(None);
        }
        let (target, above) = (self.target(stop, from.as_ref())?, self.trail(to.parent)?);
        cx.commit()?;
        let Some(attr) = self.pending.record(|log| log.link(by, &target, &above, &to.name))? else {
            return Ok(None);
        };
        let seen = self.show(&turn, attr);
        names.edits().made(Some(to), &seen, Made::LinkTo(id)).map(Some)
    }

    /// Whether the node can do without its name while the origin still has that. Fails for a folder
    /// with anything in it.
    fn may_lose_name(&self, cx: &Context, turn: &Turn<'_>) -> Result<bool> {
        let (file, lenient) = (turn.file(), self.lenient(cx));
        if file.facts().attr.is_folder() {
            let is_empty = self.context.names.listings().is_empty(&lenient, file.id());
            return match is_empty {
                Ok(false) => Err(Errno::ENOTEMPTY.into()),
                Err(Error::Os(Errno::EACCES)) => Ok(false),
                known => known,
            };
        }
        let is_needed = file.watch().has_handles() && !self.pending.is_whole(file.id());
        Ok(!is_needed || !self.is_online() || file.has_whole_copy(cx)?)
    }

    /// Lets the readers of a file that is about to lose its name go on from the log.
    fn let_go(&self, cx: &Context, turn: &Turn<'_>, path: &Path) {
        let file = turn.file();
        if file.facts().attr.is_file()
            && !file.close_unless_open()
            && self.pending.is_whole(file.id())
        {
            file.outlive_name(&self.lenient(cx), path, true);
        }
    }

    fn remove(&self, cx: &Context, by: &Author, link: &Link) -> Result<Option<()>> {
        let names = &self.context.names;
        let Some(id) = names.lookups().child(link) else { return Ok(None) };
        let turn = self.settled_turn(cx, id)?;
        if !self.may_lose_name(cx, &turn)? {
            return Ok(None);
        }
        let stop = self.stop(cx, turn.file(), false);
        let lease = names.lookups().lease(cx, &[Claim::Take(link.parent, &link.name)])?;
        (names.lookups().child(link) == Some(id)).then_some(()).ok_or(STALE)?;
        self.let_go(cx, &turn, lease.path(0));
        let target = self.target(stop, Some(link))?;
        cx.commit()?;
        let Some(attr) = self.pending.record(|log| log.remove(by, &target))? else {
            return Ok(None);
        };
        names.edits().removed(link, self.seen(attr, 0).asked);
        self.show(&turn, attr);
        Ok(Some(()))
    }

    fn rename(
        &self,
        cx: &Context,
        by: &Author,
        from: &Link,
        to: &Link,
        flags: u32,
    ) -> Result<Option<()>> {
        let names = &self.context.names;
        let [Some(id), other] = [from, to].map(|link| names.lookups().child(link)) else {
            return Ok(None);
        };
        if other == Some(id) || other.is_some() && flags & libc::RENAME_NOREPLACE != 0 {
            return Ok(None);
        }
        if !self.may_enter(cx, id, to.parent)? {
            return Ok(None);
        }
        let files = [id].into_iter().chain(other).map(|id| self.content.open(id));
        let turns = self.turns(cx, files.collect::<Result<_>>()?)?;
        turns.iter().for_each(|turn| self.settle(cx, turn));
        let replaced = turns.get(1).map(|turn| self.stop_to_overwrite(cx, turn.file(), false));
        let stops: Vec<_> =
            [self.stop(cx, turns[0].file(), false)].into_iter().chain(replaced).collect();
        let moves_folder_away = stops[0].attr.is_folder() && from.parent != to.parent;
        if !turns.get(1).map_or(Ok(true), |turn| self.may_lose_name(cx, turn))?
            || moves_folder_away && !self.may(cx, id, libc::W_OK)?
        {
            return Ok(None);
        }
        let lease =
            names.lookups().lease(cx, &[from, to].map(|it| Claim::Take(it.parent, &it.name)))?;
        ([from, to].map(|link| names.lookups().child(link)) == [Some(id), other])
            .then_some(())
            .ok_or(STALE)?;
        turns.get(1).into_iter().for_each(|turn| self.let_go(cx, turn, lease.path(1)));
        let (source, above) = (self.target(stops[0].clone(), Some(from))?, self.trail(to.parent)?);
        let replaced = stops.get(1).map(|stop| Stop { name: to.name.clone(), ..stop.clone() });
        cx.commit()?;
        let recorded = self
            .pending
            .record(|log| log.rename(by, &source, (&above, &to.name), replaced.as_ref()))?;
        let Some((moved, replaced)) = recorded else { return Ok(None) };
        names.edits().renamed(from, to, flags, self.seen(moved, 0).asked);
        turns
            .iter()
            .zip([moved].into_iter().chain(replaced))
            .for_each(|(turn, attr)| _ = self.show(turn, attr));
        drop(lease);
        if !self.pending.is_new(id) {
            // Otherwise a crash would lose what is cached of it.
            names.store().commit();
        }
        Ok(Some(()))
    }
}
