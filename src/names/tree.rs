//! The shape of what is known: which name leads to which node, and which nodes stay in memory.

use super::ctimes::Ctimes;
use super::doubts::Doubts;
use super::event::Event;
use super::name::{Link, LinkRef, Name};
use super::node::{Check, Folder, Loaded, Node, Numbering, ROOT, Row, Tenure};
use super::nodes::Nodes;
use super::policy::{Now, Policy};
use super::record;
use super::series::Series;
use super::spelling::is_snapshot_folder;
use crate::call::Who;
use crate::copies::{CopyRef, NodeId};
use crate::crash_state::CrashState;
use crate::error::{Result, STALE};
use crate::handover::state::Ids;
use crate::origin::Attr;
use crate::table::{Table, Tick};
use crate::work::Runtime;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::path::PathBuf;

/// Room for a name and a row. Only a symlink with a long target needs more, and is left out.
const NOTED_BYTES: usize = 1024;

/// One thing that the store has yet to be told.
pub(super) enum Unsaved {
    Node(NodeId),
    Bind(Link, NodeId),
    Unbind(Link),
    UnbindAll(NodeId),
    Copy(NodeId, Vec<u8>),
    /// The node has left memory without a name. Unless the store knows another, it goes with its copy.
    Collect(NodeId, Option<CopyRef>),
}

/// An [`Unsaved`] change to a name as the crash state has it: parent and name, and a bound node's id and row.
#[derive(Serialize, Deserialize)]
pub(super) enum Noted<'a> {
    Bind(u64, Name, u64, &'a [u8]),
    Unbind(u64, Name),
}

/// A negative entry that the kernel may still hold.
pub(super) struct Denial {
    pub link: Link,
    /// The name's hash, which all its spellings share.
    pub hash: u64,
    pub until: Tick,
}

/// All that memory knows of the origin. `answers.rs` and `expiry.rs` have more of its methods.
pub(super) struct Tree {
    pub runtime: Runtime,
    pub nodes: Nodes,
    pub next_id: u64,
    /// The first id that this mount has given out.
    pub first_id: NodeId,
    /// This process's first id, if others have served the mount. The kernel may hold any node before it.
    pub inherited: Option<NodeId>,
    pub crash_state: CrashState,
    pub series: Series,
    /// Other machines may hold handles of any node.
    pub is_exported: bool,
    /// Which names are known to be current, until when, and the ids that they lead to. A folder's
    /// negative entries depend on its empty name.
    pub lookups: Table<Link, Option<NonZeroU64>>,
    /// Nodes that nothing holds, oldest first. `capacity` of them stay.
    idle: VecDeque<NodeId>,
    capacity: usize,
    pub policy: Policy,
    /// Answers asked for before this are expired.
    pub floor: Tick,
    pub doubts: Doubts,
    pub ctimes: Ctimes,
    pub denied: VecDeque<Denial>,
    /// The origin took the last two spellings that it was asked about for two names. An outage goes by that.
    pub has_told_apart: bool,
    /// When another machine was last seen to have taken a turn. It may have made names anywhere, as git
    /// stores objects before it moves a branch, so an older listing rules none out.
    pub others_turn: Tick,
    /// The changes that the store has yet to be told, oldest first.
    pub journal: Vec<Unsaved>,
    /// Delivered once the tree is unlocked.
    pub events: Vec<Event>,
}

impl Tree {
    pub fn new(runtime: Runtime, capacity: usize, policy: Policy) -> Tree {
        let mut nodes = Nodes::default();
        let unknown_folder = Attr { mode: libc::S_IFDIR | 0o755, nlink: 2, ..Attr::default() };
        nodes.insert(Node::new(ROOT, unknown_folder));
        Tree {
            runtime,
            nodes,
            next_id: ROOT.0 + 1,
            first_id: ROOT,
            inherited: None,
            crash_state: CrashState::default(),
            series: Series::new(),
            is_exported: false,
            lookups: Table::new(capacity),
            idle: VecDeque::new(),
            capacity,
            policy,
            floor: Tick::ZERO,
            doubts: Doubts::new(),
            ctimes: Ctimes::default(),
            denied: VecDeque::new(),
            has_told_apart: false,
            others_turn: Tick::ZERO,
            journal: Vec::new(),
            events: Vec::new(),
        }
    }

    pub fn now(&self) -> Now {
        Now { tick: self.runtime.now(), wall: self.runtime.wall().into() }
    }

