//! The system calls on a file that is open on the origin.

use super::credentials::acting_as;
use super::filesystems::Filesystem;
use super::look::look_on;
use super::sys::{self, retry};
use crate::buffer::{ALIGN, Buffer, narrow};
use crate::call::Who;
use crate::mounts::process::{nowhere, redirect};
use crate::origin::attr::Stat;
use crate::origin::backend::{Descriptor, Outcome, Passed};
use crate::origin::capabilities::Capabilities;
use crate::origin::values::{Freshness, Lock, LockKind};
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, copy_file_range, fallocate, fcntl,
    posix_fadvise,
};
use nix::sys::stat::Mode;
use nix::sys::uio::pwrite;
use nix::unistd::{Whence, fdatasync, fsync, lseek};
use parking_lot::{Mutex, RwLock};
use std::any::Any;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// How often a read is repeated while its client keeps finding the file shorter.
const SHRINKS: usize = 64;
/// Pages that are still cached after so many tries at the true size are another program's.
const TRIES_BESIDE_PAGES: usize = 3;

pub(super) struct SystemFile {
    pub fd: OwnedFd,
    pub flags: OFlag,
    pub filesystem: Filesystem,
    /// `O_APPEND` and `O_DIRECT`, as they are set now. `None` if an earlier process may be setting them too.
    status: Mutex<Option<OFlag>>,
    /// Shared by reads, but for one that must be alone.
    reading: RwLock<()>,
    /// How many reads have found the file shorter than it was thought to be.
    shrinks: AtomicU32,
}

