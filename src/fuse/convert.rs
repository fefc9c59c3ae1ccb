//! Between fuser's types and the filesystem's.

use crate::error::Error;
use crate::fs::{Attributes, Entry, Inode, Opened};
use crate::origin::{Attr, Caller, TimeChange};
use crate::store::NodeId;
use fuser::{Errno, FileAttr, FileType, FopenFlags, INodeNo, Request, TimeOrNow};
use std::time::Duration;

/// The kernel's number for an inode is the node's id, with the view in its top byte.
const VIEW_SHIFT: u32 = 56;

pub(super) fn inode(number: INodeNo) -> Inode {
    Inode { id: NodeId(number.0 & ((1 << VIEW_SHIFT) - 1)), view: (number.0 >> VIEW_SHIFT) as u8 }
}

pub(super) fn node(number: INodeNo) -> NodeId {
    inode(number).id
}

pub(super) fn number(inode: Inode) -> INodeNo {
    INodeNo(inode.id.0 | u64::from(inode.view) << VIEW_SHIFT)
}

pub(super) fn caller(request: &Request) -> Caller {
    Caller::process(
        request.uid().unwrap_or(u32::MAX),
        request.gid().unwrap_or(u32::MAX),
        request.pid(),
    )
}

pub(super) fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno() as i32)
}

pub(super) fn time(change: TimeOrNow) -> TimeChange {
    match change {
        TimeOrNow::Now => TimeChange::Now,
        TimeOrNow::SpecificTime(time) => TimeChange::To(time.into()),
    }
}

/// What `stat` shows. Its inode number is the node's, whatever the view.
pub(super) fn file_attr(attributes: &Attributes) -> FileAttr {
    let attr: &Attr = &attributes.attr;
    FileAttr {
        ino: INodeNo(attributes.inode.id.0),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: std::time::UNIX_EPOCH,
        kind: match attr.kind() {
            libc::S_IFDIR => FileType::Directory,
            libc::S_IFLNK => FileType::Symlink,
            libc::S_IFIFO => FileType::NamedPipe,
            libc::S_IFSOCK => FileType::Socket,
            libc::S_IFCHR => FileType::CharDevice,
            libc::S_IFBLK => FileType::BlockDevice,
            _ => FileType::RegularFile,
        },
        perm: (attr.mode & 0o7777) as u16,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: 4096,
        flags: 0,
    }
}

/// fuser sends one number as both the kernel's name for the inode and its `st_ino`. For a later view
/// the attributes therefore get no lifetime, and GETATTR puts the right `st_ino` back.
pub(super) fn entry_attr(entry: &Entry) -> (FileAttr, Duration) {
    let attributes: &Attributes = &entry.attributes;
    (
        FileAttr { ino: number(attributes.inode), ..file_attr(attributes) },
        if attributes.inode.view == 0 { attributes.ttl } else { Duration::ZERO },
    )
}

pub(super) fn open_flags(opened: &Opened) -> FopenFlags {
    let mut flags: FopenFlags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_cache);
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.needs_flush);
    flags
}
