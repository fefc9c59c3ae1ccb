//! Reads attributes and listings.

use super::filesystems::{self, Filesystem};
use super::root::Root;
use super::sys::{self, FileHandle, retry};
use crate::origin::attr::{Attr, Stamp, Stat};
use crate::origin::capabilities::{Capabilities, Numbers, Traits};
use crate::origin::identity::{Identity, Marks};
use crate::origin::values::{Freshness, Listed};
use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::sys::statvfs::fstatvfs;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

/// A listing's attributes are asked for by several threads once this many have taken this long.
const SLOW_STATS: (usize, Duration) = (4, Duration::from_millis(4));
const STAT_THREADS: usize = 8;

/// The attributes of `name` in `folder`, or with an empty name of the descriptor itself.
pub(super) fn look(
    root: &Root,
    folder: BorrowedFd<'_>,
    name: impl AsRef<OsStr>,
    freshness: Freshness,
) -> Result<Stat, Errno> {
    locate(root, folder, name.as_ref(), freshness).map(|(stat, _)| stat)
}

/// [`look`], which also gives the file's filesystem.
pub(super) fn locate(
    root: &Root,
    folder: BorrowedFd<'_>,
    name: &OsStr,
    freshness: Freshness,
) -> Result<(Stat, Filesystem), Errno> {
    let likely = root.capabilities();
    let mut found = ask(&likely, folder, name, freshness)?;
    let device = (found.stx_dev_major, found.stx_dev_minor);
    let filesystem = root.filesystem(found.stx_mnt_id, device, |capabilities| {
        // A subvolume's id outlasts a reboot, and its device does not.
        let id = (!capabilities.remote).then(|| filesystem_id(folder, name).ok()).flatten();
        filesystems::mark(&id.unwrap_or(libc::makedev(device.0, device.1)).to_le_bytes())
    })?;
    if filesystem.capabilities.numbers == Numbers::WithBirth && likely.numbers != Numbers::WithBirth
    {
        found = ask(&filesystem.capabilities, folder, name, freshness)?;
    }
    Ok((describe(&filesystem, &found, folder, name), filesystem))
}

/// [`look`] for a descriptor whose filesystem is known.
pub(super) fn look_on(
    filesystem: &Filesystem,
    file: BorrowedFd<'_>,
    freshness: Freshness,
) -> Result<Stat, Errno> {
    let itself = OsStr::new("");
    Ok(describe(filesystem, &ask(&filesystem.capabilities, file, itself, freshness)?, file, itself))
}

fn ask(
    capabilities: &Capabilities,
    folder: BorrowedFd<'_>,
    name: &OsStr,
    freshness: Freshness,
) -> Result<libc::statx, Errno> {
    let flags = match freshness {
        Freshness::Identity => libc::AT_STATX_DONT_SYNC,
        Freshness::Any => 0,
        Freshness::Forced => libc::AT_STATX_FORCE_SYNC,
    };
    let birth = if capabilities.numbers == Numbers::WithBirth { libc::STATX_BTIME } else { 0 };
    retry(|| sys::statx(folder, name, flags, libc::STATX_BASIC_STATS | libc::STATX_MNT_ID | birth))
}

fn filesystem_id(folder: BorrowedFd<'_>, name: &OsStr) -> Result<u64, Errno> {
    let flags = OFlag::O_PATH | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
    let named =
        (!name.is_empty()).then(|| openat(folder, name, flags, Mode::empty())).transpose()?;
    Ok(fstatvfs(named.as_ref().map_or(folder, AsFd::as_fd))?.filesystem_id())
}

