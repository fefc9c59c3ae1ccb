//! One inotify instance, and the paths that lead to each inode that it watches.
//!
//! Hard links and bind mounts give an inode several paths, and its events concern them all.

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent, WatchDescriptor};
use smallvec::SmallVec;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

/// Removing a watch queues an event, so only this many go between two reads of the queue.
const REMOVED_AT_ONCE: usize = 1024;

/// Without this, watching an inode again empties its mask for a moment, and events are lost.
const MASK_ADD: AddWatchFlags = AddWatchFlags::from_bits_retain(libc::IN_MASK_ADD);

pub(super) struct Watches {
    pub inotify: Inotify,
    events: AddWatchFlags,
    by_path: BTreeMap<Arc<Path>, WatchDescriptor>,
    paths: HashMap<WatchDescriptor, SmallVec<[Arc<Path>; 1]>>,
    /// Those that have lost their last path. After a rename they get a new one.
    unused: Vec<WatchDescriptor>,
}

impl Watches {
    pub fn new(events: AddWatchFlags) -> nix::Result<Watches> {
        Ok(Watches {
            inotify: Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?,
            events: events | AddWatchFlags::IN_DONT_FOLLOW | MASK_ADD,
            by_path: BTreeMap::new(),
            paths: HashMap::new(),
            unused: Vec::new(),
        })
    }

    /// How many inodes are watched.
    pub fn count(&self) -> usize {
        self.paths.len()
    }

    /// `path` is relative to `root`, and is not watched yet.
    pub fn add(&mut self, root: &Path, path: &Path) -> nix::Result<()> {
        let watch = self.inotify.add_watch(&root.join(path), self.events)?;
        let path = Arc::<Path>::from(path);
        self.paths.entry(watch).or_default().push(path.clone());
        self.by_path.insert(path, watch);
        Ok(())
    }

    /// Forgets `top` and the paths under it. Their watches stay until [`Watches::remove_unused`].
    pub fn forget(&mut self, top: &Path) {
        let from_top = self.by_path.range::<Path, _>((Bound::Included(top), Bound::Unbounded));
        let under = from_top.take_while(|(path, _)| path.starts_with(top));
        let under: Vec<_> = under.map(|(path, watch)| (path.clone(), *watch)).collect();
        for (path, watch) in under {
            self.by_path.remove(&path);
            let Some(paths) = self.paths.get_mut(&watch) else { continue };
            paths.retain(|other| !Arc::ptr_eq(other, &path));
            if paths.is_empty() {
                self.paths.remove(&watch);
                self.unused.push(watch);
            }
        }
    }

    /// If it leaves some, the events of those that it has removed bring the caller back.
    pub fn remove_unused(&mut self) {
        let mut removed = 0;
        while removed < REMOVED_AT_ONCE
            && let Some(watch) = self.unused.pop()
        {
            if !self.paths.contains_key(&watch) && self.inotify.rm_watch(watch).is_ok() {
                removed += 1;
            }
        }
    }

    pub fn paths(&self, watch: WatchDescriptor) -> &[Arc<Path>] {
        self.paths.get(&watch).map_or(&[], |paths| paths)
    }

    /// All the events that are queued now. It does not go on for as long as new ones come.
    pub fn read(&self) -> io::Result<Vec<InotifyEvent>> {
        let mut left = rustix::io::ioctl_fionread(&self.inotify)? as usize;
        let mut events = Vec::new();
        while left > 0 {
            let more = match self.inotify.read_events() {
                Err(nix::Error::EAGAIN) => break,
                more => more?,
            };
            left = left.saturating_sub(more.len() * size_of::<libc::inotify_event>());
            events.extend(more);
        }
        Ok(events)
    }
}
