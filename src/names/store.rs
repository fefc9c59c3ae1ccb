//! The metadata store: carries changes from memory to disk in batches, and nodes back on demand.
//!
//! The store never fails a call. After an error the mount goes on from memory, and once the store
//! can be opened again it is brought up to date under a new epoch. While the disk hangs, the journal
//! waits for it.

use super::db::{self, Db, DbError, DbResult};
use super::event::Event;
use super::facts::{Keeping, OwnerRight};
use super::journal::{Batch, drop_journal, save_all, take_rows};
use super::memory::Memory;
use super::nearby::Nearby;
use super::node::{Check, Loaded, ROOT};
use super::policy::Policy;
use super::rejoin::{Rejoin, Unread, know_no_more};
use super::series::Series;
use super::tree::Tree;
use crate::call::{Context, Reach};
use crate::config::Options;
use crate::copies::{Blocks, Copies, CopyRef, NodeId};
use crate::disk::Hung;
use crate::error::Result;
use crate::origin::{Capabilities, Identity, Source, Space};
use crate::table::Tick;
use crate::text::escape;
use crate::work::Runtime;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

const REOPEN_PAUSE: Duration = Duration::from_secs(2);
/// Failures closer together than this are logged as one.
const FAILURE_SPELL: Duration = Duration::from_secs(300);
/// Keeps the journal, and the nodes that it holds, from growing faster than the store takes them.
const LONG_JOURNAL: usize = 20_000;
/// A journal that waits for a hung disk is dropped at this length.
const LONGEST_JOURNAL: usize = 200_000;

/// A mount counts as exported for this long after a use of a handle, and notes one this often.
const EXPORT_LASTS: Duration = Duration::from_secs(30 * 24 * 3600);
const EXPORT_NOTED: Duration = Duration::from_secs(24 * 3600);

/// What the store keeps about the mount as a whole.
#[derive(Clone, Default)]
pub(crate) struct Remembered {
    pub source: Option<Source>,
    pub space: Option<Space>,
    /// When a file handle was last known to be in use.
    pub exported: Option<SystemTime>,
}

enum Connection {
    /// The cache folder is not ours to write in.
    Detached,
    Closed,
    Open(Db),
}

/// Whether the file's ids and the ids in memory come from one sequence.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ids {
    Shared,
    Unrelated,
}

/// The state of the store's file.
struct Disk {
    connection: Connection,
    ids: Ids,
    failed_at: Option<Tick>,
}

/// What the file has missed, beyond the journal.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Missed {
    #[default]
    Nothing,
    Changes,
    /// It is about another origin.
    Everything,
}

/// What is left for the next call that reaches the file.
#[derive(Default)]
struct Backlog {
    missed: Missed,
    unread: Option<Unread>,
}

