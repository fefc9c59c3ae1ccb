//! Keeps a watch on every folder and file of the export, and turns their events into changed paths.
//!
//! A folder's watch hears of a write only if the kernel knows the file's name. An NFS server opens
//! files by handle, often without one, so each file needs a watch of its own.
//!
//! Events come late, so none is trusted to say what a path leads to now. Whenever a name comes or goes,
//! all under it is forgotten and walked again. Whatever disturbs that walk has an event of its own.

use super::batch::Batch;
use super::submounts::Submounts;
use super::watches::Watches;
use crate::feed::record::{Timed, What};
use crate::text::escape;
use anyhow::{Context, anyhow, bail};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::inotify::AddWatchFlags as Events;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// Closing a written file is the only sign of a write through mmap.
const FILE_EVENTS: Events = Events::IN_MODIFY
    .union(Events::IN_ATTRIB)
    .union(Events::IN_CLOSE_WRITE)
    .union(Events::IN_MOVE_SELF);
const ENTRY_EVENTS: Events = Events::IN_CREATE.union(Events::IN_DELETE).union(Events::IN_MOVE);
const FOLDER_EVENTS: Events =
    FILE_EVENTS.union(ENTRY_EVENTS).union(Events::IN_DELETE_SELF).union(Events::IN_ONLYDIR);
const GONE_EVENTS: Events =
    Events::IN_DELETE_SELF.union(Events::IN_MOVE_SELF).union(Events::IN_UNMOUNT);

/// The user's limit on watches, and that of the user namespace.
const WATCH_LIMITS: [&str; 2] =
    ["/proc/sys/fs/inotify/max_user_watches", "/proc/sys/user/max_inotify_watches"];
/// Files take at most the limit divided by this, since the user's other programs need watches too.
const FILE_SHARE: usize = 3;
/// With more files than this that cannot be watched, none is.
const MOST_UNWATCHED: usize = 1024;

pub(super) struct Tree {
    root: PathBuf,
    folders: Watches,
    /// `None` once there have been too many.
    files: Option<Watches>,
    most_files: usize,
    /// Files that refuse a watch, as those do that this user may not read.
    unwatched: BTreeSet<PathBuf>,
    submounts: Submounts,
}

fn is_top(path: &Path) -> bool {
    path.as_os_str().is_empty()
}

