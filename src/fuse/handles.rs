//! The open files and folders that the kernel refers to by number.

use crate::error::Result;
use fuser::FileHandle;
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The handles by number, and the last number given out.
type Numbered<T> = (FxHashMap<u64, Arc<T>>, u64);

pub(super) struct Handles<T>(Arc<Mutex<Numbered<T>>>);

impl<T> Handles<T> {
    pub fn new() -> Handles<T> {
        Handles(Arc::default())
    }

    pub fn share(&self) -> Handles<T> {
        Handles(self.0.clone())
    }

    pub fn add(&self, handle: T) -> FileHandle {
        let (open, last) = &mut *self.0.lock();
        *last += 1;
        open.insert(*last, Arc::new(handle));
        FileHandle(*last)
    }

    pub fn get(&self, number: FileHandle) -> Result<Arc<T>> {
        Ok(self.0.lock().0.get(&number.0).cloned().ok_or(Errno::EBADF)?)
    }

    pub fn remove(&self, number: FileHandle) -> Option<Arc<T>> {
        self.0.lock().0.remove(&number.0)
    }
}
