//! Safe wrappers for the system calls that nix lacks, and the walk that never leaves the origin.

use nix::NixPath;
use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The most that an extended attribute, or the list of them, can hold.
const XATTR_MAX: usize = 64 << 10;

pub(super) fn statx(
    folder: BorrowedFd<'_>,
    name: &OsStr,
    flags: i32,
    mask: u32,
) -> Result<libc::statx, Errno> {
    let flags: i32 =
        flags | libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW | libc::AT_NO_AUTOMOUNT;
    let mut answer: MaybeUninit<libc::statx> = MaybeUninit::zeroed();
    // SAFETY: the name is a C string, and the answer has room for a `statx`.
    Errno::result(name.with_nix_path(|name| unsafe {
        libc::statx(folder.as_raw_fd(), name.as_ptr(), flags, mask, answer.as_mut_ptr())
    })?)?;
    // SAFETY: it holds only integers, and began as zeros.
    Ok(unsafe { answer.assume_init() })
}

/// The id of a file's mount, and its device. Asks nothing of the server.
pub(super) fn mount_of(file: BorrowedFd<'_>) -> Result<(u64, (u32, u32)), Errno> {
    let answer = statx(file, OsStr::new(""), libc::AT_STATX_DONT_SYNC, libc::STATX_MNT_ID)?;
    let found = (answer.stx_mnt_id, (answer.stx_dev_major, answer.stx_dev_minor));
    if answer.stx_mask & libc::STATX_MNT_ID == 0 { Err(Errno::ENOSYS) } else { Ok(found) }
}

/// The kernel's `file_handle`, with room for the longest.
#[repr(C)]
pub(super) struct FileHandle {
    length: u32,
    kind: i32,
    bytes: [u8; libc::MAX_HANDLE_SZ as usize],
}

impl FileHandle {
    pub fn of(folder: BorrowedFd<'_>, name: &OsStr) -> Result<FileHandle, Errno> {
        let mut handle = FileHandle { length: libc::MAX_HANDLE_SZ as u32, kind: 0, bytes: [0; _] };
        let (out, mut mount) = (&raw mut handle, 0);
        // SAFETY: the name is a C string, and the handle has the room that its length states.
        Errno::result(name.with_nix_path(|name| unsafe {
            let (at, flags) = (folder.as_raw_fd(), libc::AT_EMPTY_PATH);
            libc::syscall(
                libc::SYS_name_to_handle_at,
                at,
                name.as_ptr(),
                out,
                &raw mut mount,
                flags,
            )
        })?)?;
        Ok(handle)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(self.length as usize)]
    }
}

/// Opens the folder at `path` under `from`, following no symlink. The path may exceed PATH_MAX.
pub(super) fn walk(mut from: OwnedFd, path: &Path) -> Result<OwnedFd, Errno> {
    let how: OpenHow = OpenHow::new()
        .flags(OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS);
    let limit: usize = libc::PATH_MAX as usize - 1;
    let mut rest: &[u8] = path.as_os_str().as_bytes();
    while !rest.is_empty() {
        let cut: usize = match rest.get(..=limit) {
            Some(most) => most.iter().rposition(|byte| *byte == b'/').ok_or(Errno::ENAMETOOLONG)?,
            None => rest.len(),
        };
        from = openat2(from.as_fd(), &rest[..cut], how)?;
        rest = rest.get(cut + 1..).unwrap_or_default();
    }
    Ok(from)
}

/// A path that leads to exactly this file, for calls that refuse an `O_PATH` descriptor.
pub(super) fn path_of(file: BorrowedFd<'_>) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Closes a duplicate: network filesystems send their buffered writes then, and report errors.
pub(super) fn flush(file: BorrowedFd<'_>) -> Result<(), Errno> {
    let duplicate = nix::unistd::dup(file)?;
    // SAFETY: the descriptor is ours, and nothing else will close it.
    Errno::result(unsafe { libc::close(duplicate.into_raw_fd()) }).map(drop)
}

/// The value of the attribute `name`, or with none the list of names.
pub(super) fn read_xattr(file: BorrowedFd<'_>, name: Option<&OsStr>) -> Result<Vec<u8>, Errno> {
    let mut value: Vec<u8> = vec![0; XATTR_MAX];
    let out: *mut u8 = value.as_mut_ptr();
    let length: isize = path_of(file).with_nix_path(|path| match name {
        // SAFETY: both are C strings, and `out` has room for XATTR_MAX bytes.
        Some(name) => name.with_nix_path(|name| unsafe {
            libc::getxattr(path.as_ptr(), name.as_ptr(), out.cast(), XATTR_MAX)
        }),
        // SAFETY: the path is a C string, and `out` has room for XATTR_MAX bytes.
        None => Ok(unsafe { libc::listxattr(path.as_ptr(), out.cast(), XATTR_MAX) }),
    })??;
    value.truncate(Errno::result(length)? as usize);
    Ok(value)
}

/// Sets the attribute `name`, or with no value removes it.
pub(super) fn write_xattr(
    file: BorrowedFd<'_>,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<(), Errno> {
    let status: i32 = path_of(file).with_nix_path(|path| {
        name.with_nix_path(|name| match value {
            // SAFETY: both are C strings, and the pointer and length describe one slice.
            Some(value) => unsafe {
                libc::setxattr(
                    path.as_ptr(),
                    name.as_ptr(),
                    value.as_ptr().cast(),
                    value.len(),
                    flags,
                )
            },
            // SAFETY: both are C strings.
            None => unsafe { libc::removexattr(path.as_ptr(), name.as_ptr()) },
        })
    })??;
    Errno::result(status).map(drop)
}

/// `access(2)` by the thread's effective ids. The C library's wrapper would guess from the mode bits.
pub(super) fn check_access(file: BorrowedFd<'_>, mask: i32) -> Result<(), Errno> {
    let flags: i32 = libc::AT_EACCESS | libc::AT_EMPTY_PATH;
    // SAFETY: the path is a C string; the rest are integers.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_faccessat2, file.as_raw_fd(), c"".as_ptr(), mask, flags)
    })
    .map(drop)
}

/// SMB returns EINTR from calls that no signal of ours interrupted.
pub(super) fn retry<T>(mut call: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    for _ in 0..8 {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
    call()
}

/// How many pages of this range are in the page cache. Needs Linux 6.5.
pub(super) fn cached_pages(fd: BorrowedFd<'_>, offset: u64, length: u64) -> Result<u64, Errno> {
    const CACHESTAT: libc::c_long = 451;
    let (range, mut counts) = ([offset, length], [0_u64; 5]);
    // SAFETY: the arrays have the layout of the call's two structures, and outlive it.
    let result =
        unsafe { libc::syscall(CACHESTAT, fd.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    Errno::result(result).map(|_| counts[0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs::File;

    #[test]
    fn the_walk_follows_no_symlink() {
        let top = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(top.path().join("real/inner")).unwrap();
        std::os::unix::fs::symlink("real", top.path().join("link")).unwrap();
        let walk_to =
            |path: &str| walk(File::open(top.path()).unwrap().into(), Path::new(path)).map(drop);
        assert_eq!(walk_to("real/inner"), Ok(()));
        assert_eq!(walk_to("link/inner"), Err(Errno::ELOOP));
        assert_eq!(walk_to(".."), Err(Errno::EXDEV));
    }
}
