//! What the kernel can be told unasked.

use crate::copies::NodeId;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;

/// One of the kernel's inodes for a node, called a *view*. There is a second only because of passthrough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Inode {
    pub id: NodeId,
    pub view: u8,
}

pub(crate) trait Kernel: Send + Sync {
    /// Never blocks.
    fn forget_attributes(&self, inode: Inode);
    /// Whether the kernel has the inode. Asking is the same as [`Kernel::forget_attributes`].
    fn holds(&self, inode: Inode) -> bool;
    /// Waits for the inode's reads and writes in flight.
    fn forget_pages(&self, inode: Inode);
    /// [`Kernel::forget_pages`] for the pages that hold these bytes.
    fn forget_range(&self, inode: Inode, bytes: Range<u64>);
    /// Whether a write that bypasses the pages first writes back and drops those that it covers.
    fn allows_bypass(&self) -> bool;
    /// Raises the inode's size to at least this, by putting `last` in the page where that ends. Unlike
    /// a reply, it cannot be crossed. Waits for a read of that page.
    fn extend(&self, inode: Inode, size: u64, last: u8);
    /// Waits for the calls in flight in that folder.
    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool);
    /// Lets the kernel read `file` by itself, under the number returned.
    fn open_backing(&self, file: &File) -> io::Result<u32>;
    fn close_backing(&self, number: u32);
}
