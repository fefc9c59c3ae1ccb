//! Carries changes between the tree and the store's rows.

use super::db::{Db, DbResult};
use super::event::Event;
use super::memory::Memory;
use super::name::{Link, Name};
use super::node::{Check, Node, Numbering};
use super::record;
use super::tree::{Tree, Unsaved};
use crate::copies::NodeId;
use crate::origin::Identity;
use std::collections::HashSet;

/// The journal, with its nodes encoded in the same instant, so that a commit is one state.
pub(super) struct Batch {
    changes: Vec<Unsaved>,
    records: Vec<(NodeId, Option<Identity>, Vec<u8>)>,
    next_id: u64,
}

impl Batch {
    pub fn take(tree: &mut Tree, db: &Db) -> Batch {
        let (changes, mut records) = (std::mem::take(&mut tree.journal), Vec::new());
        for change in &changes {
            if let Unsaved::Node(id) = *change
                && let Some(node) = tree.nodes.get(id)
            {
                records.push((
                    id,
                    node.linkable(),
                    record::encode_node(node, db.epoch, tree.floor),
                ));
                tree.saved(id);
            }
        }
        Batch { changes, records, next_id: tree.next_id }
    }

    /// `before_bind` sees each name while the store still has what it led to before.
    pub fn apply(
        self,
        memory: &Memory,
        db: &Db,
        mut before_bind: impl FnMut(&Link, NodeId) -> DbResult<()>,
    ) -> DbResult<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        for (id, identity, record) in self.records {
            db.put_node(id, identity, &record)?;
        }
        for change in self.changes {
            match change {
                Unsaved::Node(_) => {}
                Unsaved::Bind(link, id) => {
                    before_bind(&link, id)?;
                    db.bind(&link, id)?
                }
                Unsaved::Unbind(link) => db.unbind(&link)?,
                Unsaved::UnbindAll(id) => drop(db.unbind_all(id)?),
                Unsaved::Copy(id, record) => db.put_copy(id, &record)?,
                Unsaved::Collect(id, _) => collect(memory, db, id)?,
            }
        }
        db.set("next_id", &self.next_id)
    }
}

/// Deletes a node that no name leads to, with all that only it leads to.
pub(super) fn collect(memory: &Memory, db: &Db, top: NodeId) -> DbResult<()> {
    let mut unnamed = vec![top];
    while let Some(id) = unnamed.pop() {
        if !db.links(id)?.is_empty() || memory.needs(id) {
            continue;
        }
        if let Some(copy) = db.node(id)?.and_then(|node| node.copy) {
            memory.emit(Event::RemoveCopy(id, copy));
        }
        unnamed.extend(db.unbind_all(id)?);
        db.delete_node(id)?;
    }
    Ok(())
}

pub(super) fn drop_journal(tree: &mut Tree) {
    for change in std::mem::take(&mut tree.journal) {
        match change {
            Unsaved::Node(id) => tree.saved(id),
            Unsaved::Collect(id, Some(copy)) => tree.events.push(Event::RemoveCopy(id, copy)),
            _ => {}
        }
    }
}

/// Queues all that memory holds, parents first, for a store that has missed changes. It keeps the
/// other names that it has of a folder that `is_unread`.
pub(super) fn save_all(tree: &mut Tree, is_unread: impl Fn(NodeId) -> bool) {
    let mut all = tree.select(|_| true);
    all.sort_unstable();
    for id in all {
        tree.save(id);
        let Ok(folder) = tree.folder_mut(id) else { continue };
        let names = folder.children.iter();
        let binds: Vec<_> = names
            .map(|child| Unsaved::Bind(Link { parent: id, name: child.name.clone() }, child.id))
            .collect();
        if !folder.is_loaded() {
            folder.listed = Check::NONE;
        } else if !is_unread(id) {
            tree.log(Unsaved::UnbindAll(id));
        }
        tree.journal.extend(binds);
    }
}

/// Joins rows to the tree. Memory is never older than the store, so it wins.
pub(super) fn take_rows(tree: &mut Tree, parent: NodeId, rows: Vec<(Name, Node)>) {
    let removed = tree.journal.iter().filter_map(|change| match change {
        Unsaved::Unbind(link) if link.parent == parent => Some(link.name.clone()),
        _ => None,
    });
    let removed: HashSet<_> = removed.collect();
    if !tree.has(parent, Node::has_name) {
        return;
    }
    for (name, mut node) in rows {
        let id = node.id;
        if tree.has_had_turn(parent) {
            node.check.expire();
        }
        if id < tree.first_id {
            node.numbering = Numbering::Origin;
        }
        if removed.contains(&name) || tree.child(parent, &name).is_some() {
            continue;
        }
        match tree.nodes.get(id) {
            None => tree.nodes.insert(node),
            Some(known) if known.linkable().is_some() => {}
            Some(_) => continue,
        }
        tree.attach(parent, name, id);
        tree.release(id);
    }
}
