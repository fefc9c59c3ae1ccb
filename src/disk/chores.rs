//! The ways to have something done on the cache disk: now, or as a *chore* that nobody waits for.

use super::calls::{Access, Call, Helpers, Hung};
use crate::text::escape;
use crate::work;
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

/// How long chores gather, so that one helper does many. The helper also stops after about this long.
const GATHERING: Duration = Duration::from_millis(20);
const HUNG_POLL: Duration = Duration::from_millis(100);

type Chore = Box<dyn FnOnce() + Send>;

struct Watched {
    helpers: Arc<Helpers>,
    /// A channel, because hits add to it and must share no lock.
    add: Sender<Chore>,
    /// Locked while a chore runs, which keeps them in order.
    chores: Mutex<Receiver<Chore>>,
    round_is_due: AtomicBool,
}

#[derive(Clone)]
pub(crate) struct CacheDisk(Option<Arc<Watched>>);

impl CacheDisk {
    /// Does everything at once on the caller's thread, for tests that have only one.
    #[cfg(test)]
    pub const DIRECT: CacheDisk = CacheDisk(None);

    pub fn new(cache_dir: &Path) -> CacheDisk {
        let (add, chores) = mpsc::channel();
        let helpers = Arc::new(Helpers::new(escape(cache_dir)));
        let (chores, round_is_due) = (Mutex::new(chores), AtomicBool::new(false));
        CacheDisk(Some(Arc::new(Watched { helpers, add, chores, round_is_due })))
    }

    /// The helpers, unless this thread may wait for the disk by itself.
    fn helpers(&self) -> Option<&Arc<Helpers>> {
        self.0.as_ref().filter(|_| Helpers::are_needed()).map(|watched| &watched.helpers)
    }

    /// Whether a call costs this thread a hand-over to another.
    pub fn is_indirect(&self) -> bool {
        self.helpers().is_some()
    }

    /// Fails if such a call would fail at once.
    pub fn check(&self, access: Access) -> Result<(), Hung> {
        self.helpers().map_or(Ok(()), |helpers| helpers.check(access))
    }

    pub fn is_hung(&self) -> bool {
        self.check(Access::Write).is_err()
    }

    /// The cache folder is another process's from now on, so to this one the disk seems to hang.
    pub fn seal(&self) {
        self.0.iter().for_each(|watched| watched.helpers.seal());
    }

    /// Goes up whenever a call is given up.
    pub fn hangs(&self) -> u64 {
        self.0.as_ref().map_or(0, |watched| watched.helpers.hangs())
    }

    /// After [`Hung`] the job has either not begun, or will end before any new write begins.
    pub fn call<T: Send + 'static>(
        &self,
        access: Access,
        job: impl FnOnce(&Call) -> T + Send + 'static,
    ) -> Result<T, Hung> {
        let Some(helpers) = self.helpers() else { return Ok(job(&Call::default())) };
        helpers.check(access)?;
        helpers.run(access, job)
    }

    pub fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Hung> {
        self.call(Access::Read, |_| job())
    }

    /// For a job that does no harm by ending late.
    pub fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Hung> {
        self.call(Access::Write, |_| job())
    }

    /// [`CacheDisk::write`] for a job that must be done. After [`Hung`] it is, once the disk answers.
    pub fn write_now_or_later(&self, job: impl FnOnce() + Send + 'static) -> Result<(), Hung> {
        match self.helpers() {
            None => job(),
            Some(helpers) if helpers.check(Access::Write).is_ok() => {
                helpers.run(Access::Write, |_| job())?
            }
            Some(_) => {
                self.later(job);
                return Err(Hung);
            }
        }
        Ok(())
    }

    /// Adds a chore. They are done in order, soon, or once the disk answers again.
    pub fn later(&self, chore: impl FnOnce() + Send + 'static) {
        let Some(watched) = &self.0 else { return chore() };
        let _ = watched.add.send(Box::new(chore));
        self.plan_round(watched, GATHERING);
    }

    fn plan_round(&self, watched: &Arc<Watched>, delay: Duration) {
        if watched.round_is_due.load(SeqCst) || watched.round_is_due.swap(true, SeqCst) {
            return;
        }
        let (disk, watched) = (self.clone(), watched.clone());
        work::after(delay, move || {
            watched.round_is_due.store(false, SeqCst);
            if disk.finish_chores().is_err() {
                disk.plan_round(&watched, HUNG_POLL);
            }
        });
    }

    pub fn finish_chores(&self) -> Result<(), Hung> {
        let Some(watched) = &self.0 else { return Ok(()) };
        loop {
            let watched = watched.clone();
            if self.write(move || watched.do_some_chores())? {
                return Ok(());
            }
        }
    }
}

impl Watched {
    /// True if none is left.
    fn do_some_chores(&self) -> bool {
        let chores = self.chores.lock();
        let began = Instant::now();
        while began.elapsed() < GATHERING {
            let Ok(chore) = chores.try_recv() else { return true };
            chore();
        }
        false
    }
}
