//! The tree behind its lock, and the references that keep nodes in it.

use super::event::Event;
use super::facts::{Attributes, Facts};
use super::name::Name;
use super::node::ROOT;
use super::policy::{Now, Policy};
use super::tree::Tree;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::Result;
use crate::origin::Attr;
use crate::table::Tick;
use crate::work::{Runtime, Signal};
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

type Sink = Box<dyn Fn(Event) + Send + Sync>;

pub(crate) struct Memory {
    pub(super) runtime: Runtime,
    tree: Mutex<Tree>,
    /// Raised when a lease or a listing ends.
    progress: Signal,
    sink: OnceLock<Sink>,
    kernel_holds: OnceLock<Box<dyn Fn(NodeId) -> bool + Send + Sync>>,
}

/// One reference to a node, which keeps it in memory. Never drop it while the tree is locked.
pub(crate) struct Held {
    memory: Option<Arc<Memory>>,
    pub id: NodeId,
}

/// What a name leads to.
pub(crate) struct Entry {
    pub held: Held,
    pub attributes: Attributes,
    /// How long the name holds.
    pub ttl: Duration,
}

/// An [`Entry`] whose reference has been counted but has no owner yet, because the tree is locked.
pub(super) struct Counted {
    attributes: Attributes,
    ttl: Duration,
    pub renew_in: Option<Duration>,
}

impl Counted {
    pub fn new(
        tree: &mut Tree,
        id: NodeId,
        name_expiry: Tick,
        stale_ok: bool,
        now: Now,
    ) -> Result<Counted> {
        let (attributes, renew_in) = tree.attributes(id, stale_ok, now)?;
        let name_expiry =
            if tree.policy.shares(&attributes.attr) { name_expiry } else { Tick::ZERO };
        let name = tree.remaining(name_expiry, &attributes.attr, stale_ok, now);
        tree.hold(id)?;
        Ok(Counted { attributes, ttl: name.kernel, renew_in: name.renew_in.or(renew_in) })
    }

    pub fn owned(self, memory: &Arc<Memory>) -> Entry {
        Entry { held: memory.adopt(self.attributes.id), attributes: self.attributes, ttl: self.ttl }
    }
}

/// An open listing, which keeps a folder's children in memory and their cookies as they are.
pub(super) struct Reading {
    memory: Arc<Memory>,
    pub id: NodeId,
}

impl Memory {
    pub(super) fn new(runtime: Runtime, capacity: usize, policy: Policy) -> Arc<Memory> {
        let tree = Mutex::new(Tree::new(runtime, capacity, policy));
        Arc::new(Memory {
            runtime,
            tree,
            progress: runtime.signal(),
            sink: OnceLock::new(),
            kernel_holds: OnceLock::new(),
        })
    }

    pub(super) fn set_sink(&self, sink: Sink) {
        let _ = self.sink.set(sink);
    }

    /// Sets the way to ask whether the kernel holds a node.
    pub fn ask_kernel_by(&self, holds: impl Fn(NodeId) -> bool + Send + Sync + 'static) {
        let _ = self.kernel_holds.set(Box::new(holds));
    }

    /// Whether the kernel has the node from an earlier process, and so may yet ask for it.
    pub(super) fn is_inherited_by_kernel(&self, id: NodeId) -> bool {
        self.read(|tree| tree.is_inherited(id))
            && self.kernel_holds.get().is_none_or(|holds| holds(id))
    }

    /// Whether the node's row must stay.
    pub(super) fn needs(&self, id: NodeId) -> bool {
        self.read(|tree| tree.node(id).is_ok()) || self.is_inherited_by_kernel(id)
    }

    /// This process's first id, if others have served the mount.
    pub fn first_own_id(&self) -> Option<NodeId> {
        self.read(|tree| tree.inherited)
    }

    pub(super) fn emit(&self, event: Event) {
        if let Some(sink) = self.sink.get() {
            sink(event);
        }
    }

