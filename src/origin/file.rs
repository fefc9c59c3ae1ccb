//! Files held open on the origin.

use super::identity::with_umask;
use super::{Context, Freshness, Kind, Origin, Seen, Who, retry, sys};
use crate::buffer::{ALIGN, Buffer};
use crate::error::{Error, Result};
use crate::table::Tick;
use crate::work;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl, openat};
use nix::sys::stat::Mode;
use nix::sys::uio::{pread, pwrite};
use nix::unistd::{Whence, fdatasync, fsync, lseek};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use std::ffi::OsStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How many descriptors each node has on the origin, counting those still being closed.
#[derive(Default)]
pub(super) struct OpenFiles {
    counts: Mutex<FxHashMap<u64, u32>>,
    closed: Condvar,
}

pub(crate) struct OriginFile {
    origin: Arc<Origin>,
    /// Taken only by `drop`.
    fd: Option<OwnedFd>,
    /// Calls on the file have the rights of whoever opened it.
    who: Who,
    flags: OFlag,
    label: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockKind {
    Shared,
    Exclusive,
    Unlock,
}

/// A byte-range lock; `last` is included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lock {
    pub kind: LockKind,
    pub first: u64,
    pub last: u64,
    pub pid: u32,
}

impl Origin {
    /// `create` holds the mode and the umask for a file that `flags` may make.
    pub fn open(
        self: &Arc<Self>,
        cx: &Context,
        path: &Path,
        flags: OFlag,
        create: Option<(u32, u32)>,
    ) -> Result<(OriginFile, Seen)> {
        self.at(cx, path, |folder, name| {
            // O_NONBLOCK is for a FIFO that has taken the file's place.
            let all: OFlag =
                flags | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
            let began: Instant = Instant::now();
            let fd: OwnedFd = match create {
                Some((mode, umask)) => {
                    with_umask(mode, umask, |mode| openat(folder, name, all, mode))?
                }
                None => retry(|| openat(folder, name, all, Mode::empty()))?,
            };
            self.meter.record_round_trip(began.elapsed());
            // sshfs renews its own attributes at an open, but not the kernel's.
            let seen: Seen = self.look(fd.as_fd(), OsStr::new(""), Freshness::Forced)?;
            Ok((self.wrap(fd, cx.who(), flags), seen))
        })
    }

    fn wrap(self: &Arc<Self>, fd: OwnedFd, who: &Who, flags: OFlag) -> OriginFile {
        OriginFile { origin: self.clone(), fd: Some(fd), who: who.clone(), flags, label: None }
    }

    /// Waits until the files with this label, or with none all files, are closed. NFS and sshfs keep
    /// a hidden name for a file that is removed while open.
    pub fn await_closed(&self, label: Option<u64>, patience: Duration) {
        let still_open = |counts: &mut FxHashMap<u64, u32>| {
            label.map_or(!counts.is_empty(), |label| counts.contains_key(&label))
        };
        self.open_files.closed.wait_while_for(
            &mut self.open_files.counts.lock(),
            still_open,
            patience,
        );
    }
}

impl OriginFile {
    /// Names the file for [`Origin::await_closed`].
    pub fn labelled(mut self, label: u64) -> OriginFile {
        *self.origin.open_files.counts.lock().entry(label).or_default() += 1;
        self.label = Some(label);
        self
    }

    pub fn who(&self) -> &Who {
        &self.who
    }

    pub fn flags(&self) -> OFlag {
        self.flags
    }

    /// Reads bypass the client's page cache from now on: it may be stale, it would hold each byte a
    /// second time, and its read-ahead is slower than ours.
    pub fn read_directly(&self) {
        if self.origin.kind() != Kind::Local {
            let _ = fcntl(self, FcntlArg::F_SETFL(OFlag::O_DIRECT));
        }
    }

    fn call<T>(
        &self,
        cx: &Context,
        body: impl FnOnce() -> std::result::Result<T, Errno>,
    ) -> Result<T> {
        self.origin.admit(cx)?;
        self.call_anyway(cx, body)
    }

