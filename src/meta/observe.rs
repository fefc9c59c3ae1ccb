//! Takes in what the origin says, and drops whatever that shows to be out of date.

use super::fresh::may_be_unlisted;
use super::node::{Check, Link, Name, Node, Trust, Use};
use super::tree::{Effect, Tree};
use crate::origin::{Asked, Attr, Listed, Listing, Seen, Stamp};
use crate::store::NodeId;
use crate::table::Tick;
use std::collections::HashSet;
use std::ffi::OsStr;

/// NFS and sshfs give such a name to a file that is removed while open. It goes with the last close.
fn is_fleeting(name: &OsStr) -> bool {
    [".nfs", ".fuse_hidden"]
        .iter()
        .any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

impl Node {
    /// Whether `attr` describes this node's file rather than one that has taken its name.
    pub fn is(&self, attr: &Attr) -> bool {
        // A symlink never changes, so without inode numbers a different one shows only by its times.
        let other_link: bool = attr.kind() == libc::S_IFLNK
            && attr.inode == 0
            && attr.version() != self.attr.version();
        match self.check.trust {
            Trust::Unknown => self.attr.kind() == attr.kind(),
            _ => self.attr.same_file(attr) && (self.changing || !other_link),
        }
    }

    /// Whether a change made now could leave the timestamps as they are. A version that has lasted
    /// since it was first seen is safe even if the server's clock is ahead.
    pub fn version_could_repeat(&self, asked: Asked) -> bool {
        let step = self.attr.clock_step();
        Stamp::now().since(self.attr.ctime) < step + Tick::now().since(asked.at)
            && asked.at.since(self.changed) < step
    }
}

impl Tree {
    /// Takes in new attributes of a known node.
    pub fn observe(&mut self, id: NodeId, seen: &Seen) {
        let Some(node) =
            self.nodes.get(id).filter(|node| !node.changing && seen.asked.at >= node.check.at())
        else {
            return;
        };
        let (old, new, racy) = (node.attr, seen.attr, node.racy);
        // The folder's times have moved by our own doing, and its names are up to date already.
        let own_edit: bool = node
            .folder()
            .is_some_and(|folder| folder.editing > 0 || folder.edited > node.check.at());
        if node.check.trust == Trust::Unknown {
            if node.asked == 0 {
                self.tell_kernel(id, false);
            }
            return self.take_attr(id, seen);
        }
        // The kernel drops its pages by itself when it is given another size or mtime.
        let visible: bool = (old.size, old.mtime) != (new.size, new.mtime);
        let modes_differ: bool = (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid);
        let differs: bool = old.version() != new.version();
        let (answering, mapped) = (node.asked > 0, node.used == Use::Program);
        if (modes_differ || old.ctime != new.ctime && !own_edit)
            && let Ok(node) = self.node_mut(id)
        {
            node.owner_reads = false;
        }
        if old.is_folder() {
            if differs && !own_edit {
                self.expire_listing(id);
            }
            if modes_differ {
                self.distrust_under(id);
            }
        } else if differs || racy {
            self.drop_content(id);
            if let Ok(node) = self.node_mut(id) {
                node.unsteady |= visible;
                node.size_untold |= old.size != new.size;
            }
        }
        let hidden: bool = !old.is_folder() && (differs || racy) && !visible;
        if hidden && (mapped || !old.is_file())
            || !answering && (differs || modes_differ) && !own_edit
        {
            self.tell_kernel(id, !old.is_folder() && (mapped || !old.is_file()));
        }
        self.take_attr(id, seen);
    }

    /// Takes in attributes that follow from a change through the mount, so the copy stays.
    pub fn adopt(&mut self, id: NodeId, seen: &Seen) {
        if let Ok(node) = self.node_mut(id) {
            let (old, new) = (node.attr, seen.attr);
            let readers: u32 = if (old.uid, old.gid) == (new.uid, new.gid) { 0o400 } else { 0o444 };
            node.owner_reads &= (old.mode, old.uid, old.gid) == (new.mode, new.uid, new.gid)
                || new.mode & readers == readers;
            (node.changed, node.carried) = (seen.asked.at, true);
            self.take_attr(id, seen);
            self.save(id);
            self.distrust_twins(id);
        }
    }

    fn take_attr(&mut self, id: NodeId, seen: &Seen) {
        let trust: Trust = self.judge_node(id, seen);
        self.nodes.set_inode(id, seen.attr.inode);
        let Some(node) = self.nodes.get_mut(id) else {
            return;
        };
        let news: bool = Attr { atime: seen.attr.atime, ..node.attr } != seen.attr
            || matches!(node.check.trust, Trust::Unknown | Trust::Expired);
        node.check = Check {
            at: seen.asked.at,
            trust: if seen.asked.at < node.changed { Trust::Expired } else { trust },
        };
        if node.attr.version() != seen.attr.version() {
            node.changed = node.changed.max(seen.asked.at);
            self.early_ends.remove(&id);
        }
        (node.attr, node.device) = (seen.attr, seen.device);
        if news {
            self.save(id);
        }
    }

    /// The cached bytes are no longer the file's, or no longer wanted.
    pub fn drop_content(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get_mut(id) else {
            return;
        };
        node.content = node.content.wrapping_add(1);
        (node.racy, node.carried, node.prefetched, node.kernel_stale) = (false, false, false, true);
        if let Some(more) = &mut node.more {
            more.target = None;
        }
        if let Some(copy) = node.copy.take() {
            self.effects.extend([Effect::RemoveCopy(id, copy), Effect::Invalidated(id)]);
        }
        if node.pinned && node.attr.is_file() {
            self.effects.push(Effect::Refill(id));
        }
        self.save(id);
    }

    /// Takes in what a name leads to. Gives its node and how long that holds.
    pub fn install(&mut self, parent: NodeId, name: &OsStr, seen: &Seen) -> (NodeId, Tick) {
        let before: Option<&Node> = self.child(parent, name).and_then(|id| self.nodes.get(id));
        let twin: Option<NodeId> = self.twin(seen);
        // Names of one file that were seen apart join its oldest node, unless they are in use.
        let stays =
            |node: &&Node| node.used != Use::Closed || twin.is_none_or(|twin| twin >= node.id);
        let id: NodeId = match before.filter(|node| node.is(&seen.attr)).filter(stays) {
            Some(node) => node.id,
            None => {
                let id: NodeId = twin.unwrap_or_else(|| self.create(seen.attr));
                self.replace(parent, name, id, seen.asked.at);
                id
            }
        };
        self.observe(id, seen);
        let overtaken: bool = self
            .nodes
            .get(id)
            .is_none_or(|node| !node.changing && node.check.trust == Trust::Expired);
        let trust: Trust = if overtaken {
            Trust::Expired
        } else {
            self.judge(parent, name, Some(&seen.attr), seen.asked)
        };
        (id, self.remember(parent, name, Check { at: seen.asked.at, trust }))
    }

    /// The node that another name of the same file leads to.
    fn twin(&self, seen: &Seen) -> Option<NodeId> {
        if seen.attr.nlink < 2 {
            return None;
        }
        let candidates = self
            .nodes
            .with_inode(seen.attr.inode)
            .filter(|node| node.device == seen.device && node.attr.kind() == seen.attr.kind());
        candidates
            .filter(|node| node.changing || node.attr.ctime == seen.attr.ctime)
            .map(|node| node.id)
            .min()
    }

    /// Whether this is a new name of a hard-linked file, and no node is known to be that file's.
    pub fn lacks_twin(&self, parent: NodeId, name: &OsStr, seen: &Seen) -> bool {
        let known: Option<&Node> = self.child(parent, name).and_then(|id| self.nodes.get(id));
        seen.attr.inode != 0
            && !known.is_some_and(|node| node.is(&seen.attr))
            && self.twin(seen).is_none()
    }

    /// A change through the mount also changes any node that holds other names of the file.
    pub fn distrust_twins(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get(id).filter(|node| node.attr.inode != 0) else { return };
        let others: Vec<NodeId> = self
            .nodes
            .with_inode(node.attr.inode)
            .map(|node| node.id)
            .filter(|other| *other != id)
            .collect();
        others.into_iter().for_each(|other| self.distrust(other));
    }

    /// Binds a name that was made or replaced on the origin.
    fn replace(&mut self, parent: NodeId, name: &OsStr, id: NodeId, at: Tick) {
        let before: Option<&Node> = self.child(parent, name).and_then(|id| self.nodes.get(id));
        let pinned: bool = before.is_some_and(|node| node.pinned)
            || self.nodes.get(parent).is_some_and(|node| node.pinned);
        if let Some(before) = before.map(|node| node.id) {
            self.lost(before, parent, name);
        }
        self.bind(parent, name, id);
        if let Some(child) =
            self.folder_mut(parent).ok().and_then(|folder| folder.children.get_mut(name))
        {
            child.shown = !may_be_unlisted(name);
        }
        if let Ok(node) = self.node_mut(id) {
            node.changed = node.changed.max(at);
        }
        if pinned {
            self.pin(id);
        }
    }

    pub fn pin(&mut self, id: NodeId) {
        if let Ok(node) = self.node_mut(id) {
            node.pinned = true;
            if node.attr.is_file() {
                self.effect(Effect::Refill(id));
            }
            self.save(id);
        }
    }

    fn lost(&mut self, id: NodeId, parent: NodeId, name: &OsStr) {
        if self.nodes.get(id).is_some_and(Node::kernel_may_hold) {
            self.effect(Effect::StaleEntry {
                link: Link { parent, name: name.into() },
                gone: true,
            });
        }
        if self.nodes.get(id).is_some_and(|node| node.attr.nlink > 1 && !node.attr.is_folder()) {
            self.expire(id);
            self.tell_kernel(id, false);
        }
    }

    /// Takes in that a name does not exist. Gives how long that holds.
    pub fn install_missing(&mut self, parent: NodeId, name: &OsStr, asked: Asked) -> Tick {
        if let Some(id) = self.child(parent, name) {
            self.lost(id, parent, name);
            self.unbind(parent, name);
        }
        let overtaken: bool = self.nodes.get(parent).is_none_or(|node| node.changed > asked.at);
        let trust: Trust =
            if overtaken { Trust::Expired } else { self.judge(parent, name, None, asked) };
        self.remember(parent, name, Check { at: asked.at, trust })
    }

    /// Whether a change through the mount may have crossed a question about this folder's names.
    pub fn edited_since(&self, id: NodeId, at: Tick) -> bool {
        self.folder(id).is_ok_and(|folder| folder.editing > 0 || folder.edited > at)
    }

    /// Takes in a part of a listing. A long one comes in parts, so that others get the lock in between.
    pub fn install_listed(
        &mut self,
        id: NodeId,
        entries: &[(std::ffi::OsString, Listed)],
        asked: Asked,
    ) {
        for (name, listed) in entries {
            let known: Option<&Node> = self.child(id, name).and_then(|child| self.nodes.get(child));
            match listed {
                // Something newer is known, perhaps that the name leads elsewhere by now.
                Listed::Seen(_) if known.is_some_and(|node| node.check.at() > asked.at) => {}
                Listed::Seen(seen) => drop(self.install(id, name, seen)),
                Listed::Kind(_) if known.is_some() => {}
                Listed::Kind(kind) => {
                    let child: NodeId =
                        self.create(Attr { mode: *kind, nlink: 1, ..Attr::default() });
                    self.replace(id, name, child, asked.at);
                }
            }
            if may_be_unlisted(name) {
                self.show(id, name);
            }
        }
    }

    /// Ends a listing: names that it lacks are gone. `arrange` allows new cookies.
    pub fn finish_listing(&mut self, id: NodeId, listing: &Listing, arrange: bool) {
        let asked: Asked = listing.asked;
        let names = || listing.entries.iter().map(|(name, _)| name.as_os_str());
        let present: HashSet<&OsStr> = names().collect();
        let Ok(folder) = self.folder(id) else { return };
        let absent =
            folder.children.iter().filter(|child| child.shown && !present.contains(&*child.name));
        let gone: Vec<Name> = absent
            .filter(|child| self.nodes.get(child.id).is_none_or(|node| node.check.at() <= asked.at))
            .map(|child| child.name.clone())
            .collect();
        for name in gone {
            self.install_missing(id, &name, asked);
        }
        let overtaken: bool = self.nodes.get(id).is_none_or(|node| node.changed > asked.at);
        if self.nodes.get(id).is_some_and(|node| node.is(&listing.folder.attr) || id == super::ROOT)
        {
            self.observe(id, &Seen { asked, ..listing.folder });
        }
        let fleeting: bool = self.edited_since(id, Tick::ZERO) && names().any(is_fleeting);
        let trust: Trust = match () {
            () if overtaken => Trust::Expired,
            () if fleeting => Trust::Outdated,
            () => self.judge_listing(id, asked),
        };
        let Ok(node) = self.node_mut(id) else { return };
        // Reading the listing anew also hands the kernel each entry's new lifetime.
        node.kernel_stale = true;
        let Some(folder) = node.folder_mut() else {
            return;
        };
        if arrange {
            folder.children.arrange(names());
        }
        folder.misses.0 = 0;
        if matches!(
            std::mem::replace(&mut folder.listed, Check { at: asked.at, trust }).trust,
            Trust::Unknown | Trust::Expired
        ) {
            self.save(id);
        }
    }

    /// A file that was made without a name. The caller holds it.
    pub fn install_unnamed(&mut self, seen: &Seen) -> NodeId {
        let id: NodeId = self.create(seen.attr);
        self.take_attr(id, seen);
        id
    }

    /// A folder that was just made is known to be empty.
    pub fn made_empty(&mut self, id: NodeId) {
        if let Ok(node) = self.node_mut(id) {
            let check: Check = node.check;
            node.folder_mut().into_iter().for_each(|folder| folder.listed = check);
        }
    }

    /// A name that a change through the mount has just made or removed holds from `asked` on.
    pub fn confirm_name(&mut self, parent: NodeId, name: &OsStr, asked: Asked) {
        self.remember(parent, name, Check { at: asked.at, trust: Trust::Timed });
        self.show(parent, name);
    }

    /// The origin's listing has this name, although it is one of those that may be left out.
    pub fn show(&mut self, parent: NodeId, name: &OsStr) {
        if let Some(child) =
            self.folder_mut(parent).ok().and_then(|folder| folder.children.get_mut(name))
        {
            child.shown = true;
        }
    }
}
