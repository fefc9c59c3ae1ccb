//! Sends the changes to names: making, linking, renaming and removing.

use super::change::Created;
use super::stale_retries::StaleRetries;
use super::turn::{ChangeContext, Turn};
use crate::call::Context;
use crate::content::Content;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::names::{Claim, Entry, Link, Made};
use crate::origin::{Freshness, NewEntry, NewMode, Subject, Traits};
use crate::work::Runtime;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How long a removal waits for the daemon's own descriptors to close.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);
/// How long the removal of a folder waits for the hidden names of files that are being closed.
const HIDDEN_NAME_PATIENCE: Duration = Duration::from_millis(300);

pub(super) struct Namespace {
    runtime: Runtime,
    context: Arc<ChangeContext>,
    content: Arc<Content>,
    pub stale_retries: Arc<StaleRetries>,
    /// Open files whose lost names the origin keeps until their last close, as (folder, file).
    name_keepers: Mutex<Vec<(NodeId, NodeId)>>,
}

impl Namespace {
    pub fn new(runtime: Runtime, context: Arc<ChangeContext>, content: Arc<Content>) -> Namespace {
        let (stale_retries, name_keepers) = (StaleRetries::new(runtime), Mutex::default());
        Namespace { runtime, context, content, stale_retries, name_keepers }
    }

    /// The regular file that memory has under a name.
    pub fn file_at(&self, link: &Link) -> Option<NodeId> {
        let names = &self.context.names;
        let is_file =
            |id: &NodeId| names.memory().facts(*id).is_ok_and(|facts| facts.attr.is_file());
        names.lookups().child(link).filter(is_file)
    }

    /// A name that a removed file kept is free once the program's `close` has returned, but the daemon's
    /// own descriptor is closed only after that.
    fn await_free_names(&self, folder: NodeId) {
        let keepers = self.name_keepers.lock().clone();
        for (_, id) in keepers.into_iter().filter(|keeper| keeper.0 == folder) {
            if !self.content.open(id).is_ok_and(|file| file.watch().has_handles()) {
                self.context.origin.await_closed(Some(id.0), CLOSE_PATIENCE);
                self.name_keepers.lock().retain(|keeper| keeper.1 != id);
            }
        }
    }

    /// The name may exist, if it was made elsewhere a moment ago.
    pub fn create(
        &self,
        cx: &Context,
        parent: NodeId,
        name: Option<&OsStr>,
        flags: OFlag,
        new: NewMode,
    ) -> Result<Created> {
        let ChangeContext { origin, names, .. } = &*self.context;
        name.map_or(Ok(()), |name| names.store().load(cx, parent, Some(name)))?;
        self.await_free_names(parent);
        let claim = name.map_or(Claim::Node(parent), |name| Claim::Add(parent, name));
        let lease = names.lookups().lease_to_edit(cx, &[claim])?;
        let flags = flags | if name.is_some() { OFlag::O_CREAT } else { OFlag::O_TMPFILE };
        let opened = match origin.create(cx, lease.path(0), flags, new) {
            Ok((_, seen)) if !seen.attr.is_file() => Err(STALE),
            // Nothing will be written, and the origin may make the file only at its close.
            Ok((file, seen)) if !file.can_write() => file.flush(cx).map(|()| (file, seen)),
            Err(Error::Os(Errno::ELOOP | Errno::EISDIR | Errno::ENXIO)) => Err(STALE),
            opened => opened,
        };
        let link = lease
            .own_spelling(0)
            .filter(|_| name.is_some())
            .cloned()
            .unwrap_or_else(|| Link::new(parent, name.unwrap_or_default()));
        let (descriptor, seen) = names.edits().unless_taken(&link, opened)?;
        let made = if flags.contains(OFlag::O_EXCL) { Made::New } else { Made::Opened };
        let entry = names.edits().made(name.map(|_| &link), &seen, made)?;
        drop(lease);
        names.edits().save();
        let (id, attr) = (entry.held.id, seen.attr);
        Ok(Created {
            entry,
            file: self.content.open(id)?,
            descriptor: descriptor.labelled(id.0),
            attr,
        })
    }

    pub fn make(&self, cx: &Context, link: &Link, new: &NewEntry) -> Result<Entry> {
        let ChangeContext { origin, names, .. } = &*self.context;
        self.await_free_names(link.parent);
        let lease = names.lookups().lease_to_edit(cx, &[Claim::Add(link.parent, &link.name)])?;
        let seen = names.edits().unless_taken(link, origin.make(cx, lease.path(0), new))?;
        let made =
            if let NewEntry::Symlink(target) = new { Made::Symlink(target) } else { Made::New };
        let entry = names.edits().made(Some(link), &seen, made)?;
        drop(lease);
        names.edits().save();
        Ok(entry)
    }

