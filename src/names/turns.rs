//! Taking turns with other machines. Whoever has made a name exclusively, or been granted a lock, must
//! see what the one before has done, whatever the timeouts.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::listing::{Lister, Listings};
use super::lookup::{ENTRIES_PER_LOOKUP, Lookups};
use super::name::{Link, LinkRef};
use crate::call::{Context, Reach, SystemCall, are_of_one_process, session_of};
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::origin::Freshness;
use crate::table::Tick;

/// Lock files that are never removed here give way to newer ones.
const LOCK_FILES_KEPT: usize = 256;
/// Where only an open gets past the client's cache, so many files pay for one in each turn, however old.
const FIRST_OPENS: usize = 2;

/// For so long after a name has had an `flock`, it is taken to be opened for another.
const FLOCK_MEMORY: Duration = Duration::from_secs(120);
/// The kernel has been told of a turn after this long.
const TELLING: Duration = Duration::from_millis(500);

/// A login session has a lock for as long as this lives.
pub(crate) struct SessionHold {
    /// When it was last granted one.
    since: AtomicU64,
    /// The files that it has opened since.
    opens: AtomicUsize,
    all: Arc<AtomicUsize>,
}

impl SessionHold {
    fn since(&self) -> Tick {
        Tick(self.since.load(SeqCst))
    }
}

impl Drop for SessionHold {
    fn drop(&mut self) {
        self.all.fetch_sub(1, SeqCst);
    }
}

pub(crate) struct Turns {
    lookups: Arc<Lookups>,
    listings: Arc<Listings>,
    sessions: Mutex<FxHashMap<u32, Weak<SessionHold>>>,
    /// Counts the holds, so that a hit can ask without a lock.
    holds: Arc<AtomicUsize>,
    lock_files: Mutex<VecDeque<(Link, Arc<SessionHold>)>>,
    /// The names that have had an `flock`, the latest first.
    flocked: Mutex<VecDeque<Link>>,
    /// When those cease to count, so that a hit can ask without a lock.
    flocked_until: AtomicU64,
    /// Until then the kernel may go by a name that the last exclusive create has put in doubt.
    untold_until: AtomicU64,
}

pub(crate) fn is_lock_name(name: &OsStr) -> bool {
    name.as_encoded_bytes().ends_with(b".lock")
}

impl Turns {
    pub(super) fn new(lookups: Arc<Lookups>, listings: Arc<Listings>) -> Turns {
        let (sessions, holds, lock_files, flocked, flocked_until, untold_until) =
            Default::default();
        Turns {
            lookups,
            listings,
            sessions,
            holds,
            lock_files,
            flocked,
            flocked_until,
            untold_until,
        }
    }

