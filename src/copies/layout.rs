//! Makes a mount's folder in the cache, checks its format, and holds it against other mounts.

use super::folder::{PARTIAL_DIR, PINNED_DIR, make_folder};
use crate::quota::protocol::{
    CLEANER_FILE, CONTROL_FILE, FILES_DIR, FULL_FILE, LOCK_FILE, STATUS_FILE, Status, open_regular,
};
use crate::text::escape;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The version of everything under `CACHE_DIR/ID` that is the filesystem's own.
const FORMAT: u32 = 3;
const FORMAT_FILE: &str = "format";
/// Exists while a daemon that has been unmounted goes on sending. Removing it makes that daemon leave.
const OFFER_FILE: &str = "finishing";
/// A mount that has just been unmounted, or a cleaner that looks for live ones, holds the lock briefly.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
/// A mount that has left calls on a slow disk behind holds the lock until they end.
const LAST_CALLS_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub(crate) enum LayoutError {
    #[error("the cache {0} is in use by {1}; unmount that, or give this mount its own cache_id=")]
    Busy(String, String),
    #[error(
        "the cache {0} has format {1}, newer than this program's {FORMAT}; upgrade nearcache, or use another cache_dir="
    )]
    Newer(String, u32),
    #[error("the cache folder {0} belongs to another user; use a cache_dir= of your own")]
    Foreign(String),
    #[error("cannot use the cache folder {0}: {1}; choose another with cache_dir=")]
    Unusable(String, io::Error),
}

impl LayoutError {
    /// Whether the disk is at fault rather than the request, so that the mount can do without it.
    pub fn is_disk_trouble(&self) -> bool {
        matches!(self, LayoutError::Unusable(_, error) if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EIO)))
    }
}

/// A mount's claim on its folder in the cache.
pub(crate) struct Layout {
    lock: File,
    id_dir: PathBuf,
    /// The holder has the lock too, and it must stay for the next process.
    is_shared: bool,
}

impl Layout {
    pub fn claim(cache_dir: &Path, id_dir: &Path) -> Result<Layout, LayoutError> {
        Layout::claim_with(cache_dir, id_dir, None)
    }

    /// `lock` is what [`Layout::share`] gave an earlier process of this mount.
    pub fn claim_with(
        cache_dir: &Path,
        id_dir: &Path,
        lock: Option<File>,
    ) -> Result<Layout, LayoutError> {
        let unusable = |error: io::Error| LayoutError::Unusable(escape(cache_dir), error);
        // An unreadable version is damage, and the metadata has its own checks.
        let format: Option<u32> =
            open_regular(&id_dir.join(FORMAT_FILE), File::options().read(true))
                .and_then(io::read_to_string)
                .ok()
                .and_then(|text| text.trim().parse().ok());
        if let Some(newer) = format.filter(|format| *format > FORMAT) {
            return Err(LayoutError::Newer(escape(id_dir), newer));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(id_dir).map_err(unusable)?;
        if fs::symlink_metadata(id_dir).map_err(unusable)?.uid() != nix::unistd::geteuid().as_raw()
        {
            return Err(LayoutError::Foreign(escape(id_dir)));
        }
        make_private(cache_dir, id_dir).map_err(unusable)?;
        remove_strays(id_dir);
        let held = lock.filter(|lock| is_lock_of(id_dir, lock));
        let is_shared = held.is_some();
        let lock =
            held.map_or_else(|| private_file(&id_dir.join(LOCK_FILE)), Ok).map_err(unusable)?;
        let layout = Layout { lock, id_dir: id_dir.to_owned(), is_shared };
        let mut deadline = Instant::now() + LOCK_PATIENCE;
        let last_deadline = Instant::now() + LAST_CALLS_PATIENCE;
        loop {
            match layout.lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(unusable(error)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    if last_mount_has_exited(id_dir)
                        || fs::remove_file(id_dir.join(OFFER_FILE)).is_ok()
                    {
                        deadline = last_deadline;
                    }
                    std::thread::sleep(Duration::from_millis(10))
                }
                Err(TryLockError::WouldBlock) => {
                    let other_mount =
                        Status::read(id_dir).map_or("another mount".to_owned(), |status| {
                            format!(
                                "the mount at {} (pid {})",
                                escape(status.mountpoint),
                                status.pid
                            )
                        });
                    return Err(LayoutError::Busy(escape(id_dir), other_mount));
                }
            }
        }
        if format != Some(FORMAT) {
            // No power cut may leave pending changes beside the number of an older format.
            let path = id_dir.join(FORMAT_FILE);
            let written = fs::write(&path, format!("{FORMAT}\n"));
            written.and_then(|()| File::open(&path)?.sync_all()).map_err(unusable)?;
        }
        layout.furnish().map_err(unusable)?;
        Ok(layout)
    }

