//! News from outside: what a change feed's records, and `nearcache refresh`, do to what is known.

use super::doubts::{Announced, Scope, Unseen};
use super::edits::{ECHO_TIME, Edits};
use super::event::{Event, Renewal, Staleness};
use super::facts::{Certainty, OwnerRight};
use super::lookup::Lookups;
use super::node::{Node, ROOT};
use super::tree::Tree;
use super::xattr::Xattrs;
use crate::call::{Context, Reach, Who};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::{Freshness, Stamp};
use nix::errno::Errno;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How many names of a feed's top folder are looked for on the origin.
const NAMES_COMPARED: usize = 8;
/// A check of everything leaves this much time for each folder.
const SLOW_PACE: Duration = Duration::from_millis(20);

/// How much about a path has changed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Notice {
    Attributes,
    Data,
    Entry,
}

pub(crate) struct Feed {
    lookups: Arc<Lookups>,
    edits: Arc<Edits>,
    xattrs: Arc<Xattrs>,
}

fn has_children(node: &Node) -> bool {
    node.folder().is_some_and(|folder| !folder.children.is_empty())
}

fn recheck(folder: NodeId, delay: Duration) -> Event {
    Event::Renew { folder, what: Renewal::ForFeed, who: Who::Owner, delay }
}

impl Feed {
    pub(super) fn new(lookups: Arc<Lookups>, edits: Arc<Edits>, xattrs: Arc<Xattrs>) -> Feed {
        Feed { lookups, edits, xattrs }
    }

    /// No change is missed from now on. What is in memory is checked once more, and then lasts.
    pub fn started(&self) {
        let lag = self.lookups.origin.capabilities().lag;
        self.lookups.memory.with(|tree| {
            tree.doubts.start(tree.runtime.now());
            tree.distrust_all();
            let folders = tree.select(has_children);
            tree.events.extend(folders.into_iter().map(|id| recheck(id, lag)));
        });
    }

    pub fn beat(&self) {
        self.lookups.memory.with(|tree| tree.doubts.beat(tree.runtime.now()));
    }

    pub fn stopped(&self) {
        self.lookups.memory.with(|tree| {
            if tree.doubts.stop() {
                tree.distrust_all();
            }
        });
    }

    /// A new source is taken to see every change, until it says otherwise.
    pub fn clear_unseen(&self) {
        self.lookups.memory.with(|tree| tree.doubts.clear_unseen());
    }

    /// Says which changes at `path` and under it the feed can miss from now on.
    pub fn set_unseen(&self, path: &Path, what: Option<Unseen>) {
        let known = self.lookups.store.known_at(&Context::new(Who::Owner, Reach::Disk), path);
        self.lookups.memory.with(|tree| {
            if tree.doubts.set_unseen(path, what) {
                tree.distrust_all();
            } else if what.is_none() {
                // The origin's client may still answer from before a change that was missed.
                for scope in [Scope::Itself, Scope::Listing, Scope::Subtree] {
                    tree.doubts.add(path, scope, Announced::Unknown, tree.runtime.now());
                }
            } else if let Some(id) =
                path.iter().try_fold(ROOT, |folder, name| tree.child(folder, name)).or(known)
            {
                tree.distrust(id);
                tree.distrust_under(id);
            }
        });
    }

    /// Has everything in memory checked, slowly, for changes that no feed can see.
    pub fn check_everything(&self) {
        self.lookups.memory.with(|tree| {
            let folders = tree.select(|node| node.id == ROOT || has_children(node));
            let paced =
                folders.into_iter().zip(0..).map(|(id, turn)| recheck(id, SLOW_PACE * turn));
            tree.events.extend(paced);
        });
    }

    pub fn apply(&self, path: &Path, notice: Notice, announced: Announced) {
        let (store, cx) = (&self.lookups.store, Context::new(Who::Owner, Reach::Disk));
        let known = store.known_at(&cx, path);
        let parent = path.parent().and_then(|parent| store.known_at(&cx, parent));
        let capabilities = self.lookups.origin.capabilities();
        self.lookups.memory.with(|tree| {
            let now = tree.runtime.now();
            let id = parent
                .zip(path.file_name())
                .map_or(known, |(parent, name)| tree.child(parent, name));
            let node = id.and_then(|id| tree.nodes.get(id));
            let ours = match node {
                Some(node) => node.is_changing() || self.edits.is_recent(node.id, now),
                None => parent
                    .and_then(|parent| tree.folder(parent).ok())
                    .is_some_and(|folder| now.since(folder.edited) < ECHO_TIME),
            };
            let echo = ours && announced.agrees(node.map(|node| &node.attr));
            tree.doubts.add(path, Scope::Itself, announced, now);
            if notice == Notice::Entry && !echo {
                entry_changed(tree, path, parent, id, announced);
            }
            match (id, parent) {
                // Only the next check drops a copy, so an echo costs a question and no more. Without a
                // real ctime, that check might find the version unchanged.
                (Some(id), _) => self.suspect(
                    tree,
                    id,
                    notice >= Notice::Data && !ours && !capabilities.real_ctime,
                ),
                (None, Some(parent))
                    if announced != Announced::Gone && tree.has(parent, Node::is_pinned) =>
                {
                    tree.events.push(recheck(parent, capabilities.lag));
                }
                (None, _) => {}
            }
        });
    }

