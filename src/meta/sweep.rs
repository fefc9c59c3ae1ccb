//! Bounds the store, and removes what a crash left without an owner.

use super::Meta;
use super::db::{Db, DbResult};
use super::node::{Check, Node, ROOT, Use};
use super::record;
use crate::quota::Shelf;
use crate::store::{CopyRef, NodeId, Store};
use crate::table::Tick;

/// Rows handled at a time, so that lookups get their turn.
const BATCH: u32 = 500;

impl Meta {
    /// Whether a sweep is due: after a crash, or once `limit / 2` nodes have been added.
    pub fn take_sweep(&self, limit: u64) -> bool {
        let mut disk = self.disk.lock();
        let next_id: u64 = self.tree.lock().next_id;
        let due: bool = std::mem::take(&mut disk.needs_sweep)
            || next_id.saturating_sub(disk.swept_at) > limit / 2;
        if due {
            disk.swept_at = next_id;
        }
        due
    }

    /// Leaves at most `limit` rows beside those of copies, of pins and of nodes in memory.
    pub fn sweep(&self, store: &Store, limit: u64) -> Option<()> {
        let mut copies: u64 = 0;
        for (id, copy) in store.copies() {
            if self.owns(id, copy)? {
                copies += 1;
            } else {
                store.remove(id, copy);
            }
        }
        let mut surplus: u64 = self.with_db(Db::node_count)?.saturating_sub(copies + limit);
        let mut last: NodeId = ROOT;
        loop {
            let next: Option<NodeId> = self.with_db(|db| {
                let nodes: Vec<Node> = db.nodes_after(last, BATCH)?;
                for node in &nodes {
                    let worthless = || {
                        !node.pinned
                            && node.copy.is_none_or(|copy| store.holds(node.id, copy).is_none())
                    };
                    if surplus > 0 && worthless() && self.prune(db, node)? {
                        surplus -= 1;
                    }
                    self.collect(db, node.id)?;
                }
                db.commit()?;
                Ok(nodes.last().map(|node| node.id))
            })?;
            let Some(next) = next else { break };
            last = next;
        }
        let swept_at: u64 = self.disk.lock().swept_at;
        self.with_db(|db| db.set("swept_at", &swept_at).and_then(|()| db.shrink()))
    }

    fn owns(&self, id: NodeId, copy: CopyRef) -> Option<bool> {
        // The copy of an open file is made, and moved between shelves, before its node says so.
        let in_transit = |node: &Node| {
            node.used != Use::Closed
                && (copy.shelf == Shelf::Partial
                    || node.copy.is_some_and(|own| own.tag == copy.tag))
        };
        let owns = |node: &Node| node.copy == Some(copy) || in_transit(node);
        self.with_db(|db| match self.with(|tree| tree.node(id).map(owns)) {
            Ok(owned) => Ok(owned),
            Err(_) => Ok(db.node(id)?.as_ref().is_some_and(owns)),
        })
    }

    /// Takes a node's names away. Their folders' listings are then no longer whole.
    fn prune(&self, db: &Db, node: &Node) -> DbResult<bool> {
        if self.with(|tree| tree.node(node.id).is_ok())
            || node.attr.is_folder() && db.has_children(node.id)?
        {
            return Ok(false);
        }
        for link in db.links(node.id)? {
            db.unbind(&link)?;
            self.with(|tree| {
                tree.folder_mut(link.parent)
                    .into_iter()
                    .for_each(|folder| folder.listed = Check::NONE)
            });
            if let Some(mut parent) = db.node(link.parent)? {
                parent.folder_mut().into_iter().for_each(|folder| folder.listed = Check::NONE);
                db.put_node(parent.id, None, &record::encode_node(&parent, db.epoch, Tick::ZERO))?;
            }
        }
        Ok(true)
    }
}
