//! What all users of one file share while it is open: its copy, its descriptors and its queued writes.

use super::Fs;
use super::lock::Locks;
use super::passthrough::Backing;
use super::write::{Queue, Writer};
use crate::error::Result;
use crate::meta::Use;
use crate::origin::{Attr, Era, OriginFile};
use crate::store::{Copy, CopyRef, NodeId};
use crate::table::Tick;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

/// How long an unmount waits for the last fetches to be checked and filed.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// The files in use, each with its number of [`FileRef`]s.
#[derive(Default)]
pub(super) struct Files(Mutex<FxHashMap<NodeId, (Arc<OpenFile>, usize)>>);

pub(super) struct OpenFile {
    pub id: NodeId,
    pub state: Mutex<State>,
    /// Signalled whenever something in `state` that others wait for has changed.
    pub wake: Condvar,
    /// Odd while the mount is changing the bytes. A fetch that saw another value is discarded.
    pub edits: AtomicU64,
}

#[derive(Default)]
pub(super) struct State {
    /// The node's `content` that `copy` and `source` belong to.
    pub content: u16,
    pub copy: Option<Arc<Copy>>,
    /// When the copy's blocks were last saved under its present tag.
    pub saved: Option<Tick>,
    /// The copy has blocks that the store does not know of.
    pub unsaved: bool,
    /// No new copy is made while the file stays open.
    pub uncached: bool,
    /// The descriptor that fetches read from.
    pub source: Option<Arc<OriginFile>>,
    pub opening: Option<Era>,
    /// Opened as the file lost a name, so that it can be reached without one.
    pub lifeline: Option<Arc<OriginFile>>,
    /// Programs that are opening it, and have no handle yet.
    pub openers: u32,
    /// Blocks being fetched.
    pub claims: Vec<(Era, Range<u64>)>,
    /// Programs' handles that use the kernel's page cache.
    pub cached_handles: u32,
    /// Handles through which the file is being run.
    pub running: u32,
    pub backings: Vec<Backing>,
    pub writers: Vec<Arc<Writer>>,
    /// One thread at a time changes the file on the origin.
    pub turn_taken: bool,
    pub queue: Queue,
    /// Has written since the origin was last asked for the resulting version.
    pub unsettled: Option<Arc<Writer>>,
    /// Those writes began an empty file without asking whether it still was one.
    pub assumed_empty: bool,
    pub locks: Locks,
}

impl State {
    pub fn has_handles(&self) -> bool {
        self.cached_handles > 0 || !self.backings.is_empty()
    }
}

/// The node's facts at the moment the state was brought in line with them.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub attr: Attr,
    pub copy: Option<CopyRef>,
    pub named: bool,
    pub changing: bool,
}

/// Keeps a file open. Never drop one while holding the file's state or the tree.
pub(super) struct FileRef {
    pub fs: Arc<Fs>,
    file: Arc<OpenFile>,
}

impl Deref for FileRef {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        &self.file
    }
}

impl Clone for FileRef {
    fn clone(&self) -> FileRef {
        self.fs.files.0.lock().entry(self.id).and_modify(|(_, users)| *users += 1);
        FileRef { fs: self.fs.clone(), file: self.file.clone() }
    }
}

impl Drop for FileRef {
    fn drop(&mut self) {
        let mut files = self.fs.files.0.lock();
        let Some((_, users)) = files.get_mut(&self.id) else {
            return;
        };
        *users -= 1;
        if *users > 0 {
            return;
        }
        files.remove(&self.id);
        // Under the map's lock, so that the next user finds the copy as this one left it.
        let mut state = self.state.lock();
        self.put_copy_away(&mut state);
        state.copy = None;
        self.fs.meta.with(|tree| {
            tree.node_mut(self.id).into_iter().for_each(|node| node.used = Use::Closed);
            if tree.early_ends.remove(&self.id).is_some() {
                tree.distrust(self.id);
            }
            tree.release(self.id);
        });
    }
}

/// Runs `undo` on the state when dropped, and wakes whoever waits.
pub(super) struct Guard<'a, F: FnMut(&mut State)>(pub &'a FileRef, pub F);

