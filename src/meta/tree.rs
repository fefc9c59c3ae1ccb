//! The shape of what is known: which name leads to which node, and which nodes stay in memory.

use super::feed::Feed;
use super::fresh::Policy;
use super::journal::Change;
use super::node::{Folder, Link, Name, Node, ROOT};
use super::nodes::Nodes;
use crate::error::{Result, STALE};
use crate::origin::{Attr, Who};
use crate::store::{CopyRef, NodeId};
use crate::table::{Equivalent, Table, Tick};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::path::PathBuf;

/// What must happen outside the tree because of a change in it. Carried out once it is unlocked.
#[derive(Debug)]
pub(crate) enum Effect {
    RemoveCopy(NodeId, CopyRef),
    /// The kernel's attributes of this view of a node are wrong, and perhaps its pages.
    StaleInode {
        id: NodeId,
        view: u8,
        pages: bool,
        size: KernelSize,
    },
    /// The kernel must look this name up again; `gone` if it leads elsewhere for certain.
    StaleEntry {
        link: Link,
        gone: bool,
    },
    /// For the access log.
    Invalidated(NodeId),
    /// A pinned file lacks its pinned copy.
    Refill(NodeId),
    /// The feed cannot vouch for this folder's entries before this time; ask again then.
    Recheck(NodeId, Tick),
    /// The node has left memory without a name.
    Gone(NodeId),
    /// The journal is no longer empty.
    Save,
}

/// What the kernel takes a file's size to be.
#[derive(Clone, Copy, Debug)]
pub(crate) enum KernelSize {
    Right,
    Old,
    /// Old, and it is waiting to be told the new one.
    Asked,
}

/// A [`Link`] that borrows its name.
#[derive(Hash)]
pub(super) struct LinkRef<'a>(pub NodeId, pub &'a OsStr);

impl Equivalent<Link> for LinkRef<'_> {
    fn equivalent(&self, link: &Link) -> bool {
        self.0 == link.parent && *self.1 == *link.name
    }
}

pub(crate) struct Tree {
    pub(super) nodes: Nodes,
    pub(super) next_id: u64,
    /// Which names are known to be current, until when, and the ids that they lead to. A folder's
    /// negative entries depend on its empty name.
    pub(super) lookups: Table<Link, Option<NonZeroU64>>,
    /// Nodes that nothing holds, oldest first. `capacity` of them stay.
    idle: VecDeque<NodeId>,
    capacity: usize,
    pub(super) policy: Policy,
    /// Answers asked for before this are expired.
    pub(super) floor: Tick,
    pub(super) feed: Feed,
    /// Negative entries that the kernel may still hold, and until when.
    pub(super) denied: VecDeque<(Tick, Link)>,
    /// The end of the writes that are queued for a file.
    pub queued_ends: FxHashMap<NodeId, u64>,
    /// Where an open file was found to end, short of the size of its present version.
    pub early_ends: FxHashMap<NodeId, u64>,
    pub(super) journal: Vec<Change>,
    pub(super) effects: Vec<Effect>,
}

impl Tree {
    pub(super) fn new(capacity: usize, policy: Policy) -> Tree {
        let mut nodes: Nodes = Nodes::default();
        nodes.insert(Node::new(
            ROOT,
            Attr { mode: libc::S_IFDIR | 0o755, nlink: 2, ..Attr::default() },
        ));
        Tree {
            nodes,
            next_id: ROOT.0 + 1,
            lookups: Table::new(capacity),
            idle: VecDeque::new(),
            capacity,
            policy,
            floor: Tick::ZERO,
            feed: Feed::new(),
            denied: VecDeque::new(),
            queued_ends: FxHashMap::default(),
            early_ends: FxHashMap::default(),
            journal: Vec::new(),
            effects: Vec::new(),
        }
    }

    pub fn node(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(id).ok_or(STALE)
    }

    /// A change that the store keeps needs [`Tree::save`] as well.
    pub fn node_mut(&mut self, id: NodeId) -> Result<&mut Node> {
        self.nodes.get_mut(id).ok_or(STALE)
    }

