//! The filesystem itself. It knows nothing of FUSE.
//!
//! Each call is a plain function of a [`Context`]. It is first run on the thread that reads requests,
//! where it may use only memory; if that is not enough, [`dispatch`] runs it again on a worker.

mod access;
mod admin;
mod attributes;
mod change;
mod copy;
mod dispatch;
mod feed;
mod fetch;
mod file;
mod filler;
mod folder;
mod kernel;
mod lock;
mod lock_table;
mod lookup;
mod names;
mod open;
mod passthrough;
mod prefetch;
mod ranges;
mod read;
mod renew;
mod shrink;
mod space;
mod succession;
#[cfg(test)]
mod tests;
mod write;
mod xattr;

pub(crate) use admin::{Cached, Found, Walk, WarmError, Warming};
pub(crate) use dispatch::{Answered, Nature};
pub(crate) use feed::Notice;
pub(crate) use folder::{FolderEntry, FolderHandle};
pub(crate) use kernel::{Inode, Kernel};
pub(crate) use lock::Owner;
pub(crate) use lookup::{Attributes, Entry, Lookup};
pub(crate) use open::{Handle, Opened};
pub(crate) use write::WriteRequest;

use crate::access_log::{self, AccessLog, Event};
use crate::config::{Offline, Options};
use crate::fill::Pacer;
use crate::meta::{Effect, KernelSize, Meta, Policy};
use crate::origin::{Kind, Origin};
use crate::store::{NodeId, Store};
use crate::table::{Counters, Tick};
use crate::work;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// How long changes to the metadata gather before they are written.
const SAVE_DELAY: Duration = Duration::from_millis(200);
/// Long enough for a reply that is being prepared to reach the kernel.
const REPLY_TIME: Duration = Duration::from_millis(10);
/// The store keeps twice `lookup_entries` rows beside those of copies, and at least this many.
const LEAST_STORE_ROWS: u64 = 100_000;

#[derive(Default)]
pub(crate) struct Tallies {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub passthrough_opens: AtomicU64,
    pub bytes_from_cache: AtomicU64,
    pub prefetch_bytes: AtomicU64,
    pub prefetch_used_bytes: AtomicU64,
    pub damaged_copies: AtomicU64,
}

/// Lock order: `files`, an open file's state, `prefetch`, the metadata's locks, the store's. An open
/// file's turn comes before a lease, and both before any lock.
pub(crate) struct Fs {
    me: Weak<Fs>,
    pub origin: Arc<Origin>,
    pub meta: Arc<Meta>,
    pub store: Arc<Store>,
    pub tallies: Tallies,
    options: RwLock<Arc<Options>>,
    access_log: Option<AccessLog>,
    kernel: kernel::Link,
    files: file::Files,
    pending: dispatch::Pending,
    verdicts: access::Verdicts,
    xattrs: xattr::Xattrs,
    slow_reads: shrink::SlowReads,
    write_budget: write::Budget,
    lock_waits: lock::Waits,
    renewals: renew::Renewals,
    own_changes: feed::OwnChanges,
    flushing: passthrough::Flushing,
    filler: filler::Filler,
    prefetch: Mutex<prefetch::Prefetch>,
    pacer: Mutex<Pacer>,
    /// After `refresh`, the cache of the origin's own client is bypassed until this time.
    forced_until: AtomicU64,
    /// When a call last failed with ESTALE, which the kernel answers with one more try.
    last_stale: AtomicU64,
    /// When a missing copy was last logged.
    missing_logged: AtomicU64,
    save_due: AtomicBool,
    closing: AtomicBool,
}

impl Fs {
    pub fn new(
        options: Options,
        origin: Arc<Origin>,
        meta: Arc<Meta>,
        store: Arc<Store>,
        access_log: Option<AccessLog>,
    ) -> Arc<Fs> {
        let capacity: usize = options.lookup_entries;
        let fs: Arc<Fs> = Arc::new_cyclic(|me| Fs {
            me: me.clone(),
            origin,
            meta,
            store,
            tallies: Tallies::default(),
            options: RwLock::new(Arc::new(options)),
            access_log,
            kernel: kernel::Link::default(),
            files: file::Files::default(),
            pending: dispatch::Pending::default(),
            verdicts: access::Verdicts::new(capacity),
            xattrs: xattr::Xattrs::new(capacity),
            slow_reads: shrink::SlowReads::default(),
            write_budget: write::Budget::default(),
            lock_waits: lock::Waits::default(),
            renewals: renew::Renewals::default(),
            own_changes: feed::OwnChanges::new(),
            flushing: passthrough::Flushing::default(),
            filler: filler::Filler::default(),
            prefetch: Mutex::default(),
            pacer: Mutex::default(),
            forced_until: AtomicU64::new(0),
            last_stale: AtomicU64::new(0),
            missing_logged: AtomicU64::new(0),
            save_due: AtomicBool::new(false),
            closing: AtomicBool::new(false),
        });
        let me: Weak<Fs> = fs.me.clone();
        fs.meta.set_sink(move |effects| {
            me.upgrade().into_iter().for_each(|fs| fs.carry_out(&effects))
        });
        let me: Weak<Fs> = fs.me.clone();
        fs.origin.on_replaced(move |source| {
            me.upgrade().into_iter().for_each(|fs| fs.start_afresh(source))
        });
        fs.apply_policy(fs.origin.kind());
        fs.save_soon();
        fs
    }

    fn arc(&self) -> Arc<Fs> {
        self.me.upgrade().expect("a filesystem is only ever used through its Arc")
    }

