//! The calls that an origin answers. `System` answers them in a mount, and a script in tests.
//!
//! Paths are relative to the origin's top folder, whose own path is empty. No symlink is followed,
//! and a path whose folders are no longer there gives ESTALE. Any call may block for any time.

use super::attr::{Attr, Stat};
use super::capabilities::Capabilities;
use super::source::{Source, Unreachable};
use super::values::{AttrChange, Freshness, Listed, Lock, LockKind, NewEntry, OpenHow, Space};
use crate::call::Who;
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

#[derive(Debug)]
pub(crate) enum Failure {
    /// The call was not made, because the top folder is not there.
    Unreachable(Unreachable),
    Os(Errno),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure::Os(errno)
    }
}

pub(crate) type Outcome<T> = Result<T, Failure>;

/// How a call reaches one file.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    /// The file at this path. If that is not the one with these attributes, the call gives ESTALE.
    Named(&'a Path, &'a Attr),
    Open(&'a dyn Descriptor),
    /// An open file that the origin does not have open. A backend gives ESTALE for it.
    Unopened(FileKey),
}

impl<'a> Subject<'a> {
    /// The same, with `path` in place of the one that it has.
    pub fn at(self, path: &'a Path) -> Subject<'a> {
        if let Subject::Named(_, attr) = self { Subject::Named(path, attr) } else { self }
    }
}

/// What the overlay knows an open file by.
#[derive(Clone, Copy, Default)]
pub(crate) struct FileKey {
    /// The number of its item, if the file had pending changes when it was opened.
    pub token: Option<u64>,
    /// The id of the file's node, once the opener has supplied it.
    pub label: Option<u64>,
}

/// An open file on its way to another process.
pub(crate) struct Passed<Fd> {
    pub fd: Fd,
    /// What sets the inode numbers of its filesystem apart.
    pub mark: u64,
    pub is_on_top: bool,
}

pub(crate) struct Opened {
    pub descriptor: Box<dyn Descriptor>,
    pub stat: Stat,
    /// How long the open itself took, which as a rule is one round trip.
    pub took: Duration,
}

pub(crate) trait Backend: Send + Sync {
    /// Finds out what is at the origin's path. Sends nothing to a server that the path does not need.
    fn find(&self) -> Result<(), Unreachable>;
    /// Asks something that no client answers from its cache.
    fn probe(&self) -> Result<(), Unreachable>;
    /// Never blocks.
    fn source(&self) -> Option<Source>;
    /// Never blocks.
    fn capabilities(&self) -> Capabilities;
    /// Takes `source` to be the right one from now on. Never blocks.
    fn adopt(&self, source: Source);
    /// Goes up whenever something is mounted or unmounted. Never blocks.
    fn mount_changes(&self) -> u64;
    /// Makes a file of what [`Descriptor::to_pass_on`] gave an earlier process. Never blocks.
    fn take_up(&self, _: Passed<OwnedFd>, _: OFlag) -> Option<Box<dyn Descriptor>> {
        None
    }

