//! Joins what was learnt while the store could not be read to what the store has.
//!
//! Meanwhile the origin is asked about names that the store knows, and each gets a new node. The kernel
//! may hold that, so it stays, and takes over the stored node's pin and copy, or the names under it.

use super::db::{Db, DbResult};
use super::event::Event;
use super::facts::{Certainty, Generation, Keeping};
use super::journal::take_rows;
use super::memory::Memory;
use super::name::Link;
use super::node::{Check, Loaded, Node};
use super::record;
use super::tree::{Tree, Unsaved};
use crate::copies::{Copies, NodeId};
use rustc_hash::FxHashSet;
use std::collections::HashSet;
use std::sync::Arc;

/// The folders of which the store may have names that it could not be asked for.
pub(super) struct Unread {
    folders: FxHashSet<NodeId>,
    /// The first node that was made since.
    first_new: NodeId,
}

impl Unread {
    pub fn new(tree: &Tree) -> Unread {
        Unread { folders: FxHashSet::default(), first_new: NodeId(tree.next_id) }
    }

    pub fn add(&mut self, tree: &mut Tree, folder: NodeId) {
        if self.folders.len() == self.folders.capacity() {
            self.folders.retain(|id| tree.node(*id).is_ok());
            self.folders.reserve(self.folders.len());
        }
        self.folders.insert(folder);
        know_no_more(tree, folder);
    }

    /// A new folder may turn out to be one that the store has.
    pub fn covers(&self, folder: NodeId) -> bool {
        folder >= self.first_new || self.folders.contains(&folder)
    }
}

/// For a folder of which the store can tell nothing.
pub(super) fn know_no_more(tree: &mut Tree, id: NodeId) {
    tree.update_folder(id, |folder| (folder.listed, folder.loaded) = (Check::NONE, Loaded::Wholly));
}

pub(super) struct Rejoin<'a> {
    memory: &'a Memory,
    copies: &'a Arc<Copies>,
    db: &'a Db,
    unread: Unread,
    /// The unread folders whose other names are yet to be brought into memory.
    incomplete: Vec<NodeId>,
    /// New nodes that have had their first name. A later one comes from a rename or a link.
    named: FxHashSet<NodeId>,
    /// Pinned names whose new node has gone again. The pin is for the next file there.
    vacant_pins: HashSet<Link>,
}

impl<'a> Rejoin<'a> {
    pub fn new(memory: &'a Memory, copies: &'a Arc<Copies>, db: &'a Db, unread: Unread) -> Self {
        let (named, vacant_pins) = Default::default();
        let mut incomplete: Vec<_> = unread.folders.iter().copied().collect();
        incomplete.sort_unstable();
        Rejoin { memory, copies, db, unread, incomplete, named, vacant_pins }
    }

    /// The disk has stalled again meanwhile.
    pub fn add(&mut self, more: Unread) {
        self.incomplete.extend(&more.folders);
        self.unread.folders.extend(more.folders);
    }

    /// The store is about to hear that `link` leads to `id`.
    pub fn before_bind(&mut self, link: &Link, id: NodeId) -> DbResult<()> {
        if id < self.unread.first_new {
            return Ok(());
        }
        let is_first = self.named.insert(id);
        if !self.unread.covers(link.parent) {
            return Ok(());
        }
        let stored = self.db.child(link)?;
        let is_unknown = |node: &Node| self.memory.read(|tree| tree.node(node.id).is_err());
        let old =
            stored.filter(|old| is_first && old.id < self.unread.first_new && is_unknown(old));
        let pinned = match &old {
            Some(old) => old.is_pinned(),
            None => {
                let passes_on = |tree: &Tree| tree.has(link.parent, Node::is_pinned);
                self.vacant_pins.remove(link) || is_first && self.memory.read(passes_on)
            }
        };
        if let Some(old) = old {
            if old.attr.is_folder() {
                self.move_names(&old, id)
            } else {
                self.move_copy(&old, id)
            }?;
            self.memory.with(|tree| tree.log(Unsaved::Collect(old.id, None)));
        }
        if pinned && !self.memory.with(|tree| pin(tree, id)) {
            self.vacant_pins.insert(link.clone());
        }
        Ok(())
    }

    fn move_names(&mut self, old: &Node, id: NodeId) -> DbResult<()> {
        if !self.memory.read(|tree| tree.has(id, |new| new.is(&old.attr))) {
            return Ok(());
        }
        for (name, child) in self.db.children(old.id, None)? {
            self.db.bind(&Link { parent: id, name }, child.id)?;
        }
        self.db.unbind_all(old.id)?;
        self.unread.folders.insert(id);
        self.incomplete.push(id);
        Ok(())
    }

    fn move_copy(&self, old: &Node, id: NodeId) -> DbResult<()> {
        // Any change through the mount leaves a node less than sure.
        let is_the_same = |new: &Node| {
            old.certainty != Certainty::Doubtful
                && new.copy.is_none()
                && new.check.is_answered()
                && new.is(&old.attr)
                && new.attr.version() == old.attr.version()
                && (new.certainty, new.generation) == (Certainty::Sure, Generation::default())
                && !new.is_changing()
        };
        let Some(copy) = old.copy.filter(|_| self.memory.read(|tree| tree.has(id, is_the_same)))
        else {
            return Ok(());
        };
        let blocks = self.db.copy(old.id)?.filter(|(tag, _)| *tag == copy.tag.get());
        let Some((_, blocks)) = blocks else { return Ok(()) };
        if self.copies.hand_over(copy, old.id, id).is_err() {
            return Ok(());
        }
        let record = record::encode_copy(id, copy.tag, &blocks);
        self.memory.with(|tree| {
            if !tree.has(id, is_the_same) {
                return tree.events.push(Event::RemoveCopy(id, copy));
            }
            tree.update(id, |new| {
                (new.copy, new.certainty) = (Some(copy), old.certainty);
                if old.is_pinned() {
                    new.keeping = Keeping::Pinned;
                }
            });
            tree.save(id);
            tree.log(Unsaved::Copy(id, record));
        });
        Ok(())
    }

    /// Brings in the rest of the unread folders. False if none was left. Otherwise the journal must be
    /// applied once more, for the names that were bound up to then.
    pub fn complete_folders(&mut self) -> DbResult<bool> {
        let folders = std::mem::take(&mut self.incomplete);
        for &id in &folders {
            let rows = self.db.children(id, None)?;
            self.memory.with(|tree| {
                let Ok(folder) = tree.folder_mut(id) else { return };
                if !folder.is_loaded() {
                    folder.listed = Check::NONE;
                }
                // What a listing made meanwhile lacks is gone.
                let is_gone =
                    |name| folder.listed.is_answered() && folder.children.get(name).is_none();
                let names = rows.iter().map(|(name, _)| name);
                let gone: Vec<_> = names.filter(|name| is_gone(name)).cloned().collect();
                take_rows(tree, id, rows);
                gone.iter().for_each(|name| tree.unbind(id, name));
            });
        }
        Ok(!folders.is_empty())
    }
}

/// False if the node has gone.
fn pin(tree: &mut Tree, id: NodeId) -> bool {
    if tree.has(id, |node| !node.is_pinned()) {
        tree.pin(id);
    }
    tree.has(id, Node::has_name)
}