    pub fn folder(&self, id: NodeId) -> Result<&Folder> {
        self.node(id)?.folder().ok_or(nix::errno::Errno::ENOTDIR.into())
    }

    pub fn folder_mut(&mut self, id: NodeId) -> Result<&mut Folder> {
        self.node_mut(id)?.folder_mut().ok_or(nix::errno::Errno::ENOTDIR.into())
    }

    pub fn child(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        Some(self.folder(parent).ok()?.children.get(name)?.id)
    }

    /// The children that are in memory.
    pub fn child_ids(&self, id: NodeId) -> Vec<NodeId> {
        self.folder(id)
            .into_iter()
            .flat_map(|folder| folder.children.iter())
            .map(|child| child.id)
            .collect()
    }

    pub fn parent(&self, id: NodeId) -> Option<NodeId> {
        Some(self.nodes.get(id)?.link()?.parent)
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn select(&self, wanted: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.nodes.iter().filter(|node| wanted(node)).map(|node| node.id).collect()
    }

    /// The nodes from `id` up to, but without, the root.
    pub(super) fn lineage(&self, id: NodeId) -> Result<Vec<(NodeId, &Name)>> {
        let mut lineage: Vec<(NodeId, &Name)> = Vec::new();
        let mut at: NodeId = id;
        while at != ROOT {
            let link: &Link = self.node(at)?.link().ok_or(STALE)?;
            lineage.push((at, &link.name));
            at = link.parent;
        }
        Ok(lineage)
    }

    /// The name by which `who` should reach a node: of a hard link's, one whose folders they may search.
    pub fn link_for(&self, id: NodeId, who: &Who) -> Option<&Link> {
        let node: &Node = self.nodes.get(id)?;
        let may_search = |id: NodeId| {
            self.nodes.get(id).is_some_and(|folder| who.may_by_mode(&folder.attr, libc::X_OK))
        };
        let is_open = |link: &&Link| {
            std::iter::successors(Some(link.parent), |id| self.parent(*id)).all(may_search)
        };
        node.links().nth(1).and_then(|_| node.links().find(is_open)).or(node.link())
    }

    /// Relative to the root, whose own path is empty.
    pub fn path(&self, id: NodeId) -> Result<PathBuf> {
        Ok(self.lineage(id)?.iter().rev().map(|(_, name)| &***name).collect())
    }

    pub fn effect(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub(super) fn create(&mut self, attr: Attr) -> NodeId {
        let id: NodeId = NodeId(self.next_id);
        self.next_id += 1;
        self.nodes.insert(Node::new(id, attr));
        id
    }

    /// Joins a name to a node in memory only.
    pub(super) fn attach(&mut self, parent: NodeId, name: Name, id: NodeId) {
        let Ok(folder) = self.folder_mut(parent) else {
            return;
        };
        folder.children.insert(name.clone(), id);
        if let Ok(node) = self.node_mut(id) {
            node.add_link(Link { parent, name });
        }
    }

    /// Makes `name` lead to `id`, in place of whatever it led to.
    pub fn bind(&mut self, parent: NodeId, name: &OsStr, id: NodeId) {
        let before: Option<NodeId> = self.child(parent, name);
        if before == Some(id) {
            return;
        }
        let name: Name = name.into();
        self.attach(parent, name.clone(), id);
        self.names_changed(parent, &name);
        self.log(Change::Bind(Link { parent, name: name.clone() }, id));
        self.save(id);
        if let Some(before) = before {
            self.lose_name(before, parent, &name);
        }
    }

    pub fn unbind(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let id: NodeId = self.take_name(parent, name)?;
        self.lose_name(id, parent, name);
        Some(id)
    }

    fn take_name(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let child = self.folder_mut(parent).ok()?.children.remove(name)?;
        self.names_changed(parent, name);
        self.log(Change::Unbind(Link { parent, name: child.name }));
        self.release(parent);
        Some(child.id)
    }

    /// Moves a name's node to another name. With `exchange`, that name's node moves the other way.
    pub fn rename(&mut self, from: &Link, to: &Link, exchange: bool) {
        let mut detach = |link: &Link| -> Option<NodeId> {
            let id: NodeId = self.take_name(link.parent, &link.name)?;
            self.node_mut(id).ok()?.remove_link(link.parent, &link.name);
            Some(id)
        };
        let moved: Option<NodeId> = detach(from);
        if let Some(other) = exchange.then(|| detach(to)).flatten() {
            self.bind(from.parent, &from.name, other);
        }
        match moved {
            Some(id) => self.bind(to.parent, &to.name, id),
            None => self.expire_listing(to.parent),
        }
    }

    fn names_changed(&mut self, parent: NodeId, name: &OsStr) {
        self.lookups.remove(&LinkRef(parent, name));
        if let Ok(folder) = self.node_mut(parent) {
            folder.kernel_stale = true;
        }
    }

    /// A folder without a name takes the names under it along.
    fn lose_name(&mut self, id: NodeId, parent: NodeId, name: &OsStr) {
        let mut losers: Vec<(NodeId, NodeId, Name)> = vec![(id, parent, name.into())];
        while let Some((id, parent, name)) = losers.pop() {
            let Ok(node) = self.node_mut(id) else {
                continue;
            };
            node.remove_link(parent, &name);
            if let Some(folder) = node.folder_mut() {
                folder.listed = super::node::Check::NONE;
                for child in std::mem::take(&mut folder.children).iter() {
                    self.lookups.remove(&LinkRef(id, &child.name));
                    self.log(Change::Unbind(Link { parent: id, name: child.name.clone() }));
                    losers.push((child.id, id, child.name.clone()));
                }
            }
            self.release(id);
        }
    }

    pub fn hold(&mut self, id: NodeId) -> Result<()> {
        self.node_mut(id).map(|node| node.holds += 1)
    }

    pub fn forget(&mut self, id: NodeId, count: u64) {
        if let Ok(node) = self.node_mut(id) {
            node.holds = node.holds.saturating_sub(count);
            self.release(id);
        }
    }

    /// To be called when something has stopped holding the node.
    pub fn release(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.is_idle()) else {
            return;
        };
        if !node.has_name() {
            let copy: Option<CopyRef> = node.copy;
            self.nodes.remove(id);
            self.log(Change::Collect(id, copy));
            self.effect(Effect::Gone(id));
            if self.idle.len() > 2 * self.nodes.len() {
                self.idle.retain(|id| self.nodes.get(*id).is_some());
            }
        } else if !std::mem::replace(&mut node.queued, true) {
            self.idle.push_back(id);
        }
    }

    pub fn stop_reading(&mut self, id: NodeId) {
        let Ok(folder) = self.folder_mut(id) else {
            return;
        };
        folder.readers -= 1;
        // Children that were passed over by `trim` must queue again.
        if folder.readers == 0 && self.nodes.len() > self.capacity {
            self.child_ids(id).into_iter().for_each(|child| self.release(child));
        }
        self.forget(id, 1);
    }

    /// Drops idle nodes beyond the capacity. The store has them all.
    pub(super) fn trim(&mut self) {
        while self.idle.len() > self.capacity {
            let Some(id) = self.idle.pop_front() else {
                return;
            };
            let Some(node) = self.nodes.get_mut(id) else {
                continue;
            };
            node.queued = false;
            if node.is_idle() {
                self.evict(id);
            }
        }
    }

    fn evict(&mut self, id: NodeId) {
        let in_use = |link: &Link| {
            self.folder(link.parent).is_ok_and(|folder| folder.readers > 0 || folder.editing > 0)
        };
        if self.nodes.get(id).is_none_or(|node| node.links().any(in_use)) {
            return;
        }
        let Some(node) = self.nodes.remove(id) else {
            return;
        };
        for link in node.links() {
            if let Ok(folder) = self.folder_mut(link.parent) {
                folder.children.remove(&link.name);
                folder.loaded = false;
            }
            self.names_changed(link.parent, &link.name);
            self.release(link.parent);
        }
    }
}
