//! Empties the kernel's queues on a thread of its own, while records wait for their reader.

use super::batch::Batch;
use super::tree::Tree;
use crate::feed::record::Timed;
use nix::errno::Errno;
use nix::poll::PollTimeout;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use parking_lot::{Condvar, Mutex};
use std::collections::BTreeMap;
use std::io::{self, PipeWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

/// Marks the event that ends the thread.
const STOP: u64 = 1;

struct Collector {
    tree: Tree,
    batch: Batch,
    failure: Option<anyhow::Error>,
}

impl Collector {
    fn collect(&mut self) {
        if self.failure.is_none() {
            self.failure = self.tree.take_events(&mut self.batch).err();
        }
    }
}

pub(super) struct Inbox {
    collector: Arc<Mutex<Collector>>,
    arrived: Arc<Condvar>,
    /// Closing it ends the thread.
    _running: PipeWriter,
}

impl Inbox {
    /// Returns once all under `root` is watched.
    pub fn start(root: &Path) -> anyhow::Result<Inbox> {
        let (ready, (stop, running)) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, io::pipe()?);
        ready.add(&stop, EpollEvent::new(EpollFlags::EPOLLIN, STOP))?;
        let tree = Tree::new(root, &ready)?;
        let collector = Collector { tree, batch: Batch::default(), failure: None };
        let (collector, arrived) = (Arc::new(Mutex::new(collector)), Arc::new(Condvar::new()));
        let inbox =
            Inbox { collector: collector.clone(), arrived: arrived.clone(), _running: running };
        std::thread::Builder::new().spawn(move || {
            let (_stop, mut event) = (stop, [EpollEvent::empty()]);
            while matches!(ready.wait(&mut event, PollTimeout::NONE), Ok(_) | Err(Errno::EINTR))
                && event[0].data() != STOP
            {
                let mut collector = collector.lock();
                collector.collect();
                arrived.notify_one();
                if collector.failure.is_some() {
                    break;
                }
            }
        })?;
        Ok(inbox)
    }

    /// Sleeps until there is something to take, or until the deadline.
    pub fn wait(&self, deadline: Instant) {
        let is_idle = |it: &mut Collector| it.batch.is_empty() && it.failure.is_none();
        self.arrived.wait_while_until(&mut self.collector.lock(), is_idle, deadline);
    }

    /// All the changes up to now, and where others may have been missed.
    pub fn take(&self) -> anyhow::Result<(Batch, BTreeMap<PathBuf, Timed>)> {
        let mut collector = self.collector.lock();
        collector.collect();
        match collector.failure.take() {
            Some(failure) => Err(failure),
            None => Ok((std::mem::take(&mut collector.batch), collector.tree.timed())),
        }
    }

    pub fn watch_afresh(&self) -> anyhow::Result<()> {
        self.collector.lock().tree.watch_afresh()
    }

    /// Holds up the thread, so that the kernel's queue fills.
    #[cfg(test)]
    pub fn stall(&self) -> impl Drop {
        self.collector.lock()
    }
}