pub(super) fn means_gone(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub(super) fn root_is_gone(root: &Path) -> String {
    format!("{} was moved, removed or unmounted", escape(root))
}

/// Says why watching failed and what to do about it.
fn explain(path: &Path, error: &io::Error) -> anyhow::Error {
    let cause = match error.raw_os_error() {
        Some(libc::ENOSPC) => {
            "out of inotify watches; raise the sysctl fs.inotify.max_user_watches".to_owned()
        }
        Some(libc::EMFILE) => {
            "out of inotify instances; raise the sysctl fs.inotify.max_user_instances".to_owned()
        }
        Some(libc::EACCES) => format!("{error}; run as a user who can read every folder"),
        _ => error.to_string(),
    };
    anyhow!("cannot watch {}: {cause}", escape(path))
}

fn watch_limit() -> usize {
    let read = |path: &&str| fs::read_to_string(path).ok()?.trim().parse().ok();
    WATCH_LIMITS.iter().filter_map(read).min().unwrap_or(usize::MAX)
}

impl Tree {
    /// Watches all under `root`. `ready` wakes whenever [`Tree::take_events`] has something to do.
    pub fn new(root: &Path, ready: &Epoll) -> anyhow::Result<Tree> {
        let mut tree = Tree {
            root: root.to_owned(),
            folders: Watches::new(FOLDER_EVENTS).map_err(|errno| explain(root, &errno.into()))?,
            files: Watches::new(FILE_EVENTS).ok(),
            most_files: watch_limit() / FILE_SHARE,
            unwatched: BTreeSet::new(),
            submounts: Submounts::new(root).context("cannot read the mount table")?,
        };
        for watches in tree.files.iter().chain([&tree.folders]) {
            ready.add(&watches.inotify, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        tree.watch_afresh()?;
        Ok(tree)
    }

    /// The paths at and under which changes can be missed.
    pub fn timed(&self) -> BTreeMap<PathBuf, Timed> {
        let all_files = self.files.is_none().then(PathBuf::new);
        let files = self.unwatched.iter().cloned().chain(all_files);
        let shared = self.submounts.shared.iter().map(|path| (path.clone(), Timed::All));
        files.map(|path| (path, Timed::Files)).chain(shared).collect()
    }

    pub fn watch_afresh(&mut self) -> anyhow::Result<()> {
        self.submounts.reread(&self.root)?;
        self.walk_again(&BTreeSet::from([PathBuf::new()]))
    }

    /// Adds to `batch` all that has happened so far. What is new is watched by the time it returns,
    /// so that its record covers whatever happened to it before that.
    pub fn take_events(&mut self, batch: &mut Batch) -> anyhow::Result<()> {
        let mut entries = BTreeSet::new();
        self.take_file_events(batch)?;
        // A folder that is moved takes its mounts along.
        let folder_moved = self.take_folder_events(batch, &mut entries)?;
        if self.submounts.have_changed() || folder_moved {
            entries.extend(self.submounts.reread(&self.root)?);
        }
        batch.watches_stale |= entries.remove(Path::new(""));
        entries.iter().for_each(|path| batch.add(path, What::Entry));
        self.walk_again(&entries)
    }

    fn take_file_events(&self, batch: &mut Batch) -> io::Result<()> {
        let Some(files) = &self.files else { return Ok(()) };
        for event in files.read()? {
            batch.watches_stale |= event.mask.contains(Events::IN_Q_OVERFLOW);
            if event.mask.intersects(FILE_EVENTS) {
                files.paths(event.wd).iter().for_each(|path| batch.add(path, what(event.mask)));
            }
        }
        Ok(())
    }

    /// Puts the names that have come or gone in `entries`. Says whether a folder was moved.
    fn take_folder_events(
        &mut self,
        batch: &mut Batch,
        entries: &mut BTreeSet<PathBuf>,
    ) -> anyhow::Result<bool> {
        let (mut folder_moved, mut retried) = (false, BTreeSet::new());
        for event in self.folders.read()? {
            let mask = event.mask;
            batch.watches_stale |= mask.contains(Events::IN_Q_OVERFLOW);
            folder_moved |= mask.contains(Events::IN_ISDIR) && mask.intersects(Events::IN_MOVE);
            for folder in self.folders.paths(event.wd) {
                let path = event.name.as_ref().map_or(folder.to_path_buf(), |it| folder.join(it));
                if mask.intersects(GONE_EVENTS) && is_top(&path) {
                    bail!(root_is_gone(&self.root));
                } else if mask.intersects(ENTRY_EVENTS | Events::IN_UNMOUNT) {
                    entries.insert(path);
                } else if mask.intersects(FILE_EVENTS) {
                    batch.add(&path, what(mask));
                    if mask.contains(Events::IN_ATTRIB) && self.unwatched.contains(&path) {
                        retried.insert(path);
                    }
                }
            }
        }
        for path in retried {
            self.unwatched.remove(&path);
            self.watch_file(&path);
            if !self.unwatched.contains(&path) {
                // It may have been written unseen until now.
                batch.add(&path, What::Data);
            }
        }
        Ok(folder_moved)
    }

    fn walk_again(&mut self, paths: &BTreeSet<PathBuf>) -> anyhow::Result<()> {
        let mut tops: Vec<_> = paths.iter().collect();
        tops.dedup_by(|path, top| path.starts_with(top));
        for top in &tops {
            self.all_watches().for_each(|watches| watches.forget(top));
        }
        self.unwatched.retain(|file| !file.ancestors().any(|above| paths.contains(above)));
        tops.iter().try_for_each(|top| self.walk(top))?;
        self.all_watches().for_each(Watches::remove_unused);
        Ok(())
    }

    fn all_watches(&mut self) -> impl Iterator<Item = &mut Watches> {
        self.files.iter_mut().chain([&mut self.folders])
    }

    fn walk(&mut self, top: &Path) -> anyhow::Result<()> {
        let mut folders = Vec::new();
        match self.root.join(top).symlink_metadata() {
            Ok(found) if found.is_dir() => folders.push(top.to_owned()),
            Err(error) if means_gone(&error) => {}
            _ => self.watch_file(top),
        }
        while let Some(folder) = folders.pop() {
            match self.watch_folder(&folder, &mut folders) {
                Err(error) if !means_gone(&error) => {
                    return Err(explain(&self.root.join(folder), &error));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Watches a folder and its files, and adds its folders to `below`.
    fn watch_folder(&mut self, folder: &Path, below: &mut Vec<PathBuf>) -> io::Result<()> {
        if let Err(errno) = self.folders.add(&self.root, folder) {
            if errno != Errno::ENOSPC {
                return Err(errno.into());
            }
            self.give_up_files();
            self.folders.add(&self.root, folder)?;
        }
        for entry in fs::read_dir(self.root.join(folder))? {
            let entry = entry?;
            let path = folder.join(entry.file_name());
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => below.push(path),
                Ok(_) => self.watch_file(&path),
                Err(error) if means_gone(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn watch_file(&mut self, path: &Path) {
        let Some(files) = &mut self.files else { return };
        let outcome = files.add(&self.root, path);
        if !matches!(outcome, Ok(()) | Err(Errno::ENOENT | Errno::ENOTDIR)) {
            self.unwatched.insert(path.to_owned());
        }
        if outcome == Err(Errno::ENOSPC)
            || files.count() > self.most_files
            || self.unwatched.len() > MOST_UNWATCHED
        {
            self.give_up_files();
        }
    }

    /// Closing their instance frees all their watches, for folders and for other programs.
    fn give_up_files(&mut self) {
        self.files = None;
        self.unwatched.clear();
    }
}

fn what(mask: Events) -> What {
    if mask.contains(Events::IN_MODIFY) { What::Data } else { What::Attributes }
}
