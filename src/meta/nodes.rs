//! The nodes in memory, side by side in one block, found by id or by the origin's inode number.

use super::node::Node;
use crate::store::NodeId;
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

#[derive(Default)]
pub(super) struct Nodes {
    slots: Vec<Option<Node>>,
    free: Vec<u32>,
    by_id: HashTable<u32>,
    /// Only files that the origin numbers. Numbers repeat, so these are candidates for a hard link.
    by_inode: HashTable<u32>,
}

fn hash(number: u64) -> u64 {
    FxBuildHasher.hash_one(number)
}

fn inode_key(node: &Node) -> Option<u64> {
    (node.attr.inode != 0 && !node.attr.is_folder()).then_some(node.attr.inode)
}

impl Nodes {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    fn slot(&self, id: NodeId) -> Option<u32> {
        self.by_id
            .find(hash(id.0), |slot| {
                self.slots[*slot as usize].as_ref().is_some_and(|node| node.id == id)
            })
            .copied()
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.slots[self.slot(id)? as usize].as_ref()
    }

    /// The inode number must be changed only through [`Nodes::set_inode`].
    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        let slot: u32 = self.slot(id)?;
        self.slots[slot as usize].as_mut()
    }

    pub fn with_inode(&self, inode: u64) -> impl Iterator<Item = &Node> {
        self.by_inode
            .iter_hash(hash(inode))
            .filter_map(|slot| self.slots[*slot as usize].as_ref())
            .filter(move |node| node.attr.inode == inode)
    }

    pub fn insert(&mut self, node: Node) {
        let (id, inode) = (node.id, inode_key(&node));
        let slot: u32 = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] = Some(node);
        let at = |slot: &u32| self.slots[*slot as usize].as_ref();
        self.by_id
            .insert_unique(hash(id.0), slot, |slot| hash(at(slot).map_or(0, |node| node.id.0)));
        if let Some(inode) = inode {
            self.by_inode.insert_unique(hash(inode), slot, |slot| {
                hash(at(slot).map_or(0, |node| node.attr.inode))
            });
        }
    }

    pub fn remove(&mut self, id: NodeId) -> Option<Node> {
        let slot: u32 = self.slot(id)?;
        let node: Node = self.slots[slot as usize].take()?;
        for (index, key) in [(&mut self.by_id, Some(id.0)), (&mut self.by_inode, inode_key(&node))]
        {
            if let Some(Ok(entry)) =
                key.map(|key| index.find_entry(hash(key), |found| *found == slot))
            {
                entry.remove();
            }
        }
        self.free.push(slot);
        Some(node)
    }

    pub fn set_inode(&mut self, id: NodeId, inode: u64) {
        if self.get(id).is_some_and(|node| node.attr.inode != inode)
            && let Some(mut node) = self.remove(id)
        {
            node.attr.inode = inode;
            self.insert(node);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        self.slots.iter().flatten()
    }
}
