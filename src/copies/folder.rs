//! The folder of copies: where each lies, and the pages that it is charged.
//!
//! Any of these files may vanish at any time. A [`CopyRef`] is a hint that one exists, and failing to
//! open it is a miss like any other.

use super::open::OpenCopies;
use super::place::{CopyRef, Fault, NodeId, Ready};
use crate::disk::{Access, CacheDisk, Call, Hung};
use crate::quota::protocol::{FILES_DIR, LOCK_FILE, Pages};
use crate::quota::{CopyState, NoRoom, Quota, Reservation, Urgency};
use crate::reuse::{History, Observation, Refusal};
use crate::table::Tick;
use crate::work::Runtime;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::num::NonZeroU32;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

pub(super) const PARTIAL_DIR: &str = "partial";
pub(super) const PINNED_DIR: &str = "pinned";
/// Complete and pinned copies are each spread over this many folders, by their node's id.
pub(super) const SHARDS: usize = 64;
/// Partial copies that nobody has open are dropped beyond this number, and after this long.
const IDLE_PARTIALS: usize = 1000;
const PARTIAL_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A copy's node and tag, which make up its file's name.
pub(super) type Key = (NodeId, NonZeroU32);

/// A copy's file is made by its first write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Planned,
    Made,
}

pub(super) struct Partial {
    pub presence: Presence,
    pub pages: Pages,
    /// `None` while the copy is open.
    pub idle_since: Option<Tick>,
}

impl Partial {
    pub fn open(pages: Pages, presence: Presence) -> Partial {
        Partial { presence, pages, idle_since: None }
    }
}

pub(crate) struct Copies {
    pub quota: Quota,
    pub(super) partials: Mutex<FxHashMap<Key, Partial>>,
    /// Each shard's pages, by state. Its lock keeps a recount and a move apart. That is held during calls
    /// on the disk, so only helpers and the recount take it.
    pub(super) shards: [Mutex<[Pages; 3]>; SHARDS],
    /// Only `quota`'s ledger is taken under these locks.
    pub(super) open: [Mutex<OpenCopies>; SHARDS],
    pub(super) count_in_doubt: AtomicBool,
    pub(super) runtime: Runtime,
    pub(super) history: History,
    /// The last verdict on a file that did not fit, if it was a refusal, and its time.
    pub(super) refused: Mutex<Option<(Refusal, Tick)>>,
}

impl Copies {
    pub fn new(runtime: Runtime, quota: Quota) -> Copies {
        Copies {
            quota,
            partials: Mutex::default(),
            shards: std::array::from_fn(|_| Mutex::default()),
            open: std::array::from_fn(|_| Mutex::default()),
            count_in_doubt: AtomicBool::new(false),
            runtime,
            history: History::default(),
            refused: Mutex::default(),
        }
    }

    pub fn disk(&self) -> &CacheDisk {
        &self.quota.disk
    }

    pub(super) fn folder(&self, state: CopyState, shard: usize) -> PathBuf {
        self.quota.id_dir.join(match state {
            CopyState::Partial => PARTIAL_DIR.to_owned(),
            CopyState::Complete => format!("{FILES_DIR}/{shard:02x}"),
            CopyState::Pinned => format!("{PINNED_DIR}/{shard:02x}"),
        })
    }

    pub(super) fn path(&self, node: NodeId, copy: CopyRef) -> PathBuf {
        // In one allocation, since each hit needs it.
        let top = self.quota.id_dir.as_os_str();
        let mut path = OsString::with_capacity(top.len() + 40);
        path.push(top);
        let (NodeId(id), tag, shard) = (node, copy.tag, shard_of(node));
        let _ = match copy.state {
            CopyState::Partial => write!(path, "/{PARTIAL_DIR}/{id:x}-{tag:08x}"),
            CopyState::Complete => write!(path, "/{FILES_DIR}/{shard:02x}/{id:x}-{tag:08x}"),
            CopyState::Pinned => write!(path, "/{PINNED_DIR}/{shard:02x}/{id:x}-{tag:08x}"),
        };
        path.into()
    }

    /// The folders whose files others may delete.
    pub fn exposed_folders(&self) -> impl Iterator<Item = PathBuf> {
        [CopyState::Complete, CopyState::Pinned]
            .into_iter()
            .flat_map(move |state| (0..SHARDS).map(move |shard| self.folder(state, shard)))
    }

    pub fn top_folders(&self) -> [PathBuf; 3] {
        [FILES_DIR, PINNED_DIR, PARTIAL_DIR].map(|name| self.quota.id_dir.join(name))
    }

    /// With [`Ready::Now`] this fails unless the kernel has the whole path in memory.
    pub(super) fn open_file(
        &self,
        (node, copy): (NodeId, CopyRef),
        flags: OFlag,
        ready: Ready,
    ) -> Result<File, Errno> {
        let resolve = if ready == Ready::Now { libc::RESOLVE_CACHED } else { 0 };
        let how = OpenHow::new()
            .flags(flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::from_bits_retain(resolve));
        openat2(AT_FDCWD, &self.path(node, copy), how).map(File::from)
    }

