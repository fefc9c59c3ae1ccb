//! The system calls that go by name: looking, opening, making, removing and changing attributes.

use super::credentials::{acting_as, with_umask};
use super::file::SystemFile;
use super::filesystems::Filesystem;
use super::look::{entries, locate, look, look_on};
use super::place::Place;
use super::root::Root;
use super::sys::{self, retry};
use crate::call::Who;
use crate::origin::attr::Stat;
use crate::origin::backend::{Backend, Descriptor, Failure, Opened, Outcome, Passed, Subject};
use crate::origin::capabilities::Capabilities;
use crate::origin::source::{Source, Unreachable};
use crate::origin::values::{
    AttrChange, Freshness, Listed, NewEntry, NewMode, OpenHow, Space, TimeChange,
};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, openat, readlinkat, renameat2};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmodat, fstat, mkdirat, mknodat, utimensat,
};
use nix::sys::statvfs::fstatvfs;
use nix::sys::time::TimeSpec;
use nix::unistd::{
    Gid, Uid, UnlinkatFlags, fchownat, fsync, ftruncate, linkat, symlinkat, truncate, unlinkat,
};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Instant;

pub(crate) struct System {
    root: Root,
}

impl System {
    /// `remembered` is the source that the cache was filled from.
    pub fn new(place: Place, remembered: Option<Source>) -> io::Result<System> {
        Ok(System { root: Root::new(place, remembered)? })
    }

    /// Runs `body` on the top folder, which is opened with the daemon's own rights.
    fn in_root<T>(&self, who: &Who, body: impl FnOnce(OwnedFd) -> Result<T, Errno>) -> Outcome<T> {
        let root = self.root.open().map_err(Failure::Unreachable)?;
        Ok(acting_as(who, || body(root))?)
    }