    pub fn node(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(id).ok_or(STALE)
    }

    /// A change that the store keeps needs [`Tree::save`] as well.
    pub fn node_mut(&mut self, id: NodeId) -> Result<&mut Node> {
        self.nodes.get_mut(id).ok_or(STALE)
    }

    /// Whether the node is in memory and passes `test`.
    pub fn has(&self, id: NodeId, test: impl FnOnce(&Node) -> bool) -> bool {
        self.nodes.get(id).is_some_and(test)
    }

    /// Changes the node if it is in memory.
    pub fn update(&mut self, id: NodeId, change: impl FnOnce(&mut Node)) {
        self.nodes.get_mut(id).map(change);
    }

    pub fn folder(&self, id: NodeId) -> Result<&Folder> {
        self.node(id)?.folder().ok_or(Errno::ENOTDIR.into())
    }

    pub fn folder_mut(&mut self, id: NodeId) -> Result<&mut Folder> {
        self.node_mut(id)?.folder_mut().ok_or(Errno::ENOTDIR.into())
    }

    /// Takes in the root that the store has. If the cache disk has come late, calls may be using the
    /// present one, which then stays.
    pub fn restore_root(&mut self, stored: Node) {
        if let Some(root) = self.nodes.get_mut(ROOT).filter(|root| root.is_referred_to()) {
            root.keeping = stored.keeping;
            return self.update_folder(ROOT, |root| root.listed = Check::NONE);
        }
        self.nodes.remove(ROOT);
        self.nodes.insert(stored);
    }

    pub fn update_folder(&mut self, id: NodeId, change: impl FnOnce(&mut Folder)) {
        let _ = self.folder_mut(id).map(change);
    }

    pub fn child(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        Some(self.folder(parent).ok()?.children.get(name)?.id)
    }

    /// The name of the child that `name` is an alias of.
    pub fn own_spelling(&self, parent: NodeId, name: &OsStr) -> Option<Name> {
        self.folder(parent).ok()?.own_spelling(name).cloned()
    }

    /// The names of the children that an origin might take `name` for.
    pub fn alike(&self, parent: NodeId, name: &OsStr) -> Vec<Name> {
        let folder = self.folder(parent).ok().filter(|folder| folder.children.get(name).is_none());
        folder
            .into_iter()
            .flat_map(|folder| folder.children.alike(name))
            .map(|child| child.name.clone())
            .collect()
    }

    pub fn child_node(&self, parent: NodeId, name: &OsStr) -> Option<&Node> {
        self.nodes.get(self.child(parent, name)?)
    }

    /// The children that are in memory.
    pub fn child_ids(&self, id: NodeId) -> Vec<NodeId> {
        let children = self.folder(id).into_iter().flat_map(|folder| folder.children.iter());
        children.map(|child| child.id).collect()
    }

    pub fn parent(&self, id: NodeId) -> Option<NodeId> {
        Some(self.nodes.get(id)?.link()?.parent)
    }

    pub fn select(&self, wanted: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.nodes.iter().filter(|node| wanted(node)).map(|node| node.id).collect()
    }

    /// Whether a program has the file open, or may have.
    pub fn is_open(&self, node: &Node) -> bool {
        node.live().is_some_and(|live| live.published.has_handles())
            || self.policy.opens_unseen && node.attr.is_file() && self.kernel_may_have(node)
    }

    pub fn edited_since(&self, id: NodeId, at: Tick) -> bool {
        self.folder(id).is_ok_and(|folder| folder.edited_since(at))
    }

    /// The nodes from `id` up to, but without, the root.
    pub fn lineage(&self, id: NodeId) -> Result<Vec<(NodeId, &Name)>> {
        let (mut lineage, mut at) = (Vec::new(), id);
        while at != ROOT {
            let link = self.node(at)?.link().ok_or(STALE)?;
            lineage.push((at, &link.name));
            at = link.parent;
        }
        Ok(lineage)
    }

    /// Whether `folder` and every folder above it pass `test`.
    pub fn all_down_to(&self, folder: NodeId, test: impl Fn(&Attr) -> bool) -> bool {
        std::iter::successors(Some(folder), |id| self.parent(*id))
            .all(|id| self.has(id, |node| test(&node.attr)))
    }