    /// How many bytes of the file the copy holds, if it is there.
    pub fn holds(&self, node: NodeId, copy: CopyRef) -> Option<u64> {
        let found = match self.open_file((node, copy), OFlag::O_PATH, Ready::Now) {
            Ok(file) => file.metadata(),
            Err(_) => {
                let path = self.path(node, copy);
                self.disk().read(|| fs::symlink_metadata(path)).ok()?
            }
        };
        let length = found.ok()?.len();
        match copy.state {
            CopyState::Partial => Some(self.partials.lock().get(&(node, copy.tag))?.pages.bytes()),
            _ => Some(length),
        }
    }

    /// Has the copy's atime set to the present time. It does not wait for that.
    pub fn touch(&self, node: NodeId, copy: CopyRef) {
        if self.disk().is_hung() {
            return;
        }
        let (path, now) = (self.path(node, copy), SystemTime::UNIX_EPOCH.elapsed());
        self.disk().later(move || set_atime(&path, &now.map_or(TimeSpec::UTIME_NOW, Into::into)));
    }

    /// Finds out whether the disk has stopped taking writes.
    pub fn probe(&self) {
        let path = self.quota.id_dir.join(LOCK_FILE);
        let _ = self.disk().write(move || set_atime(&path, &TimeSpec::UTIME_NOW));
    }