impl<F: FnMut(&mut State)> Drop for Guard<'_, F> {
    fn drop(&mut self) {
        (self.1)(&mut self.0.state.lock());
        self.0.wake.notify_all();
    }
}

impl FileRef {
    /// Locks the state, having dropped whatever belongs to an earlier version.
    pub fn current(&self) -> Result<(MutexGuard<'_, State>, Facts)> {
        let mut state = self.state.lock();
        let facts: Facts = self.align(&mut state)?;
        Ok((state, facts))
    }

    pub fn align(&self, state: &mut State) -> Result<Facts> {
        let (content, facts) = self.fs.meta.with(|tree| {
            tree.node(self.id).map(|node| {
                (
                    node.content,
                    Facts {
                        attr: node.attr,
                        copy: node.copy,
                        named: node.has_name(),
                        changing: node.changing,
                    },
                )
            })
        })?;
        if std::mem::replace(&mut state.content, content) != content {
            (state.copy, state.saved, state.unsaved) = (None, None, false);
            // Without inode numbers, the writers may hold a file that has been replaced.
            state.uncached = facts.attr.inode == 0 && !state.writers.is_empty();
            state.source.take_if(|_| facts.named);
        }
        Ok(facts)
    }

    /// Any descriptor that is open on the origin.
    pub fn on_origin(&self) -> Option<Arc<OriginFile>> {
        let state = self.state.lock();
        state
            .writers
            .first()
            .or(state.unsettled.as_ref())
            .map(|writer| writer.file.clone())
            .or_else(|| state.source.clone())
            .or_else(|| state.lifeline.clone())
    }
}

impl Fs {
    pub(super) fn file(&self, id: NodeId) -> Result<FileRef> {
        let mut files = self.files.0.lock();
        let (file, users) = match files.entry(id) {
            std::collections::hash_map::Entry::Occupied(open) => open.into_mut(),
            std::collections::hash_map::Entry::Vacant(closed) => {
                let content: u16 = self.meta.with(|tree| {
                    tree.node_mut(id).map(|node| {
                        node.used = Use::Daemon;
                        node.content
                    })
                })?;
                let state: Mutex<State> = Mutex::new(State { content, ..State::default() });
                closed.insert((
                    Arc::new(OpenFile {
                        id,
                        state,
                        wake: Condvar::new(),
                        edits: AtomicU64::new(0),
                    }),
                    0,
                ))
            }
        };
        *users += 1;
        Ok(FileRef { fs: self.arc(), file: file.clone() })
    }

    pub(super) fn existing_file(&self, id: NodeId) -> Option<FileRef> {
        let mut files = self.files.0.lock();
        let (file, users) = files.get_mut(&id)?;
        *users += 1;
        Some(FileRef { fs: self.arc(), file: file.clone() })
    }

    pub fn open_file_count(&self) -> usize {
        self.files.0.lock().len()
    }

    /// Sends what is still queued and saves what has been fetched, for an unmount.
    pub(super) fn close_files(&self) {
        let open = || -> Vec<FileRef> {
            let ids: Vec<NodeId> = self.files.0.lock().keys().copied().collect();
            ids.into_iter().filter_map(|id| self.existing_file(id)).collect()
        };
        let began: Instant = Instant::now();
        while self.origin.is_online() {
            let files: Vec<FileRef> = open();
            let writing: bool = files.iter().any(|file| file.state.lock().queue.is_sending());
            let filing: bool = files.iter().any(|file| {
                let state = file.state.lock();
                !state.has_handles()
                    || state.unsaved
                        && state.copy.as_ref().is_some_and(|copy| copy.missing().0 == 0)
            });
            drop(files);
            if !(writing || filing && began.elapsed() < CLOSE_PATIENCE) {
                break;
            }
            if began.elapsed() > CLOSE_PATIENCE {
                self.origin.suspect();
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        for file in open() {
            let mut state = file.state.lock();
            file.put_copy_away(&mut state);
            // Whatever is still in flight must leave the cache as it has been counted.
            (state.copy, state.uncached) = (None, true);
        }
    }
}