    /// For data that was accepted earlier: it goes out, or fails, whatever the origin's health.
    fn call_anyway<T>(
        &self,
        cx: &Context,
        body: impl FnOnce() -> std::result::Result<T, Errno>,
    ) -> Result<T> {
        self.origin.run(&cx.as_user(&self.who), || Ok(body()?))
    }

    /// The same file, opened anew by the caller. It need not have a name any more.
    pub fn reopen(&self, cx: &Context, flags: OFlag) -> Result<OriginFile> {
        self.origin.admit(cx)?;
        let how: OFlag = flags | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        let fd: OwnedFd = self
            .origin
            .run(cx, || Ok(nix::fcntl::open(&sys::path_of(self.as_fd()), how, Mode::empty())?))?;
        let twin: OriginFile = self.origin.wrap(fd, cx.who(), flags);
        Ok(match self.label {
            Some(label) => twin.labelled(label),
            None => twin,
        })
    }

    /// [`OriginFile::reopen`] for no more access than this descriptor has, whatever the mode is by now.
    pub fn twin(&self, cx: &Context, flags: OFlag) -> Result<OriginFile> {
        match self.reopen(cx, flags) {
            Err(Error::Os(Errno::EACCES)) if self.origin.kind().has_real_inodes() => {
                let mut twin: OriginFile = self.reopen(&cx.as_user(&Who::Owner), flags)?;
                twin.who = self.who.clone();
                Ok(twin)
            }
            twin => twin,
        }
    }

    pub fn stat(&self, cx: &Context, freshness: Freshness) -> Result<Seen> {
        self.call(cx, || self.origin.look(self.as_fd(), OsStr::new(""), freshness))
    }

    /// Gives fewer bytes only at the end of the file. `size` is where that is thought to be, which
    /// saves the round trip that would find it.
    pub fn read(&self, cx: &Context, offset: u64, length: usize, size: u64) -> Result<Buffer> {
        let skip: usize = offset as usize % ALIGN;
        let start: u64 = offset - skip as u64;
        let mut buffer: Buffer = Buffer::zeroed((skip + length).next_multiple_of(ALIGN));
        let mut filled: usize = 0;
        self.call(cx, || {
            while filled < skip + length {
                let mut read =
                    || retry(|| pread(self, &mut buffer[filled..], (start + filled as u64) as i64));
                let count: usize = match read() {
                    Err(Errno::EINVAL) => {
                        fcntl(self, FcntlArg::F_SETFL(self.flags & OFlag::O_APPEND))
                            .and_then(|_| read())?
                    }
                    count => count?,
                };
                filled += count;
                if count == 0 || start + filled as u64 == size {
                    break;
                }
            }
            Ok(())
        })?;
        self.origin.meter.bytes_read.fetch_add(filled as u64, Relaxed);
        self.origin.last_data.store(Tick::now().0, Relaxed);
        Ok(buffer.narrow(0, filled).narrow(skip, length))
    }

    /// How much was written, and what stopped the rest. A file opened to append ignores `offset`.
    pub fn write(&self, cx: &Context, offset: u64, data: &[u8]) -> (usize, Option<Error>) {
        let mut written: usize = 0;
        let outcome: Result<()> = self.call_anyway(cx, || {
            while written < data.len() {
                match retry(|| pwrite(self, &data[written..], (offset + written as u64) as i64))? {
                    0 => return Err(Errno::EIO),
                    count => written += count,
                }
            }
            Ok(())
        });
        self.origin.meter.bytes_written.fetch_add(written as u64, Relaxed);
        self.origin.last_data.store(Tick::now().0, Relaxed);
        (written, outcome.err())
    }

    /// What `close` does on the origin, with the file staying open.
    pub fn flush(&self, cx: &Context) -> Result<()> {
        self.call_anyway(cx, || sys::flush(self.as_fd()))
    }

    pub fn sync(&self, cx: &Context, data_only: bool) -> Result<()> {
        self.call(cx, || if data_only { fdatasync(self) } else { fsync(self) })
    }