    /// No cleaner may touch partial copies, so idle ones go first when they are what fills the cache.
    pub fn reserve(
        self: &Arc<Self>,
        pages: Pages,
        urgency: Urgency,
    ) -> Result<Reservation<'_>, NoRoom> {
        if urgency != Urgency::Wanted {
            return self.quota.reserve(pages, urgency);
        }
        loop {
            match self.quota.reserve(pages, Urgency::Ahead) {
                Err(NoRoom::MaxSize | NoRoom::MinFree) => {}
                outcome => return outcome,
            }
            if !self.drop_crowding_partial() {
                return self.quota.reserve_after_cleaning(pages);
            }
        }
    }

    /// Drops the longest idle partial copy, if the idle ones take over a third as much as the complete ones.
    fn drop_crowding_partial(self: &Arc<Self>) -> bool {
        let complete: Pages = self.quota.on(CopyState::Complete);
        self.drop_idle_partial(|_, pages, _| Pages(pages.0 * 3) > complete)
    }

    /// Drops the partial copy that has been idle longest if `when` says so, given the number of idle
    /// ones, their pages, and since when that one has been idle.
    fn drop_idle_partial(self: &Arc<Self>, when: impl FnOnce(usize, Pages, Tick) -> bool) -> bool {
        let partials = self.partials.lock();
        let idle = || {
            partials
                .iter()
                .filter_map(|(key, partial)| Some((partial.idle_since?, *key, partial.pages)))
        };
        let Some((since, (node, tag), _)) = idle().min() else {
            return false;
        };
        let wanted: bool = when(idle().count(), idle().map(|(_, _, pages)| pages).sum(), since);
        drop(partials);
        if !wanted || self.disk().is_hung() {
            return false;
        }
        self.remove(node, CopyRef { tag, state: CopyState::Partial });
        true
    }

    pub fn drop_abandoned_partials(self: &Arc<Self>) {
        while self.drop_idle_partial(|count, _, since| {
            count > IDLE_PARTIALS || Tick::now().since(since) > PARTIAL_LIFETIME
        }) {}
    }

    /// If the disk hangs, the copy goes once it answers again, and is counted until then.
    pub fn remove(self: &Arc<Self>, node: NodeId, copy: CopyRef) {
        if let Entry::Occupied(partial) = self.partials.lock().entry((node, copy.tag))
            && partial.get().presence == Presence::Planned
        {
            partial.remove();
            return;
        }
        let copies = self.clone();
        let _ = self.disk().write_now_or_later(move || copies.remove_here(node, copy));
    }

    pub(super) fn remove_here(&self, node: NodeId, copy: CopyRef) {
        // By way of the folder of partial copies, so that a deletion seen on the others is never our own.
        let doomed: CopyRef = CopyRef { state: CopyState::Partial, ..copy };
        let moved = copy.state == CopyState::Partial
            || self.shift(&Call::default(), (node, copy), (node, doomed)).is_ok();
        let path = self.path(node, if moved { doomed } else { copy });
        let inode = fs::symlink_metadata(&path).ok().map(|found| found.ino());
        let unlinked = fs::remove_file(&path);
        let Some(partial) = self.partials.lock().remove(&(node, copy.tag)) else { return };
        if unlinked.is_err() {
            // Its first write may have made the file in between.
            let _ = fs::remove_file(&path);
        }
        self.open[shard_of(node)].lock().partial_deleted(&self.quota, inode, partial.pages);
    }

    /// Makes a planned copy's file, unless the copy has been removed. For a helper.
    pub(super) fn make_file(&self, node: NodeId, copy: CopyRef) -> Result<File, Fault> {
        let mut partials = self.partials.lock();
        partials.get_mut(&(node, copy.tag)).ok_or(Fault::Missing)?.presence = Presence::Made;
        drop(partials);
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600).custom_flags(libc::O_NOATIME);
        Ok(options.open(self.path(node, copy))?)
    }

    /// Gives a copy that nobody has open to another node of the same file.
    pub fn hand_over(
        self: &Arc<Self>,
        copy: CopyRef,
        from: NodeId,
        to: NodeId,
    ) -> Result<(), Fault> {
        let copies = self.clone();
        self.disk()
            .call(Access::Write, move |call| copies.shift(call, (from, copy), (to, copy)))??;
        self.close_partial((to, copy.tag));
        Ok(())
    }

    /// Renames a copy and moves its pages along, unless `call` has been given up. For a helper.
    pub(super) fn shift(
        &self,
        call: &Call,
        (old_node, from): (NodeId, CopyRef),
        (node, to): (NodeId, CopyRef),
    ) -> Result<(), Fault> {
        let (source, target) = (shard_of(old_node), shard_of(node));
        // In the order in which the recount takes them.
        let mut low = self.shards[source.min(target)].lock();
        let mut high = (source != target).then(|| self.shards[source.max(target)].lock());
        let (old, new) = (self.path(old_node, from), self.path(node, to));
        let found = fs::symlink_metadata(&old)?;
        let whole = Pages::for_bytes(found.len());
        if fs::rename(&old, &new).is_err() {
            make_folder(&self.folder(to.state, target))?;
            fs::rename(&old, &new)?;
        }
        if !call.is_accepted() {
            fs::rename(&new, &old).inspect_err(|_| drop(fs::remove_file(&new)))?;
            return Err(Hung.into());
        }
        self.open[target].lock().moved(to, &found);
        let mut partials = self.partials.lock();
        let before: Pages = match from.state {
            CopyState::Partial => {
                partials.remove(&(old_node, from.tag)).map_or(Pages(0), |partial| partial.pages)
            }
            _ => whole,
        };
        let after: Pages = if (from.state, to.state) == (CopyState::Partial, CopyState::Partial) {
            before
        } else {
            whole
        };
        if to.state == CopyState::Partial {
            partials.insert((node, to.tag), Partial::open(after, Presence::Made));
        }
        high.as_deref_mut().filter(|_| source > target).unwrap_or(&mut low)[from.state as usize] -=
            before;
        high.as_deref_mut().filter(|_| target > source).unwrap_or(&mut low)[to.state as usize] +=
            after;
        if from.state == CopyState::Complete {
            self.history.note(self.runtime.now(), old_node.0, Observation::Removed);
        }
        if to.state == CopyState::Complete {
            self.history.note(self.runtime.now(), node.0, Observation::Stored(after.0));
        }
        self.quota.journal((from.state, before), (to.state, after), None);
        Ok(())
    }

    /// Records that an open partial copy now takes `pages`. Fails if it has been removed.
    pub(super) fn charge(
        &self,
        key: Key,
        pages: Pages,
        spent: Option<Reservation<'_>>,
    ) -> Result<(), Fault> {
        let mut partials = self.partials.lock();
        let partial: &mut Partial = partials.get_mut(&key).ok_or(Fault::Missing)?;
        self.quota.journal(
            (CopyState::Partial, std::mem::replace(&mut partial.pages, pages)),
            (CopyState::Partial, pages),
            spent,
        );
        Ok(())
    }

    pub(super) fn open_partial(&self, key: Key, pages: Pages, presence: Presence) {
        let mut partials = self.partials.lock();
        let before: Option<Partial> = partials.insert(key, Partial::open(pages, presence));
        self.quota.journal(
            (CopyState::Partial, before.map_or(Pages(0), |partial| partial.pages)),
            (CopyState::Partial, pages),
            None,
        );
    }

    pub(super) fn close_partial(&self, key: Key) {
        if let Some(partial) = self.partials.lock().get_mut(&key) {
            partial.idle_since = Some(Tick::now());
            self.quota.ring();
        }
    }
}

fn set_atime(path: &Path, time: &TimeSpec) {
    let _ = utimensat(AT_FDCWD, path, time, &TimeSpec::UTIME_OMIT, UtimensatFlags::NoFollowSymlink);
}

pub(super) fn shard_of(node: NodeId) -> usize {
    node.0 as usize % SHARDS
}

pub(crate) fn parse_name(name: &OsStr) -> Option<Key> {
    let (node, tag) = name.to_str()?.split_once('-')?;
    Some((
        NodeId(u64::from_str_radix(node, 16).ok()?),
        NonZeroU32::new(u32::from_str_radix(tag, 16).ok()?)?,
    ))
}

pub(super) fn make_folder(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made,
    }
}
