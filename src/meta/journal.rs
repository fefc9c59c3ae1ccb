//! Carries changes from memory to the store in batches, and nodes back on demand.
//!
//! The store never fails a call. After an error the mount goes on from memory, and once the store
//! can be opened again it is brought up to date under a new epoch.

use super::Meta;
use super::db::{self, Db, DbError, DbResult};
use super::node::{Check, Link, Name, Node, ROOT};
use super::record;
use super::tree::{Effect, Tree};
use crate::error::Result;
use crate::origin::{Context, Reach, Source, Space};
use crate::store::{Blocks, CopyRef, NodeId};
use crate::table::Tick;
use crate::text::escape;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

const REOPEN_PAUSE: Duration = Duration::from_secs(2);
/// Failures closer together than this are logged as one.
const FAILURE_SPELL: Duration = Duration::from_secs(300);

pub(super) enum Change {
    Node(NodeId),
    Bind(Link, NodeId),
    Unbind(Link),
    UnbindAll(NodeId),
    Copy(NodeId, Vec<u8>),
    /// The node has left memory without a name. Unless the store knows another, it goes with its copy.
    Collect(NodeId, Option<CopyRef>),
}

/// What the store keeps about the mount as a whole.
#[derive(Clone, Default)]
pub(crate) struct Remembered {
    pub source: Option<Source>,
    pub space: Option<Space>,
}

#[derive(Default)]
pub(super) struct Disk {
    db: Option<Db>,
    /// Whether the file's ids and the ids in memory come from one sequence.
    related: bool,
    /// The cache folder is not ours to write in.
    detached: bool,
    failed_at: Option<Tick>,
    /// Copies or rows may have been left without an owner.
    pub needs_sweep: bool,
    /// The next id at the last sweep, to tell how much the store has grown since.
    pub swept_at: u64,
}

impl Tree {
    /// Has the node written to the store soon. It stays in memory until then.
    pub fn save(&mut self, id: NodeId) {
        if self.nodes.get_mut(id).is_some_and(|node| !std::mem::replace(&mut node.dirty, true)) {
            self.log(Change::Node(id));
        }
    }

    pub fn save_copy(&mut self, id: NodeId, tag: NonZeroU32, blocks: &Blocks) {
        self.log(Change::Copy(id, record::encode_copy(id, tag, blocks)));
    }

    pub(super) fn log(&mut self, change: Change) {
        if self.journal.is_empty() {
            self.effect(Effect::Save);
        }
        self.journal.push(change);
    }

    /// Queues all that memory holds, for a store that has missed changes.
    fn save_all(&mut self) {
        let ids: Vec<NodeId> = self.nodes.iter().map(|node| node.id).collect();
        for id in ids {
            self.save(id);
            let Ok(folder) = self.folder_mut(id) else {
                continue;
            };
            let binds: Vec<Change> = folder
                .children
                .iter()
                .map(|child| Change::Bind(Link { parent: id, name: child.name.clone() }, child.id))
                .collect();
            if folder.loaded {
                self.log(Change::UnbindAll(id));
            } else {
                folder.listed = Check::NONE;
            }
            self.journal.extend(binds);
        }
    }

    /// Joins rows to the tree. Memory is never older than the store, so it wins.
    fn take_rows(&mut self, parent: NodeId, rows: Vec<(Name, Node)>) {
        let removed = self.journal.iter().filter_map(|change| match change {
            Change::Unbind(link) if link.parent == parent => Some(link.name.clone()),
            _ => None,
        });
        let removed: HashSet<Name> = removed.collect();
        if !self.nodes.get(parent).is_some_and(Node::has_name) {
            return;
        }
        for (name, node) in rows {
            let id: NodeId = node.id;
            if removed.contains(&name) || self.child(parent, &name).is_some() {
                continue;
            }
            match self.nodes.get(id) {
                None => self.nodes.insert(node),
                Some(known) if !known.attr.is_folder() && known.attr.inode != 0 => {}
                Some(_) => continue,
            }
            self.attach(parent, name, id);
            self.release(id);
        }
    }
}

impl Meta {
    /// Opens the store of a cache folder that has just been claimed.
    pub fn attach(&self) {
        let mut disk = self.disk.lock();
        (disk.db, disk.detached, disk.failed_at) = (None, false, None);
        let first: bool = self.tree.lock().next_id == ROOT.0 + 1 && !disk.related;
        if first && let Err(error) = self.resume(&mut disk) {
            self.fail(&mut disk, &error);
        }
        drop(disk);
        self.commit();
    }

    /// Stops using the store, because the cache folder is gone.
    pub fn detach(&self) {
        let mut disk = self.disk.lock();
        (disk.db, disk.detached) = (None, true);
    }