    pub(super) fn read<T>(&self, look: impl FnOnce(&Tree) -> T) -> T {
        look(&self.tree.lock())
    }

    /// Changes the tree. Watchers are up to date before it is unlocked, and events follow after.
    pub(super) fn with<T>(&self, job: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.tree.lock();
        let result = job(&mut tree);
        tree.publish();
        if let Some(sink) = self.sink.get().filter(|_| !tree.events.is_empty()) {
            let events = std::mem::take(&mut tree.events);
            drop(tree);
            events.into_iter().for_each(sink);
        }
        result
    }

    /// Waits until `ready` gives a result. It is asked again when a lease or a listing ends, and may
    /// change nothing that is published or that causes an event.
    pub(super) fn wait_for<T>(
        &self,
        cx: &Context,
        mut ready: impl FnMut(&mut Tree) -> Option<T>,
    ) -> Result<T> {
        let mut tree = self.tree.lock();
        loop {
            match ready(&mut tree) {
                Some(result) => return Ok(result),
                None => cx.wait(&self.progress, &mut tree)?,
            }
        }
    }

    /// Waits while `busy` says so, but for `limit` at most.
    pub(super) fn pause_while(&self, limit: Duration, busy: impl Fn(&Tree) -> bool) {
        self.runtime.wait_while(&self.progress, &mut self.tree.lock(), limit, |tree| busy(tree));
    }

    pub(super) fn announce_progress(&self) {
        self.progress.raise();
    }

    pub(super) fn read_folder(self: &Arc<Self>, id: NodeId) -> Result<Reading> {
        self.with(|tree| {
            tree.folder_mut(id)?.readers += 1;
            tree.hold(id)
        })?;
        Ok(Reading { memory: self.clone(), id })
    }

    pub fn hold(self: &Arc<Self>, id: NodeId) -> Result<Held> {
        self.with(|tree| tree.hold(id)).map(|()| self.adopt(id))
    }

    /// Takes over a reference that has been counted, such as one that [`Held::into_count`] left.
    pub fn adopt(self: &Arc<Self>, id: NodeId) -> Held {
        Held { memory: Some(self.clone()), id }
    }

    pub fn facts(&self, id: NodeId) -> Result<Facts> {
        self.read(|tree| Ok(tree.facts(tree.node(id)?)))
    }

    /// The node's path, relative to the root, and its size.
    pub fn describe(&self, id: NodeId) -> Option<(PathBuf, u64)> {
        self.read(|tree| Some((tree.path(id).ok()?, tree.node(id).ok()?.attr.size)))
    }

    /// The name, id, attributes and device of each node from the root down to this one.
    pub fn trail(&self, id: NodeId) -> Result<Vec<(Name, NodeId, Attr, u32)>> {
        self.read(|tree| {
            let below = tree.lineage(id)?.into_iter().rev().map(|(id, name)| (id, name.clone()));
            let all = [(ROOT, OsStr::new("").into())].into_iter().chain(below);
            all.map(|(id, name)| tree.node(id).map(|node| (name, id, node.attr, node.device)))
                .collect()
        })
    }

    /// The nodes in memory that have a copy, and whose facts pass `test`.
    #[cfg(test)]
    pub fn select_cached(&self, test: impl Fn(&Facts) -> bool) -> Vec<NodeId> {
        self.read(|tree| tree.select(|node| node.copy.is_some() && test(&tree.facts(node))))
    }

    pub fn node_count(&self) -> usize {
        self.read(|tree| tree.nodes.len())
    }
}

impl Held {
    /// Leaves the reference counted, for a holder that keeps only the id.
    pub fn into_count(mut self) {
        self.memory = None;
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(memory) = &self.memory {
            memory.with(|tree| tree.let_go(self.id));
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.memory.with(|tree| tree.stop_reading(self.id));
    }
}
