//! Turns each FUSE request into one call of the filesystem.

use super::adapter::{Adapter, contained};
use super::convert::{self, inode, node};
use super::handles::Handles;
use super::replies::{self, sender};
use crate::buffer::Buffer;
use crate::fs::{Fs, Handle, Nature, Owner, WriteRequest};
use crate::meta::{Link, Name};
use crate::origin::{AttrChange, Context, Lock, LockKind, NewEntry};
use fuser::{
    AccessFlags, BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        super::negotiate(&self.fs, config);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.lookup(cx, node(parent), &name),
            replies::lookup(reply),
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        contained(|| self.fs.forget(node(ino), count));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.getattr(cx, inode(ino)),
            replies::attributes(reply),
        );
    }

    fn setattr(
        &self,
        req: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        fh: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let change: AttrChange = AttrChange {
            mode,
            uid,
            gid,
            size,
            atime: atime.map(convert::time),
            mtime: mtime.map(convert::time),
        };
        let files: Handles<Handle> = self.files.share();
        let op = move |fs: &Fs, cx: &Context| {
            fs.set_attr(cx, inode(ino), &change, fh.and_then(|fh| files.get(fh).ok()).as_deref())
        };
        self.run(req, Nature::Change, op, replies::attributes(reply));
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let op = move |fs: &Fs, cx: &Context| fs.read_link(cx, node(ino));
        self.run::<Name>(
            req,
            Nature::Query,
            op,
            sender!(reply, |target| reply.data(OsStr::as_bytes(&target))),
        );
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, parent, name, NewEntry::Node { mode, umask, rdev }, reply);
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, parent, name, NewEntry::Folder { mode, umask }, reply);
    }

    fn symlink(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, parent, name, NewEntry::Symlink { target: target.into() }, reply);
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, parent, name, false, reply);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, parent, name, true, reply);
    }

    fn rename(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (
            Link { parent: node(parent), name: name.into() },
            Link { parent: node(new_parent), name: new_name.into() },
        );
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.rename(cx, &from, &to, flags.bits()),
            replies::empty(reply),
        );
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.link(cx, node(ino), node(parent), &name),
            replies::entry(reply),
        );
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let nature: Nature = if flags.0 & (libc::O_ACCMODE | libc::O_TRUNC) == libc::O_RDONLY {
            Nature::Query
        } else {
            Nature::Change
        };
        self.run(
            req,
            nature,
            move |fs, cx| fs.open(cx, inode(ino), flags.0),
            replies::opened(reply, self.files.share()),
        );
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let name: Name = name.into();
        let op = move |fs: &Fs, cx: &Context| {
            fs.create(cx, node(parent), Some(&name), flags, mode, umask)
        };
        self.run(req, Nature::Change, op, replies::created(reply, self.files.share()));
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let op = move |fs: &Fs, cx: &Context| fs.create(cx, node(parent), None, flags, mode, umask);
        self.run(req, Nature::Change, op, replies::created(reply, self.files.share()));
    }

    fn read(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = if flags.0 & libc::O_DIRECT == 0 { Fs::read_pages } else { Fs::read };
        self.on_file::<Buffer>(
            req,
            fh,
            Nature::Query,
            move |fs, cx, file| read(fs, cx, file, offset, size as usize),
            sender!(reply, |data| reply.data(&data)),
        );
    }

    fn write(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let request: WriteRequest = WriteRequest {
            offset,
            data: Arc::new(data.to_vec()),
            flags: flags.0,
            mapped: how.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        self.on_file(
            req,
            fh,
            Nature::Change,
            move |fs, cx, file| fs.write(cx, file, &request),
            replies::written(reply),
        );
    }

    fn flush(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.on_file(
            req,
            fh,
            Nature::Change,
            move |fs, cx, file| fs.flush(cx, file, Owner(owner.0)),
            replies::empty(reply),
        );
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        contained(|| drop(self.files.remove(fh)));
        reply.ok();
        self.linger.after_answer();
    }

    /// Runtimes ask whether each file that they open is a terminal.
    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(fuser::Errno::ENOTTY);
        self.linger.after_answer();
    }

    fn fsync(&self, req: &Request, _: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.on_file(
            req,
            fh,
            Nature::Change,
            move |fs, cx, file| fs.sync(cx, file, data_only),
            replies::empty(reply),
        );
    }

    fn fallocate(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.on_file(
            req,
            fh,
            Nature::Change,
            move |fs, cx, file| fs.allocate(cx, file, mode, offset, length),
            replies::empty(reply),
        );
    }

    fn lseek(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.on_file(
            req,
            fh,
            Nature::Query,
            move |fs, cx, file| fs.seek(cx, file, offset, whence == libc::SEEK_HOLE),
            sender!(reply, |found| reply.offset(found)),
        );
    }

    fn copy_file_range(
        &self,
        req: &Request,
        _: INodeNo,
        from: FileHandle,
        from_offset: u64,
        _: INodeNo,
        to: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let files: Handles<Handle> = self.files.share();
        let op = move |fs: &Fs, cx: &Context, to: &Handle| {
            fs.copy_range(cx, &*files.get(from)?, from_offset, to, offset, length)
        };
        self.on_file(req, to, Nature::Change, op, replies::written(reply));
    }

    fn getlk(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock: Lock = Lock { kind: LockKind::from_raw(kind), first, last, pid };
        self.on_file(
            req,
            fh,
            Nature::Query,
            move |fs, cx, file| fs.test_lock(cx, file, Owner(owner.0), &lock),
            replies::conflict(reply),
        );
    }

    fn setlk(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let lock: Lock = Lock { kind: LockKind::from_raw(kind), first, last, pid };
        let nature: Nature = if lock.kind == LockKind::Unlock {
            Nature::Change
        } else {
            Nature::Lock { shared: lock.kind == LockKind::Shared, wait }
        };
        self.on_file(
            req,
            fh,
            nature,
            move |fs, cx, file| fs.lock(cx, file, Owner(owner.0), &lock, wait),
            replies::empty(reply),
        );
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.open_folder(cx, node(ino)),
            replies::opened_folder(reply, self.folders.share()),
        );
    }

    fn readdirplus(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (folders, capacity) = (self.folders.share(), reply.remaining_capacity());
        let op = move |fs: &Fs, cx: &Context| {
            let mut used: usize = 0;
            fs.read_folder(cx, &*folders.get(fh)?, cookie, |name| {
                used += replies::listed_size(name.len());
                used <= capacity
            })
        };
        self.run(req, Nature::Query, op, replies::listing(reply));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        contained(|| drop(self.folders.remove(fh)));
        reply.ok();
        self.linger.after_answer();
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.sync_folder(cx, node(ino)),
            replies::empty(reply),
        );
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.run(req, Nature::Query, Fs::space, replies::space(reply));
    }

    fn access(&self, req: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.access(cx, node(ino), mask.bits()),
            replies::empty(reply),
        );
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.get_xattr(cx, node(ino), Some(&name)),
            replies::xattr(reply, room),
        );
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.run(
            req,
            Nature::Query,
            move |fs, cx| fs.get_xattr(cx, node(ino), None),
            replies::xattr(reply, room),
        );
    }

    fn setxattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value): (Name, Vec<u8>) = (name.into(), value.to_vec());
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.set_xattr(cx, node(ino), &name, Some(&value), flags),
            replies::empty(reply),
        );
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.set_xattr(cx, node(ino), &name, None, 0),
            replies::empty(reply),
        );
    }
}
