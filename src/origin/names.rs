//! Calls on the origin that go by name: looking, listing, making, removing and changing attributes.

use super::identity::with_umask;
use super::{
    Asked, Attr, Context, Freshness, Kind, Origin, OriginFile, Seen, Stamp, enter, retry, sys,
};
use crate::error::{Error, Result, STALE};
use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, openat, readlinkat, renameat2};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmodat, mkdirat, mknodat, utimensat,
};
use nix::sys::statvfs::fstatvfs;
use nix::sys::time::TimeSpec;
use nix::unistd::{
    Gid, Uid, UnlinkatFlags, fchownat, fsync, ftruncate, linkat, symlinkat, truncate, unlinkat,
};
use serde::{Deserialize, Serialize};
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A listing's attributes are asked for by several threads once this many have taken this long.
const SLOW_STATS: (usize, Duration) = (4, Duration::from_millis(4));
const STAT_THREADS: usize = 8;

pub(crate) struct Listing {
    pub folder: Seen,
    pub asked: Asked,
    pub entries: Vec<(OsString, Listed)>,
}

pub(crate) enum Listed {
    Seen(Seen),
    /// Only the type bits are known, as in a folder that may be read but not searched.
    Kind(u32),
}

#[derive(Clone, Debug)]
pub(crate) enum NewEntry {
    Folder { mode: u32, umask: u32 },
    Node { mode: u32, umask: u32, rdev: u32 },
    Symlink { target: OsString },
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
    pub fn apply_to(&self, attr: &mut Attr) {
        let now: Stamp = Stamp::now();
        let time =
            |change: TimeChange| if let TimeChange::To(stamp) = change { stamp } else { now };
        attr.mode = self.mode.map_or(attr.mode, |mode| attr.kind() | mode & !libc::S_IFMT);
        (attr.uid, attr.gid) = (self.uid.unwrap_or(attr.uid), self.gid.unwrap_or(attr.gid));
        attr.atime = self.atime.map_or(attr.atime, time);
        attr.mtime = self.mtime.map_or(attr.mtime, time);
        attr.ctime = now;
    }
}

