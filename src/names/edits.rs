//! What the mount's own changes do to what is known.

use super::event::{Event, Loss, Staleness};
use super::facts::{Certainty, History, Progress};
use super::lookup::Lookups;
use super::memory::{Counted, Entry};
use super::name::{Link, Name};
use super::node::{Check, Guard, Node, Trust};
use super::tree::Tree;
use super::watch::Watch;
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::{Asked, AttrChange, Seen};
use crate::table::{Counters, Table, Tick};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

/// A record of the change feed that comes this soon after a change through the mount may be its echo.
pub(super) const ECHO_TIME: Duration = Duration::from_secs(5);
const ECHO_CAPACITY: usize = 1 << 16;

/// What a change may have touched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moved {
    Metadata,
    /// The bytes, or the mtime at least.
    Bytes,
}

/// What a call has put under a name.
#[derive(Clone, Copy)]
pub(crate) enum Made<'a> {
    /// Something that did not exist before.
    New,
    Symlink(&'a OsStr),
    /// A file that is new, or was there already.
    Opened,
    /// A further name of this node.
    LinkTo(NodeId),
}

pub(crate) struct Edits {
    lookups: Arc<Lookups>,
    /// The nodes changed within [`ECHO_TIME`], if there is a feed.
    recent: Mutex<Table<NodeId, ()>>,
}

impl Edits {
    pub(super) fn new(lookups: Arc<Lookups>) -> Edits {
        Edits { lookups, recent: Mutex::new(Table::new(ECHO_CAPACITY)) }
    }

    pub(super) fn counters(&self) -> Counters {
        self.recent.lock().counters()
    }

    pub(super) fn with<T>(&self, job: impl FnOnce(&mut Tree) -> T) -> T {
        self.lookups.memory.with(job)
    }

    fn note(&self, id: NodeId) {
        if self.lookups.settings.get().changes_command.is_some() {
            let now = self.lookups.memory.runtime.now();
            self.recent.lock().insert(id, (), now + ECHO_TIME, now);
        }
    }

    pub(super) fn is_recent(&self, id: NodeId, now: Tick) -> bool {
        self.recent.lock().get(&id, now).is_some()
    }

    /// Says where the writes end that are queued for a file, if there are any.
    pub fn set_queued(&self, watch: &Watch, end: Option<u64>) {
        self.with(|tree| {
            if let Some(live) = tree.nodes.get_mut(watch.id()).and_then(Node::live_mut) {
                live.progress = Progress::new(live.progress.is_sending(), end);
            }
        });
    }

    /// From now on, answers of the origin are not news about this file.
    pub fn begin(&self, watch: &Watch) {
        self.note(watch.id());
        self.with(|tree| tree.update(watch.id(), |node| node.set_changing(true)));
    }

    /// The change did not happen.
    pub fn cancel(&self, watch: &Watch) {
        self.with(|tree| tree.update(watch.id(), |node| node.set_changing(false)));
    }

    /// The version after the change is unknown, so the next check decides about the copy.
    pub fn abandon(&self, watch: &Watch) {
        self.with(|tree| {
            tree.update(watch.id(), |node| node.set_changing(false));
            tree.expire(watch.id());
            tree.tell_kernel(watch.id(), Staleness::Attributes);
        });
    }

    /// Takes in the version that a change has led to. If that shows more than the change did, what is
    /// cached goes.
    pub fn conclude(&self, watch: &Watch, seen: &Seen, moved: Moved) {
        let (id, after) = (watch.id(), seen.attr);
        self.note(id);
        let kernel_checks = self.lookups.settings.get().default_permissions;
        self.with(|tree| {
            let Ok(node) = tree.node_mut(id) else { return };
            node.set_changing(false);
            let (before, checked) = (node.attr, node.check.at());
            let foreign_mtime = moved == Moved::Metadata && before.mtime != after.mtime;
            let outdated = before.is_file() && (before.size != after.size || foreign_mtime);
            if outdated {
                tree.drop_content(id);
            } else if before.is_folder() && before.mode & !after.mode & 0o111 != 0 && !kernel_checks
            {
                // Nobody else would keep a program out of a folder that it may no longer search.
                tree.distrust_under(id);
            } else if before.is_folder() && foreign_mtime && !tree.edited_since(id, checked) {
                tree.expire_listing(id);
            }
            tree.adopt(id, seen);
            tree.update_folder(id, |folder| folder.guard = Guard::Unknown);
            if outdated {
                tree.tell_kernel(id, Staleness::Bytes);
            }
        });
    }

