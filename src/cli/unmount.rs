//! `nearcache unmount`.

use super::output::counted;
use super::sync;
use crate::control::client::Mount;
use crate::mounts::{self, Detach, is_running};
use crate::text::escape;
use anyhow::{Result, ensure};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

/// Send what is pending, unmount, and wait until the cache is closed
///
/// If the origin is away or refuses, the changes stay in the cache for the next mount, and the exit status
/// is 1. umount and fusermount3 -u work too, but do not wait.
#[derive(clap::Args)]
#[command(alias = "umount")]
pub(super) struct Args {
    /// Detach a busy mount now; its daemon ends when the last file is closed
    #[arg(short, long)]
    lazy: bool,
    /// The mount to remove
    mountpoint: PathBuf,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mount: Mount = Mount::at(&args.mountpoint)?;
    if mount.is_orphaned()? {
        return mounts::abort(&mount.entry);
    }
    if args.lazy {
        return mounts::detach(&mount.entry.mountpoint, Detach::Lazily);
    }
    let is_bound_elsewhere: bool = mounts::table()?
        .iter()
        .any(|other| other.device == mount.entry.device && other.id != mount.entry.id);
    let daemon: Option<i32> = mount.daemon_pid().filter(|_| !is_bound_elsewhere);
    let status =
        daemon.and_then(|_| mount.status().ok()).filter(|status| status.pending.needs_sync());
    let left = status.as_ref().map(|_| sync::before_unmount(&mount)).transpose()?;
    mounts::detach(&mount.entry.mountpoint, Detach::IfUnused)?;

    let deadline: Instant = Instant::now() + CLOSE_TIMEOUT;
    while let Some(pid) = daemon.filter(|&pid| is_running(pid)) {
        ensure!(
            Instant::now() < deadline,
            "{} is unmounted, but its daemon (pid {pid}) still holds the cache; another mount \
             namespace may have a copy of the mount, and kill {pid} ends that too",
            mount.name()
        );
        thread::sleep(Duration::from_millis(2));
    }
    let Some((status, left)) = status.zip(left) else { return Ok(()) };
    ensure!(
        left.pending == 0,
        "{} is unmounted, but the changes to {} stay in {}; keep that folder, and the next mount sends them",
        mount.name(),
        counted(left.pending, "path"),
        escape(status.cache_dir.0.join(status.cache_id))
    );
    left.into_result()
}
