//! Lets the kernel read large complete copies by itself.
//!
//! A kernel inode is either on passthrough, with one backing file, or uses the page cache. So while
//! passthrough descriptors are open, a writer or a newer version needs another inode: a new *view* of
//! the node. The open is answered with ESTALE, and the kernel's second lookup finds the new view.

use super::change::Turn;
use super::copy::Need;
use super::file::{FileRef, State};
use super::{Fs, Inode};
use crate::error::{Result, STALE};
use crate::fill::CHUNK;
use crate::meta::{Durability, Node, Use};
use crate::origin::{Context, Reach, Stamp, Who};
use crate::quota::Shelf;
use crate::store::{Copy, NodeId};
use crate::table::Tick;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

/// A passthrough open costs more than another, which smaller files do not earn back.
const LARGE: u64 = 4 << 20;
/// A descriptor on passthrough cannot follow the origin, so a file must have been still this long.
const STILL: Duration = Duration::from_secs(60);
const FLUSH_DELAY: Duration = Duration::from_secs(2);

/// The copy that one view's descriptors read. It may have left the cache by now.
pub(super) struct Backing {
    pub view: u8,
    number: u32,
    handles: u32,
    pub file: Arc<File>,
    /// The node's `content` that it holds.
    pub content: u16,
}

fn is_still(node: &Node) -> bool {
    let seen_changing: bool = node.unsteady && Tick::now().since(node.changed) < STILL;
    !(node.racy || node.changing || seen_changing) && Stamp::now().since(node.attr.mtime) >= STILL
}

impl FileRef {
    /// Counts a new handle on a view, and gives its backing file's number if it is on passthrough.
    pub fn enter(&self, view: u8, writes: bool, whole: Option<&Copy>) -> Result<Option<u32>> {
        let (mut state, _) = self.current()?;
        let (content, alone) = (state.content, !state.has_handles());
        if let Some(backing) = state.backings.iter_mut().find(|backing| backing.view == view) {
            if !writes && backing.content == content {
                backing.handles += 1;
                return Ok(Some(backing.number));
            }
            self.next_view(&state, view)?;
            return Err(STALE);
        }
        let (still, durability) = self.fs.meta.with(|tree| {
            let node = tree.node_mut(self.id)?;
            if node.view != view {
                // Only one view may have pages, or writes through one would not show in the other.
                if state.cached_handles > 0 {
                    return Err(STALE);
                }
                (node.view, node.kernel_stale) = (view, true);
            }
            node.used = Use::Program;
            Ok((is_still(node), node.durability))
        })?;
        let candidate: Option<&Copy> = whole
            .filter(|copy| alone && still && copy.size() >= LARGE && self.fs.options().passthrough);
        if let Some((copy, kernel)) = candidate.zip(self.fs.kernel.get()) {
            if durability == Durability::Unverified {
                self.fs.flush_later(self.id, copy.size());
            } else if let Ok(number) = kernel.open_backing(&copy.file) {
                state.backings.push(Backing {
                    view,
                    number,
                    handles: 1,
                    file: copy.file.clone(),
                    content,
                });
                return Ok(Some(number));
            }
        }
        state.cached_handles += 1;
        Ok(None)
    }

    fn next_view(&self, state: &State, old: u8) -> Result<()> {
        let is_free = |view: &u8| state.backings.iter().all(|backing| backing.view != *view);
        self.fs.meta.with(|tree| {
            let node = tree.node_mut(self.id)?;
            if node.view == old {
                node.view = (1..=u8::MAX)
                    .map(|step| old.wrapping_add(step))
                    .find(is_free)
                    .ok_or(nix::errno::Errno::EBUSY)?;
                // No reader may put the new view on passthrough before the kernel's second try.
                (node.kernel_stale, node.unsteady, node.changed) = (true, true, Tick::now());
                self.fs.kernel.stale_inode(Inode { id: self.id, view: old }, false);
            }
            Ok(())
        })
    }

    pub fn leave(&self, state: &mut State, view: u8, on_passthrough: bool) {
        if !on_passthrough {
            state.cached_handles -= 1;
            return;
        }
        state.backings.retain_mut(|backing| {
            backing.handles -= u32::from(backing.view == view);
            if let Some(kernel) = self.fs.kernel.get().filter(|_| backing.handles == 0) {
                kernel.close_backing(backing.number);
            }
            backing.handles > 0
        });
    }
}

