//! Keeps a file that was cut elsewhere from reading as zeros.
//!
//! The kernel pads a short read with zeros, and hides them by taking the read's end as the file's
//! size. It takes only the first such reply, and none that an invalidation has crossed. So while
//! reads wait for the origin, invalidations wait for them, and a read beyond the end goes last.

use super::Handle;
use super::file::FileRef;
use super::{Fs, Inode, REPLY_TIME};
use crate::buffer::{ALIGN, Buffer};
use crate::error::Result;
use crate::meta::KernelSize;
use crate::origin::Context;
use crate::store::NodeId;
use nix::errno::Errno;
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::Ordering::SeqCst;

#[derive(Default)]
pub(super) struct SlowReads {
    by_node: Mutex<FxHashMap<NodeId, InFlight>>,
    ended: Condvar,
}

#[derive(Default)]
struct InFlight {
    offsets: Vec<u64>,
    /// The invalidation that was held back.
    owed: Option<Inode>,
}

/// One read on a worker.
pub(super) struct SlowRead<'a> {
    fs: &'a Fs,
    id: NodeId,
    offset: u64,
}

impl SlowReads {
    /// Takes over an invalidation if it would cross a read.
    pub fn hold_back(&self, inode: Inode) -> bool {
        self.by_node.lock().get_mut(&inode.id).map(|reads| reads.owed = Some(inode)).is_some()
    }
}

impl Fs {
    /// [`Fs::read`] into the page cache. Read-ahead that meets an early end fails, unseen by the program:
    /// the kernel then asks for one page at a time, and no other reply can cross that.
    pub fn read_pages(
        &self,
        cx: &Context,
        handle: &Handle,
        offset: u64,
        length: usize,
    ) -> Result<Buffer> {
        let data: Buffer = self.read(cx, handle, offset, length)?;
        let ends_early = || self.meta.with(|tree| tree.early_ends.contains_key(&handle.inode.id));
        if data.len() < length && length > page_size() && ends_early() {
            Err(Errno::EAGAIN.into())
        } else {
            Ok(data)
        }
    }
}

fn page_size() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(ALIGN, |size| size as usize)
}

impl FileRef {
    /// A read has met the end of the file before `size`. It is believed over the origin's client, which
    /// may go on reporting that size, as NFS does after a failed write.
    pub fn ended_early(&self, end: u64, size: u64, edits: u64) {
        self.fs.meta.with(|tree| {
            let unedited: bool = edits.is_multiple_of(2) && self.edits.load(SeqCst) == edits;
            let Some(node) = tree
                .node_mut(self.id)
                .ok()
                .filter(|node| unedited && !node.changing && node.attr.size == size)
            else {
                return;
            };
            node.size_untold = true;
            let known = tree.early_ends.entry(self.id).or_insert(end);
            *known = end.min(*known);
            tree.expire(self.id);
            tree.tell_kernel(self.id, false);
        });
    }
}

impl<'a> SlowRead<'a> {
    pub fn begin(fs: &'a Fs, id: NodeId, offset: u64) -> SlowRead<'a> {
        fs.slow_reads.by_node.lock().entry(id).or_default().offsets.push(offset);
        SlowRead { fs, id, offset }
    }

    /// Waits until the reads at lower offsets have been answered.
    pub fn go_last(&self, cx: &Context) -> Result<()> {
        let reads: &SlowReads = &self.fs.slow_reads;
        let is_lower = |offset: &u64| *offset < self.offset;
        // They may not have reached their workers yet.
        std::thread::sleep(REPLY_TIME);
        let mut by_node = reads.by_node.lock();
        while by_node.get(&self.id).is_some_and(|reads| reads.offsets.iter().any(is_lower)) {
            cx.wait(&reads.ended, &mut by_node)?;
        }
        drop(by_node);
        std::thread::sleep(REPLY_TIME);
        Ok(())
    }
}

impl Drop for SlowRead<'_> {
    fn drop(&mut self) {
        let mut by_node = self.fs.slow_reads.by_node.lock();
        let Entry::Occupied(mut reads) = by_node.entry(self.id) else { return };
        let offsets: &mut Vec<u64> = &mut reads.get_mut().offsets;
        if let Some(own) = offsets.iter().position(|offset| *offset == self.offset) {
            offsets.swap_remove(own);
        }
        if offsets.is_empty()
            && let Some(inode) = reads.remove().owed
        {
            self.fs.after(REPLY_TIME, move |fs| fs.invalidate(inode, true, KernelSize::Old));
        }
        self.fs.slow_reads.ended.notify_all();
    }
}