    pub fn link(&self, cx: &Context, turn: &Turn<'_>, to: &Link) -> Result<Entry> {
        let (ChangeContext { origin, names, .. }, id) = (&*self.context, turn.file().id());
        let _ = turn.settle(cx);
        turn.begin(cx, None)?;
        let facts = turn.file().facts();
        // If it has names that are not known here, the kernel's second try finds what the path leads to now.
        let gone = if facts.was_removed() { Errno::ENOENT } else { Errno::ESTALE };
        let open = (!facts.named).then(|| turn.file().descriptor().ok_or(gone)).transpose()?;
        self.await_free_names(to.parent);
        let source = Claim::Node(if facts.named { id } else { to.parent });
        let lease =
            names.lookups().lease_to_edit(cx, &[Claim::Add(to.parent, &to.name), source])?;
        let subject =
            open.as_ref().map_or(Subject::Named(lease.path(1), &facts.attr), |file| file.subject());
        let linked = origin.link(cx, subject, lease.path(0)).inspect_err(|_| turn.cancel());
        let seen = match names.lookups().unless_moved(id, names.edits().unless_taken(to, linked)) {
            // The kernel's second try must not go by the same lost name.
            Err(STALE) => {
                drop(lease);
                return names.lookups().confirm_names(cx, id, usize::MAX).and(Err(STALE));
            }
            seen => seen?,
        };
        let same_node = seen.attr.identity.is_known() && facts.attr.same_file(&seen.attr);
        if same_node {
            turn.conclude(&seen);
        }
        let entry = names.edits().made(
            Some(to),
            &seen,
            if same_node { Made::LinkTo(id) } else { Made::New },
        )?;
        drop(lease);
        names.edits().save();
        Ok(entry)
    }

    /// Runs a change of names that moves the ctime of these files, and carries their copies over to
    /// the new version. `doomed` is the one that loses a name.
    fn carrying_copies(
        &self,
        cx: &Context,
        turns: &[Turn<'_>],
        doomed: Option<NodeId>,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let carries = |turn: &&Turn<'_>| {
            let (_, file) = (turn.settle(cx), turn.file());
            let survives = Some(file.id()) != doomed
                || file.watch().has_handles()
                || file.facts().attr.nlink > 1;
            survives
                && self.context.origin.capabilities().real_ctime
                && turn.has_bytes()
                && turn.begin(cx, None).is_ok()
        };
        let carried: Vec<_> = turns.iter().filter(carries).collect();
        let result = change();
        carried.iter().for_each(|turn| _ = turn.finish_forced(cx));
        self.context.names.edits().save();
        result
    }

    /// Readies a file for losing its name at `path`: its readers must be able to go on without it,
    /// and if it has none it must be closed. The lease is held, so that nothing opens it meanwhile.
    fn let_go(&self, cx: &Context, link: &Link, path: &Path) {
        let Some(file) = self.file_at(link).and_then(|id| self.content.open(id).ok()) else {
            return;
        };
        // On some origins an open descriptor keeps the name from being used again.
        let keeps_name = file.facts().attr.traits.contains(Traits::KEEPS_REMOVED);
        let lingers = self.stale_retries.are_under_way() && !keeps_name;
        if !lingers && file.close_unless_open() {
            return self.context.origin.await_closed(Some(file.id().0), CLOSE_PATIENCE);
        }
        file.outlive_name(cx, path, lingers);
        if keeps_name {
            let mut keepers = self.name_keepers.lock();
            keepers.push((link.parent, file.id()));
            keepers.retain(|(_, id)| self.context.origin.is_open(id.0));
        }
        if lingers {
            self.stale_retries.clone().outlast(self.runtime.now(), file);
        }
    }

    pub fn remove(
        &self,
        cx: &Context,
        turns: &[Turn<'_>],
        link: &Link,
        is_folder: bool,
    ) -> Result<()> {
        let ChangeContext { origin, names, .. } = &*self.context;
        let result = self.carrying_copies(cx, turns, self.file_at(link), || {
            let lease =
                names.lookups().lease_to_edit(cx, &[Claim::Take(link.parent, &link.name)])?;
            let own = lease.own_spelling(0);
            self.let_go(cx, link, lease.path(0));
            let asked = origin.asking(Freshness::Any);
            let mut result = origin.remove(cx, lease.path(0), is_folder);
            // A file that was removed while open keeps a hidden name until its close has gone through.
            if matches!(result, Err(Error::Os(Errno::ENOTEMPTY | Errno::EPERM)))
                && origin.capabilities().remote
                && names.edits().looks_empty(own.unwrap_or(link))
            {
                origin.await_closed(None, HIDDEN_NAME_PATIENCE);
                result = origin.remove(cx, lease.path(0), is_folder);
            }
            result?;
            own.iter().for_each(|own| names.edits().note_alias(link, own));
            names.edits().removed(own.unwrap_or(link), asked);
            Ok(())
        });
        names.edits().unless_taken(link, result)
    }

    pub fn rename(
        &self,
        cx: &Context,
        turns: &[Turn<'_>],
        from: &Link,
        to: &Link,
        flags: u32,
    ) -> Result<()> {
        let ChangeContext { origin, names, .. } = &*self.context;
        let replaces = flags & libc::RENAME_EXCHANGE == 0;
        self.await_free_names(to.parent);
        let result = self.carrying_copies(cx, turns, self.file_at(to).filter(|_| replaces), || {
            let claims = [from, to].map(|link| Claim::Take(link.parent, &link.name));
            let lease = names.lookups().lease_to_edit(cx, &claims)?;
            if replaces {
                self.let_go(cx, to, lease.path(1));
            }
            let (asked, moved) = (origin.asking(Freshness::Any), self.file_at(from));
            origin.rename(cx, lease.path(0), lease.path(1), flags)?;
            let own = [(from, 0), (to, 1)].map(|(asked_as, claim)| {
                lease
                    .own_spelling(claim)
                    .inspect(|own| names.edits().note_alias(asked_as, own))
                    .unwrap_or(asked_as)
            });
            names.edits().renamed(own[0], own[1], flags, asked);
            if let Some(id) = moved.filter(|_| !origin.capabilities().knows_identity()) {
                self.stale_retries.note_rename(id);
            }
            Ok(())
        });
        let _ = names.edits().unless_taken(to, result);
        names.edits().unless_taken(from, result)
    }
}
