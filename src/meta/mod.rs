//! Names, attributes, listings and link targets: the lookup cache in memory, and its store on disk.

mod children;
mod db;
mod feed;
mod fresh;
mod journal;
mod lease;
mod name;
mod node;
mod nodes;
mod observe;
mod record;
mod sweep;
mod tree;

pub(crate) use children::{Child, FIRST_COOKIE};
pub(crate) use feed::{Announced, DOUBT_LIFETIME, Scope};
pub(crate) use fresh::{Known, Policy, Remaining};
pub(crate) use lease::Claim;
pub(crate) use node::{Durability, Link, Name, Node, ROOT, Trust, Use};
pub(crate) use tree::{Effect, KernelSize, Tree};

use crate::error::Result;
use crate::store::NodeId;
use parking_lot::{Condvar, Mutex};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

type Sink = Box<dyn Fn(Vec<Effect>) + Send + Sync>;

/// Lock order: `disk`, then `tree`. The sink runs without `tree`, but perhaps with `disk` or an open
/// file's lock, so it may take neither.
pub(crate) struct Meta {
    tree: Mutex<Tree>,
    /// Signalled when a lease or a listing ends.
    progress: Condvar,
    disk: Mutex<journal::Disk>,
    remembered: Mutex<journal::Remembered>,
    id_dir: PathBuf,
    sink: OnceLock<Sink>,
}

/// One reference to a node, which keeps it in memory. Never drop it inside [`Meta::with`].
pub(crate) struct Held {
    meta: Option<Arc<Meta>>,
    pub id: NodeId,
}

/// An open listing, which keeps a folder's children in memory and their cookies as they are.
pub(crate) struct Reading {
    meta: Arc<Meta>,
    pub id: NodeId,
}

impl Meta {
    /// Works from memory alone until [`Meta::attach`].
    pub fn new(id_dir: PathBuf, capacity: usize, policy: Policy) -> Arc<Meta> {
        let meta: Meta = Meta {
            tree: Mutex::new(Tree::new(capacity, policy)),
            progress: Condvar::new(),
            disk: Mutex::default(),
            remembered: Mutex::default(),
            id_dir,
            sink: OnceLock::new(),
        };
        meta.detach();
        Arc::new(meta)
    }

    pub fn set_sink(&self, sink: impl Fn(Vec<Effect>) + Send + Sync + 'static) {
        let _ = self.sink.set(Box::new(sink));
    }

    pub fn with<T>(&self, job: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.tree.lock();
        let result: T = job(&mut tree);
        if let Some(sink) = self.sink.get().filter(|_| !tree.effects.is_empty()) {
            let effects: Vec<Effect> = std::mem::take(&mut tree.effects);
            drop(tree);
            sink(effects);
        }
        result
    }

    /// Lets idle nodes beyond `lookup_entries` go.
    pub fn trim(&self) {
        // While a load is between its query and its result, no node may leave.
        if let Some(_no_load) = self.disk.try_lock() {
            self.with(Tree::trim);
        }
    }

    pub fn journal_length(&self) -> usize {
        self.tree.lock().journal.len()
    }

    /// Waits for as long as `busy` says so. It is asked again when a lease or a listing ends.
    pub fn wait_while(
        &self,
        cx: &crate::origin::Context,
        mut busy: impl FnMut(&mut Tree) -> bool,
    ) -> Result<()> {
        let mut tree = self.tree.lock();
        while busy(&mut tree) {
            cx.wait(&self.progress, &mut tree)?;
        }
        Ok(())
    }

    pub fn announce_progress(&self) {
        self.progress.notify_all();
    }

    /// Takes over a reference that [`Tree::hold`] has made.
    pub fn own(self: &Arc<Self>, id: NodeId) -> Held {
        Held { meta: Some(self.clone()), id }
    }

    pub fn hold(self: &Arc<Self>, id: NodeId) -> Result<Held> {
        self.with(|tree| tree.hold(id)).map(|()| self.own(id))
    }

    pub fn read_folder(self: &Arc<Self>, id: NodeId) -> Result<Reading> {
        self.with(|tree| {
            tree.folder_mut(id)?.readers += 1;
            tree.hold(id)
        })?;
        Ok(Reading { meta: self.clone(), id })
    }
}

impl Held {
    /// The kernel has the reference now, and gives it back with FORGET.
    pub fn hand_over(mut self) {
        self.meta = None;
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(meta) = &self.meta {
            meta.with(|tree| tree.forget(self.id, 1));
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.meta.with(|tree| tree.stop_reading(self.id));
    }
}