    /// The name by which `who` should reach a node. Of several, it is one whose folders they may search.
    pub fn link_for(&self, id: NodeId, who: &Who) -> Option<&Link> {
        let node = self.nodes.get(id)?;
        let is_open =
            |link: &&Link| self.all_down_to(link.parent, |attr| attr.mode_allows(who, libc::X_OK));
        node.links().nth(1).and_then(|_| node.links().find(is_open)).or(node.link())
    }

    /// Relative to the root, whose own path is empty.
    pub fn path(&self, id: NodeId) -> Result<PathBuf> {
        Ok(self.lineage(id)?.iter().rev().map(|(_, name)| &***name).collect())
    }

    /// Has the node written to the store soon. It stays in memory until then.
    pub fn save(&mut self, id: NodeId) {
        let was = self.nodes.get_mut(id).map(|node| std::mem::replace(&mut node.row, Row::Due));
        if was == Some(Row::Saved) {
            self.log(Unsaved::Node(id));
        }
    }

    pub fn saved(&mut self, id: NodeId) {
        self.update(id, |node| node.row = Row::Saved);
        self.release(id);
    }

    pub fn log(&mut self, change: Unsaved) {
        if self.journal.is_empty() {
            self.events.push(Event::Save);
        }
        if self.crash_state.is_kept() {
            self.note(&change);
        }
        self.journal.push(change);
    }

    fn note(&self, change: &Unsaved) {
        let row;
        let noted = match change {
            Unsaved::Bind(Link { parent, name }, id) => {
                let Some(node) = self.nodes.get(*id) else { return };
                row = record::encode_node(node, record::Epoch::default(), Tick::NEVER);
                Noted::Bind(parent.0, name.clone(), id.0, &row)
            }
            Unsaved::Unbind(Link { parent, name }) => Noted::Unbind(parent.0, name.clone()),
            _ => return,
        };
        let mut room = [0; NOTED_BYTES];
        postcard::to_slice(&noted, &mut room)
            .into_iter()
            .for_each(|it| self.crash_state.note_name(it));
    }

    pub fn ids(&self) -> Ids {
        Ids { first: self.first_id.0, next: self.next_id, series: self.series.latest() }
    }

    pub fn is_inherited(&self, id: NodeId) -> bool {
        self.inherited.is_some_and(|first| id < first)
    }

    /// Whether the kernel must be told of a change to the node.
    pub fn kernel_may_have(&self, node: &Node) -> bool {
        node.kernel_may_hold() || self.is_inherited(node.id)
    }

    pub fn create(&mut self, attr: Attr) -> NodeId {
        let id = NodeId(self.next_id);
        self.next_id += 1;
        self.crash_state.note_next_id(self.next_id);
        let mut node = Node::new(id, attr);
        // Programs take two files of one number for the same, and a server reuses a number at once.
        let is_taken =
            |old: &Node| !old.has_name() && self.is_open(old) && !(attr.nlink > 1 && old.is(&attr));
        if node.number().is_some_and(|number| self.nodes.with_number(number).any(is_taken)) {
            node.numbering = Numbering::Own;
        }
        self.nodes.insert(node);
        id
    }

    /// Joins a name to a node in memory only.
    pub fn attach(&mut self, parent: NodeId, name: Name, id: NodeId) {
        let Ok(folder) = self.folder_mut(parent) else { return };
        folder.children.insert(name.clone(), id);
        // The store does not say whether listings show it.
        if is_snapshot_folder(&name) && !folder.is_loaded() {
            folder.listed.expire();
            self.set_shown(parent, &name, false);
        }
        self.update(id, |node| node.add_link(Link { parent, name }));
    }

    /// Makes `name` lead to `id`, in place of whatever it led to.
    pub fn bind(&mut self, parent: NodeId, name: &OsStr, id: NodeId) {
        let before = self.child(parent, name);
        if before == Some(id) {
            return;
        }
        let name = Name::from(name);
        self.attach(parent, name.clone(), id);
        self.add_trusted(parent, id);
        self.names_changed(parent, &name);
        self.log(Unsaved::Bind(Link { parent, name: name.clone() }, id));
        self.save(id);
        if let Some(before) = before {
            self.lose_name(before, parent, &name);
        }
    }

    pub fn unbind(&mut self, parent: NodeId, name: &OsStr) {
        if let Some(id) = self.take_name(parent, name) {
            self.lose_name(id, parent, name);
        }
    }

    /// Whether listings show a name. One that exists may be left out of the origin's.
    pub fn set_shown(&mut self, parent: NodeId, name: &OsStr, shown: bool) {
        self.update_folder(parent, |folder| {
            folder.children.get_mut(name).into_iter().for_each(|child| child.shown = shown);
        });
    }

