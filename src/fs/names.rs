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
use nix::fcntl::OFlag;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a removal waits for the daemon's own descriptors to close.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);
const HIDDEN_NAME_PATIENCE: Duration = Duration::from_millis(300);

/// How long the kernel's second try at a stale path may take.
const SECOND_TRY: Duration = Duration::from_millis(100);

/// What becomes of a file whose name is changed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Moves,
    LosesName,
}

/// A file whose name is about to change.
struct Affected {
    turn: Turn,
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
        self.save_names();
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
        self.save_names();
        Ok(self.entry(cx, counted))
    }

    /// Sends the file's queued writes, and checks its version if its copy is to be kept.
    fn affect(&self, cx: &Context, id: NodeId, fate: Fate) -> Result<Affected> {
        let turn: Turn = self.take_turn(cx, id)?;
        let _ = turn.settle(cx);
        let kind: Kind = self.origin.kind();
        let (state, facts) = turn.file.current()?;
        let open: bool = state.has_handles();
        drop(state);
        let survives: bool = fate == Fate::Moves || open || facts.attr.nlink > 1;
        let keeps_copy: bool =
            survives && kind != Kind::Fuse && turn.has_bytes() && turn.begin(cx, None).is_ok();
        Ok(Affected { turn, keeps_copy })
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

    /// Readies a file for losing its name at `path`: its readers must be able to go on without it,
    /// and if it has none it must be closed. The lease is held, so that nothing opens it meanwhile.
    fn let_go(&self, cx: &Context, parent: NodeId, name: &OsStr, path: &Path) {
        let is_file = |tree: &Tree, id: NodeId| tree.node(id).is_ok_and(|node| node.attr.is_file());
        let id: Option<NodeId> =
            self.meta.with(|tree| tree.child(parent, name).filter(|id| is_file(tree, *id)));
        let Some(file) = id.and_then(|id| self.file(id).ok()) else { return };
        self.cancel_fill(file.id);
        // A call may have just looked the name up for the second time, and has no third try.
        let lingers: bool = Tick::now().since(Tick(self.last_stale.load(Relaxed))) < SECOND_TRY;
        let Ok((mut state, facts)) = file.current() else { return };
        if !(lingers || state.has_handles() || state.openers > 0) {
            (state.source, state.lifeline) = (None, None);
            drop(state);
            return self.origin.await_closed(Some(file.id.0), CLOSE_PATIENCE);
        }
        let whole: bool =
            state.copy.as_ref().is_some_and(|copy| copy.place().shelf != Shelf::Partial);
        drop(state);
        // On NFS and sshfs a descriptor leaves a hidden name behind, which a whole copy makes needless.
        let needed: bool = lingers || !whole || self.origin.kind() == Kind::Local;
        let open = || {
            let (opened, seen) = self.origin.open(cx, path, OFlag::O_RDONLY, None).ok()?;
            seen.attr.same_file(&facts.attr).then(|| Arc::new(opened.labelled(file.id.0)))
        };
        let lifeline: Option<Arc<OriginFile>> = file.on_origin().or_else(|| needed.then(open)?);
        file.state.lock().lifeline = lifeline;
        if lingers {
            crate::work::after(SECOND_TRY, move || drop(file));
        }
    }

    fn conclude_all(&self, cx: &Context, affected: Vec<Affected>) {
        for Affected { turn, keeps_copy } in affected {
            if keeps_copy {
                let _ = turn.finish(cx, None);
            }
        }
        self.save_names();
    }

    /// After a crash the store may be all there is to go by. It must not deny a name that was made,
    /// nor, without inode numbers, let an old record pass for the name's next file.
    pub(super) fn save_names(&self) {
        if self.origin.kind() != Kind::Local {
            self.meta.commit();
        }
    }

    /// Notes that a node has lost one of its names.
    fn unlinked(&self, tree: &mut Tree, id: NodeId) {
        if let Ok(node) = tree.node_mut(id) {
            node.attr.nlink =
                if node.attr.is_folder() { 0 } else { node.attr.nlink.saturating_sub(1) };
            tree.expire(id);
            tree.distrust_twins(id);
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
        self.let_go(cx, parent, name, lease.path(0));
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
        if !exchange {
            self.let_go(cx, to.parent, &to.name, lease.path(1));
        }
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
