//! Notes when the kernel was last told anything about an inode, since that crosses its reads in flight.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::kernel::{Inode, Kernel};
use super::size::WAKING;
use crate::copies::NodeId;
use crate::table::Tick;
use crate::work::Runtime;

/// Nodes share these. That can only make a read seem crossed.
const SLOTS: usize = 4096;

pub(super) struct Noting {
    kernel: Arc<dyn Kernel>,
    runtime: Runtime,
    times: Box<[AtomicU64]>,
}

impl Noting {
    pub fn new(kernel: Arc<dyn Kernel>, runtime: Runtime) -> Noting {
        Noting { kernel, runtime, times: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() }
    }

    /// The time by which the last notice about the node has taken effect.
    pub fn last(&self, id: NodeId) -> Tick {
        Tick(self.times[id.0 as usize % SLOTS].load(SeqCst))
    }

    /// A notice that waits for pages takes effect at its start, so it is given a `margin` instead of its end.
    pub fn note(&self, inode: Inode, margin: Duration) {
        self.times[inode.id.0 as usize % SLOTS].fetch_max((self.runtime.now() + margin).0, SeqCst);
    }
}

impl Kernel for Noting {
    fn forget_attributes(&self, inode: Inode) {
        self.note(inode, Duration::ZERO);
        self.kernel.forget_attributes(inode);
        self.note(inode, Duration::ZERO);
    }

    fn holds(&self, inode: Inode) -> bool {
        self.note(inode, WAKING);
        self.kernel.holds(inode)
    }

    fn forget_pages(&self, inode: Inode) {
        self.note(inode, WAKING);
        self.kernel.forget_pages(inode);
    }

    fn forget_range(&self, inode: Inode, bytes: Range<u64>) {
        self.note(inode, WAKING);
        self.kernel.forget_range(inode, bytes);
    }

    fn allows_bypass(&self) -> bool {
        self.kernel.allows_bypass()
    }

    fn extend(&self, inode: Inode, size: u64, last: u8) {
        self.note(inode, Duration::ZERO);
        self.kernel.extend(inode, size, last);
        self.note(inode, Duration::ZERO);
    }

    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool) {
        self.kernel.forget_entry(parent, name, gone);
    }

    fn open_backing(&self, file: &File) -> io::Result<u32> {
        self.kernel.open_backing(file)
    }

    fn close_backing(&self, number: u32) {
        self.kernel.close_backing(number);
    }
}
