//! Requests and their replies.

use super::races::Raced;
use crate::call::{Caller, Who};
use crate::error;
use crate::fs::{Answered, Fs};
use crate::sim::runtime::{self, trace};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::fmt::Arguments;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub type Result<T> = std::result::Result<T, Errno>;
pub type Reply<T> = Box<dyn FnOnce(error::Result<T>) + Send>;

pub struct Connection {
    fs: Fs,
    aborted: AtomicBool,
    /// `fc->attr_version`: counts the news about all inodes' attributes.
    version: AtomicU64,
    /// `fc->evict_ctr`.
    pub evictions: AtomicU64,
    pub races: Mutex<Vec<Raced>>,
    /// Who makes the calls from now on.
    pub user: Mutex<Who>,
}

/// A reply that is dropped unsent is EIO.
struct Pending<T>(Option<Box<dyn FnOnce(Result<T>) + Send>>);

impl<T> Pending<T> {
    fn send(&mut self, result: Result<T>) {
        if let Some(end) = self.0.take() {
            end(result);
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.send(Err(Errno::EIO));
    }
}

impl Connection {
    pub fn new(fs: Fs) -> Connection {
        Connection {
            fs,
            aborted: false.into(),
            version: 1.into(),
            evictions: 0.into(),
            races: Mutex::default(),
            user: Mutex::new(Who::Owner),
        }
    }

    pub fn abort(&self) {
        self.aborted.store(true, Relaxed);
    }

    pub fn is_aborted(&self) -> bool {
        self.aborted.load(Relaxed)
    }

    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    pub fn next_version(&self) -> u64 {
        self.version.fetch_add(1, Relaxed) + 1
    }

    /// Hands a request to the daemon. `end` runs on whichever task replies.
    pub fn send<T: 'static>(
        &self,
        request: impl FnOnce(&Fs, Caller, Reply<T>) -> Answered,
        end: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        runtime::pause();
        if self.is_aborted() {
            return end(Err(Errno::ECONNABORTED));
        }
        let mut pending = Pending(Some(Box::new(end)));
        let reply =
            move |result: error::Result<T>| pending.send(result.map_err(|error| error.errno()));
        let mut caller = Caller::from(self.user.lock().clone());
        caller.thread = runtime::cause().map_or(0, |call| call.0 as u32 + 1);
        request(&self.fs, caller, Box::new(reply));
    }

    pub fn ask<T: Send + 'static>(
        &self,
        what: Arguments<'_>,
        request: impl FnOnce(&Fs, Caller, Reply<T>) -> Answered,
    ) -> Result<T> {
        let slot = Arc::new(Mutex::new(None));
        let theirs = slot.clone();
        let request = |fs: &Fs, by, reply| {
            trace!("  {what}");
            request(fs, by, reply)
        };
        self.send(request, move |result| {
            trace!("  reply {:?}", result.as_ref().map(drop));
            *theirs.lock() = Some(result);
        });
        runtime::wait_until(|| slot.lock().is_some() || self.is_aborted());
        runtime::pause();
        slot.lock().take().unwrap_or(Err(Errno::ECONNABORTED))
    }

    /// A request that has no reply to wait for. A daemon that has crashed gets it too, so that its
    /// tasks end.
    pub fn tell(self: &Arc<Self>, request: impl FnOnce(&Fs) + 'static) {
        let connection = self.clone();
        runtime::spawn(move || {
            runtime::pause();
            request(&connection.fs);
        });
    }
}