    fn suspect(&self, tree: &mut Tree, id: NodeId, bytes_too: bool) {
        if bytes_too {
            tree.update(id, Node::doubt);
        }
        tree.refill_if_pinned(id);
        tree.distrust(id);
        self.xattrs.forget(id);
    }

    /// `nearcache refresh` for one node. A copy that its version cannot vouch for goes at the next
    /// check, so that in an outage there is still something to serve.
    pub fn refresh(&self, id: NodeId) {
        self.lookups.memory.with(|tree| {
            let unvouched =
                tree.has(id, |node| node.certainty != Certainty::Sure || node.linkable().is_none());
            tree.update(id, |node| node.owner_right = OwnerRight::Unknown);
            tree.expire_listing(id);
            self.suspect(tree, id, unvouched);
        });
    }

    /// Forgets that `path` or a folder above it did not exist, and gets past the origin's own client.
    pub fn refresh_name(&self, path: &Path) {
        self.lookups.outlast_client_cache();
        let (store, cx) = (&self.lookups.store, Context::new(Who::Owner, Reach::Disk));
        let deepest = path
            .ancestors()
            .find_map(|below| Some((store.known_at(&cx, below.parent()?)?, below.file_name()?)));
        self.lookups.memory.with(|tree| {
            deepest.into_iter().for_each(|(parent, name)| tree.expire_name(parent, name));
            tree.withdraw_denials();
        });
    }

    /// Whether a feed whose top folder is like this can be about the origin.
    pub fn is_of_origin(&self, top: Option<(u64, Announced)>, names: &[OsString]) -> Result<bool> {
        let (origin, cx) = (&self.lookups.origin, Context::background(Who::Owner));
        let mut missing = 0;
        for name in names.iter().take(NAMES_COMPARED) {
            match origin.stat(&cx, Path::new(name), Freshness::Forced) {
                Err(Error::Os(Errno::ENOENT)) => missing += 1,
                Err(Error::Offline) => return Err(Error::Offline),
                _ => {}
            }
        }
        if missing * 2 > names.len().min(NAMES_COMPARED) {
            return Ok(false);
        }
        let Some((inode, Announced::Is { mtime, .. })) = top else { return Ok(true) };
        let (capabilities, own) =
            (origin.capabilities(), origin.stat(&cx, Path::new(""), Freshness::Forced)?.attr);
        if capabilities.knows_identity() && origin.root_inode(&cx)? == inode {
            return Ok(true);
        }
        // The folder may have changed between the two looks, or within the lag of the origin's client.
        let latest = Stamp { seconds: mtime.0.max(own.mtime.seconds), nanos: 0 };
        let now = Stamp::from(self.lookups.memory.runtime.wall());
        let in_flux = now.since(latest) < capabilities.forced_lag + Duration::from_secs(2);
        let empty_there_only = names.is_empty()
            && !origin.list(&cx, Path::new(""), Freshness::Any)?.entries.is_empty();
        Ok(capabilities.remote && !empty_there_only && (in_flux || mtime.0 == own.mtime.seconds))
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
    let now = tree.runtime.now();
    let mut doubt = |path, scope| tree.doubts.add(path, scope, Announced::Unknown, now);
    if !matches!(announced, Announced::Is { mode, .. } if mode & libc::S_IFMT != libc::S_IFDIR) {
        doubt(path, Scope::Subtree);
        doubt(path, Scope::Listing);
    }
    if let Some(above) = path.parent() {
        doubt(above, Scope::Listing);
    }
    if let Some((parent, name)) = parent.zip(path.file_name()) {
        tree.expire_name(parent, name);
        tree.expire(parent);
        tree.tell_kernel(parent, Staleness::Attributes);
    }
    if let Some(folder) = id.filter(|id| tree.folder(*id).is_ok()) {
        tree.distrust_under(folder);
    }
}