/// How a call reaches one file.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    /// The file at this path, provided that it is still the one with these attributes.
    Named(&'a Path, &'a Attr),
    Open(&'a OriginFile),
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

impl Origin {
    pub fn stat(self: &Arc<Self>, cx: &Context, path: &Path, freshness: Freshness) -> Result<Seen> {
        self.at(cx, path, |folder, name| {
            if freshness == Freshness::Forced && self.kind() == Kind::Nfs {
                // The NFS client trusts the names it knows for as long as it trusts their folder.
                self.look(folder, OsStr::new(""), freshness)?;
            }
            self.look(folder, name, freshness)
        })
    }

    pub fn list(
        self: &Arc<Self>,
        cx: &Context,
        path: &Path,
        freshness: Freshness,
    ) -> Result<Listing> {
        self.at(cx, path, |parent, name| {
            let asked: Asked = self.asking(freshness);
            let folder: OwnedFd = open_folder(parent, name)?;
            let itself: Seen = self.look(folder.as_fd(), OsStr::new(""), freshness)?;
            let mut reader: Dir = Dir::from_fd(folder)?;
            let mut names: Vec<(OsString, u32)> = Vec::new();
            for entry in reader.iter() {
                let entry = entry?;
                let name: &OsStr = OsStr::from_bytes(entry.file_name().to_bytes());
                if name != "." && name != ".." {
                    names.push((name.to_owned(), type_bits(entry.file_type())));
                }
            }
            let looks = self.look_at_all(reader.as_fd(), &names, freshness);
            let mut entries: Vec<(OsString, Listed)> = Vec::with_capacity(names.len());
            for ((name, kind), look) in names.into_iter().zip(looks) {
                match look {
                    Ok(seen) => entries.push((name, Listed::Seen(Seen { asked, ..seen }))),
                    Err(Errno::ENOENT) => {}
                    Err(_) => entries.push((name, Listed::Kind(kind))),
                }
            }
            // A connection that broke midway must not pass for a folder of unreadable names.
            if entries.iter().any(|(_, listed)| matches!(listed, Listed::Kind(_))) {
                fstatvfs(reader.as_fd())?;
            }
            Ok(Listing { folder: itself, asked, entries })
        })
    }

    /// Most clients got the attributes along with the names. For the others, the round trips overlap.
    fn look_at_all(
        &self,
        folder: BorrowedFd<'_>,
        names: &[(OsString, u32)],
        freshness: Freshness,
    ) -> Vec<std::result::Result<Seen, Errno>> {
        let look = |names: &[(OsString, u32)]| -> Vec<_> {
            names.iter().map(|(name, _)| self.look(folder, name, freshness)).collect()
        };
        let mut looks = Vec::with_capacity(names.len());
        for batch in names.chunks(SLOW_STATS.0) {
            let began: Instant = Instant::now();
            looks.extend(look(batch));
            if began.elapsed() > SLOW_STATS.1 {
                break;
            }
        }
        let rest: &[(OsString, u32)] = &names[looks.len()..];
        // A new thread inherits the rights that this one has taken on.
        std::thread::scope(|scope| {
            let shares = rest.chunks(rest.len().div_ceil(STAT_THREADS).max(1));
            let threads: Vec<_> = shares
                .map(|share| {
                    (share, std::thread::Builder::new().spawn_scoped(scope, move || look(share)))
                })
                .collect();
            for (share, thread) in threads {
                looks.extend(
                    thread
                        .ok()
                        .and_then(|thread| thread.join().ok())
                        .unwrap_or_else(|| look(share)),
                );
            }
        });
        looks
    }

    /// The number that a program on the server would see for the origin's top folder.
    pub fn root_inode(self: &Arc<Self>, cx: &Context) -> Result<u64> {
        self.in_root(cx, |root| Ok(nix::sys::stat::fstat(root)?.st_ino))
    }

    /// Whether the caller may list the folder.
    pub fn try_folder(self: &Arc<Self>, cx: &Context, path: &Path) -> Result<()> {
        self.at(cx, path, |parent, name| open_folder(parent, name).map(drop))
    }

    pub fn sync_folder(self: &Arc<Self>, cx: &Context, path: &Path) -> Result<()> {
        self.at(cx, path, |parent, name| fsync(open_folder(parent, name)?))
    }

    pub fn read_link(self: &Arc<Self>, cx: &Context, path: &Path) -> Result<OsString> {
        self.at(cx, path, |folder, name| retry(|| readlinkat(folder, name)))
    }

    pub fn space(self: &Arc<Self>, cx: &Context) -> Result<Space> {
        let found = self.in_root(cx, |root| Ok(fstatvfs(root)?))?;
        Ok(Space {
            block_size: found.fragment_size(),
            blocks: found.blocks(),
            blocks_free: found.blocks_free(),
            blocks_available: found.blocks_available(),
            files: found.files(),
            files_free: found.files_free(),
            name_max: found.name_max(),
        })
    }

    pub fn make(self: &Arc<Self>, cx: &Context, path: &Path, new: &NewEntry) -> Result<Seen> {
        self.at(cx, path, |folder, name| {
            match *new {
                NewEntry::Folder { mode, umask } => {
                    with_umask(mode, umask, |mode| mkdirat(folder, name, mode))?
                }
                NewEntry::Node { mode, umask, rdev } => {
                    let kind: SFlag = SFlag::from_bits_retain(mode & libc::S_IFMT);
                    with_umask(mode, umask, |mode| mknodat(folder, name, kind, mode, rdev.into()))?;
                }
                NewEntry::Symlink { ref target } => symlinkat(target.as_os_str(), folder, name)?,
            }
            self.look(folder, name, Freshness::Any)
        })
    }

    pub fn remove(self: &Arc<Self>, cx: &Context, path: &Path, is_folder: bool) -> Result<()> {
        let how: UnlinkatFlags =
            if is_folder { UnlinkatFlags::RemoveDir } else { UnlinkatFlags::NoRemoveDir };
        self.at(cx, path, |folder, name| unlinkat(folder, name, how))
    }

    pub fn rename(
        self: &Arc<Self>,
        cx: &Context,
        from: &Path,
        to: &Path,
        flags: u32,
    ) -> Result<()> {
        self.in_root(cx, |root| {
            let (old_folder, old_name) = enter(root.try_clone()?, from)?;
            let (new_folder, new_name) = enter(root, to)?;
            Ok(renameat2(
                old_folder,
                old_name,
                new_folder,
                new_name,
                RenameFlags::from_bits_retain(flags),
            )?)
        })
    }

    pub fn link(self: &Arc<Self>, cx: &Context, subject: Subject<'_>, to: &Path) -> Result<Seen> {
        self.in_root(cx, |root| {
            let file: OwnedFd = self.reach(root.try_clone()?, subject)?;
            let (folder, name) = enter(root, to)?;
            linkat(
                AT_FDCWD,
                &sys::path_of(file.as_fd()),
                &folder,
                name,
                AtFlags::AT_SYMLINK_FOLLOW,
            )?;
            Ok(self.look(folder.as_fd(), name, Freshness::Forced)?)
        })
    }

    /// Runs `body` on a descriptor that is good for nothing but naming the file.
    pub fn on<T>(
        self: &Arc<Self>,
        cx: &Context,
        subject: Subject<'_>,
        body: impl FnOnce(BorrowedFd<'_>) -> std::result::Result<T, Errno>,
    ) -> Result<T> {
        self.in_root(cx, |root| Ok(body(self.reach(root, subject)?.as_fd())?))
    }

    pub fn stat_subject(
        self: &Arc<Self>,
        cx: &Context,
        subject: Subject<'_>,
        freshness: Freshness,
    ) -> Result<Seen> {
        self.on(cx, subject, |file| self.look(file, OsStr::new(""), freshness))
    }

    fn reach(&self, root: OwnedFd, subject: Subject<'_>) -> Result<OwnedFd> {
        let flags: OFlag = OFlag::O_PATH | OFlag::O_CLOEXEC;
        let (path, expected) = match subject {
            Subject::Open(file) => {
                return Ok(nix::fcntl::open(&sys::path_of(file.as_fd()), flags, Mode::empty())?);
            }
            Subject::Named(path, expected) => (path, expected),
        };
        let (folder, name) = enter(root, path)?;
        let file: OwnedFd = match openat(folder, name, flags | OFlag::O_NOFOLLOW, Mode::empty()) {
            Err(Errno::ENOENT) => return Err(STALE),
            opened => opened?,
        };
        let found: Seen = self.look(file.as_fd(), OsStr::new(""), Freshness::Identity)?;
        if found.attr.same_file(expected) { Ok(file) } else { Err(STALE) }
    }

    /// A truncation goes through `writer` if there is one, since its mode may no longer allow it.
    pub fn set_attr(
        self: &Arc<Self>,
        cx: &Context,
        subject: Subject<'_>,
        change: &AttrChange,
        writer: Option<&OriginFile>,
    ) -> Result<()> {
        let size: Option<i64> =
            change.size.map(i64::try_from).transpose().map_err(|_| Error::Os(Errno::EFBIG))?;
        self.on(cx, subject, |file| {
            let path = sys::path_of(file);
            let chown = || {
                fchownat(
                    file,
                    "",
                    change.uid.map(Uid::from_raw),
                    change.gid.map(Gid::from_raw),
                    AtFlags::AT_EMPTY_PATH,
                )
            };
            if change.uid.is_some() || change.gid.is_some() {
                chown()?;
            } else if change.mode.is_none()
                && size.is_none()
                && change.atime.is_none()
                && change.mtime.is_none()
            {
                // An empty change is chown(-1, -1), or comes before a write; both clear setuid bits.
                chown().or_else(|errno| if errno == Errno::EPERM { Ok(()) } else { Err(errno) })?;
            }
            if let Some(mode) = change.mode {
                fchmodat(
                    AT_FDCWD,
                    &path,
                    Mode::from_bits_truncate(mode),
                    FchmodatFlags::FollowSymlink,
                )?;
            }
            match (size, writer) {
                (Some(size), Some(writer)) => ftruncate(writer, size)?,
                (Some(size), None) => truncate(&path, size)?,
                (None, _) => {}
            }
            // The kernel adds "mtime is now" to a truncation, which has set it already.
            let mtime =
                change.mtime.filter(|time| size.is_none() || matches!(time, TimeChange::To(_)));
            if change.atime.is_some() || mtime.is_some() {
                utimensat(
                    AT_FDCWD,
                    &path,
                    &timespec(change.atime),
                    &timespec(mtime),
                    UtimensatFlags::FollowSymlink,
                )?;
            }
            Ok(())
        })
    }
}

fn open_folder(parent: BorrowedFd<'_>, name: &OsStr) -> std::result::Result<OwnedFd, Errno> {
    let flags: OFlag = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    retry(|| openat(parent, name, flags, Mode::empty())).map_err(|errno| match errno {
        Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP => Errno::ESTALE,
        errno => errno,
    })
}

fn timespec(change: Option<TimeChange>) -> TimeSpec {
    match change {
        None => TimeSpec::UTIME_OMIT,
        Some(TimeChange::Now) => TimeSpec::UTIME_NOW,
        Some(TimeChange::To(stamp)) => TimeSpec::new(stamp.seconds, stamp.nanos.into()),
    }
}

fn type_bits(kind: Option<Type>) -> u32 {
    match kind {
        Some(Type::Directory) => libc::S_IFDIR,
        Some(Type::Symlink) => libc::S_IFLNK,
        Some(Type::Fifo) => libc::S_IFIFO,
        Some(Type::Socket) => libc::S_IFSOCK,
        Some(Type::CharacterDevice) => libc::S_IFCHR,
        Some(Type::BlockDevice) => libc::S_IFBLK,
        Some(Type::File) | None => libc::S_IFREG,
    }
}