    /// The thread `pid` has been granted a lock.
    pub fn hold(&self, pid: u32) -> Option<Arc<SessionHold>> {
        let (session, mut sessions) = (session_of(pid)?, self.sessions.lock());
        let hold = sessions.get(&session).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.holds.fetch_add(1, SeqCst);
            let hold = Arc::new(SessionHold {
                since: AtomicU64::new(0),
                opens: AtomicUsize::new(0),
                all: self.holds.clone(),
            });
            sessions.retain(|_, hold| hold.strong_count() > 0);
            sessions.insert(session, Arc::downgrade(&hold));
            hold
        });
        hold.opens.store(0, SeqCst);
        hold.since.store(self.lookups.memory.runtime.now().0, SeqCst);
        Some(hold)
    }

    fn hold_of(&self, cx: &Context) -> Option<Arc<SessionHold>> {
        let session =
            (self.holds.load(SeqCst) > 0 && !cx.stale_ok).then(|| session_of(cx.caller.pid))??;
        self.sessions.lock().get(&session)?.upgrade()
    }

    /// The origin has granted a lock on this file. Says whether the kernel is being told to forget anything.
    pub fn begin_beside(&self, file: NodeId) -> bool {
        self.lookups.memory.with(|tree| {
            let links = tree.nodes.get(file).into_iter().flat_map(|node| node.links());
            for folder in links.map(|link| link.parent).collect::<Vec<_>>() {
                tree.begin_turn(folder, Some(file));
            }
            tree.withdraw_denials();
            tree.has_news_for_the_kernel()
        })
    }

    /// Whether a turn has put the names in this file's folder in doubt.
    pub fn concerns(&self, file: NodeId) -> bool {
        self.lookups
            .memory
            .read(|tree| tree.parent(file).is_some_and(|folder| tree.is_in_turn(folder)))
    }

    fn link_of(&self, file: NodeId) -> Option<Link> {
        self.lookups.memory.read(|tree| tree.nodes.get(file)?.link().cloned())
    }

    /// An `flock` is asked for. Unlike other locks it needs no open for writing, which would be checked,
    /// and a holder may replace or remove the file.
    pub fn note_flock(&self, file: NodeId) {
        let Some(link) = self.link_of(file) else { return };
        let mut flocked = self.flocked.lock();
        flocked.retain(|other| *other != link);
        flocked.truncate(LOCK_FILES_KEPT - 1);
        flocked.push_front(link);
        self.flocked_until.store((self.lookups.memory.runtime.now() + FLOCK_MEMORY).0, SeqCst);
    }

    fn is_flocked(&self, file: NodeId) -> bool {
        let until = self.flocked_until.load(SeqCst);
        until != 0
            && self.lookups.memory.runtime.now().0 < until
            && self.link_of(file).is_some_and(|link| self.flocked.lock().contains(&link))
    }

    /// The origin has let the caller make `link`, which leads to `id`, where there was no such name.
    pub fn made(&self, cx: &Context, link: &Link, id: NodeId) {
        let (memory, pid) = (&self.lookups.memory, cx.caller.pid);
        let maker = memory.read(|tree| tree.maker_in(link.parent));
        let is_unpacking = maker.is_some_and(|maker| are_of_one_process(maker, pid));
        memory.with(|tree| tree.made_exclusively(link.parent, id, pid, is_unpacking));
        self.untold_until.store((memory.runtime.now() + TELLING).0, SeqCst);
        if let Some(hold) =
            (is_lock_name(&link.name) && !is_unpacking).then(|| self.hold(pid)).flatten()
        {
            let mut lock_files = self.lock_files.lock();
            lock_files.truncate(LOCK_FILES_KEPT - 1);
            lock_files.push_front((link.clone(), hold));
        }
    }

    /// A name has been removed or renamed, as a lock's is at the end of a turn.
    pub fn taken(&self, link: &Link, is_removed: bool) {
        if is_lock_name(&link.name) {
            self.lock_files.lock().retain(|(held, _)| held != link);
        }
        if is_removed || is_lock_name(&link.name) {
            self.lookups.memory.with(|tree| tree.forget_maker(link.parent));
        }
    }

    /// The kernel can be told of a turn only once the call that began it has returned. ESTALE if an open has
    /// come by way of a folder that has been replaced.
    fn check_way(&self, cx: &Context, id: NodeId) -> Result<()> {
        let (memory, until) = (&self.lookups.memory, self.untold_until.load(SeqCst));
        if until == 0 || cx.stale_ok || cx.is_last_try || memory.runtime.now().0 >= until {
            return Ok(());
        }
        let since = Tick(memory.runtime.now().0.saturating_sub(TELLING.as_nanos() as u64));
        for (link, folder) in memory.read(|tree| tree.folders_in_doubt(id, since)) {
            match self.lookups.lookup(cx, link.parent, &link.name) {
                Err(Error::WouldBlock) => return Err(Error::WouldBlock),
                Ok(_) if memory.facts(folder).is_ok_and(|it| !it.named && !it.was_removed()) => {
                    return Err(STALE);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether the caller's session has a lock.
    pub fn is_held_by(&self, cx: &Context) -> bool {
        self.hold_of(cx).is_some()
    }

    /// To be called before a file or folder is opened. True if a file should be opened on the origin too.
    pub fn before_open(&self, cx: &Context, id: NodeId) -> Result<bool> {
        self.check_way(cx, id)?;
        if !cx.stale_ok && self.is_flocked(id) {
            return cx.need(Reach::Origin).map(|()| true);
        }
        let Some(hold) = self.hold_of(cx) else { return Ok(false) };
        let (link, renews_at_open) = self.lookups.memory.with(|tree| {
            let file = tree.nodes.get(id).filter(|node| !node.attr.is_folder());
            let link = file.and_then(|file| file.link().cloned());
            tree.join_turn(link.as_ref().map_or(id, |link| link.parent), hold.since());
            (link, tree.policy.renews_at_open)
        });
        let Some(link) = link else { return Ok(false) };
        self.before_lookup(cx, &link)?;
        if !renews_at_open || hold.opens.load(SeqCst) >= FIRST_OPENS {
            return Ok(false);
        }
        cx.need(Reach::Origin)?;
        Ok(hold.opens.fetch_add(1, SeqCst) < FIRST_OPENS)
    }

    /// The kernel refuses by itself to make a name that it is shown. So one who tries to take a lock is shown
    /// only what the origin has now.
    pub fn before_taking(&self, cx: &Context, link: &Link) -> Result<()> {
        if is_lock_name(&link.name) && !cx.stale_ok && self.lookups.child(link).is_some() {
            cx.need(Reach::Disk)?;
            if SystemCall::of(cx.caller.pid).is_some_and(|call| call.makes_a_name()) {
                match self.lookups.check_name(
                    cx,
                    LinkRef(link.parent, &link.name),
                    Freshness::Forced,
                ) {
                    Err(error @ Error::WouldBlock) => return Err(error),
                    // The lookup meets any other again.
                    _ => return Ok(()),
                }
            }
        }
        Ok(())
    }

    /// Lists the name's folder, if the checks that a turn has made due cost less that way.
    pub fn before_lookup(&self, cx: &Context, link: &Link) -> Result<()> {
        let (since, capabilities) =
            (self.hold_of(cx).map(|hold| hold.since()), || self.lookups.origin.capabilities());
        let checks = self.lookups.memory.with(|tree| {
            since.into_iter().for_each(|it| tree.join_turn(link.parent, it));
            tree.checks_without_listing(LinkRef(link.parent, &link.name))
        });
        let Some(checks) = checks.filter(|_| !cx.stale_ok && capabilities().remote) else {
            return Ok(());
        };
        // Only a listing gets past such a client's own cache, and it brings all the attributes along.
        let is_free = capabilities().renews_only_at_open && !capabilities().forced_lag.is_zero();
        let entries_per_name = if is_free { ENTRIES_PER_LOOKUP } else { 1 };
        cx.need(Reach::Origin)?;
        let is_worth_it = self.lookups.memory.with(|tree| {
            tree.count_check(link.parent);
            (is_free || checks > 1) && tree.worth_listing(link.parent, checks + 1, entries_per_name)
        });
        match is_worth_it.then(|| self.listings.list(cx, link.parent, Lister::Guess)) {
            // The name itself may be asked about even where its folder cannot be listed.
            Some(Err(Error::Os(_) | Error::Offline)) | None => Ok(()),
            Some(listed) => listed,
        }
    }
}