    /// Makes whichever of the folder's fixed parts are missing.
    pub fn furnish(&self) -> io::Result<()> {
        remove_strays(&self.id_dir);
        for folder in [FILES_DIR, PARTIAL_DIR, PINNED_DIR] {
            make_folder(&self.id_dir.join(folder))?;
        }
        private_file(&self.id_dir.join(CONTROL_FILE)).map(drop)
    }

    /// Lets the next mount have the folder as soon as it asks.
    pub fn offer(id_dir: &Path) -> Offer {
        let path = id_dir.join(OFFER_FILE);
        Offer(private_file(&path).ok().map(|_| path))
    }

    /// False once the folder has been deleted or moved away.
    pub fn is_in_place(&self) -> bool {
        is_lock_of(&self.id_dir, &self.lock)
    }

    /// The lock, for the holder to keep for the next process.
    pub fn share(&mut self) -> io::Result<File> {
        self.is_shared = true;
        self.lock.try_clone()
    }

    /// For the end of the mount.
    pub fn unlock(mut self) {
        self.is_shared = false;
    }
}

/// `cache_dir` may hold other things, as /scratch does, so only the mount's own folder in it is closed.
fn make_private(cache_dir: &Path, id_dir: &Path) -> io::Result<()> {
    if fs::metadata(cache_dir)?.mode() & (libc::S_IWOTH | libc::S_ISVTX) == libc::S_IWOTH {
        let name = escape(cache_dir);
        log::warn!(
            "any user can replace what is cached in {name}; run chmod +t or chmod o-w on it"
        );
    }
    if fs::metadata(id_dir)?.mode() & 0o077 != 0 {
        fs::set_permissions(id_dir, fs::Permissions::from_mode(0o700))?;
    }
    Ok(())
}

/// Removes what stands in the place of the folder's files. Opening a pipe would wait for ever.
fn remove_strays(id_dir: &Path) {
    let is_special =
        |path: &PathBuf| fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir());
    let special = fs::read_dir(id_dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let own = [CONTROL_FILE, LOCK_FILE, STATUS_FILE, FORMAT_FILE].map(|name| id_dir.join(name));
    let shared = [FULL_FILE, CLEANER_FILE].map(|name| id_dir.with_file_name(name));
    let is_irregular = |path: &PathBuf| fs::symlink_metadata(path).is_ok_and(|it| !it.is_file());
    let irregular = own.into_iter().chain(shared).filter(is_irregular);
    for path in special.filter(is_special).chain(irregular) {
        if fs::remove_file(&path).or_else(|_| fs::remove_dir(&path)).is_ok() {
            log::warn!("removed {}, which was not a regular file", escape(&path));
        }
    }
}

fn is_lock_of(id_dir: &Path, lock: &File) -> bool {
    let identity = |file: io::Result<fs::Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
    identity(fs::metadata(id_dir.join(LOCK_FILE)))
        .is_some_and(|found| Some(found) == identity(lock.metadata()))
}

/// Keeps [`OFFER_FILE`] in place until it is dropped, or the next mount removes the file.
pub(crate) struct Offer(Option<PathBuf>);

impl Offer {
    pub fn is_taken(&self) -> bool {
        self.0.as_ref().is_some_and(|path| !path.exists())
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

impl Drop for Layout {
    /// A thread stuck on the origin can keep the process's descriptors open long after it exits.
    fn drop(&mut self) {
        if !self.is_shared {
            let _ = self.lock.unlock();
        }
    }
}

/// Whether the last mount's main thread has ended, while others have not.
fn last_mount_has_exited(id_dir: &Path) -> bool {
    let stat =
        Status::read(id_dir).and_then(|status| fs::read(format!("/proc/{}/stat", status.pid)));
    stat.is_ok_and(|stat| {
        stat.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" Z"))
    })
}

fn private_file(path: &Path) -> io::Result<File> {
    open_regular(path, File::options().create(true).append(true))
}