    /// Runs `body` on the folder that holds `path` and on its last name.
    fn at<T>(
        &self,
        who: &Who,
        path: &Path,
        body: impl FnOnce(BorrowedFd<'_>, &OsStr) -> Result<T, Errno>,
    ) -> Outcome<T> {
        self.in_root(who, |root| {
            let (folder, name) = enter(root, path)?;
            body(folder.as_fd(), name)
        })
    }

    /// Runs `body` on a descriptor that may be good for nothing but naming the file.
    fn on<T>(
        &self,
        who: &Who,
        subject: Subject<'_>,
        body: impl FnOnce(BorrowedFd<'_>) -> Result<T, Errno>,
    ) -> Outcome<T> {
        let (path, expected) = match subject {
            Subject::Named(path, expected) => (path, expected),
            Subject::Unopened(_) => return Err(Errno::ESTALE.into()),
            Subject::Open(file) => {
                return Ok(acting_as(who, || body(SystemFile::of(file)?.fd.as_fd()))?);
            }
        };
        self.at(who, path, |folder, name| {
            if name.is_empty() {
                return body(folder);
            }
            let mut flags = OFlag::O_PATH | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
            // This mounts again what was unmounted as idle.
            flags.set(OFlag::O_DIRECTORY, expected.is_folder() && !expected.awaits_mount());
            let file = openat(folder, name, flags, Mode::empty()).map_err(stale_unless_folder)?;
            let found = look(&self.root, file.as_fd(), "", Freshness::Identity)?;
            if found.attr.same_file(expected) { body(file.as_fd()) } else { Err(Errno::ESTALE) }
        })
    }
}

impl Backend for System {
    fn find(&self) -> Result<(), Unreachable> {
        self.root.open().map(drop)
    }

    fn probe(&self) -> Result<(), Unreachable> {
        let root = self.root.open()?;
        let check = |answer: Result<(), Errno>| match answer {
            Err(errno) if Unreachable::may_be(errno) || errno == Errno::ESTALE => {
                Err(self.root.explain(errno.into()))
            }
            _ => Ok(()),
        };
        check(fstatvfs(&root).map(drop))?;
        let (mount, device) = sys::mount_of(root.as_fd())?;
        if self.root.filesystem(mount, device, |_| 0)?.capabilities.fakes_statfs {
            // No cache on the way has heard of this name.
            let name = format!(".nearcache-probe-{:016x}", fastrand::u64(..));
            check(sys::statx(root.as_fd(), name.as_ref(), 0, 0).map(drop))?;
        }
        Ok(())
    }

    fn source(&self) -> Option<Source> {
        self.root.source()
    }

    fn capabilities(&self) -> Capabilities {
        self.root.capabilities()
    }

    fn adopt(&self, source: Source) {
        self.root.adopt(source);
    }

    fn take_up(&self, passed: Passed<OwnedFd>, flags: OFlag) -> Option<Box<dyn Descriptor>> {
        let Passed { fd, mark, is_on_top } = passed;
        let mount = sys::mount_of(fd.as_fd()).map(|(mount, _)| mount);
        let capabilities = mount
            .map_or_else(|_| self.root.capabilities(), |mount| self.root.capabilities_of(mount));
        let filesystem = Filesystem { capabilities, mark, is_trigger: false, is_top: is_on_top };
        Some(Box::new(SystemFile::shared(fd, flags, filesystem)))
    }

    fn mount_changes(&self) -> u64 {
        self.root.mount_changes()
    }

    fn stat(&self, who: &Who, path: &Path, freshness: Freshness) -> Outcome<Stat> {
        self.at(who, path, |folder, name| {
            if freshness == Freshness::Forced
                && !name.is_empty()
                && self.capabilities().names_last_with_folder
            {
                look(&self.root, folder, "", freshness)?;
            }
            look(&self.root, folder, name, freshness)
        })
    }

    fn list(
        &self,
        who: &Who,
        path: &Path,
        freshness: Freshness,
    ) -> Outcome<(Stat, Vec<(OsString, Listed)>)> {
        self.at(who, path, |parent, name| {
            let folder = open_folder(parent, name)?;
            let itself = look(&self.root, folder.as_fd(), "", freshness)?;
            Ok((itself, entries(&self.root, folder, freshness)?))
        })
    }

    fn try_folder(&self, who: &Who, path: &Path, sync: bool) -> Outcome<()> {
        self.at(who, path, |parent, name| {
            let folder = open_folder(parent, name)?;
            if sync { fsync(folder) } else { Ok(()) }
        })
    }

    fn read_link(&self, who: &Who, path: &Path) -> Outcome<OsString> {
        self.at(who, path, |folder, name| retry(|| readlinkat(folder, name)))
    }

    fn space(&self) -> Outcome<Space> {
        let found = self.in_root(&Who::Owner, fstatvfs)?;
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

    fn sync_filesystem(&self) -> Outcome<()> {
        self.at(&Who::Owner, Path::new(""), |top, name| {
            nix::unistd::syncfs(open_folder(top, name)?)
        })
    }

    fn root_inode(&self) -> Outcome<u64> {
        self.in_root(&Who::Owner, |root| Ok(fstat(root)?.st_ino))
    }

    fn open(&self, who: &Who, path: &Path, how: OpenHow) -> Outcome<Opened> {
        self.at(who, path, |folder, name| {
            // O_NONBLOCK is for a FIFO that has taken the file's place.
            let safely = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
            let open = |mode| openat(folder, or_dot(name), how.flags | safely, mode);
            let began = Instant::now();
            let fd = match how.new {
                Some(NewMode { mode, umask }) => with_umask(mode, umask, open)?,
                None => retry(|| open(Mode::empty()))?,
            };
            let took = began.elapsed();
            let (stat, filesystem) = locate(&self.root, fd.as_fd(), "".as_ref(), how.freshness)?;
            let descriptor = Box::new(SystemFile::new(fd, how.flags, filesystem));
            Ok(Opened { descriptor, stat, took })
        })
    }

    fn make(&self, who: &Who, path: &Path, new: &NewEntry) -> Outcome<Stat> {
        self.at(who, path, |folder, name| {
            match *new {
                NewEntry::Folder(NewMode { mode, umask }) => {
                    with_umask(mode, umask, |mode| mkdirat(folder, name, mode))?
                }
                NewEntry::Node(NewMode { mode, umask }, rdev) => {
                    let kind = SFlag::from_bits_retain(mode & libc::S_IFMT);
                    with_umask(mode, umask, |mode| mknodat(folder, name, kind, mode, rdev.into()))?;
                }
                NewEntry::Symlink(ref target) => symlinkat(target.as_os_str(), folder, name)?,
            }
            look(&self.root, folder, name, Freshness::Any)
        })
    }

    fn remove(&self, who: &Who, path: &Path, is_folder: bool) -> Outcome<()> {
        let how = if is_folder { UnlinkatFlags::RemoveDir } else { UnlinkatFlags::NoRemoveDir };
        self.at(who, path, |folder, name| unlinkat(folder, name, how))
    }

    fn rename(&self, who: &Who, from: &Path, to: &Path, flags: u32) -> Outcome<()> {
        self.in_root(who, |root| {
            let second = root.try_clone().map_err(|_| Errno::EMFILE)?;
            let ((old_folder, old), (new_folder, new)) = (enter(root, from)?, enter(second, to)?);
            renameat2(old_folder, old, new_folder, new, RenameFlags::from_bits_retain(flags))
        })
    }

    fn link(&self, who: &Who, subject: Subject<'_>, to: &Path) -> Outcome<Stat> {
        let root = self.root.open().map_err(Failure::Unreachable)?;
        self.on(who, subject, |file| {
            let (folder, name) = enter(root, to)?;
            linkat(AT_FDCWD, &sys::path_of(file), &folder, name, AtFlags::AT_SYMLINK_FOLLOW)?;
            look(&self.root, folder.as_fd(), name, Freshness::Forced)
        })
    }

    fn stat_subject(&self, who: &Who, subject: Subject<'_>, freshness: Freshness) -> Outcome<Stat> {
        self.on(who, subject, |file| match subject {
            Subject::Open(open) => look_on(&SystemFile::of(open)?.filesystem, file, freshness),
            _ => look(&self.root, file, "", freshness),
        })
    }

    fn set_attr(&self, who: &Who, subject: Subject<'_>, change: &AttrChange) -> Outcome<()> {
        let writable = match subject {
            Subject::Open(file) => {
                SystemFile::of(file)?.flags & OFlag::O_ACCMODE != OFlag::O_RDONLY
            }
            _ => false,
        };
        self.on(who, subject, |file| set_attr(file, writable, change))
    }

    fn access(&self, who: &Who, subject: Subject<'_>, mask: i32) -> Outcome<()> {
        self.on(who, subject, |file| sys::check_access(file, mask))
    }

    fn get_xattr(&self, who: &Who, subject: Subject<'_>, name: Option<&OsStr>) -> Outcome<Vec<u8>> {
        self.on(who, subject, |file| sys::read_xattr(file, name))
    }

    fn set_xattr(
        &self,
        who: &Who,
        subject: Subject<'_>,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Outcome<()> {
        self.on(who, subject, |file| sys::write_xattr(file, name, value, flags))
    }
}

/// Opens the folder that holds `path`. If that is no longer a folder, what led here is stale. The top
/// folder is given with an empty name, since "." takes a right to search it.
fn enter(root: OwnedFd, path: &Path) -> Result<(OwnedFd, &OsStr), Errno> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Ok((root, OsStr::new("")));
    };
    Ok((sys::walk(root, parent).map_err(stale_unless_folder)?, name))
}

fn open_folder(parent: BorrowedFd<'_>, name: &OsStr) -> Result<OwnedFd, Errno> {
    let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    retry(|| openat(parent, or_dot(name), flags, Mode::empty())).map_err(stale_unless_folder)
}

fn or_dot(name: &OsStr) -> &OsStr {
    if name.is_empty() { OsStr::new(".") } else { name }
}

fn stale_unless_folder(errno: Errno) -> Errno {
    match errno {
        Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP => Errno::ESTALE,
        errno => errno,
    }
}

fn set_attr(file: BorrowedFd<'_>, writable: bool, change: &AttrChange) -> Result<(), Errno> {
    let AttrChange { mode, uid, gid, size, atime, mtime } = *change;
    let size = size.map(i64::try_from).transpose().map_err(|_| Errno::EFBIG)?;
    let path = sys::path_of(file);
    let chown = || {
        fchownat(file, "", uid.map(Uid::from_raw), gid.map(Gid::from_raw), AtFlags::AT_EMPTY_PATH)
    };
    if uid.is_some() || gid.is_some() {
        chown()?;
    } else if mode.is_none() && size.is_none() && atime.is_none() && mtime.is_none() {
        // An empty change is chown(-1, -1), or comes before a write; both clear setuid bits.
        chown().or_else(|errno| if errno == Errno::EPERM { Ok(()) } else { Err(errno) })?;
    }
    if let Some(mode) = mode {
        fchmodat(AT_FDCWD, &path, Mode::from_bits_truncate(mode), FchmodatFlags::FollowSymlink)?;
    }
    match size {
        Some(size) if writable => ftruncate(file, size)?,
        Some(size) => truncate(&path, size)?,
        None => {}
    }
    // The kernel adds "mtime is now" to a truncation, which has set it already.
    let mtime = mtime.filter(|time| size.is_none() || matches!(time, TimeChange::To(_)));
    if atime.is_some() || mtime.is_some() {
        let (atime, mtime) = (timespec(atime), timespec(mtime));
        utimensat(AT_FDCWD, &path, &atime, &mtime, UtimensatFlags::FollowSymlink)?;
    }
    Ok(())
}

fn timespec(change: Option<TimeChange>) -> TimeSpec {
    match change {
        None => TimeSpec::UTIME_OMIT,
        Some(TimeChange::Now) => TimeSpec::UTIME_NOW,
        Some(TimeChange::To(stamp)) => TimeSpec::new(stamp.seconds, stamp.nanos.into()),
    }
}
