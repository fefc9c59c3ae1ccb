//! What a change feed's records do to the cache.

use super::Fs;
use crate::error::{Error, Result};
use crate::meta::{Announced, Effect, ROOT, Scope, Tree};
use crate::origin::{Context, Freshness, Kind, Reach, Stamp, Who};
use crate::store::NodeId;
use crate::table::{Counters, Table, Tick};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

/// A record that comes this soon after a change through the mount may be its echo.
pub(super) const ECHO_TIME: Duration = Duration::from_secs(5);
const ECHO_CAPACITY: usize = 1 << 16;
const NAMES_COMPARED: usize = 8;
/// The hourly check rests this long between folders.
const BACKSTOP_PACE: Duration = Duration::from_millis(20);

/// How much about a path has changed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Notice {
    Attributes,
    Data,
    Entry,
}

pub(super) struct OwnChanges(Mutex<Table<NodeId, ()>>);

impl OwnChanges {
    pub fn new() -> OwnChanges {
        OwnChanges(Mutex::new(Table::new(ECHO_CAPACITY)))
    }

    pub fn counters(&self) -> Counters {
        self.0.lock().counters()
    }
}

impl Fs {
    pub(super) fn own_change(&self, id: NodeId) {
        if self.options().changes_command.is_some() {
            let now: Tick = Tick::now();
            self.own_changes.0.lock().insert(id, (), now + ECHO_TIME, now);
        }
    }

    /// No change is missed from now on. What is in memory is checked once more, and then lasts.
    pub fn feed_started(&self) {
        let folders: Vec<NodeId> = self.meta.with(|tree| {
            tree.feed_started();
            tree.select(|node| node.folder().is_some_and(|folder| !folder.children.is_empty()))
        });
        let lag: Duration = self.origin.kind().lag(false);
        folders.into_iter().for_each(|id| self.recheck(id, lag));
    }

    pub fn apply_change(&self, path: &Path, notice: Notice, announced: Announced) {
        let cx: Context = Context::new(Who::Owner, Reach::Disk);
        let known: Option<NodeId> = self.known_at(&cx, path);
        let parent: Option<NodeId> = path.parent().and_then(|parent| self.known_at(&cx, parent));
        let find_new: bool = self.meta.with(|tree| {
            let now: Tick = Tick::now();
            let id: Option<NodeId> = parent
                .zip(path.file_name())
                .map_or(known, |(parent, name)| tree.child(parent, name));
            let node = id.and_then(|id| tree.node(id).ok());
            let ours: bool = match node {
                Some(node) => {
                    node.changing || self.own_changes.0.lock().get(&node.id, now).is_some()
                }
                None => parent
                    .and_then(|parent| tree.folder(parent).ok())
                    .is_some_and(|folder| now.since(folder.edited) < ECHO_TIME),
            };
            let echo: bool = ours && announced.agrees(node.map(|node| &node.attr));
            tree.doubt(path, Scope::Itself, announced);
            if notice == Notice::Entry && !echo {
                entry_changed(tree, path, parent, id, announced);
            }
            if let Some(id) = id {
                self.node_changed(tree, id, notice, ours);
            }
            id.is_none()
                && announced != Announced::Gone
                && parent.is_some_and(|parent| tree.node(parent).is_ok_and(|node| node.pinned))
        });
        if let Some(parent) = parent.filter(|_| find_new) {
            self.recheck(parent, self.origin.kind().lag(false));
        }
    }

    /// Only the next check drops a copy, so an echo costs a question and no more.
    fn node_changed(&self, tree: &mut Tree, id: NodeId, notice: Notice, ours: bool) {
        let Ok(node) = tree.node_mut(id) else { return };
        // Without a real ctime, that check might find the version unchanged.
        node.racy |= notice >= Notice::Data
            && !ours
            && !node.attr.is_folder()
            && self.origin.kind() == Kind::Fuse;
        if node.pinned && node.attr.is_file() {
            tree.effect(Effect::Refill(id));
        }
        tree.distrust(id);
        self.xattrs.forget(id);
    }

    /// Whether a feed whose top folder is like this can be about the origin.
    pub fn is_feed_of_origin(
        &self,
        top: Option<(u64, Announced)>,
        names: &[OsString],
    ) -> Result<bool> {
        let cx: Context = Context::background(Who::Owner);
        let mut missing: usize = 0;
        for name in names.iter().take(NAMES_COMPARED) {
            match self.origin.stat(&cx, Path::new(name), Freshness::Forced) {
                Err(Error::Os(Errno::ENOENT)) => missing += 1,
                Err(Error::Offline) => return Err(Error::Offline),
                _ => {}
            }
        }
        if missing * 2 > names.len().min(NAMES_COMPARED) {
            return Ok(false);
        }
        let Some((inode, Announced::Is { mtime, .. })) = top else {
            return Ok(true);
        };
        let (kind, own) =
            (self.origin.kind(), self.origin.stat(&cx, Path::new(""), Freshness::Forced)?.attr);
        if kind.has_real_inodes() && self.origin.root_inode(&cx)? == inode {
            return Ok(true);
        }
        // The folder may have changed between the two looks, or within the lag of the origin's client.
        let in_flux: bool = Stamp::now()
            .since(Stamp { seconds: mtime.0.max(own.mtime.seconds), nanos: 0 })
            < kind.lag(true) + Duration::from_secs(2);
        let empty_there_only: bool = names.is_empty()
            && !self.origin.list(&cx, Path::new(""), Freshness::Any)?.entries.is_empty();
        Ok(kind != Kind::Local && !empty_there_only && (in_flux || mtime.0 == own.mtime.seconds))
    }

    /// Checks everything in memory, slowly, for changes that no feed can see.
    pub fn check_everything(&self) {
        for id in self.meta.with(|tree| {
            tree.select(|node| {
                node.id == ROOT || node.folder().is_some_and(|folder| !folder.children.is_empty())
            })
        }) {
            self.check_folder(id);
            std::thread::sleep(BACKSTOP_PACE);
        }
    }
}

/// A name has come or gone: its folder's listing and negative entries are in doubt, and all under it.
fn entry_changed(
    tree: &mut Tree,
    path: &Path,
    parent: Option<NodeId>,
    id: Option<NodeId>,
    announced: Announced,
) {
    if !matches!(announced, Announced::Is { mode, .. } if mode & libc::S_IFMT != libc::S_IFDIR) {
        tree.doubt(path, Scope::Subtree, Announced::Unknown);
        tree.doubt(path, Scope::Listing, Announced::Unknown);
    }
    if let Some(above) = path.parent() {
        tree.doubt(above, Scope::Listing, Announced::Unknown);
    }
    if let Some((parent, name)) = parent.zip(path.file_name()) {
        tree.expire_name(parent, name);
        tree.expire(parent);
        tree.tell_kernel(parent, false);
    }
    if let Some(folder) = id.filter(|id| tree.folder(*id).is_ok()) {
        tree.distrust_under(folder);
    }
}
