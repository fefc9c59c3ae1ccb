//! Who is running: a mount and a cleaner each hold an exclusive `flock`, which ends with them.
//!
//! A probe takes the lock shared, for an instant. So probes do not mistake each other for an
//! owner, but whoever wants to become the owner must try more than once.

use super::{CLEANER_FILE, LOCK_FILE, file};
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

fn is_held(path: &Path) -> bool {
    file::open(path, File::options().read(true)).is_ok_and(|probe| {
        let held: bool = matches!(probe.try_lock_shared(), Err(TryLockError::WouldBlock));
        // A child between fork and exec would otherwise keep the lock past the close.
        let _ = probe.unlock();
        held
    })
}

/// Whether a mount is using this id's folder.
pub fn is_live(id_dir: &Path) -> bool {
    is_held(&id_dir.join(LOCK_FILE))
}

/// Sleeps until no mount is using this id's folder.
pub fn wait_until_unmounted(id_dir: &Path) -> io::Result<()> {
    file::open(&id_dir.join(LOCK_FILE), File::options().read(true))?.lock_shared()
}

/// Whether a long-running cleaner holds this cache folder.
pub fn cleaner_running(cache_dir: &Path) -> bool {
    is_held(&cache_dir.join(CLEANER_FILE))
}

/// The right to be a cache folder's one long-running cleaner, given up on drop.
#[derive(Debug)]
pub struct CleanerLock {
    file: File,
    path: PathBuf,
}

impl CleanerLock {
    /// Gives `None` if another cleaner has it.
    pub fn acquire(cache_dir: &Path) -> io::Result<Option<CleanerLock>> {
        let path: PathBuf = cache_dir.join(CLEANER_FILE);
        let file: File = file::open_records(&path)?;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Some(CleanerLock { file, path })),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if is_held(&path) => return Ok(None),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    /// False once the locked file, or the cache folder with it, has been removed or replaced.
    pub fn is_current(&self) -> bool {
        file::is_at(&self.file, &self.path).unwrap_or(false)
    }
}