    /// Takes up where the last mount left off.
    fn resume(&self, disk: &mut Disk) -> DbResult<()> {
        let mut db: Db = Db::open(&self.id_dir)?;
        let next_id: Option<u64> = db.setting("next_id")?;
        let remembered: Remembered =
            Remembered { source: db.setting("source")?, space: db.setting("space")? };
        if db.setting("closed")? != Some(true) {
            db.next_epoch()?;
            disk.needs_sweep = true;
        }
        disk.swept_at = db.setting("swept_at")?.unwrap_or(0);
        let root: Option<Node> = db.node(ROOT)?;
        let mut tree = self.tree.lock();
        tree.next_id = next_id.unwrap_or(tree.next_id);
        if let Some(root) = root {
            tree.nodes.remove(ROOT);
            tree.nodes.insert(root);
        }
        // The store can have names under a root that was never itself asked about.
        tree.folder_mut(ROOT).into_iter().for_each(|root| root.loaded = false);
        drop(tree);
        *self.remembered.lock() = remembered;
        disk.related = true;
        db.set("closed", &false)?;
        db.commit_durably()?;
        disk.db = Some(db);
        Ok(())
    }

    fn reopen(&self, disk: &mut Disk) -> DbResult<()> {
        if !disk.related {
            db::files(&self.id_dir).iter().for_each(|file| drop(std::fs::remove_file(file)));
        }
        let mut db: Db = Db::open(&self.id_dir)?;
        (disk.related, disk.needs_sweep) = (true, true);
        db.next_epoch()?;
        db.set("closed", &false)?;
        db.commit_durably()?;
        self.with(Tree::save_all);
        self.write_remembered(&db)?;
        disk.db = Some(db);
        Ok(())
    }

    fn fail(&self, disk: &mut Disk, error: &DbError) {
        let now: Tick = Tick::now();
        if disk.failed_at.is_none_or(|before| now.since(before) > FAILURE_SPELL) {
            let plan: &str =
                if error.is_ruin() { "starting a new one" } else { "going on without it for now" };
            log::warn!(
                "the metadata store in {} cannot be used: {error}; {plan}",
                escape(&self.id_dir)
            );
        }
        disk.db = None;
        disk.related &= !error.is_ruin();
        // The first ruin is mended at once; anything else is given time to pass.
        let mend_now: bool = error.is_ruin() && disk.failed_at.is_none();
        disk.failed_at = Some(now);
        if mend_now && self.reopen(disk).is_err() {
            disk.db = None;
        }
    }

    /// Runs `job` on a store that is up to date. `None` if it cannot be used.
    pub(super) fn with_db<T>(&self, job: impl FnOnce(&Db) -> DbResult<T>) -> Option<T> {
        let mut disk = self.disk.lock();
        if disk.db.is_none()
            && !disk.detached
            && disk.failed_at.is_none_or(|at| Tick::now().since(at) > REOPEN_PAUSE)
            && let Err(error) = self.reopen(&mut disk)
        {
            self.fail(&mut disk, &error);
        }
        let Some(db) = &disk.db else {
            self.drop_journal();
            return None;
        };
        self.apply_journal(db)
            .and_then(|()| job(db))
            .map_err(|error| self.fail(&mut disk, &error))
            .ok()
    }

    fn drop_journal(&self) {
        self.with(|tree| {
            for change in std::mem::take(&mut tree.journal) {
                match change {
                    Change::Node(id) => tree.saved(id),
                    Change::Collect(id, Some(copy)) => tree.effect(Effect::RemoveCopy(id, copy)),
                    _ => {}
                }
            }
        });
    }

    fn apply_journal(&self, db: &Db) -> DbResult<()> {
        // Nodes are encoded in the same instant as the journal is taken, so that a commit is one state.
        let (changes, records, next_id) = self.with(|tree| {
            let changes: Vec<Change> = std::mem::take(&mut tree.journal);
            let mut records: Vec<(NodeId, Option<u64>, Vec<u8>)> = Vec::new();
            for change in &changes {
                if let Change::Node(id) = change
                    && let Some(node) = tree.nodes.get(*id)
                {
                    let inode: Option<u64> =
                        (node.attr.inode != 0 && !node.attr.is_folder()).then_some(node.attr.inode);
                    records.push((*id, inode, record::encode_node(node, db.epoch, tree.floor)));
                    tree.saved(*id);
                }
            }
            (changes, records, tree.next_id)
        });
        if changes.is_empty() {
            return Ok(());
        }
        for (id, inode, record) in records {
            db.put_node(id, inode, &record)?;
        }
        for change in changes {
            match change {
                Change::Node(_) => {}
                Change::Bind(link, id) => db.bind(&link, id)?,
                Change::Unbind(link) => db.unbind(&link)?,
                Change::UnbindAll(id) => drop(db.unbind_all(id)?),
                Change::Copy(id, record) => db.put_copy(id, &record)?,
                Change::Collect(id, _) => self.collect(db, id)?,
            }
        }
        db.set("next_id", &next_id)
    }

