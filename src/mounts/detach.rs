//! Removes a mount, or says who is keeping it.

use super::helper::{NO_HELPER, complaint, fusermount};
use super::table::{MountEntry, table, unescape};
use crate::spawner::{self, Stream};
use crate::text::escape;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::unistd::geteuid;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::thread;
use std::time::{Duration, Instant};

/// A call in passing, such as another program's `df`, makes a mount busy for a moment.
const BUSY_GRACE: Duration = Duration::from_millis(500);
const MAX_USERS_NAMED: usize = 5;
/// The folders that the kernel's NFS server holds, a line each. Only root may read it.
const EXPORT_CACHE: &str = "/proc/net/rpc/nfsd.export/content";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detach {
    IfUnused,
    /// At once. Files that are open stay usable.
    Lazily,
}

/// Unmounts whatever is on top at `mountpoint`. The mount is asked nothing.
pub(crate) fn detach(mountpoint: &Path, how: Detach) -> Result<()> {
    let failed = || format!("cannot unmount {}", escape(mountpoint));
    let deadline: Instant = Instant::now() + BUSY_GRACE;
    while !try_detach(mountpoint, how).with_context(failed)? {
        if Instant::now() > deadline {
            bail!("{}: it is busy: {}", failed(), why_busy(mountpoint));
        }
        thread::sleep(BUSY_GRACE / 10);
    }
    Ok(())
}

/// Fails every call that waits in the mount, and removes it.
pub(crate) fn abort(entry: &MountEntry) -> Result<()> {
    if geteuid().is_root() {
        let flags = MntFlags::UMOUNT_NOFOLLOW | MntFlags::MNT_FORCE | MntFlags::MNT_DETACH;
        return umount2(&entry.mountpoint, flags)
            .with_context(|| format!("cannot unmount {}", escape(&entry.mountpoint)));
    }
    let switch = format!("/sys/fs/fuse/connections/{}/abort", entry.device.1);
    if let Err(error) = fs::write(&switch, "1") {
        log::warn!("calls in the dead mount go on waiting, since {switch} is closed: {error}");
    }
    detach(&entry.mountpoint, Detach::Lazily)
}

/// Removes a nearcache mount and its bind mounts, but never what lies under or over them.
pub(crate) fn detach_all(device: (u32, u32)) {
    let is_it = |entry: &MountEntry| entry.is_nearcache() && entry.device == device;
    let now = || table().unwrap_or_default();
    for entry in now().into_iter().rev().filter(is_it) {
        if MountEntry::holding(&now(), &entry.mountpoint).is_some_and(is_it)
            && let Err(error) = detach(&entry.mountpoint, Detach::Lazily)
        {
            log::warn!("{error:#}");
        }
    }
}

/// Gives `false` if the mount is busy.
fn try_detach(mountpoint: &Path, how: Detach) -> Result<bool> {
    let lazily: bool = how == Detach::Lazily;
    if geteuid().is_root() {
        let mut flags: MntFlags = MntFlags::UMOUNT_NOFOLLOW;
        flags.set(MntFlags::MNT_DETACH, lazily);
        return match umount2(mountpoint, flags) {
            Ok(()) => Ok(true),
            Err(Errno::EBUSY) => Ok(false),
            Err(errno) => bail!(errno.desc()),
        };
    }
    let mut command = fusermount();
    command.args([if lazily { "-uz" } else { "-u" }, "--"]).arg(mountpoint);
    let (status, stderr) = spawner::run(command, Stream::Errors).context(NO_HELPER)?;
    let output = Output { status, stdout: Vec::new(), stderr };
    if !output.status.success() && !complaint(&output).ends_with("busy") {
        bail!(complaint(&output));
    }
    Ok(output.status.success())
}

fn why_busy(mountpoint: &Path) -> String {
    let inner: Option<PathBuf> = table()
        .into_iter()
        .flatten()
        .map(|entry| entry.mountpoint)
        .find(|other| other != mountpoint && other.starts_with(mountpoint));
    if let Some(inner) = inner {
        return format!("{} is mounted inside it; unmount that first", escape(inner));
    }
    if is_held_by_nfsd(mountpoint) {
        return "the NFS server holds it; stop the server, or unexport it and then run exportfs -f"
            .into();
    }
    let users: Vec<String> = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter_map(|pid: u32| use_by(pid, mountpoint))
        .take(MAX_USERS_NAMED)
        .collect();
    let cause: String = if users.is_empty() {
        "a program is waiting in it or has a file mapped".into()
    } else {
        users.join(", ")
    };
    format!("{cause}; end that, or use unmount --lazy")
}

/// An entry that has expired or that refuses starts with `# `, and holds its folder all the same.
fn is_held_by_nfsd(mountpoint: &Path) -> bool {
    let entries = fs::read(EXPORT_CACHE).unwrap_or_default();
    entries
        .split(|&byte| byte == b'\n')
        .filter_map(|line| {
            line.strip_prefix(b"# ").unwrap_or(line).split(|&byte| byte == b'\t').next()
        })
        .any(|folder| Path::new(&unescape(folder)).starts_with(mountpoint))
}

/// Reads only links in `/proc`, which does not reach the files that they name.
fn use_by(pid: u32, mountpoint: &Path) -> Option<String> {
    let process: PathBuf = PathBuf::from(format!("/proc/{pid}"));
    let open = fs::read_dir(process.join("fd")).ok()?.flatten().map(|fd| fd.path());
    let used: PathBuf = [process.join("cwd"), process.join("exe")]
        .into_iter()
        .chain(open)
        .filter_map(|link| fs::read_link(link).ok())
        .find(|target| target.starts_with(mountpoint))?;
    let name: String = fs::read_to_string(process.join("comm")).unwrap_or_default();
    Some(format!("{} (pid {pid}) uses {}", escape(name.trim_end()), escape(used)))
}
