//! What calls on the origin take and give, apart from attributes.

use super::attr::{Attr, Stamp, Stat};
use nix::fcntl::OFlag;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;

/// Whether an answer may come from the cache of the origin's own client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Only the type and the identity matter, and those never change.
    Identity,
    /// The client may answer from its cache, for as long as it trusts that.
    Any,
    /// The client is told to ask its server. Not every client does; see `Capabilities::forced_lag`.
    Forced,
}

/// One entry of a listing.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Listed {
    Stat(Stat),
    /// Only the type bits are known, as in a folder that may be read but not searched.
    Kind(u32),
}

/// The mode and the umask for something new.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewMode {
    pub mode: u32,
    pub umask: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenHow {
    pub flags: OFlag,
    /// For a file that `flags` may make.
    pub new: Option<NewMode>,
    /// Of the attributes that come with the descriptor.
    pub freshness: Freshness,
}

#[derive(Clone, Debug)]
pub(crate) enum NewEntry {
    Folder(NewMode),
    /// What `mknod` makes, with its device number.
    Node(NewMode, u32),
    Symlink(OsString),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum TimeChange {
    Now,
    To(Stamp),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AttrChange {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<TimeChange>,
    pub mtime: Option<TimeChange>,
}

impl AttrChange {
    /// Does to the attributes what the origin would, but for the size.
    pub fn apply_to(&self, attr: &mut Attr, now: Stamp) {
        let time = |change| if let TimeChange::To(stamp) = change { stamp } else { now };
        attr.mode = self.mode.map_or(attr.mode, |mode| attr.kind() | mode & !libc::S_IFMT);
        (attr.uid, attr.gid) = (self.uid.unwrap_or(attr.uid), self.gid.unwrap_or(attr.gid));
        attr.atime = self.atime.map_or(attr.atime, time);
        attr.mtime = self.mtime.map_or(attr.mtime, time);
        attr.ctime = now;
    }
}

/// What `statfs` says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Space {
    pub block_size: u64,
    pub blocks: u64,
    pub blocks_free: u64,
    pub blocks_available: u64,
    pub files: u64,
    pub files_free: u64,
    pub name_max: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockKind {
    Shared,
    Exclusive,
    Unlock,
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

/// A byte-range lock; `last` is included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lock {
    pub kind: LockKind,
    pub first: u64,
    pub last: u64,
    pub pid: u32,
}

impl Lock {
    pub fn reaches_the_end(&self) -> bool {
        self.last >= i64::MAX as u64
    }

    /// Whether it covers the whole file, as every `flock` does.
    pub fn is_whole(&self) -> bool {
        self.first == 0 && self.reaches_the_end()
    }

    pub fn overlaps(&self, other: &Lock) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}