    fn spawn(&self, job: impl FnOnce(&Fs) + Send + 'static) {
        let fs: Arc<Fs> = self.arc();
        work::spawn(move || job(&fs));
    }

    fn after(&self, delay: Duration, job: impl FnOnce(&Fs) + Send + 'static) {
        let fs: Arc<Fs> = self.arc();
        work::after(delay, move || job(&fs));
    }

    pub fn options(&self) -> Arc<Options> {
        self.options.read().clone()
    }

    pub fn retune(&self, settings: &[String]) -> anyhow::Result<()> {
        let mut options = self.options.write();
        *options = Arc::new(options.retuned(settings)?);
        self.store.quota.retune(&options);
        drop(options);
        self.apply_policy(self.origin.kind());
        self.room_was_made();
        self.flush_invalidations();
        Ok(())
    }

    fn apply_policy(&self, kind: Kind) {
        let policy: Policy = Policy::new(&self.options(), kind != Kind::Caseless);
        self.meta.with(|tree| tree.set_policy(policy));
    }

    /// Another source is mounted at the origin's path. It inherits nothing.
    pub fn start_afresh(&self, source: &crate::origin::Source) {
        log::warn!(
            "the origin is now {} ({}); dropping what was cached from the one before",
            source.name,
            source.fstype
        );
        self.meta.forget_everything();
        self.meta.remember(|remembered| remembered.source = Some(source.clone()));
        self.apply_policy(source.kind());
        self.save_soon();
    }

    /// The cache folder has been laid out anew. That copies are missing is no news; pinned ones are due again.
    pub fn cache_was_lost(&self) {
        self.missing_logged.store(Tick::now().0, Relaxed);
        self.meta
            .with(|tree| tree.select(|node| node.pinned).into_iter().for_each(|id| tree.pin(id)));
    }

    /// Whether what is cached is served as it is, because the origin cannot confirm it.
    fn serves_stale(&self) -> bool {
        !self.origin.is_online() && self.options.read().offline != Offline::Never
    }

    fn carry_out(&self, effects: &[Effect]) {
        for effect in effects {
            match *effect {
                Effect::RemoveCopy(id, copy) => self.store.remove(id, copy),
                Effect::StaleInode { id, view, pages, size } => {
                    self.invalidate(Inode { id, view }, pages, size)
                }
                Effect::StaleEntry { ref link, gone } => self.kernel.stale_entry(link, gone),
                Effect::Invalidated(id) => self.note(access_log::Kind::Invalidation, id, None),
                Effect::Refill(id) => self.refill(id),
                Effect::Recheck(folder, due) => self.recheck(folder, due.since(Tick::now())),
                Effect::Gone(id) => {
                    self.xattrs.forget(id);
                    self.verdicts.forget(id);
                }
                Effect::Save => self.save_soon(),
            }
        }
    }

    /// The kernel discards the size in a reply that an invalidation has crossed, and would go on to
    /// read new bytes up to the old size.
    fn invalidate(&self, inode: Inode, pages: bool, size: KernelSize) {
        match size {
            KernelSize::Old | KernelSize::Asked if self.slow_reads.hold_back(inode) => {}
            KernelSize::Asked => {
                self.after(REPLY_TIME, move |fs| fs.kernel.stale_inode(inode, pages))
            }
            KernelSize::Right | KernelSize::Old => self.kernel.stale_inode(inode, pages),
        }
    }

    fn save_soon(&self) {
        if self.save_due.swap(true, Relaxed) {
            return;
        }
        self.after(SAVE_DELAY, |fs| {
            fs.save_due.store(false, Relaxed);
            fs.meta.rest();
            fs.meta.trim();
            let rows: u64 = (2 * fs.options().lookup_entries as u64).max(LEAST_STORE_ROWS);
            if !fs.closing.load(Relaxed) && fs.meta.take_sweep(rows) {
                fs.meta.sweep(&fs.store, rows);
            }
        });
    }

    /// Adds a line to the access log.
    fn note(&self, kind: access_log::Kind, id: NodeId, uid: Option<u32>) {
        let Some(log) = &self.access_log else { return };
        if let Ok((path, bytes)) = self
            .meta
            .with(|tree| tree.path(id).and_then(|path| Ok((path, tree.node(id)?.attr.size))))
        {
            log.record(Event { kind, path, bytes, uid });
        }
    }

    /// The name, counters and longest lifetime of each table.
    pub fn tables(&self) -> Vec<(&'static str, Counters, Option<Duration>)> {
        let options: Arc<Options> = self.options();
        let longest: Duration = options.file_timeouts.max.max(options.folder_timeouts.max);
        let mut tables = vec![
            (
                "lookup",
                self.meta.with(|tree| tree.lookup_counters()),
                Some(longest).filter(|time| *time != Duration::MAX),
            ),
            ("access", self.verdicts.counters(), None),
            ("xattr", self.xattrs.counters(), None),
        ];
        if options.changes_command.is_some() {
            tables.push((
                "feed",
                self.meta.with(|tree| tree.doubt_counters()),
                Some(crate::meta::DOUBT_LIFETIME),
            ));
            tables.push(("echo", self.own_changes.counters(), Some(feed::ECHO_TIME)));
        }
        tables
    }

    /// Ends the work in progress, and leaves the cache ready for the next mount.
    pub fn close(&self) {
        self.closing.store(true, Relaxed);
        self.close_files();
        self.flush_fresh_copies();
        if let Some(log) = &self.access_log {
            log.finish();
        }
        self.meta.close();
    }
}
