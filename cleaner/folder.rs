//! Folders reached by descriptor, one name at a time.
//!
//! No call here follows a symlink, so swapping one in cannot lead the cleaner out of the cache.

use nix::NixPath;
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{self, OFlag};
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::ffi::CStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

const AS_FOLDER: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_CLOEXEC);

/// What a policy may go by. Times are nanoseconds since 1970.
pub struct Attributes {
    pub size: u64,
    pub accessed: i64,
    /// The modification time, on a filesystem that keeps no birth time.
    pub created: i64,
}

pub enum Found {
    File(Attributes),
    Folder,
    Other,
}

pub struct Folder(OwnedFd);

impl Folder {
    /// Opens the cache folder, whose own path may contain symlinks.
    pub fn open(path: &Path) -> nix::Result<Folder> {
        fcntl::open(path, AS_FOLDER, Mode::empty()).map(Folder)
    }

    /// Opens a folder below this one. `path` has only normal components, and at least one.
    pub fn descend(&self, path: &Path) -> nix::Result<Folder> {
        let mut names = path.iter();
        let first: Folder = self.child(names.next().ok_or(Errno::EINVAL)?)?;
        names.try_fold(first, |folder, name| folder.child(name))
    }

    fn child(&self, name: &(impl NixPath + ?Sized)) -> nix::Result<Folder> {
        fcntl::openat(&self.0, name, AS_FOLDER | OFlag::O_NOFOLLOW, Mode::empty()).map(Folder)
    }

    pub fn device(&self) -> nix::Result<u64> {
        Ok(fstat(&self.0)?.st_dev)
    }

    /// Calls `visit` for each entry that is still there when its turn comes.
    pub fn list(&self, mut visit: impl FnMut(&CStr, Found)) -> nix::Result<()> {
        for entry in Dir::from_fd(self.child(c".")?.0)? {
            let entry: nix::dir::Entry = entry?;
            let name: &CStr = entry.file_name();
            if name == c"." || name == c".." {
                continue;
            }
            match self.look(name) {
                Err(Errno::ENOENT) => {}
                found => visit(name, found?),
            }
        }
        Ok(())
    }

    pub fn unlink(&self, name: &CStr) -> nix::Result<()> {
        unlinkat(&self.0, name, UnlinkatFlags::NoRemoveDir)
    }

    fn look(&self, name: &CStr) -> nix::Result<Found> {
        let flags: i32 = libc::AT_SYMLINK_NOFOLLOW | libc::AT_NO_AUTOMOUNT;
        let mask: u32 = libc::STATX_BASIC_STATS | libc::STATX_BTIME;
        // SAFETY: all zeros is a valid `statx`, `name` is a C string, and the folder is open.
        let found: libc::statx = unsafe {
            let mut found: libc::statx = std::mem::zeroed();
            let folder: i32 = self.0.as_raw_fd();
            Errno::result(libc::statx(folder, name.as_ptr(), flags, mask, &mut found))?;
            found
        };
        let nanos = |time: libc::statx_timestamp| {
            let whole: i64 = time.tv_sec.saturating_mul(1_000_000_000);
            whole.saturating_add(time.tv_nsec.into())
        };
        Ok(match u32::from(found.stx_mode) & libc::S_IFMT {
            libc::S_IFREG => Found::File(Attributes {
                size: found.stx_size,
                accessed: nanos(found.stx_atime),
                created: nanos(match found.stx_mask & libc::STATX_BTIME {
                    0 => found.stx_mtime,
                    _ => found.stx_btime,
                }),
            }),
            libc::S_IFDIR => Found::Folder,
            _ => Found::Other,
        })
    }
}