    /// The origin has taken a change to the bytes. Gives the size before it and after.
    pub fn resize(&self, watch: &Watch, size: impl FnOnce(u64) -> u64) -> (u64, u64) {
        self.with(|tree| {
            let Ok(node) = tree.node_mut(watch.id()) else { return (0, 0) };
            let before = node.attr.size;
            (node.attr.size, node.history) = (size(before), History::Changed);
            node.forget_early_end();
            if node.attr.size == 0 {
                node.certainty = Certainty::Sure;
            }
            let after = node.attr.size;
            tree.save(watch.id());
            tree.distrust_same_file(watch.id());
            (before, after)
        })
    }

    /// The kernel's pages hold bytes that the origin has refused, and with `in_copy` the copy may too.
    pub fn lose_write(&self, watch: &Watch, in_copy: bool) {
        self.with(|tree| {
            if in_copy {
                tree.drop_content(watch.id());
            }
            tree.expire(watch.id());
            tree.tell_kernel(watch.id(), Staleness::Bytes);
        });
    }

    /// Changes the attributes of a file that the origin no longer has.
    pub fn set_attr_of_removed(&self, watch: &Watch, change: &AttrChange) {
        self.with(|tree| {
            let now = tree.now().wall;
            tree.update(watch.id(), |node| change.apply_to(&mut node.attr, now));
        });
    }

    /// Takes in a name that a call has made. Without a link it is a file that has no name.
    pub fn made(&self, link: Option<&Link>, seen: &Seen, made: Made<'_>) -> Result<Entry> {
        let counted = self.with(|tree| {
            let (id, expiry) = match link {
                Some(link) => install_made(tree, link, seen, made),
                None => (tree.install_unnamed(seen), Tick::ZERO),
            };
            self.note(id);
            let expiry = link.map_or(expiry, |link| tree.name_expiry(link.parent, expiry));
            Counted::new(tree, id, expiry, false, tree.now())
        })?;
        Ok(counted.owned(&self.lookups.memory))
    }

    pub fn removed(&self, link: &Link, asked: Asked) {
        self.with(|tree| {
            tree.forget_former_spellings(link);
            lose_one_name(tree, link);
            tree.unbind(link.parent, &link.name);
            confirm(tree, link, asked);
        });
    }

    pub fn renamed(&self, from: &Link, to: &Link, flags: u32, asked: Asked) {
        let exchange = flags & libc::RENAME_EXCHANGE != 0;
        let moves_ctime = self.lookups.origin.capabilities().real_ctime;
        self.with(|tree| {
            let [moved, other] = [from, to].map(|link| tree.child(link.parent, &link.name));
            let pinned = |id: Option<NodeId>| id.is_some_and(|id| tree.has(id, Node::is_pinned));
            let inherits_pin =
                !exchange && !pinned(moved) && (pinned(other) || pinned(Some(to.parent)));
            // A rename onto another name of the same file leaves both.
            let [own, theirs] = [moved, other].map(|id| tree.nodes.get(id?)?.number());
            let may_leave_both = own.is_some() && own == theirs;
            tree.forget_former_spellings(from);
            tree.forget_former_spellings(to);
            if !exchange {
                lose_one_name(tree, to);
            }
            tree.rename(from, to, exchange);
            end_other_spellings(tree, to);
            // The kernel's entry keeps its lifetime when it moves.
            if tree.name_expiry(to.parent, Tick::NEVER) != Tick::NEVER {
                tree.events.push(Event::StaleName { link: to.clone(), loss: Loss::Possible });
            }
            for id in moved.into_iter().chain(other.filter(|_| exchange)) {
                self.note(id);
                if moves_ctime {
                    tree.expire(id);
                }
            }
            moved.filter(|_| inherits_pin).into_iter().for_each(|id| tree.pin(id));
            for link in [from, to] {
                if flags & libc::RENAME_WHITEOUT != 0 || moved.is_none() || may_leave_both {
                    tree.expire_name(link.parent, &link.name);
                } else {
                    confirm(tree, link, asked);
                }
            }
        });
    }