    fn take_name(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let child = self.folder_mut(parent).ok()?.children.remove(name)?;
        self.names_changed(parent, name);
        self.log(Unsaved::Unbind(Link { parent, name: child.name }));
        self.release(parent);
        Some(child.id)
    }

    /// Moves a name's node, if it is known, to another name. With `exchange`, that name's node moves
    /// the other way.
    pub fn rename(&mut self, from: &Link, to: &Link, exchange: bool) {
        let mut detach = |link: &Link| -> Option<NodeId> {
            let id = self.take_name(link.parent, &link.name)?;
            self.node_mut(id).ok()?.remove_link(link.parent, &link.name);
            Some(id)
        };
        let moved = detach(from);
        if let Some(other) = exchange.then(|| detach(to)).flatten() {
            self.bind(from.parent, &from.name, other);
        }
        if let Some(id) = moved {
            self.bind(to.parent, &to.name, id);
        }
    }

    fn names_changed(&mut self, parent: NodeId, name: &OsStr) {
        self.lookups.invalidate(&LinkRef(parent, name));
        self.update(parent, |folder| folder.generation.advance());
    }

    /// A folder without a name takes the names under it along.
    fn lose_name(&mut self, id: NodeId, parent: NodeId, name: &OsStr) {
        let mut losers = vec![(id, Link::new(parent, name))];
        while let Some((id, link)) = losers.pop() {
            let Ok(node) = self.node_mut(id) else { continue };
            node.remove_link(link.parent, &link.name);
            if let Some(folder) = node.folder_mut() {
                folder.listed = Check::NONE;
                for child in std::mem::take(&mut folder.children).iter() {
                    let below = Link { parent: id, name: child.name.clone() };
                    self.lookups.remove(&below);
                    self.log(Unsaved::Unbind(below.clone()));
                    losers.push((child.id, below));
                }
            }
            self.release(id);
        }
    }

    pub fn hold(&mut self, id: NodeId) -> Result<()> {
        self.node_mut(id).map(|node| node.holds += 1)
    }

    /// Undoes one [`Tree::hold`].
    pub fn let_go(&mut self, id: NodeId) {
        self.update(id, |node| node.holds = node.holds.saturating_sub(1));
        self.release(id);
    }

    /// To be called when the node may have become idle. If so it queues for [`Tree::trim`], or leaves
    /// memory at once if it has no name.
    pub fn release(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.is_idle()) else { return };
        if !node.has_name() {
            let copy = node.copy;
            self.nodes.remove(id);
            self.log(Unsaved::Collect(id, copy));
            self.events.push(Event::Gone(id));
            if self.idle.len() > 2 * self.nodes.len() {
                self.idle.retain(|id| self.nodes.get(*id).is_some());
            }
        } else if std::mem::replace(&mut node.tenure, Tenure::Queued) == Tenure::Staying {
            self.idle.push_back(id);
        }
    }

    pub fn stop_reading(&mut self, id: NodeId) {
        let Ok(folder) = self.folder_mut(id) else { return };
        folder.readers -= 1;
        // Children that were passed over by `trim` must queue again.
        if folder.readers == 0 && self.nodes.len() > self.capacity {
            self.child_ids(id).into_iter().for_each(|child| self.release(child));
        }
        self.let_go(id);
    }

    /// Drops idle nodes beyond the capacity. The store has them all.
    pub fn trim(&mut self) {
        while self.idle.len() > self.capacity
            && let Some(id) = self.idle.pop_front()
        {
            self.update(id, |node| node.tenure = Tenure::Staying);
            self.evict(id);
        }
    }

    fn evict(&mut self, id: NodeId) {
        let in_use = |link: &Link| {
            self.folder(link.parent).is_ok_and(|folder| folder.readers > 0 || folder.editing > 0)
        };
        if !self.has(id, |node| node.is_idle() && !node.links().any(in_use)) {
            return;
        }
        let Some(node) = self.nodes.remove(id) else { return };
        for link in node.links() {
            self.update_folder(link.parent, |folder| {
                folder.children.remove(&link.name);
                folder.loaded = Loaded::Partly;
            });
            self.names_changed(link.parent, &link.name);
            // Only the child showed that a negative entry for another spelling was out of date.
            self.lookups.invalidate(&LinkRef(link.parent, OsStr::new("")));
            self.release(link.parent);
        }
    }
}