    pub fn allocate(&self, cx: &Context, mode: i32, offset: u64, length: u64) -> Result<()> {
        self.call(cx, || {
            fallocate(self, FallocateFlags::from_bits_retain(mode), offset as i64, length as i64)
        })
    }

    pub fn seek(&self, cx: &Context, offset: i64, to_hole: bool) -> Result<i64> {
        self.call(cx, || {
            lseek(self, offset, if to_hole { Whence::SeekHole } else { Whence::SeekData })
        })
    }

    /// Lets the server copy, where it can. Gives the number of bytes copied.
    pub fn copy_from(
        &self,
        cx: &Context,
        from: &OriginFile,
        from_offset: u64,
        offset: u64,
        length: usize,
    ) -> Result<usize> {
        let (mut read_at, mut write_at) = (from_offset as i64, offset as i64);
        self.call(cx, || {
            nix::fcntl::copy_file_range(from, Some(&mut read_at), self, Some(&mut write_at), length)
        })
    }

    /// Takes or drops a lock that belongs to this open file. Never waits: a conflict is EAGAIN.
    pub fn lock(&self, cx: &Context, lock: &Lock) -> Result<()> {
        let set = || fcntl(self, FcntlArg::F_OFD_SETLK(&(*lock).into())).map(drop);
        if lock.kind == LockKind::Unlock { self.call_anyway(cx, set) } else { self.call(cx, set) }
    }

    /// `flock`, which can be exclusive on a file that is open only for reading.
    pub fn lock_whole(&self, cx: &Context, exclusive: bool) -> Result<()> {
        let operation: i32 = if exclusive { libc::LOCK_EX | libc::LOCK_NB } else { libc::LOCK_UN };
        self.call_anyway(cx, || {
            // SAFETY: flock takes two integers.
            Errno::result(unsafe { libc::flock(self.as_fd().as_raw_fd(), operation) }).map(drop)
        })
    }

    /// Someone else's lock that stands in the way of `lock`.
    pub fn conflict(&self, cx: &Context, lock: &Lock) -> Result<Option<Lock>> {
        let mut found: libc::flock = (*lock).into();
        self.call(cx, || fcntl(self, FcntlArg::F_OFD_GETLK(&mut found)))?;
        let kind: LockKind = LockKind::from_raw(found.l_type.into());
        let last: i64 = if found.l_len == 0 { i64::MAX } else { found.l_start + (found.l_len - 1) };
        Ok((kind != LockKind::Unlock).then_some(Lock {
            kind,
            first: found.l_start as u64,
            last: last as u64,
            pid: found.l_pid.max(0) as u32,
        }))
    }
}

impl LockKind {
    pub fn from_raw(raw: i32) -> LockKind {
        match raw {
            libc::F_RDLCK => LockKind::Shared,
            libc::F_WRLCK => LockKind::Exclusive,
            _ => LockKind::Unlock,
        }
    }

    pub fn raw(self) -> i32 {
        match self {
            LockKind::Shared => libc::F_RDLCK,
            LockKind::Exclusive => libc::F_WRLCK,
            LockKind::Unlock => libc::F_UNLCK,
        }
    }
}

impl From<Lock> for libc::flock {
    fn from(lock: Lock) -> libc::flock {
        libc::flock {
            l_type: lock.kind.raw() as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: lock.first as i64,
            l_len: if lock.last >= i64::MAX as u64 {
                0
            } else {
                (lock.last - lock.first + 1) as i64
            },
            l_pid: 0,
        }
    }
}

impl AsFd for OriginFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("the descriptor stays until the file is dropped").as_fd()
    }
}

impl Drop for OriginFile {
    /// Closing can wait for the server, and the last reference can be dropped by any thread.
    fn drop(&mut self) {
        let (origin, fd, label) = (self.origin.clone(), self.fd.take(), self.label);
        let close = move || {
            drop(fd);
            let Some(label) = label else { return };
            let mut counts = origin.open_files.counts.lock();
            match counts.get_mut(&label) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(counts.remove(&label)),
            }
            origin.open_files.closed.notify_all();
        };
        if self.origin.kind() == Kind::Local { close() } else { work::spawn(close) }
    }
}
