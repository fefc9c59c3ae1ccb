//! Making, linking, renaming and removing names.

use super::change::Turn;
use super::lookup::count;
use super::{Entry, Fs};
use crate::error::{Error, Result};
use crate::meta::{Claim, Link, Tree};
use crate::origin::{Attr, Context, Freshness, Kind, NewEntry, OriginFile, Reach, Seen, Subject};
use crate::quota::Shelf;
use crate::store::NodeId;
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

/// How long a removal waits for the daemon's own descriptors to close.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);
const HIDDEN_NAME_PATIENCE: Duration = Duration::from_millis(300);

/// What becomes of a file whose name is changed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Moves,
    LosesName,
}

/// A file whose name is about to change.
struct Affected {
    turn: Turn,
    fate: Fate,
    /// Its ctime will move, and its copy is to be carried over to the new version.
    keeps_copy: bool,
}

impl Fs {
    /// Takes in a name that a call has made. `certain` says that it did not exist before.
    pub(super) fn install_made(
        &self,
        tree: &mut Tree,
        parent: NodeId,
        name: &OsStr,
        seen: &Seen,
        certain: bool,
    ) -> (NodeId, Tick) {
        if certain {
            tree.unbind(parent, name);
        }
        let (id, expiry) = tree.install(parent, name, seen);
        tree.show(parent, name);
        self.own_change(id);
        (id, expiry)
    }

    /// Learns from a failed change that the name is not as it was thought to be.
    pub(super) fn unless_taken<T>(
        &self,
        parent: NodeId,
        name: &OsStr,
        result: Result<T>,
    ) -> Result<T> {
        if let Err(Error::Os(
            Errno::EEXIST
            | Errno::ENOENT
            | Errno::ESTALE
            | Errno::EISDIR
            | Errno::ENOTDIR
            | Errno::ENOTEMPTY,
        )) = result
        {
            self.meta.with(|tree| {
                tree.child(parent, name).into_iter().for_each(|child| tree.expire_listing(child));
                tree.expire_name(parent, name);
            });
        }
        self.unless_moved(parent, result)
    }

    pub fn make(
        &self,
        cx: &Context,
        parent: NodeId,
        name: &OsStr,
        new: &NewEntry,
    ) -> Result<Entry> {
        let lease = self.meta.lease(cx, &[Claim::Add(parent, name)])?;
        let seen: Seen =
            self.unless_taken(parent, name, self.origin.make(cx, lease.path(0), new))?;
        let counted = self.meta.with(|tree| {
            let (id, expiry) = self.install_made(tree, parent, name, &seen, true);
            tree.made_empty(id);
            if let NewEntry::Symlink { target } = new {
                tree.node_mut(id)?.set_target(target.as_os_str().into());
            }
            count(tree, id, expiry, false, Tick::now())
        })?;
        drop(lease);
        Ok(self.entry(cx, counted))
    }

