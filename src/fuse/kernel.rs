//! Invalidations and backing files: the messages that go to the kernel unasked.

use super::wire::{Notice, Wire};
use crate::copies::NodeId;
use crate::session::{Inode, Kernel};
use bytes::BufMut;
use fuser::{BackingId, InitFlags};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

const CLOSE_BACKING: libc::Ioctl = libc::_IOW::<u32>(229, 2);
const EXPIRE_ONLY: u32 = 1;

/// Errors are ignored: they mean that the kernel has forgotten the inode, or the mount is gone.
pub(super) struct Channel {
    pub wire: Arc<Wire>,
    pub offered: InitFlags,
}

impl Channel {
    /// A negative offset leaves the pages alone, and a length of zero reaches the end.
    fn forget(&self, inode: Inode, offset: i64, length: u64) -> nix::Result<()> {
        let words = [self.wire.top.number(inode), offset as u64, length].map(u64::to_ne_bytes);
        self.wire.notify(Notice::StaleInode, [words.as_flattened(), &[]])
    }
}

impl Kernel for Channel {
    fn forget_attributes(&self, inode: Inode) {
        self.holds(inode);
    }

    fn holds(&self, inode: Inode) -> bool {
        self.forget(inode, -1, 0).is_ok()
    }

    fn forget_pages(&self, inode: Inode) {
        let _ = self.forget(inode, 0, 0);
    }

    fn forget_range(&self, inode: Inode, bytes: Range<u64>) {
        let _ = self.forget(inode, bytes.start as i64, bytes.end - bytes.start);
    }

    /// The kernel began to do so along with this capability, in Linux 6.6.
    fn allows_bypass(&self) -> bool {
        self.offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
    }

    fn extend(&self, inode: Inode, size: u64, last: u8) {
        let mut out = Vec::new();
        [self.wire.top.number(inode), size - 1].into_iter().for_each(|long| out.put_u64_ne(long));
        [1, 0].into_iter().for_each(|word| out.put_u32_ne(word));
        let _ = self.wire.notify(Notice::Store, [&out, &[last]]);
    }

    /// Merely expiring an entry keeps what is mounted on it, and the paths of those who work under it.
    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool) {
        let expires = !gone && self.offered.contains(InitFlags::FUSE_HAS_EXPIRE_ONLY);
        let mut out = Vec::new();
        out.put_u64_ne(self.wire.top.number(Inode { id: parent, view: 0 }));
        out.put_u32_ne(name.len() as u32);
        out.put_u32_ne(if expires { EXPIRE_ONLY } else { 0 });
        out.put_slice(name.as_encoded_bytes());
        let _ = self.wire.notify(Notice::StaleEntry, [&out, &[0]]);
    }

    fn open_backing(&self, file: &File) -> io::Result<u32> {
        BackingId::create_raw(&*self.wire, file)
    }

    fn close_backing(&self, number: u32) {
        // SAFETY: this request reads one u32 through the pointer.
        unsafe { libc::ioctl(self.wire.as_fd().as_raw_fd(), CLOSE_BACKING, &number) };
    }
}