    /// Deletes a node that no name leads to, with all that only it leads to.
    pub(super) fn collect(&self, db: &Db, top: NodeId) -> DbResult<()> {
        let mut unnamed: Vec<NodeId> = vec![top];
        while let Some(id) = unnamed.pop() {
            if self.tree.lock().nodes.get(id).is_some() || !db.links(id)?.is_empty() {
                continue;
            }
            if let Some(copy) = db.node(id)?.and_then(|node| node.copy) {
                self.with(|tree| tree.effect(Effect::RemoveCopy(id, copy)));
            }
            unnamed.extend(db.unbind_all(id)?);
            db.delete_node(id)?;
        }
        Ok(())
    }

    /// Writes the journal out, so that it outlasts a crash of the daemon.
    pub fn commit(&self) {
        self.with_db(Db::commit);
    }

    /// [`Meta::commit`] for when no more may come for a while.
    pub fn rest(&self) {
        self.with_db(Db::rest);
    }

    pub fn close(&self) {
        self.commit();
        self.with_db(|db| db.set("closed", &true).and_then(|()| db.commit()));
        self.detach();
    }

    /// Brings one of a folder's names into memory, or with `None` all of them, if the store has more.
    pub fn load(&self, cx: &Context, parent: NodeId, name: Option<&OsStr>) -> Result<()> {
        if self.with(|tree| {
            tree.folder(parent).map(|folder| {
                folder.loaded || name.is_some_and(|name| folder.children.get(name).is_some())
            })
        })? {
            return Ok(());
        }
        cx.need(Reach::Disk)?;
        let loaded: Option<()> = self.with_db(|db| {
            let rows: Vec<(Name, Node)> = db.children(parent, name)?;
            self.with(|tree| {
                tree.take_rows(parent, rows);
                tree.folder_mut(parent)
                    .into_iter()
                    .for_each(|folder| folder.loaded |= name.is_none());
            });
            Ok(())
        });
        if loaded.is_none() {
            self.with(|tree| {
                tree.folder_mut(parent)
                    .map(|folder| (folder.listed, folder.loaded) = (Check::NONE, true))
            })?;
        }
        Ok(())
    }

    pub fn blocks(&self, id: NodeId, copy: CopyRef) -> Option<Blocks> {
        self.with_db(|db| db.copy(id))?
            .filter(|(tag, _)| *tag == copy.tag.get())
            .map(|(_, record)| record)
    }

    pub fn paths_of_inode(&self, inode: u64) -> Vec<PathBuf> {
        self.with_db(|db| db.paths_of_inode(inode)).unwrap_or_default()
    }

    pub fn remembered(&self) -> Remembered {
        self.remembered.lock().clone()
    }

    pub fn remember(&self, change: impl FnOnce(&mut Remembered)) {
        change(&mut self.remembered.lock());
        self.with_db(|db| self.write_remembered(db).and_then(|()| db.commit()));
    }

    fn write_remembered(&self, db: &Db) -> DbResult<()> {
        let Remembered { source, space } = self.remembered();
        source.map_or(Ok(()), |source| db.set("source", &source))?;
        space.map_or(Ok(()), |space| db.set("space", &space))
    }

    /// Drops all that is known, because it is about another source.
    pub fn forget_everything(&self) {
        let mut disk = self.disk.lock();
        (disk.db, disk.related, disk.failed_at) = (None, false, None);
        *self.remembered.lock() = Remembered::default();
        self.with(|tree| {
            tree.distrust_all();
            let ids: Vec<NodeId> = tree.nodes.iter().map(|node| node.id).collect();
            for id in ids {
                tree.node_mut(id).into_iter().for_each(|node| node.pinned = false);
                tree.drop_content(id);
            }
            let names: Vec<Name> = tree
                .folder(ROOT)
                .into_iter()
                .flat_map(|root| root.children.iter())
                .map(|child| child.name.clone())
                .collect();
            names.iter().for_each(|name| _ = tree.unbind(ROOT, name));
            tree.folder_mut(ROOT)
                .into_iter()
                .for_each(|root| (root.listed, root.loaded) = (Check::NONE, true));
            tree.node_mut(ROOT)
                .into_iter()
                .for_each(|root| (root.check, root.owner_reads) = (Check::NONE, false));
        });
    }

    pub fn bytes_on_disk(&self) -> u64 {
        db::files(&self.id_dir)
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }

    /// False if the store's file has been deleted under it.
    pub fn is_in_place(&self) -> bool {
        self.disk.lock().db.is_none() || db::files(&self.id_dir)[0].exists()
    }
}

impl Tree {
    fn saved(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.get_mut(id) {
            node.dirty = false;
            self.release(id);
        }
    }
}