    /// To be called before taking in a change to `own` that was asked for as `alias`. The kernel does
    /// not connect the two.
    pub fn note_alias(&self, alias: &Link, own: &Link) {
        self.with(|tree| {
            tree.forget_spelling(own, own.name.clone());
            tree.events.push(Event::StaleName { link: alias.clone(), loss: Loss::Possible });
            // The origin may have taken on the new spelling.
            tree.expire_listing(own.parent);
        });
    }

    /// Whether no name is known in the folder that `link` leads to.
    pub fn looks_empty(&self, link: &Link) -> bool {
        self.lookups.memory.read(|tree| {
            let folder = tree.child_node(link.parent, &link.name).and_then(Node::folder);
            folder.is_some_and(|folder| folder.children.is_empty())
        })
    }

    /// Passes on the `result` of a change to `link`. If it failed, the name may not be as it was thought
    /// to be, and expires. Even a refusal can come after the server has made the file.
    pub fn unless_taken<T>(&self, link: &Link, result: Result<T>) -> Result<T> {
        if matches!(result, Err(Error::Os(errno)) if errno != Errno::EINTR) {
            self.with(|tree| {
                let name = &tree.own_spelling(link.parent, &link.name).unwrap_or(link.name.clone());
                if let Some(child) = tree.child(link.parent, name) {
                    tree.expire_listing(child);
                }
                tree.expire_name(link.parent, name);
            });
        }
        self.lookups.unless_moved(link.parent, result)
    }

    /// To be called before a change is acknowledged. After a crash the store may be all there is to go by,
    /// and must not show things as they were before.
    pub fn save(&self) {
        self.lookups.store.commit();
    }
}

fn install_made(tree: &mut Tree, link: &Link, seen: &Seen, made: Made<'_>) -> (NodeId, Tick) {
    let (parent, name) = (link.parent, &*link.name);
    match made {
        Made::New | Made::Symlink(_) => tree.unbind(parent, name),
        Made::LinkTo(id) => tree.bind(parent, name, id),
        Made::Opened => {}
    }
    let (id, expiry) = tree.install(parent, name, seen);
    tree.set_shown(parent, name, true);
    end_other_spellings(tree, link);
    tree.update(id, |node| {
        let check = node.check;
        // A folder that was just made is known to be empty.
        node.folder_mut().into_iter().for_each(|folder| folder.listed = check);
        if let Made::Symlink(target) = made {
            node.set_target(target.into());
        }
    });
    if matches!(made, Made::Symlink(_)) && !seen.attr.identity.is_known() {
        // Another link of the same length may replace it, and get the same timestamp.
        tree.note_read(id, seen.asked);
    }
    (id, expiry)
}

/// A name has been made, so what is known of its other spellings may no longer hold.
fn end_other_spellings(tree: &mut Tree, made: &Link) {
    tree.withdraw_denials_like(made);
    let Ok(folder) = tree.folder(made.parent) else { return };
    let joined =
        |name: &&Name| folder.aliases.as_ref().is_some_and(|all| all.joins(&made.name, name));
    let alike = folder.children.alike(&made.name).map(|child| &child.name);
    for name in alike.filter(joined).cloned().collect::<Vec<_>>() {
        tree.unbind(made.parent, &name);
        tree.events.push(Event::StaleName {
            link: Link { parent: made.parent, name },
            loss: Loss::Certain,
        });
    }
}

/// Notes that the node at `link` is about to lose that name.
fn lose_one_name(tree: &mut Tree, link: &Link) {
    let Some(id) = tree.child(link.parent, &link.name) else { return };
    tree.update(id, |node| {
        node.attr.nlink = if node.attr.is_folder() { 0 } else { node.attr.nlink.saturating_sub(1) };
    });
    tree.expire(id);
    tree.distrust_same_file(id);
}

/// A name that a change through the mount has just made or removed holds from `asked` on.
fn confirm(tree: &mut Tree, link: &Link, asked: Asked) {
    tree.remember(link.parent, &link.name, Check { at: asked.at, trust: Trust::Timed });
    tree.set_shown(link.parent, &link.name, true);
}