impl SystemFile {
    pub fn new(fd: OwnedFd, flags: OFlag, filesystem: Filesystem) -> SystemFile {
        // While another descriptor writes to the file, NFS keeps its old pages even at an open. It would
        // send the whole of one that is written in part, over what others have put there.
        let writes = flags & OFlag::O_ACCMODE != OFlag::O_RDONLY && !flags.contains(OFlag::O_EXCL);
        if writes && filesystem.capabilities.open_renews_attributes {
            let _ = posix_fadvise(&fd, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
        SystemFile {
            fd,
            flags,
            filesystem,
            status: Mutex::new(Some(flags & OFlag::O_APPEND)),
            reading: RwLock::new(()),
            shrinks: AtomicU32::new(0),
        }
    }

    /// For a descriptor that an earlier process has passed on, and may still be using.
    pub fn shared(fd: OwnedFd, flags: OFlag, filesystem: Filesystem) -> SystemFile {
        SystemFile {
            fd,
            flags,
            filesystem,
            status: Mutex::new(None),
            reading: RwLock::new(()),
            shrinks: AtomicU32::new(0),
        }
    }

    pub fn of(descriptor: &dyn Descriptor) -> Result<&SystemFile, Errno> {
        (descriptor as &dyn Any).downcast_ref().ok_or(Errno::EBADF)
    }

    /// The size that the origin's client goes by. Asks nothing of the server.
    fn believed_size(&self) -> Result<u64, Errno> {
        Ok(sys::statx(self.fd.as_fd(), "".as_ref(), libc::AT_STATX_DONT_SYNC, libc::STATX_SIZE)?
            .stx_size)
    }

    /// A direct read that ends before the size which the client believes in goes on through its page cache.
    fn may_have_used_pages(&self, offset: u64, length: usize) -> bool {
        self.status.lock().is_none_or(|status| status.contains(OFlag::O_DIRECT))
            && sys::cached_pages(self.fd.as_fd(), offset, length as u64).is_ok_and(|it| it > 0)
    }

    /// For a client that fills up a read beyond a new end with zeros, and may not get to hide them.
    fn read_unpadded(&self, offset: u64, length: usize, size: u64) -> Result<Bytes, Errno> {
        // A link that is cut ends a read early, and the client's pages would hide that.
        self.read_directly();
        let (beside_others, shrinks) = (self.reading.read(), self.shrinks.load(SeqCst));
        let data = self.read_once(offset, length, size)?;
        if data.len() < length && offset + (data.len() as u64) < size {
            self.shrinks.fetch_add(1, SeqCst);
        }
        drop(beside_others);
        // Any question about the file can wipe out one of these signs.
        if data.last() != Some(&0)
            || !self.may_have_used_pages(offset, length)
                && self.believed_size()? >= size
                && self.shrinks.load(SeqCst) == shrinks
        {
            return Ok(data);
        }
        let _alone = self.reading.write();
        for tries in 1..=SHRINKS {
            // Only an open gets past the size in the cache of sshfs.
            let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
            let is_renewed =
                nix::fcntl::open(&sys::path_of(self.fd.as_fd()), flags, Mode::empty()).is_ok();
            let _ = look_on(&self.filesystem, self.fd.as_fd(), Freshness::Forced);
            let before = self.believed_size()?;
            posix_fadvise(&self.fd, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
            let data = self.read_once(offset, length, before)?;
            let is_direct = is_renewed && tries >= TRIES_BESIDE_PAGES
                || !self.may_have_used_pages(offset, length);
            if data.last() != Some(&0) || is_direct && self.believed_size()? == before {
                return Ok(data);
            }
        }
        Err(Errno::EIO)
    }

    fn read_once(&self, offset: u64, length: usize, size: u64) -> Result<Bytes, Errno> {
        let skip = offset as usize % ALIGN;
        let start = offset - skip as u64;
        let mut buffer = Buffer::with_room((skip + length).next_multiple_of(ALIGN));
        while buffer.len() < skip + length {
            let mut read = || retry(|| buffer.read_more(self.fd.as_fd(), start, 0));
            let count = match read() {
                Err(Errno::EINVAL) => {
                    self.set_status(OFlag::O_DIRECT, false).and_then(|()| read())?
                }
                count => count?,
            };
            if count == 0 || start + buffer.len() as u64 == size {
                break;
            }
        }
        Ok(narrow(&buffer.freeze(), skip, length))
    }

    fn set_status(&self, flag: OFlag, on: bool) -> Result<(), Errno> {
        let mut known = self.status.lock();
        let ask = || fcntl(&self.fd, FcntlArg::F_GETFL).map(OFlag::from_bits_retain);
        let status = known.map_or_else(ask, Ok)?;
        if status.contains(flag) != on {
            fcntl(&self.fd, FcntlArg::F_SETFL(status ^ flag))?;
            known.iter_mut().for_each(|known| known.toggle(flag));
        }
        Ok(())
    }
}

fn call<T>(who: &Who, body: impl FnOnce() -> Result<T, Errno>) -> Outcome<T> {
    Ok(acting_as(who, body)?)
}

impl Descriptor for SystemFile {
    fn reopen(&self, who: &Who, flags: OFlag) -> Outcome<Box<dyn Descriptor>> {
        let (path, how) = (sys::path_of(self.fd.as_fd()), OFlag::O_NONBLOCK | OFlag::O_CLOEXEC);
        let fd = call(who, || nix::fcntl::open(&path, flags | how, Mode::empty()))?;
        Ok(Box::new(SystemFile::new(fd, flags, self.filesystem)))
    }

    fn capabilities(&self) -> Capabilities {
        self.filesystem.capabilities
    }

    fn to_pass_on(&self) -> Option<Passed<BorrowedFd<'_>>> {
        let Filesystem { mark, is_top, .. } = self.filesystem;
        Some(Passed { fd: self.fd.as_fd(), mark, is_on_top: is_top })
    }

    fn close_early(&self) {
        let _ = nowhere().and_then(|null| redirect(self.fd.as_raw_fd(), null.as_fd()));
    }

    fn read_directly(&self) {
        let _ = self.set_status(OFlag::O_DIRECT, true);
    }

    fn stat(&self, who: &Who, freshness: Freshness) -> Outcome<Stat> {
        call(who, || look_on(&self.filesystem, self.fd.as_fd(), freshness))
    }

    fn read(&self, who: &Who, offset: u64, length: usize, size: u64) -> Outcome<Bytes> {
        call(who, || match self.filesystem.capabilities.pads_reads {
            true => self.read_unpadded(offset, length, size),
            false => self.read_once(offset, length, size),
        })
    }

    fn write(&self, who: &Who, offset: u64, data: &[u8], append: bool) -> Outcome<usize> {
        call(who, || {
            self.set_status(OFlag::O_APPEND, append)?;
            if self.filesystem.capabilities.pads_reads {
                self.set_status(OFlag::O_DIRECT, false)?;
            }
            retry(|| pwrite(&self.fd, data, offset as i64))
        })
    }

    fn flush(&self, who: &Who) -> Outcome<()> {
        call(who, || sys::flush(self.fd.as_fd()))
    }

    fn sync(&self, who: &Who, data_only: bool) -> Outcome<()> {
        call(who, || if data_only { fdatasync(&self.fd) } else { fsync(&self.fd) })
    }

    fn allocate(&self, who: &Who, mode: i32, offset: u64, length: u64) -> Outcome<()> {
        let mode = FallocateFlags::from_bits_retain(mode);
        call(who, || fallocate(&self.fd, mode, offset as i64, length as i64))
    }

    fn seek(&self, who: &Who, offset: i64, to_hole: bool) -> Outcome<i64> {
        let whence = if to_hole { Whence::SeekHole } else { Whence::SeekData };
        call(who, || lseek(&self.fd, offset, whence))
    }

    fn copy_from(
        &self,
        who: &Who,
        from: (&dyn Descriptor, u64),
        offset: u64,
        length: usize,
    ) -> Outcome<usize> {
        let (source, mut read_at, mut write_at) =
            (SystemFile::of(from.0)?, from.1 as i64, offset as i64);
        call(who, || {
            self.set_status(OFlag::O_APPEND, false)?;
            copy_file_range(&source.fd, Some(&mut read_at), &self.fd, Some(&mut write_at), length)
        })
    }

    fn lock(&self, who: &Who, lock: &Lock) -> Outcome<()> {
        call(who, || fcntl(&self.fd, FcntlArg::F_OFD_SETLK(&region(lock))).map(drop))
    }

    fn flock(&self, who: &Who, kind: LockKind) -> Outcome<()> {
        let operation = match kind {
            LockKind::Shared => libc::LOCK_SH | libc::LOCK_NB,
            LockKind::Exclusive => libc::LOCK_EX | libc::LOCK_NB,
            LockKind::Unlock => libc::LOCK_UN,
        };
        call(who, || {
            // SAFETY: flock takes two integers.
            Errno::result(unsafe { libc::flock(self.fd.as_raw_fd(), operation) }).map(drop)
        })
    }

    fn conflict(&self, who: &Who, lock: &Lock) -> Outcome<Option<Lock>> {
        let mut found = region(lock);
        call(who, || fcntl(&self.fd, FcntlArg::F_OFD_GETLK(&mut found)))?;
        let kind = LockKind::from_raw(found.l_type.into());
        let last = if found.l_len == 0 { i64::MAX } else { found.l_start + (found.l_len - 1) };
        Ok((kind != LockKind::Unlock).then_some(Lock {
            kind,
            first: found.l_start as u64,
            last: last as u64,
            pid: found.l_pid.max(0) as u32,
        }))
    }
}

fn region(lock: &Lock) -> libc::flock {
    libc::flock {
        l_type: lock.kind.raw() as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: lock.first as i64,
        l_len: if lock.reaches_the_end() { 0 } else { (lock.last - lock.first + 1) as i64 },
        l_pid: 0,
    }
}
