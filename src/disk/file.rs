//! A descriptor on the cache disk that any thread may drop.

use super::chores::CacheDisk;
use nix::sys::stat::fstat;
use std::fs::File;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Closing a file that was written or removed can write to the disk, so that is left as a chore.
pub(crate) struct DiskFile {
    disk: CacheDisk,
    /// Empty while the file is yet to be made.
    file: OnceLock<File>,
    written: AtomicBool,
    attached: OnceLock<Box<dyn Send + Sync>>,
}

impl DiskFile {
    pub fn new(disk: &CacheDisk, file: Option<File>) -> DiskFile {
        let file = file.map(OnceLock::from).unwrap_or_default();
        DiskFile {
            disk: disk.clone(),
            file,
            written: AtomicBool::new(false),
            attached: OnceLock::new(),
        }
    }

    pub fn get(&self) -> io::Result<&File> {
        self.file.get().ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn to_write(&self) -> io::Result<&File> {
        self.written.store(true, Relaxed);
        self.get()
    }

    /// Keeps `guard` for as long as the file is open.
    pub fn attach(&self, guard: impl Send + Sync + 'static) {
        let _ = self.attached.set(Box::new(guard));
    }

    pub fn set(&self, made: File) {
        let _ = self.file.set(made);
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        let Some(file) = self.file.take() else { return };
        if *self.written.get_mut() || !fstat(&file).is_ok_and(|found| found.st_nlink > 0) {
            self.disk.later(move || drop(file));
        }
    }
}
