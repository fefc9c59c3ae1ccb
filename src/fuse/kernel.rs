//! Invalidations and backing files: the messages that go to the kernel unasked.

use super::convert::number;
use crate::fs::{Inode, Kernel};
use crate::store::NodeId;
use fuser::{BackingId, INodeNo, Notifier};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

const CLOSE_BACKING: libc::Ioctl = libc::_IOW::<u32>(229, 2);

/// Errors are ignored: they mean that the kernel has forgotten the inode, or the mount is gone.
pub(super) struct Channel {
    notifier: Notifier,
    device: OwnedFd,
}

impl Channel {
    pub fn new(notifier: Notifier, device: OwnedFd) -> Channel {
        Channel { notifier, device }
    }
}

impl Kernel for Channel {
    fn forget_attributes(&self, inode: Inode) {
        let _ = self.notifier.inval_inode(number(inode), -1, 0);
    }

    fn forget_pages(&self, inode: Inode) {
        let _ = self.notifier.inval_inode(number(inode), 0, 0);
    }

    fn extend(&self, inode: Inode, offset: u64, last: u8) {
        let _ = self.notifier.store(number(inode), offset, &[last]);
    }

    /// Merely expiring an entry keeps what is mounted on it, and the paths of those who work under it.
    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool) {
        if gone || self.notifier.expire_entry(INodeNo(parent.0), name).is_err() {
            let _ = self.notifier.inval_entry(INodeNo(parent.0), name);
        }
    }

    fn open_backing(&self, file: &File) -> io::Result<u32> {
        BackingId::create_raw(&self.device, file)
    }

    fn close_backing(&self, number: u32) {
        // SAFETY: this request reads one u32 through the pointer.
        unsafe { libc::ioctl(self.device.as_raw_fd(), CLOSE_BACKING, &number) };
    }
}