impl Turn {
    /// Rewrites a view's backing file in place if it holds an old version. A lock calls for that,
    /// and the kernel cannot be given another file.
    pub fn update_backing(&self, cx: &Context, view: u8) -> Result<()> {
        let (state, facts) = self.file.current()?;
        let content: u16 = state.content;
        let Some(old) = state
            .backings
            .iter()
            .find(|backing| backing.view == view && backing.content != content)
            .map(|backing| backing.file.clone())
        else {
            return Ok(());
        };
        drop(state);
        let source = self.file.source(cx)?;
        let mut size: u64 = 0;
        while size < facts.attr.size {
            let data = source.read(cx, size, CHUNK as usize, facts.attr.size)?;
            old.write_all_at(&data, size)?;
            size += data.len() as u64;
            if data.is_empty() {
                break;
            }
        }
        old.set_len(size)?;
        self.file
            .state
            .lock()
            .backings
            .iter_mut()
            .filter(|backing| backing.view == view)
            .for_each(|backing| backing.content = content);
        Ok(())
    }
}

impl Fs {
    /// Why no file is opened on passthrough, if that is so. Found out by trying.
    pub fn passthrough_obstacle(&self) -> Option<String> {
        if !self.options().passthrough {
            return Some("nopassthrough is set".to_owned());
        }
        let kernel = self.kernel.get()?;
        let sample = File::open(self.store.quota.id_dir.join(crate::quota::protocol::CONTROL_FILE));
        let tried = sample
            .and_then(|file| kernel.open_backing(&file))
            .map(|number| kernel.close_backing(number));
        tried.err().map(|error| match error.raw_os_error() {
            Some(libc::EPERM) => "it needs Linux 6.9 and CAP_SYS_ADMIN".to_owned(),
            Some(libc::ENOTTY | libc::EOPNOTSUPP | libc::EINVAL) => {
                "this kernel lacks it; it came with Linux 6.9".to_owned()
            }
            _ => format!("the kernel does not take files of the cache folder: {error}"),
        })
    }

    /// Has a large copy flushed to the disk, after which later mounts may use it unchecked.
    pub(super) fn flush_later(&self, id: NodeId, size: u64) {
        if let Some(held) = (size >= LARGE).then(|| self.meta.hold(id).ok()).flatten() {
            self.after(FLUSH_DELAY, move |fs| {
                let _ = fs.flush_copy(held.id);
                drop(held);
            });
        }
    }

    pub(super) fn flush_fresh_copies(&self) {
        let fresh = |node: &Node| {
            node.durability == Durability::Fresh
                && node.attr.size >= LARGE
                && node.copy.is_some_and(|copy| copy.shelf != Shelf::Partial)
        };
        for id in self.meta.with(|tree| tree.select(fresh)) {
            let _ = self.flush_copy(id);
        }
    }

    fn flush_copy(&self, id: NodeId) -> Result<()> {
        let Some(_only_one) = self.flushing.claim(id) else {
            return Ok(());
        };
        let (durability, place) =
            self.meta.with(|tree| tree.node(id).map(|node| (node.durability, node.copy)))?;
        if durability == Durability::Flushed
            || place.is_none_or(|place| {
                place.shelf == Shelf::Partial || self.store.holds(id, place).is_none()
            })
        {
            return Ok(());
        }
        let file: FileRef = self.file(id)?;
        let (mut state, facts) = file.current()?;
        let need: Need = if durability == Durability::Fresh { Need::File } else { Need::Blocks };
        let Some(copy) =
            file.find_copy(&Context::new(Who::Owner, Reach::Disk), &mut state, &facts, need)?
        else {
            return Ok(());
        };
        drop(state);
        let sound = if durability == Durability::Fresh { Ok(()) } else { copy.verify() };
        match sound.and_then(|()| Ok(copy.file.sync_data()?)) {
            Err(fault) => file.copy_failed(&copy, &fault),
            Ok(()) => self.meta.with(|tree| {
                tree.node_mut(id)
                    .into_iter()
                    .filter(|node| node.copy == place)
                    .for_each(|node| node.durability = Durability::Flushed);
                tree.save(id);
            }),
        }
        Ok(())
    }
}

/// The copies being flushed now.
#[derive(Default)]
pub(super) struct Flushing(parking_lot::Mutex<Vec<NodeId>>);

struct Claimed<'a>(&'a Flushing, NodeId);

impl Flushing {
    fn claim(&self, id: NodeId) -> Option<Claimed<'_>> {
        let mut ids = self.0.lock();
        (!ids.contains(&id)).then(|| {
            ids.push(id);
            Claimed(self, id)
        })
    }
}

impl Drop for Claimed<'_> {
    fn drop(&mut self) {
        self.0.0.lock().retain(|id| *id != self.1);
    }
}