    pub fn link(&self, cx: &Context, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Entry> {
        let turn: Turn = self.take_turn(cx, id)?;
        let _ = turn.settle(cx);
        turn.begin(cx, None)?;
        let (attr, named): (Attr, bool) =
            self.meta.with(|tree| tree.node(id).map(|node| (node.attr, node.has_name())))?;
        let open: Option<Arc<OriginFile>> =
            if named { None } else { Some(turn.file.on_origin().ok_or(Errno::ENOENT)?) };
        let lease = self
            .meta
            .lease(cx, &[Claim::Add(parent, name), Claim::Node(if named { id } else { parent })])?;
        let subject: Subject<'_> =
            open.as_deref().map_or(Subject::Named(lease.path(1), &attr), Subject::Open);
        let linked: Result<Seen> =
            self.origin.link(cx, subject, lease.path(0)).inspect_err(|_| turn.cancel());
        let seen: Seen = self.unless_moved(id, self.unless_taken(parent, name, linked))?;
        let same_node: bool = seen.attr.inode != 0 && attr.same_file(&seen.attr);
        if same_node {
            turn.conclude(&seen, super::change::Effect::Metadata);
        }
        let counted = self.meta.with(|tree| {
            if same_node {
                tree.bind(parent, name, id);
            }
            let (id, expiry) = self.install_made(tree, parent, name, &seen, !same_node);
            count(tree, id, expiry, false, Tick::now())
        })?;
        drop(lease);
        Ok(self.entry(cx, counted))
    }

    /// Sends the file's queued writes, and makes sure that its readers can go on without the name.
    fn affect(&self, cx: &Context, id: NodeId, fate: Fate) -> Result<Affected> {
        let turn: Turn = self.take_turn(cx, id)?;
        let _ = turn.settle(cx);
        let kind: Kind = self.origin.kind();
        let (state, facts) = turn.file.current()?;
        let (open, whole) = (
            state.has_handles(),
            state.copy.as_ref().is_some_and(|copy| copy.place().shelf != Shelf::Partial),
        );
        drop(state);
        // On NFS and sshfs a descriptor leaves a hidden name behind, which a whole copy makes needless.
        if fate == Fate::LosesName && open && (!whole || kind == Kind::Local) {
            let _ = turn.file.source(cx);
        }
        let survives: bool = fate == Fate::Moves || open || facts.attr.nlink > 1;
        let keeps_copy: bool =
            survives && kind != Kind::Fuse && turn.has_bytes() && turn.begin(cx, None).is_ok();
        Ok(Affected { turn, fate, keeps_copy })
    }

    /// The turns of up to two files, taken in the order of their ids.
    fn affect_all(&self, cx: &Context, names: &[(NodeId, &OsStr, Fate)]) -> Result<Vec<Affected>> {
        self.origin.admit(cx)?;
        let mut files: Vec<(NodeId, Fate)> = self.meta.with(|tree| {
            let children = names
                .iter()
                .filter_map(|(parent, name, fate)| Some((tree.child(*parent, name)?, *fate)));
            children
                .filter(|(id, _)| tree.node(*id).is_ok_and(|node| node.attr.is_file()))
                .collect()
        });
        files.sort_by_key(|(id, _)| *id);
        files.dedup_by_key(|(id, _)| *id);
        files.into_iter().map(|(id, fate)| self.affect(cx, id, fate)).collect()
    }

    /// With the lease held, so that no fetch opens the file again.
    fn let_go(&self, affected: &[Affected]) {
        for Affected { turn, .. } in
            affected.iter().filter(|affected| affected.fate == Fate::LosesName)
        {
            self.cancel_fill(turn.file.id);
            let mut state = turn.file.state.lock();
            if !state.has_handles() {
                state.source = None;
                drop(state);
                self.origin.await_closed(Some(turn.file.id.0), CLOSE_PATIENCE);
            }
        }
    }

    fn conclude_all(&self, cx: &Context, affected: Vec<Affected>) {
        for Affected { turn, keeps_copy, .. } in affected {
            if keeps_copy {
                let _ = turn.finish(cx, None);
            }
        }
        // Without inode numbers, a record from before this change could pass for the name's next file.
        if !self.origin.kind().has_real_inodes() {
            self.meta.commit();
        }
    }

    /// Notes that a node has lost one of its names.
    fn unlinked(&self, tree: &mut Tree, id: NodeId) {
        if let Ok(node) = tree.node_mut(id) {
            node.attr.nlink =
                if node.attr.is_folder() { 0 } else { node.attr.nlink.saturating_sub(1) };
            tree.expire(id);
        }
    }

    pub fn remove(
        &self,
        cx: &Context,
        parent: NodeId,
        name: &OsStr,
        is_folder: bool,
    ) -> Result<()> {
        cx.need(Reach::Origin)?;
        let affected: Vec<Affected> = self.affect_all(cx, &[(parent, name, Fate::LosesName)])?;
        let lease = self.meta.lease(cx, &[Claim::Take(parent, name)])?;
        self.let_go(&affected);
        let asked = self.origin.asking(Freshness::Any);
        let mut result: Result<()> = self.origin.remove(cx, lease.path(0), is_folder);
        let looks_empty = || {
            self.meta.with(|tree| {
                tree.child(parent, name).is_some_and(|id| tree.child_ids(id).is_empty())
            })
        };
        // A file that was removed while open keeps a hidden name until its close has gone through.
        if is_folder
            && matches!(result, Err(Error::Os(Errno::ENOTEMPTY | Errno::EPERM)))
            && self.origin.kind() != Kind::Local
            && looks_empty()
        {
            self.origin.await_closed(None, HIDDEN_NAME_PATIENCE);
            result = self.origin.remove(cx, lease.path(0), is_folder);
        }
        if result.is_ok() {
            self.meta.with(|tree| {
                tree.child(parent, name).into_iter().for_each(|id| self.unlinked(tree, id));
                tree.unbind(parent, name);
                tree.confirm_name(parent, name, asked);
            });
        }
        drop(lease);
        self.conclude_all(cx, affected);
        self.unless_taken(parent, name, result)
    }

    pub fn rename(&self, cx: &Context, from: &Link, to: &Link, flags: u32) -> Result<()> {
        cx.need(Reach::Origin)?;
        let exchange: bool = flags & libc::RENAME_EXCHANGE != 0;
        self.meta.load(cx, to.parent, Some(&to.name))?;
        let fate: Fate = if exchange { Fate::Moves } else { Fate::LosesName };
        let affected: Vec<Affected> = self.affect_all(
            cx,
            &[(from.parent, &from.name, Fate::Moves), (to.parent, &to.name, fate)],
        )?;
        let lease = self
            .meta
            .lease(cx, &[Claim::Take(from.parent, &from.name), Claim::Take(to.parent, &to.name)])?;
        self.let_go(&affected);
        let asked = self.origin.asking(Freshness::Any);
        let result: Result<()> = self.origin.rename(cx, lease.path(0), lease.path(1), flags);
        if result.is_ok() {
            self.meta.with(|tree| {
                let (moved, other) =
                    (tree.child(from.parent, &from.name), tree.child(to.parent, &to.name));
                let pinned = |id: Option<NodeId>| {
                    id.is_some_and(|id| tree.node(id).is_ok_and(|node| node.pinned))
                };
                let inherits_pin: bool =
                    !exchange && !pinned(moved) && (pinned(other) || pinned(Some(to.parent)));
                other.filter(|_| !exchange).into_iter().for_each(|id| self.unlinked(tree, id));
                tree.rename(from, to, exchange);
                for id in moved.into_iter().chain(other.filter(|_| exchange)) {
                    self.own_change(id);
                    if self.origin.kind() != Kind::Fuse {
                        tree.expire(id);
                    }
                }
                moved.filter(|_| inherits_pin).into_iter().for_each(|id| tree.pin(id));
                for link in [from, to] {
                    if flags & libc::RENAME_WHITEOUT != 0 || moved.is_none() {
                        tree.expire_name(link.parent, &link.name);
                    } else {
                        tree.confirm_name(link.parent, &link.name, asked);
                    }
                }
            });
        }
        drop(lease);
        self.conclude_all(cx, affected);
        if result.is_err() {
            let _ = self.unless_taken(to.parent, &to.name, result);
        }
        self.unless_taken(from.parent, &from.name, result)
    }
}