    fn stat(&self, who: &Who, path: &Path, freshness: Freshness) -> Outcome<Stat>;
    /// The folder itself, as it was before its names were read, and its entries.
    fn list(
        &self,
        who: &Who,
        path: &Path,
        freshness: Freshness,
    ) -> Outcome<(Stat, Vec<(OsString, Listed)>)>;
    /// Opens a folder to see whether the caller may list it, and with `sync` flushes it too.
    fn try_folder(&self, who: &Who, path: &Path, sync: bool) -> Outcome<()>;
    fn read_link(&self, who: &Who, path: &Path) -> Outcome<OsString>;
    fn space(&self) -> Outcome<Space>;
    /// `syncfs`, for a backend whose client holds anything back.
    fn sync_filesystem(&self) -> Outcome<()> {
        Ok(())
    }
    /// The number that a program on the server would see for the top folder.
    fn root_inode(&self) -> Outcome<u64>;
    /// With `O_TMPFILE` the path is a folder's.
    fn open(&self, who: &Who, path: &Path, how: OpenHow) -> Outcome<Opened>;
    fn make(&self, who: &Who, path: &Path, new: &NewEntry) -> Outcome<Stat>;
    fn remove(&self, who: &Who, path: &Path, is_folder: bool) -> Outcome<()>;
    fn rename(&self, who: &Who, from: &Path, to: &Path, flags: u32) -> Outcome<()>;
    fn link(&self, who: &Who, subject: Subject<'_>, to: &Path) -> Outcome<Stat>;
    fn stat_subject(&self, who: &Who, subject: Subject<'_>, freshness: Freshness) -> Outcome<Stat>;
    /// A truncation goes through the subject's descriptor if that is open for writing, since the
    /// file's mode may no longer allow it.
    fn set_attr(&self, who: &Who, subject: Subject<'_>, change: &AttrChange) -> Outcome<()>;
    fn access(&self, who: &Who, subject: Subject<'_>, mask: i32) -> Outcome<()>;
    /// The value of `name`, or with none the list of names.
    fn get_xattr(&self, who: &Who, subject: Subject<'_>, name: Option<&OsStr>) -> Outcome<Vec<u8>>;
    /// With no value this removes the attribute.
    fn set_xattr(
        &self,
        who: &Who,
        subject: Subject<'_>,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Outcome<()>;
}

/// A file that is open on the origin. Dropping it closes it, which on a remote origin may block.
pub(crate) trait Descriptor: Any + Send + Sync {
    /// The same file, opened anew. It need not have a name any more.
    fn reopen(&self, who: &Who, flags: OFlag) -> Outcome<Box<dyn Descriptor>>;
    /// Those of the file's own filesystem. Never blocks.
    fn capabilities(&self) -> Capabilities;

    fn to_pass_on(&self) -> Option<Passed<BorrowedFd<'_>>> {
        None
    }
    /// Closes it for this process, which has passed it on.
    fn close_early(&self) {}

    /// Reads bypass the client's page cache from now on. Never blocks.
    fn read_directly(&self);
    fn stat(&self, who: &Who, freshness: Freshness) -> Outcome<Stat>;
    /// Gives fewer bytes only at the end of the file. `size` is where that is thought to be, which
    /// saves the round trip that would find it.
    fn read(&self, who: &Who, offset: u64, length: usize, size: u64) -> Outcome<Bytes>;
    /// One `pwrite`, which may be short. `append` sets `O_APPEND` first, so that `offset` is ignored.
    fn write(&self, who: &Who, offset: u64, data: &[u8], append: bool) -> Outcome<usize>;
    /// What `close` does, with the file staying open.
    fn flush(&self, who: &Who) -> Outcome<()>;
    fn sync(&self, who: &Who, data_only: bool) -> Outcome<()>;
    fn allocate(&self, who: &Who, mode: i32, offset: u64, length: u64) -> Outcome<()>;
    fn seek(&self, who: &Who, offset: i64, to_hole: bool) -> Outcome<i64>;
    /// Lets the server copy, where it can. Gives the number of bytes copied.
    fn copy_from(
        &self,
        who: &Who,
        from: (&dyn Descriptor, u64),
        offset: u64,
        length: usize,
    ) -> Outcome<usize>;
    /// Takes or drops a lock that belongs to this open file. Never waits: a conflict is EAGAIN.
    fn lock(&self, who: &Who, lock: &Lock) -> Outcome<()>;
    /// Takes or drops an `flock`, which needs no right to write. Never waits.
    fn flock(&self, who: &Who, kind: LockKind) -> Outcome<()>;
    /// Someone else's lock that stands in the way of `lock`.
    fn conflict(&self, who: &Who, lock: &Lock) -> Outcome<Option<Lock>>;
}
