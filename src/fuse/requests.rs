//! Turns each FUSE request into one call of the filesystem.

use super::convert::{self, handle, inode, link, node};
use super::entrance::{About, Entrance};
use super::replies::{Address, listed_size};
use crate::error::ErrorCode;
use crate::fs::{Answered, Fs};
use crate::handover::state::Terms;
use crate::names::{Kin, Link, ROOT};
use crate::origin::{AttrChange, Lock, LockKind, NewEntry, NewMode};
use crate::session::{self, AskedFor, Named, Owner, Reading};
use bytes::Bytes;
use fuser::{
    AccessFlags, BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;
use std::ffi::OsStr;
use std::path::Path;
use std::time::SystemTime;

/// Who opens and closes files.
#[derive(PartialEq, Eq)]
enum Opens {
    Here,
    /// `fastopen`. ENOSYS tells the kernel to do without OPEN, or FLUSH, from then on.
    InKernel,
}

pub(super) struct Adapter {
    entrance: Entrance,
    opens: Opens,
    terms: Terms,
}

impl Adapter {
    pub fn new(entrance: Entrance, terms: Terms) -> Adapter {
        let opens = if entrance.fs.settings.get().fastopen { Opens::InKernel } else { Opens::Here };
        Adapter { entrance, opens, terms }
    }

    /// For a request that takes no call, or one that cannot wait.
    fn answer<R>(&self, request: (&Request, R), answer: impl FnOnce(&Fs, Address)) {
        self.entrance.pass_known(request, About::Looks(ROOT), |fs, _, to| {
            answer(fs, to);
            Answered::AtOnce
        });
    }

    fn make(&self, request: (&Request, ReplyEntry), link: Link, new: NewEntry) {
        let own = link.clone();
        self.entrance
            .pass(request, About::name(&link), |fs, by, to| fs.make(by, own, new, to.entry()));
    }

    fn remove(&self, request: (&Request, ReplyEmpty), link: Link, is_folder: bool) {
        let own = link.clone();
        self.entrance.pass(request, About::name(&link), move |fs, by, to| {
            fs.remove(by, own, is_folder, to.empty())
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ = config.add_capabilities(InitFlags::from_bits_retain(self.terms.agreed));
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if let Some(shown) = self.entrance.wire.top.stand_in(parent) {
            let top = Named { shown, series: 0, ttl: shown.ttl };
            return self.answer((req, reply), |_, to| to.entry()(Ok(top)));
        }
        let about = About::Looks(node(parent));
        let kin = match name.as_encoded_bytes() {
            b"." => Kin::Itself,
            b".." => Kin::Parent,
            _ => {
                let link = link(parent, name);
                return self
                    .entrance
                    .pass((req, reply), about, |fs, by, to| fs.lookup(by, link, to.lookup()));
            }
        };
        self.entrance.pass_known((req, reply), about, |fs, by, to| {
            fs.find(by, node(parent), kin, to.entry())
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.entrance.fs.forget(node(ino), count);
    }

    fn getattr(&self, req: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        if let Some(root) = self.entrance.wire.top.stand_in(ino) {
            return self.answer((req, reply), |_, to| to.attributes()(Ok(root)));
        }
        let purpose = if fh.is_some() { AskedFor::Read } else { AskedFor::Stat };
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.get_attr(by, inode(ino), purpose, to.attributes())
        });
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
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let (change, own) = (AttrChange { mode, uid, gid, size, atime, mtime }, fh.map(|fh| fh.0));
        self.entrance.pass((req, reply), About::Changes(node(ino)), move |fs, by, to| {
            fs.set_attr(by, inode(ino), change, own, to.attributes())
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.read_link(by, node(ino), to.target())
        });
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
        self.make((req, reply), link(parent, name), NewEntry::Node(NewMode { mode, umask }, rdev));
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
        self.make((req, reply), link(parent, name), NewEntry::Folder(NewMode { mode, umask }));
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
        self.make((req, reply), link(parent, name), NewEntry::Symlink(target.into()));
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove((req, reply), link(parent, name), false);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove((req, reply), link(parent, name), true);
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
        let links = [link(parent, name), link(new_parent, new_name)];
        let (about, [old, new]) = (About::Names(&links, node(new_parent)), links.clone());
        self.entrance.pass((req, reply), about, move |fs, by, to| {
            fs.rename(by, old, new, flags.bits(), to.empty())
        });
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let links = [link(parent, name)];
        let (about, [new]) = (About::Names(&links, node(ino)), links.clone());
        self.entrance
            .pass((req, reply), about, move |fs, by, to| fs.link(by, node(ino), new, to.entry()));
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.opens == Opens::InKernel {
            return self.answer((req, reply), |_, to| to.send(Err(ErrorCode::NEVER_AGAIN)));
        }
        let about = if flags.0 & libc::O_TRUNC == 0 { About::Looks } else { About::Changes };
        self.entrance.pass((req, reply), about(node(ino)), move |fs, by, to| {
            fs.open(by, inode(ino), flags.0, to.opened())
        });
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
        let (place, new) = ((node(parent), Some(name.into())), NewMode { mode, umask });
        self.entrance.pass((req, reply), About::name(&link(parent, name)), move |fs, by, to| {
            fs.create(by, place, flags, new, to.created())
        });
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
        let (place, new) = ((node(parent), None), NewMode { mode, umask });
        self.entrance.pass((req, reply), About::Looks(node(parent)), move |fs, by, to| {
            fs.create(by, place, flags, new, to.created())
        });
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The kernel names an owner only for a read that bypasses its pages.
        let how = if owner.is_some() { Reading::Direct } else { Reading::IntoPages };
        let wanted = offset..offset.saturating_add(size.into());
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.read(by, handle(ino, fh), wanted, how, to.data())
        });
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let (flags, at) =
            (session::WriteFlags { open: flags.0, mapped }, (handle(ino, fh), offset));
        let about = match () {
            () if mapped => About::Looks(node(ino)),
            () if flags.open & libc::O_APPEND != 0 => About::Appends(at.0),
            () => About::Changes(node(ino)),
        };
        self.entrance.pass_known((req, reply), about, |fs, by, to| {
            fs.write(by, at, data, flags, to.written())
        });
    }

    fn flush(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        if self.opens == Opens::InKernel {
            return self.answer((req, reply), |_, to| to.send(Err(ErrorCode::NEVER_AGAIN)));
        }
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.flush(by, handle(ino, fh), Owner::Fcntl(owner.0), to.empty())
        });
    }

    fn release(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.answer((req, reply), |fs, to| {
            fs.release(handle(ino, fh));
            to.send(Ok(&[]));
        });
    }

    /// Runtimes ask whether each file that they open is a terminal.
    fn ioctl(
        &self,
        req: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.answer((req, reply), |_, to| to.fail(Errno::ENOTTY));
    }

    fn fsync(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.sync(by, handle(ino, fh), data_only, to.empty())
        });
    }

    fn fallocate(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let at = (handle(ino, fh), offset);
        self.entrance.pass((req, reply), About::Changes(node(ino)), move |fs, by, to| {
            fs.allocate(by, at, length, mode, to.empty())
        });
    }

    fn lseek(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let to_hole = whence == libc::SEEK_HOLE;
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.seek(by, handle(ino, fh), offset, to_hole, to.offset())
        });
    }

    fn copy_file_range(
        &self,
        req: &Request,
        from_ino: INodeNo,
        from: FileHandle,
        from_offset: u64,
        ino: INodeNo,
        to: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (source, target) = ((handle(from_ino, from), from_offset), (handle(ino, to), offset));
        self.entrance.pass((req, reply), About::Changes(node(ino)), move |fs, by, to| {
            fs.copy_range(by, source, target, length, to.written())
        });
    }

    fn getlk(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let (whose, lock) = (
            (handle(ino, fh), Owner::Fcntl(owner.0)),
            Lock { kind: LockKind::from_raw(kind), first, last, pid },
        );
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.test_lock(by, whose, lock, to.conflict())
        });
    }

    fn setlk(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let (whose, lock) = (
            (handle(ino, fh), Owner::Fcntl(owner.0)),
            Lock { kind: LockKind::from_raw(kind), first, last, pid },
        );
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.set_lock(by, whose, lock, wait, to.empty())
        });
    }

    fn flock(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let whose = (handle(ino, fh), Owner::Flock(owner.0));
        let lock = Lock { kind: LockKind::from_raw(kind), first: 0, last: i64::MAX as u64, pid };
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.set_lock(by, whose, lock, wait, to.empty())
        });
    }

    /// A lock that waits has its call by now, since fuser has passed its request on.
    fn interrupt(&self, _: &Request, request: fuser::RequestId) -> Result<(), fuser::Errno> {
        self.entrance.fs.calls().interrupt(request.0 & !convert::RESENT);
        Ok(())
    }

    fn syncfs(&self, req: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.entrance
            .pass((req, reply), About::Looks(ROOT), |fs, by, to| fs.sync_all(by, to.empty()));
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.open_folder(by, node(ino), to.opened_folder())
        });
    }

    fn readdirplus(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (folder, room) = ((node(ino), fh.0), (reply.remaining_capacity(), listed_size as _));
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.read_folder(by, folder, cookie, room, to.listing())
        });
    }

    fn releasedir(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.answer((req, reply), |fs, to| {
            fs.release_folder(fh.0);
            to.send(Ok(&[]));
        });
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.sync_folder(by, node(ino), to.empty())
        });
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.entrance
            .pass((req, reply), About::Looks(ROOT), move |fs, by, to| fs.space(by, to.space()));
    }

    fn access(&self, req: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.access(by, node(ino), mask.bits(), to.empty())
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = Some(name.into());
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.get_xattr(by, node(ino), name, to.xattr(room))
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.entrance.pass((req, reply), About::Looks(node(ino)), move |fs, by, to| {
            fs.get_xattr(by, node(ino), None, to.xattr(room))
        });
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
        let set = (name.into(), Some(Bytes::copy_from_slice(value)));
        self.entrance.pass((req, reply), About::Changes(node(ino)), move |fs, by, to| {
            fs.set_xattr(by, node(ino), set, flags, to.empty())
        });
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let set = (name.into(), None);
        self.entrance.pass((req, reply), About::Changes(node(ino)), move |fs, by, to| {
            fs.set_xattr(by, node(ino), set, 0, to.empty())
        });
    }
}
