//! Bounds the store, and removes what a crash left without an owner.

use super::db::{Db, DbResult};
use super::journal::collect;
use super::node::{Check, Node, ROOT};
use super::record;
use super::store::Store;
use crate::copies::{CopyRef, NodeId};
use crate::quota::CopyState;
use crate::table::Tick;

/// Rows handled at a time, so that lookups get their turn.
const BATCH: u32 = 500;

/// If it is time, leaves at most `limit` rows beside those of copies, of pins and of nodes in memory.
pub(super) fn sweep_if_due(store: &Store, limit: u64) {
    let disk = store.copies.disk();
    let Some(mark) = (!disk.is_hung()).then(|| store.take_sweep(limit / 2)).flatten() else {
        return;
    };
    if sweep(store, limit, mark).is_none() && disk.is_hung() {
        store.sweep_again();
    }
}

fn sweep(store: &Store, limit: u64, mark: u64) -> Option<()> {
    let (mut owned, mut all) = (0, store.copies.all().fuse().peekable());
    while all.peek().is_some() {
        let batch: Vec<_> = all.by_ref().take(BATCH as usize).collect();
        let count = batch.len();
        let orphans = store.with_db(move |store, db| {
            let mut orphans = Vec::new();
            for (id, copy) in batch {
                if !is_owned(store, db, id, copy)? {
                    orphans.push((id, copy));
                }
            }
            Ok(orphans)
        })?;
        owned += (count - orphans.len()) as u64;
        orphans.into_iter().for_each(|(id, copy)| store.copies.remove(id, copy));
    }
    let mut surplus = store.with_db(|_, db| db.node_count())?.saturating_sub(owned + limit);
    if store.is_exported() {
        // Nothing else could tell which file a handle means.
        surplus = 0;
    }
    let mut last = Some(ROOT);
    while let Some(after) = last {
        (last, surplus) = store.with_db(move |store, db| {
            let nodes = db.nodes_after(after, BATCH)?;
            for node in &nodes {
                let has_copy =
                    || node.copy.is_some_and(|copy| store.copies.holds(node.id, copy).is_some());
                if surplus > 0 && !node.is_pinned() && !has_copy() && prune(store, db, node)? {
                    surplus -= 1;
                }
                collect(&store.memory, db, node.id)?;
            }
            db.commit()?;
            Ok((nodes.last().map(|node| node.id), surplus))
        })?;
    }
    store.with_db(move |_, db| db.set("swept_at", &mark).and_then(|()| db.shrink()))
}

fn is_owned(store: &Store, db: &Db, id: NodeId, copy: CopyRef) -> DbResult<bool> {
    // The copy of an open file is made, and moved between folders, before its node says so.
    let in_transit = |node: &Node| {
        node.is_in_use()
            && (copy.state == CopyState::Partial
                || node.copy.is_some_and(|own| own.tag == copy.tag))
    };
    let owns = |node: &Node| node.copy == Some(copy) || in_transit(node);
    match store.memory.read(|tree| tree.nodes.get(id).map(owns)) {
        Some(owned) => Ok(owned),
        None => Ok(db.node(id)?.as_ref().is_some_and(owns)),
    }
}

/// Takes a node's names away. Their folders' listings are then no longer whole.
fn prune(store: &Store, db: &Db, node: &Node) -> DbResult<bool> {
    if store.memory.needs(node.id) || node.attr.is_folder() && db.has_children(node.id)? {
        return Ok(false);
    }
    for link in db.links(node.id)? {
        db.unbind(&link)?;
        store
            .memory
            .with(|tree| tree.update_folder(link.parent, |folder| folder.listed = Check::NONE));
        if let Some(mut parent) = db.node(link.parent)? {
            parent.folder_mut().into_iter().for_each(|folder| folder.listed = Check::NONE);
            db.put_node(parent.id, None, &record::encode_node(&parent, db.epoch, Tick::ZERO))?;
        }
    }
    Ok(true)
}