fn describe(
    filesystem: &Filesystem,
    found: &libc::statx,
    folder: BorrowedFd<'_>,
    name: &OsStr,
) -> Stat {
    let (capabilities, has) =
        (&filesystem.capabilities, |mark: i32| found.stx_attributes & mark as u64 != 0);
    let is_folder = u32::from(found.stx_mode) & libc::S_IFMT == libc::S_IFDIR;
    let is_root = has(libc::STATX_ATTR_MOUNT_ROOT);
    // A key of an autofs map: a folder on which something is mounted when it is entered.
    let is_key = is_folder && capabilities.traits.contains(Traits::MAKES_NAMES) && !is_root;
    let awaits_mount = has(libc::STATX_ATTR_AUTOMOUNT) || is_key || filesystem.is_trigger;

    let born = (capabilities.numbers == Numbers::WithBirth
        && found.stx_mask & libc::STATX_BTIME != 0)
        .then_some((found.stx_btime.tv_sec, found.stx_btime.tv_nsec));
    let has_handles = matches!(capabilities.numbers, Numbers::WithHandle | Numbers::WithBirth);
    let handle =
        (has_handles && born.is_none()).then(|| FileHandle::of(folder, name).ok()).flatten();
    let handle = handle.as_ref().map(FileHandle::bytes);
    let marks = Marks { inode: found.stx_ino, filesystem: filesystem.mark, born, handle };
    let identity = match Identity::new(capabilities, marks) {
        _ if awaits_mount => Identity::default(),
        // A mount point shows one number, whether or not anything is mounted on it.
        identity if is_root && !filesystem.is_top => Identity { number: 0, ..identity },
        identity => identity,
    };

    let stamp = |time: libc::statx_timestamp| Stamp { seconds: time.tv_sec, nanos: time.tv_nsec };
    let attr = Attr {
        identity,
        size: found.stx_size,
        blocks: found.stx_blocks,
        atime: stamp(found.stx_atime),
        mtime: stamp(found.stx_mtime),
        ctime: stamp(found.stx_ctime),
        mode: found.stx_mode.into(),
        nlink: found.stx_nlink,
        uid: found.stx_uid,
        gid: found.stx_gid,
        rdev: libc::makedev(found.stx_rdev_major, found.stx_rdev_minor) as u32,
        traits: capabilities.traits
            | if awaits_mount { Traits::AWAITS_MOUNT } else { Traits::empty() },
    };
    Stat { attr, device: libc::makedev(found.stx_dev_major, found.stx_dev_minor) as u32 }
}

pub(super) fn entries(
    root: &Root,
    folder: OwnedFd,
    freshness: Freshness,
) -> Result<Vec<(OsString, Listed)>, Errno> {
    let mut reader = Dir::from_fd(folder)?;
    let mut names = Vec::new();
    for entry in reader.iter() {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            names.push((name.to_owned(), type_bits(entry.file_type())));
        }
    }
    let looks = look_at_all(root, reader.as_fd(), &names, freshness);
    let mut entries = Vec::with_capacity(names.len());
    for ((name, kind), look) in names.into_iter().zip(looks) {
        match look {
            Ok(stat) => entries.push((name, Listed::Stat(stat))),
            Err(Errno::ENOENT) => {}
            Err(_) => entries.push((name, Listed::Kind(kind))),
        }
    }
    // A connection that broke midway must not pass for a folder of unreadable names.
    if entries.iter().any(|(_, listed)| matches!(listed, Listed::Kind(_))) {
        fstatvfs(reader.as_fd())?;
    }
    Ok(entries)
}

/// Most clients got the attributes along with the names. For the others, the round trips overlap.
fn look_at_all(
    root: &Root,
    folder: BorrowedFd<'_>,
    names: &[(OsString, u32)],
    freshness: Freshness,
) -> Vec<Result<Stat, Errno>> {
    let look_at = |names: &[(OsString, u32)]| -> Vec<_> {
        names.iter().map(|(name, _)| look(root, folder, name, freshness)).collect()
    };
    let mut looks = Vec::with_capacity(names.len());
    for batch in names.chunks(SLOW_STATS.0) {
        let began = Instant::now();
        looks.extend(look_at(batch));
        if began.elapsed() > SLOW_STATS.1 {
            break;
        }
    }
    let rest = &names[looks.len()..];
    // A new thread inherits the rights that this one has taken on.
    std::thread::scope(|scope| {
        let shares = rest.chunks(rest.len().div_ceil(STAT_THREADS).max(1));
        let start = |share| std::thread::Builder::new().spawn_scoped(scope, move || look_at(share));
        let threads: Vec<_> = shares.map(|share| (share, start(share))).collect();
        for (share, thread) in threads {
            let joined = thread.ok().and_then(|thread| thread.join().ok());
            looks.extend(joined.unwrap_or_else(|| look_at(share)));
        }
    });
    looks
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