pub(crate) struct Store {
    /// For the jobs that helpers run.
    me: Weak<Store>,
    pub(super) memory: Arc<Memory>,
    pub(super) copies: Arc<Copies>,
    id_dir: PathBuf,
    /// Held during calls on the disk, so only helpers and the keeper may wait for it.
    disk: Mutex<Disk>,
    /// Added to only with the tree locked, so that both change in one instant.
    backlog: Mutex<Backlog>,
    /// The file has all that the last mount knew.
    was_closed: AtomicBool,
    /// A chore will bring the file up to date once the disk answers.
    catches_up_later: AtomicBool,
    /// The next id at the last sweep. `None` if copies or rows may have been left without an owner.
    swept_at: Mutex<Option<u64>>,
    /// The nodes below this id outlast a crash of the daemon.
    committed: AtomicU64,
    /// A copy of the tree's flag, so that a hit can ask without the tree's lock.
    is_exported: AtomicBool,
    nearby: Nearby,
    remembered: Mutex<Remembered>,
    on_new_file: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Store {
    /// Works from memory alone until [`Store::attach`].
    pub fn new(runtime: Runtime, options: &Options, copies: Arc<Copies>) -> Arc<Store> {
        let policy = Policy::new(options, &Capabilities::UNKNOWN);
        let disk = Disk { connection: Connection::Detached, ids: Ids::Unrelated, failed_at: None };
        Arc::new_cyclic(|me| Store {
            me: me.clone(),
            copies,
            memory: Memory::new(runtime, options.lookup_entries, policy),
            id_dir: options.cache_dir.join(&options.cache_id),
            disk: Mutex::new(disk),
            backlog: Mutex::default(),
            was_closed: AtomicBool::new(false),
            catches_up_later: AtomicBool::new(false),
            swept_at: Mutex::new(Some(0)),
            committed: AtomicU64::new(0),
            is_exported: AtomicBool::new(false),
            nearby: Nearby::default(),
            remembered: Mutex::default(),
            on_new_file: OnceLock::new(),
        })
    }

    /// Opens the store of a cache folder that has just been claimed.
    pub fn attach(&self) {
        let mut disk = self.disk.lock();
        (disk.connection, disk.failed_at) = (Connection::Closed, None);
        let untouched = self
            .memory
            .read(|tree| tree.next_id == tree.inherited.map_or(ROOT.0 + 1, |first| first.0));
        if untouched
            && disk.ids == Ids::Unrelated
            && let Err(error) = self.resume(&mut disk)
        {
            self.fail(&mut disk, &error);
        }
        drop(disk);
        self.commit();
    }

    pub fn was_closed_cleanly(&self) -> bool {
        self.was_closed.load(SeqCst)
    }

    /// Stops using the store, because the cache folder is gone.
    pub fn detach(&self) {
        self.disk.lock().connection = Connection::Detached;
    }

    /// `tell` is called whenever the store starts empty, before that is recorded. It must not call the store.
    pub fn on_new_file(&self, tell: impl Fn() + Send + Sync + 'static) {
        let _ = self.on_new_file.set(Box::new(tell));
    }

    fn open_file(&self) -> DbResult<Db> {
        let db = Db::open(&self.id_dir)?;
        if db.setting::<Series>("series")?.is_none() {
            self.on_new_file.get().into_iter().for_each(|tell| tell());
        }
        Ok(db)
    }

    /// Takes up where the last mount left off.
    fn resume(&self, disk: &mut Disk) -> DbResult<()> {
        let mut db = self.open_file()?;
        let next_id = db.setting("next_id")?;
        let mut series = db.setting("series")?.unwrap_or_else(Series::new);
        let predecessors = self.memory.read(|tree| tree.inherited.map(|_| tree.series.latest()));
        if predecessors.is_some_and(|number| number != series.latest()) {
            // The process before had not opened it, so its ids mean other files than the kernel's do.
            return Ok(());
        }
        let remembered = Remembered {
            source: db.setting("source")?,
            space: db.setting("space")?,
            exported: db.setting("exported")?,
        };
        if remembered.exported.is_some_and(|time| self.age(time) < EXPORT_LASTS) {
            self.set_exported();
        }
        let mut swept_at = Some(db.setting("swept_at")?.unwrap_or(0));
        if db.setting("closed")? != Some(true) {
            db.next_epoch()?;
            swept_at = None;
        }
        self.was_closed.store(swept_at.is_some(), SeqCst);
        *self.swept_at.lock() = swept_at;
        let root = db.node(ROOT)?;
        self.memory.with(|tree| {
            tree.next_id = next_id.unwrap_or(0).max(tree.next_id);
            if tree.inherited.is_none() {
                tree.first_id = NodeId(tree.next_id);
                series.begin(tree.next_id);
            }
            tree.series = series.clone();
            tree.crash_state.note_ids(tree.ids());
            root.into_iter().for_each(|root| tree.restore_root(root));
            // The store can have names under a root that was never itself asked about.
            tree.update_folder(ROOT, |root| root.loaded = Loaded::Partly);
        });
        *self.remembered.lock() = remembered;
        disk.ids = Ids::Shared;
        db.set("series", &series)?;
        db.set("closed", &false)?;
        db.commit_durably()?;
        disk.connection = Connection::Open(db);
        Ok(())
    }

    fn reopen(&self, disk: &mut Disk) -> DbResult<()> {
        if disk.ids == Ids::Unrelated {
            db::files(&self.id_dir).iter().for_each(|file| drop(std::fs::remove_file(file)));
        }
        let mut db = self.open_file()?;
        disk.ids = Ids::Shared;
        self.sweep_again();
        db.next_epoch()?;
        db.set("series", &self.memory.read(|tree| tree.series.clone()))?;
        db.set("closed", &false)?;
        db.commit_durably()?;
        self.memory.with(|tree| {
            let unread = &self.backlog.lock().unread;
            save_all(tree, |id| unread.as_ref().is_some_and(|unread| unread.covers(id)));
        });
        self.write_remembered(&db)?;
        disk.connection = Connection::Open(db);
        Ok(())
    }

    fn fail(&self, disk: &mut Disk, error: &DbError) {
        let now = self.memory.runtime.now();
        if disk.failed_at.is_none_or(|before| now.since(before) > FAILURE_SPELL) {
            let plan =
                if error.is_ruin() { "starting a new one" } else { "going on without it for now" };
            let folder = escape(&self.id_dir);
            log::warn!("the metadata store in {folder} cannot be used: {error}; {plan}");
        }
        disk.connection = Connection::Closed;
        if error.is_ruin() {
            disk.ids = Ids::Unrelated;
        }
        // The first ruin is mended at once; anything else is given time to pass.
        if disk.failed_at.replace(now).is_none() && error.is_ruin() {
            let _ = self.reopen(disk);
        }
    }

    /// Runs `job` on a store that is up to date. `None` if it cannot be used. The job may still run
    /// after that, if the disk hangs.
    pub(super) fn with_db<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Store, &Db) -> DbResult<T> + Send + 'static,
    ) -> Option<T> {
        self.try_db(job).ok()?
    }

    fn try_db<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Store, &Db) -> DbResult<T> + Send + 'static,
    ) -> std::result::Result<Option<T>, Hung> {
        let Some(store) = self.me.upgrade() else { return Ok(None) };
        self.copies
            .disk()
            .write(move || store.with_db_here(job))
            .inspect_err(|_| self.fall_behind())
    }

    fn with_db_here<T>(&self, job: impl FnOnce(&Store, &Db) -> DbResult<T>) -> Option<T> {
        let mut disk = self.disk.lock();
        let missed = std::mem::take(&mut self.backlog.lock().missed);
        if missed != Missed::Nothing && matches!(disk.connection, Connection::Open(_)) {
            (disk.connection, disk.failed_at) = (Connection::Closed, None);
        }
        if missed == Missed::Everything {
            (disk.ids, disk.failed_at) = (Ids::Unrelated, None);
        }
        if matches!(disk.connection, Connection::Closed)
            && disk.failed_at.is_none_or(|at| self.memory.runtime.now().since(at) > REOPEN_PAUSE)
            && let Err(error) = self.reopen(&mut disk)
        {
            self.fail(&mut disk, &error);
        }
        let Connection::Open(db) = &mut disk.connection else {
            self.memory.with(drop_journal);
            return None;
        };
        let outcome = self.apply_journal(db).and_then(|()| job(self, db));
        outcome.map_err(|error| self.fail(&mut disk, &error)).ok()
    }

    fn apply_journal(&self, db: &mut Db) -> DbResult<()> {
        let memory = &*self.memory;
        let take = |db: &Db| {
            memory.with(|tree| (Batch::take(tree, db), self.backlog.lock().unread.take()))
        };
        let (mut batch, unread) = take(db);
        let Some(unread) = unread else { return batch.apply(memory, db, |_, _| Ok(())) };
        // News of changes has not reached the rows that could not be read.
        db.next_epoch()?;
        self.sweep_again();
        let mut rejoin = Rejoin::new(memory, &self.copies, db, unread);
        loop {
            batch.apply(memory, db, |link, id| rejoin.before_bind(link, id))?;
            if !rejoin.complete_folders()? {
                return Ok(());
            }
            let (next, more) = take(db);
            more.into_iter().for_each(|more| rejoin.add(more));
            batch = next;
        }
    }

    /// The disk hangs. The journal is kept for it, up to a limit.
    fn fall_behind(&self) {
        self.memory.with(|tree| {
            if tree.journal.len() > LONGEST_JOURNAL {
                let missed = &mut self.backlog.lock().missed;
                *missed = Missed::Changes.max(*missed);
                drop_journal(tree);
                tree.trim();
            }
        });
        if !self.catches_up_later.swap(true, SeqCst) {
            let store = self.me.clone();
            self.copies.disk().later(move || {
                let Some(store) = store.upgrade() else { return };
                store.catches_up_later.store(false, SeqCst);
                store.remember(|_| ());
                // A save also sweeps.
                store.memory.emit(Event::Save);
            });
        }
    }

    /// Writes the journal out, so that it outlasts a crash of the daemon.
    pub fn commit(&self) {
        self.commit_with(Db::commit);
    }

    pub(super) fn commit_with(&self, commit: fn(&Db) -> DbResult<()>) {
        let (next_id, mark) =
            self.memory.read(|tree| (tree.next_id, tree.crash_state.names_mark()));
        if self.with_db(move |_, db| commit(db)).is_some() {
            self.memory.read(|tree| tree.crash_state.drop_names(mark));
        }
        self.committed.fetch_max(next_id, SeqCst);
    }

    /// Commits, and has the disk take all that it has been given. False if the store cannot be used.
    pub fn settle(&self) -> bool {
        self.with_db(|_, db| db.commit_durably()).is_some()
    }

    /// False if the node is so new that a commit has not been tried since.
    pub fn is_committed(&self, id: NodeId) -> bool {
        id.0 < self.committed.load(SeqCst)
    }

    /// Whether file handles have been used lately, so that any node may be asked for by its id.
    pub fn is_exported(&self) -> bool {
        self.is_exported.load(SeqCst)
    }

    pub fn note_export(&self) {
        let mut remembered = self.remembered.lock();
        if remembered.exported.is_none_or(|time| self.age(time) >= EXPORT_NOTED) {
            remembered.exported = Some(self.memory.runtime.wall());
            drop(remembered);
            self.set_exported();
            let store = self.me.upgrade();
            self.memory.runtime.spawn(move || store.iter().for_each(|it| it.remember(|_| ())));
        }
    }

    fn set_exported(&self) {
        self.is_exported.store(true, SeqCst);
        self.memory.with(|tree| tree.is_exported = true);
    }

    fn age(&self, time: SystemTime) -> Duration {
        self.memory.runtime.wall().duration_since(time).unwrap_or_default()
    }

    /// Commits if the journal has grown long. For threads that are about to add to it.
    pub fn catch_up(&self) {
        if self.memory.read(|tree| tree.journal.len()) > LONG_JOURNAL {
            self.commit();
            self.trim();
        }
    }

    /// Lets idle nodes beyond `lookup_entries` go.
    pub fn trim(&self) {
        // While a load is between its query and its result, no node may leave.
        if let Some(_no_load) = self.disk.try_lock() {
            self.memory.with(Tree::trim);
        }
    }

    /// On a hung disk this leaves the store as a crash would.
    pub fn close(&self) {
        let (disk, Some(store)) = (self.copies.disk(), self.me.upgrade()) else { return };
        self.commit();
        // No sweep follows a clean end, so copies that wait to be removed must go first.
        if disk.finish_chores().is_ok() {
            self.with_db(|_, db| db.set("closed", &true).and_then(|()| db.commit()));
            let _ = disk.write(move || store.detach());
        }
    }

    /// Brings one of a folder's names into memory, or with `None` all of them, if the store has more.
    pub fn load(&self, cx: &Context, parent: NodeId, name: Option<&OsStr>) -> Result<()> {
        let in_memory = |tree: &Tree| {
            let has_name = name.is_some_and(|name| tree.child(parent, name).is_some());
            tree.folder(parent).map(|folder| folder.is_loaded() || has_name)
        };
        if self.memory.read(in_memory)? {
            return Ok(());
        }
        cx.need(Reach::Disk)?;
        let wanted = name.map(OsStr::to_owned);
        let loaded =
            self.with_db(move |store, db| store.take_children(db, parent, wanted.as_deref()));
        if loaded != Some(true) {
            self.memory.with(|tree| {
                if in_memory(tree) == Ok(false) {
                    let unread = &mut self.backlog.lock().unread;
                    unread.get_or_insert_with(|| Unread::new(tree)).add(tree, parent);
                    tree.save(parent);
                }
            });
        }
        Ok(())
    }

    /// False if the disk has stalled, so that the rows may be older than what the origin has said since.
    pub(super) fn take_children(
        &self,
        db: &Db,
        parent: NodeId,
        only: Option<&OsStr>,
    ) -> DbResult<bool> {
        let rows = db.children(parent, only)?;
        Ok(self.memory.with(|tree| {
            let backlog = self.backlog.lock();
            if backlog.missed != Missed::Nothing || backlog.unread.is_some() {
                return false;
            }
            take_rows(tree, parent, rows);
            if only.is_none_or(|name| !name.is_ascii()) {
                tree.update_folder(parent, |folder| folder.loaded = Loaded::Wholly);
            }
            true
        }))
    }

    /// The node that memory or the store has at `path`, however old.
    pub fn known_at(&self, cx: &Context, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(ROOT, |parent, name| {
            self.load(cx, parent, Some(name)).ok()?;
            self.memory.read(|tree| tree.child(parent, name))
        })
    }

    /// The blocks of a whole copy, if they have been read along with another's.
    pub fn blocks_at_hand(&self, id: NodeId, copy: CopyRef, size: u64) -> Option<Blocks> {
        self.nearby.take(id, copy, size)
    }

    pub fn blocks(&self, id: NodeId, copy: CopyRef) -> std::result::Result<Option<Blocks>, Hung> {
        let span = self.nearby.span_after(id);
        let found = self.try_db(move |store, db| {
            if span > 0 {
                store.nearby.keep(db.copies_after(id, span)?);
            }
            db.copy(id)
        })?;
        Ok(found.flatten().filter(|(tag, _)| *tag == copy.tag.get()).map(|(_, blocks)| blocks))
    }

    pub fn paths_of_file(&self, identity: Identity) -> Vec<PathBuf> {
        self.with_db(move |_, db| db.paths_of_file(identity)).unwrap_or_else(|| {
            // Another name's row may now miss a change.
            self.memory.read(|tree| {
                _ = self.backlog.lock().unread.get_or_insert_with(|| Unread::new(tree))
            });
            Vec::new()
        })
    }

    pub fn remembered(&self) -> Remembered {
        self.remembered.lock().clone()
    }

    pub fn remember(&self, change: impl FnOnce(&mut Remembered)) {
        change(&mut self.remembered.lock());
        self.with_db(|store, db| store.write_remembered(db).and_then(|()| db.commit()));
    }

    fn write_remembered(&self, db: &Db) -> DbResult<()> {
        let Remembered { source, space, exported } = self.remembered();
        exported.map_or(Ok(()), |time| db.set("exported", &time))?;
        source.map_or(Ok(()), |source| db.set("source", &source))?;
        space.map_or(Ok(()), |space| db.set("space", &space))
    }

    /// Drops all that is known, because `source` has taken the place of the one that it is about.
    pub fn forget_everything(&self, source: &Source) {
        let Source { name, fstype, .. } = source;
        log::warn!(
            "the origin is now {name} ({fstype}); dropping what was cached from the one before"
        );
        *self.remembered.lock() = Remembered::default();
        self.memory.with(|tree| {
            *self.backlog.lock() = Backlog { missed: Missed::Everything, unread: None };
            tree.distrust_all();
            for id in tree.select(|_| true) {
                tree.update(id, |node| node.keeping = Keeping::AsRead);
                tree.drop_content(id);
            }
            let top = tree.folder(ROOT).into_iter().flat_map(|root| root.children.iter());
            for name in top.map(|child| child.name.clone()).collect::<Vec<_>>() {
                tree.unbind(ROOT, &name);
            }
            know_no_more(tree, ROOT);
            tree.update(ROOT, |root| {
                (root.check, root.owner_right) = (Check::NONE, OwnerRight::Unknown)
            });
        });
    }

    /// Whether a sweep is due: after a crash, or once `growth` nodes have been added. If so, gives the
    /// mark that the sweep is to store.
    pub(super) fn take_sweep(&self, growth: u64) -> Option<u64> {
        let next_id = self.memory.read(|tree| tree.next_id);
        let mut swept_at = self.swept_at.lock();
        let due = swept_at.is_none_or(|at| next_id.saturating_sub(at) > growth);
        due.then(|| *swept_at.insert(next_id))
    }

    pub(super) fn sweep_again(&self) {
        *self.swept_at.lock() = None;
    }

    pub fn bytes_on_disk(&self) -> u64 {
        let files = db::files(&self.id_dir);
        let sum = move || {
            files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
        };
        self.copies.disk().read(sum).unwrap_or(0)
    }

    /// False if the store's file has been deleted under it.
    pub fn is_in_place(&self) -> bool {
        !matches!(self.disk.lock().connection, Connection::Open(_))
            || db::files(&self.id_dir)[0].exists()
    }
}
