//! The nodes that the kernel holds, and what it has been told of each.
//!
//! There can be millions, so each has only a few numbers. One that is in use has a [`Record`] as well,
//! which is found without a lock and rests for a while after its last use.

use super::id_map::{IdMap, group_of};
use super::kernel::Inode;
use super::kernel::Kernel;
use super::notifier::Notifier;
use super::record::{InodeState, Life, Record};
use super::size::{KernelSize, WAKING};
use super::stale_name_nodes::Intent;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::names::{
    Attributes, Entry, Facts, FolderEntry, Generation, Held, Name, Names, Order, ROOT, Staleness,
};
use crate::origin::Attr;
use crate::table::Tick;
use crate::work::Runtime;
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxBuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const SHARDS: usize = 64;
/// The high bits of a handle's number count the processes that have served the mount.
const LIFE_SHIFT: u32 = 40;
/// A record rests this long after its last use, and is looked at this often.
const REST: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(15));
/// Beyond this many records none rests.
const MOST_RECORDS: usize = 1 << 16;

/// What `stat` shows, and how long the kernel may keep it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shown {
    pub inode: Inode,
    pub attr: Attr,
    pub ttl: Duration,
}

/// What a name leads to. The kernel has one more reference to it, which it gives back with FORGET.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Named {
    pub shown: Shown,
    /// The random number of the mount that gave out the node's id.
    pub series: u32,
    /// How long the name holds.
    pub ttl: Duration,
}

/// One entry of a listing. All but "." and ".." count as references.
pub(crate) struct Listed {
    pub name: Name,
    pub cookie: u64,
    pub shown: Shown,
    pub series: u32,
}

/// A node that the kernel holds. It stands for one [`Held`], and is all that is kept without a record.
struct Counted {
    size: u64,
    lookups: u32,
    pages: Generation,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sweeper {
    Off,
    On,
}

pub(super) struct Inodes {
    runtime: Runtime,
    names: Arc<Names>,
    pub notifier: Arc<Notifier>,
    page: u64,
    /// Handles are numbered from above this, so that none has the number of an earlier process's.
    pub first_number: u64,
    /// The kernel may have the ids below this from an earlier process.
    first_own_id: NodeId,
    /// Records are made and retired under the lock of their node's shard.
    shards: [Mutex<IdMap<Counted>>; SHARDS],
    records: papaya::HashMap<NodeId, Arc<Record>, FxBuildHasher>,
    record_count: AtomicUsize,
    sweeper: Mutex<Sweeper>,
}

/// One request's use of a record. It must end with [`Inodes::leave`].
#[must_use]
pub(super) struct Visit(Arc<Record>);

impl std::ops::Deref for Visit {
    type Target = Arc<Record>;

    fn deref(&self) -> &Arc<Record> {
        &self.0
    }
}

/// A [`Visit`] that ends by itself.
pub(super) struct Brief<'a>(&'a Arc<Inodes>, Option<Visit>);

impl std::ops::Deref for Brief<'_> {
    type Target = Record;

    fn deref(&self) -> &Record {
        self.1.as_ref().expect("the visit lasts until this is dropped")
    }
}

impl Drop for Brief<'_> {
    fn drop(&mut self) {
        self.1.take().into_iter().for_each(|visit| self.0.leave(visit));
    }
}

impl Inodes {
    pub fn new(runtime: Runtime, names: Arc<Names>, life: u64) -> Arc<Inodes> {
        let inodes = Inodes {
            first_number: life << LIFE_SHIFT,
            first_own_id: names.memory().first_own_id().unwrap_or(ROOT),
            runtime,
            names,
            notifier: Notifier::new(runtime),
            page: sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size as u64),
            shards: std::array::from_fn(|_| Mutex::default()),
            records: papaya::HashMap::default(),
            record_count: AtomicUsize::new(0),
            sweeper: Mutex::new(Sweeper::Off),
        };
        let pages = inodes.first_pages(ROOT, Generation::default());
        inodes.shard(ROOT).get_or_insert(ROOT, Counted { lookups: 1, size: 0, pages });
        Arc::new(inodes)
    }

    fn shard(&self, id: NodeId) -> MutexGuard<'_, IdMap<Counted>> {
        self.shards[group_of(id) as usize % SHARDS].lock()
    }

    /// What the kernel's pages are of when a node is first counted. It has none, unless it had the node before.
    fn first_pages(&self, id: NodeId, now: Generation) -> Generation {
        if id < self.first_own_id { Generation::NONE } else { now }
    }

    /// False if the kernel may have the node from an earlier process, and it has not been counted here.
    pub fn knows(&self, id: NodeId) -> bool {
        id >= self.first_own_id
            || id == ROOT
            || self.records.pin().contains_key(&id)
            || self.shard(id).get_mut(id).is_some()
    }

    /// Counts a node that the kernel has from an earlier process, and may believe to have `size`, or else the one that the store has.
    pub fn adopt(&self, held: Held, size: Option<u64>) {
        let (id, stored) =
            (held.id, self.names.memory().facts(held.id).map(|facts| facts.attr.size));
        let mut shard = self.shard(id);
        if shard.get_mut(id).is_none() {
            let size = size.or(stored.ok()).unwrap_or(u64::MAX);
            shard.get_or_insert(id, Counted { size, lookups: 1, pages: Generation::NONE });
            held.into_count();
        }
        drop(shard);
    }

    pub fn now(&self) -> Tick {
        self.runtime.now()
    }

    pub fn records(&self) -> Vec<Arc<Record>> {
        self.records.pin().values().cloned().collect()
    }

    /// Runs `job` on the node's record if it has one. It takes only that record's lock.
    pub fn peek<T>(
        &self,
        id: NodeId,
        job: impl FnOnce(&Arc<Record>, &mut InodeState) -> T,
    ) -> Option<T> {
        let records = self.records.pin();
        let record = records.get(&id)?;
        let mut state = record.state.lock();
        (state.life != Life::Retired).then(|| job(record, &mut state))
    }

    pub fn visit(self: &Arc<Self>, id: NodeId) -> Visit {
        let join = |record: &Arc<Record>, state: &mut InodeState| {
            state.life =
                Life::Busy(if let Life::Busy(others) = state.life { others + 1 } else { 1 });
            Visit(record.clone())
        };
        if let Some(visit) = self.peek(id, join) {
            return visit;
        }
        let mut shard = self.shard(id);
        if let Some(visit) = self.peek(id, join) {
            return visit;
        }
        // A file that is being made has a record before the kernel has heard of it.
        let (size, pages) =
            shard.get_mut(id).map_or((0, None), |counted| (counted.size, Some(counted.pages)));
        let mut size = KernelSize::new(size, self.page);
        size.is_inherited = id < self.first_own_id;

        let state = InodeState::new(size, pages, self.first_number);
        let record =
            Arc::new(Record { id, state: Mutex::new(state), replied: self.runtime.signal() });
        self.records.pin().insert(id, record.clone());
        self.record_count.fetch_add(1, Relaxed);
        drop(shard);
        self.sweep_later();
        Visit(record)
    }

    pub fn brief(self: &Arc<Self>, id: NodeId) -> Brief<'_> {
        Brief(self, Some(self.visit(id)))
    }

    pub fn leave(&self, visit: Visit) {
        let mut state = visit.state.lock();
        state.life = match state.life {
            Life::Busy(uses @ 2..) => Life::Busy(uses - 1),
            _ => Life::Quiet(self.runtime.now()),
        };
        let rests = state.file.as_ref().is_some_and(|file| file.facts().named)
            && self.record_count.load(Relaxed) <= MOST_RECORDS;
        if !rests && state.idle_since().is_some() {
            drop(state);
            self.retire(visit.id, Tick::NEVER);
        }
    }

    /// Drops the node's record if it has been idle since before `limit`.
    fn retire(&self, id: NodeId, limit: Tick) {
        let mut shard = self.shard(id);
        let file = self.peek(id, |_, state| {
            state.idle_since().filter(|since| *since <= limit)?;
            if let Some(counted) = shard.get_mut(id) {
                // Only the record knows which view the kernel uses.
                (state.views.current == 0).then_some(())?;
                counted.size = state.size.at_most();
                counted.pages = state.pages.unwrap_or(Generation::NONE);
            }
            state.life = Life::Retired;
            Some(state.file.take())
        });
        if let Some(Some(_)) = file {
            self.records.pin().remove(&id);
            self.record_count.fetch_sub(1, Relaxed);
        }
        drop(shard);
    }

    fn sweep_later(self: &Arc<Self>) {
        if std::mem::replace(&mut *self.sweeper.lock(), Sweeper::On) == Sweeper::On {
            return;
        }
        let inodes = self.clone();
        self.runtime.after(REST.1, move || {
            *inodes.sweeper.lock() = Sweeper::Off;
            let limit = Tick(inodes.runtime.now().0.saturating_sub(REST.0.as_nanos() as u64));
            let ids: Vec<_> = inodes.records.pin().keys().copied().collect();
            ids.into_iter().for_each(|id| inodes.retire(id, limit));
            if inodes.record_count.load(Relaxed) > 0 {
                inodes.sweep_later();
            }
        });
    }

    /// Counts one more lookup of a node, whose attributes go with it.
    fn count(&self, held: Held, attributes: &Attributes) -> Shown {
        let (id, size) = (held.id, attributes.attr.size);
        let mut shard = self.shard(id);
        let counted = shard.get_or_insert(
            id,
            Counted { size, lookups: 0, pages: self.first_pages(id, attributes.generation) },
        );
        (counted.lookups, counted.size) =
            (counted.lookups.saturating_add(1), counted.size.max(size));
        let is_first = counted.lookups == 1;
        let (mut attr, mut old_pages) =
            (attributes.attr, !is_first && self.notifier.is_about_to_drop_pages(id));
        let view = self.peek(id, |_, state| {
            old_pages |= state.size.owes_pages();
            self.hide_growth(id, state, size, old_pages);
            state.allow_for_mappings(&mut attr);
            state.size.mentioned(size, self.runtime.now());
            if state.idle_since().is_some() {
                state.switch_to(0);
            }
            state.views.current
        });
        drop(shard);
        if is_first {
            held.into_count();
        }
        // A read must ask for the attributes first, or it could outrun the old pages' invalidation.
        let ttl = if old_pages { Duration::ZERO } else { attributes.ttl };
        Shown { inode: Inode { id, view: view.unwrap_or(0) }, attr, ttl }
    }

    pub fn name(&self, entry: Entry) -> Named {
        let Entry { held, attributes, ttl } = entry;
        Named { shown: self.count(held, &attributes), series: attributes.series, ttl }
    }

    pub fn list(&self, folder: NodeId, order: Order, entry: FolderEntry) -> Listed {
        let FolderEntry { name, cookie, attributes, held } = entry;
        let shown = held.map(|held| self.count(held, &attributes)).unwrap_or_else(|| {
            // "." comes first, so the kernel is beginning a new copy of the listing.
            if cookie == 1 && order == Order::Origins {
                self.with_pages(folder, |pages| *pages = Some(attributes.generation));
            }
            Shown {
                inode: Inode { id: attributes.id, view: 0 },
                attr: attributes.attr,
                ttl: attributes.ttl,
            }
        });
        Listed { name, cookie, shown, series: attributes.series }
    }

    /// Runs `job` on what the kernel's pages or listing of a node are of, wherever that is kept now.
    pub fn with_pages<T>(
        &self,
        id: NodeId,
        job: impl Fn(&mut Option<Generation>) -> T,
    ) -> Option<T> {
        let mut shard = self.shard(id);
        self.peek(id, |_, state| job(&mut state.pages)).or_else(|| {
            let counted = shard.get_mut(id)?;
            let mut pages = Some(counted.pages);
            let result = job(&mut pages);
            counted.pages = pages.unwrap_or(Generation::NONE);
            Some(result)
        })
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        let mut shard = self.shard(id);
        let Some(counted) = shard.get_mut(id).filter(|_| id != ROOT) else { return };
        // A count that has overflowed is never given back.
        if counted.lookups != u32::MAX {
            counted.lookups = u64::from(counted.lookups).saturating_sub(count) as u32;
        }
        if counted.lookups == 0 {
            shard.remove(id);
            drop(shard);
            self.retire(id, Tick::NEVER);
            drop(self.names.memory().adopt(id));
            self.names.store().trim();
        }
    }

    /// What the kernel has of a node is out of date, and `size` is right.
    pub fn outdated(self: &Arc<Self>, id: NodeId, what: Staleness, size: u64) {
        if what > Staleness::Attributes {
            self.with_pages(id, |pages| *pages = None);
        }
        // If the store was wrong about a file, nothing says which size an earlier process has given the kernel.
        let is_unknown =
            |believed| id < self.first_own_id && (what > Staleness::Attributes || size != believed);
        if let Some(counted) = self.shard(id).get_mut(id).filter(|counted| is_unknown(counted.size))
        {
            counted.size = u64::MAX;
        }
        let has_record = self.peek(id, |record, state| {
            if is_unknown(state.size.at_most()) {
                state.size.doubt_inherited();
            }
            state.size.outdated(what, size, self.runtime.now());
            self.release(record, state);
        });
        if has_record.is_none() {
            self.notifier.stale_inode(Inode { id, view: 0 }, what);
        }
    }

    /// Drops the node's pages, and waits for that. Stores through a shared mapping reach us only when
    /// the kernel writes them back, and this is the one way to ask for it.
    pub fn drop_pages(&self, id: NodeId) {
        let view = self.peek(id, |_, state| state.views.current);
        if let Some((kernel, view)) = self.notifier.kernel().zip(view) {
            kernel.forget_pages(Inode { id, view });
        }
    }

    /// Has the pages dropped if another thread may have read them past a write that `came` then.
    pub fn drop_refilled(self: &Arc<Self>, id: NodeId, thread: u32, came: Tick) {
        self.peek(id, |record, state| {
            if state.was_filled_beside(thread, came) {
                state.size.owe(Staleness::Bytes, self.runtime.now());
                self.release(record, state);
            }
        });
    }

    /// Refuses to change a file that the program may have reached by a name which it has lost.
    pub fn confirm_names(&self, cx: &Context, id: NodeId, most: usize) -> Result<()> {
        let confirmed = self.names.lookups().confirm_names(cx, id, most);
        self.notifier.turn_back(cx, id, Intent::Changes).and(confirmed)
    }

    /// The kernel answers ESTALE with one more try, which must not be turned back for the same cause.
    pub fn ready_for_retry<T>(&self, cx: &Context, id: NodeId, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(STALE)) {
            self.notifier.turn_back(cx, id, Intent::Changes)?;
        }
        outcome
    }

    /// Makes sure that a read is not cut off at an older size, for an inode that has no handle, and so
    /// no read to wait for. The replies that gave the kernel the new size may all have been crossed.
    pub fn extend(&self, inode: Inode, state: &mut InodeState, facts: &Facts) {
        let size = facts.attr.size;
        let is_still = !facts.is_changing() && !state.size.is_being_asked();
        if let Some(kernel) =
            self.notifier.kernel().filter(|_| is_still && state.size.may_skip(size))
        {
            state.size.mentioned(size, self.runtime.now());
            kernel.extend(inode, size, 0);
            state.size.reaches(size);
            kernel.forget_range(inode, size - 1..size);
        }
    }

    /// Changes the record of the size, and sends the invalidation that this sets free.
    pub fn settle(self: &Arc<Self>, record: &Arc<Record>, change: impl FnOnce(&mut KernelSize)) {
        let mut state = record.state.lock();
        change(&mut state.size);
        self.release(record, &mut state);
        record.replied.raise();
    }

    /// Under the record's lock, so that no reply is judged between the decision and the message.
    fn release(self: &Arc<Self>, record: &Arc<Record>, state: &mut InodeState) {
        if let Some(what) = state.size.release(self.runtime.now()) {
            self.notifier.stale_inode(Inode { id: record.id, view: state.views.current }, what);
        } else if state.size.owes() && !std::mem::replace(&mut state.is_reminded, true) {
            let (inodes, record) = (self.clone(), record.clone());
            self.runtime.after(WAKING, move || {
                record.state.lock().is_reminded = false;
                inodes.settle(&record, |_| ());
            });
        }
    }
}
