//! Runs calls, and answers for those that are stuck.
//!
//! Each call is a plain function of a [`Context`]. It is first run on the thread that read the request,
//! where it may use only memory. If that is not enough, it is run again on a worker.
//!
//! A worker inside a call on the origin cannot be called back. So the reply is kept apart from it,
//! and whichever comes first sends it: the worker, an answer from the cache once the origin is
//! silent, a signal to the caller, or `origin_timeout`.

use super::owners::Owners;
use crate::call::{Caller, Context, Fate, Process, Reach, Who};
use crate::error::{Error, Result, STALE};
use crate::origin::outwait_lease;
use crate::table::Tick;
use nix::errno::Errno;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

const PATROL_INTERVAL: Duration = Duration::from_millis(100);
/// A call that has waited this long makes us ask whether the origin is there.
const SUSPICIOUS: Duration = Duration::from_millis(700);
/// How long a change may go on after its caller has been killed.
const INTERRUPTIBLE: Duration = Duration::from_millis(500);
const STOP_SIGNALS: [i32; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];

/// What kind of call it is, which decides whether the cache, a signal or a successor may answer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    /// Changes nothing, so in an outage the cache may answer.
    Query,
    /// A query that fails rather than wait for a silent origin.
    Command,
    Change,
    /// A change to one file that leaves the kernel holding nothing new. A process can finish it for its successor.
    Edit,
    /// Ends locks. It is never called off, since the program takes them to be gone.
    Unlock,
    /// With `wait`, waits for another program for as long as that takes. A shared lock is a kind of query.
    Lock {
        shared: bool,
        wait: bool,
    },
}

/// Whether the thread that read the request has replied, or has left the call to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answered {
    AtOnce,
    Later,
}

impl Nature {
    fn allows_stale(self) -> bool {
        matches!(self, Nature::Query | Nature::Command | Nature::Lock { shared: true, .. })
    }
}

struct Call<Op, Done> {
    op: Op,
    done: Mutex<Option<Done>>,
    watch: Watch,
}

/// What the patrol knows of a call in flight.
struct Watch {
    caller: Caller,
    nature: Nature,
    began: Tick,
    fate: Arc<Fate>,
    /// The kernel has said that the caller has a signal.
    is_interrupted: AtomicBool,
    tried_cache: AtomicBool,
    has_replied: AtomicBool,
}

/// A [`Call`] of any type, with the ways to answer in its worker's place.
trait Stuck: Send + Sync {
    fn watch(&self) -> &Watch;
    fn fail(&self, owners: &Owners, error: Error);
    fn answer_from_cache(&self, owners: &Owners);
}

/// Whether a *patrol* is due: a look at each call in flight, for a signal, a timeout or an outage.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Patrol {
    #[default]
    Off,
    On,
}

#[derive(Default)]
struct Calls {
    by_number: BTreeMap<u64, Arc<dyn Stuck>>,
    last_number: u64,
    patrol: Patrol,
    /// No call may begin a change.
    are_held: bool,
}

/// The calls in flight, as a reload sees them.
#[derive(Default)]
pub(crate) struct Unfinished {
    /// Those that have changed nothing, and can be made again by a successor.
    pub repeatable: usize,
    /// The requests whose change to a file is on its way.
    pub edits: Vec<u64>,
    /// Those that must end first.
    pub others: usize,
}

pub(crate) struct Dispatcher {
    pub(super) owners: Arc<Owners>,
    calls: Mutex<Calls>,
}

/// Runs `job`, so that a panic fails only this request. The panic hook has logged it.
pub(super) fn contained<T>(job: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(job)).ok()
}

fn attempt<T>(
    owners: &Owners,
    op: &impl Fn(&Owners, &Context) -> Result<T>,
    cx: &Context,
) -> Result<T> {
    let run = || contained(|| op(owners, cx)).unwrap_or(Err(Errno::EIO.into()));
    match run() {
        // The kernel makes no second try for a call that has come by a handle.
        Err(STALE) if cx.caller.is_nfs_server() => run(),
        Err(STALE) => {
            owners.changes.stale_retries().expect(cx.caller.thread);
            Err(STALE)
        }
        result => result,
    }
}

impl<T, Op: Fn(&Owners, &Context) -> Result<T>, Done: FnOnce(&Owners, Result<T>)> Call<Op, Done> {
    fn answer(&self, owners: &Owners, result: Result<T>) {
        let done = self.done.lock().take();
        self.watch.fate.answer();
        if let Some(done) = done {
            done(owners, result);
            self.watch.has_replied.store(true, SeqCst);
        }
    }

    fn context(&self, owners: &Owners, reach: Reach) -> Context {
        Context {
            stale_ok: self.watch.nature.allows_stale() && owners.serves_stale(),
            fate: Some(self.watch.fate.clone()),
            ..Context::new(self.watch.caller.clone(), reach)
        }
    }

    fn work(&self, owners: &Owners) {
        let cx = self.context(owners, Reach::Origin);
        let mut result = outwait_lease(owners.runtime, &cx, || attempt(owners, &self.op, &cx));
        // With `fastopen` the kernel has checked modes and ACLs, and nothing else decides.
        let by_modes = || self.watch.nature == Nature::Query && owners.settings.get().fastopen;
        if matches!(result, Err(Error::Os(Errno::EACCES))) && !cx.is_owner() && by_modes() {
            result = attempt(owners, &self.op, &cx.as_user(&Who::Owner));
        }
        if matches!(result, Err(Error::Offline)) {
            let again = self.context(owners, Reach::Origin);
            if again.stale_ok && !cx.stale_ok {
                result = attempt(owners, &self.op, &again);
            }
        }
        self.answer(owners, result);
    }
}

impl<T, Op, Done> Stuck for Call<Op, Done>
where
    Op: Fn(&Owners, &Context) -> Result<T> + Send + Sync,
    Done: FnOnce(&Owners, Result<T>) + Send,
{
    fn watch(&self) -> &Watch {
        &self.watch
    }

    fn fail(&self, owners: &Owners, error: Error) {
        self.answer(owners, Err(error));
    }

    fn answer_from_cache(&self, owners: &Owners) {
        let (command, cx) =
            (self.watch.nature == Nature::Command, self.context(owners, Reach::Disk));
        match attempt(owners, &self.op, &Context { stale_ok: cx.stale_ok || command, ..cx }) {
            Err(Error::WouldBlock) if !command => {}
            result => self.answer(owners, result),
        }
    }
}

impl Dispatcher {
    pub(super) fn new(owners: Arc<Owners>) -> Arc<Dispatcher> {
        Arc::new(Dispatcher { owners, calls: Mutex::default() })
    }

    /// Gives `op`'s result to `done`, at once if memory has it. `op` may be run more than once, and
    /// must have changed nothing when it gives `WouldBlock`.
    pub(super) fn run<T, Op, Done>(
        self: &Arc<Self>,
        caller: Caller,
        nature: Nature,
        op: Op,
        done: Done,
    ) -> Answered
    where
        Op: Fn(&Owners, &Context) -> Result<T> + Send + Sync + 'static,
        Done: FnOnce(&Owners, Result<T>) + Send + 'static,
    {
        let owners = &*self.owners;
        let stale_ok = nature.allows_stale() && owners.serves_stale();
        let cx = Context { stale_ok, ..Context::new(caller, Reach::Memory) };
        match attempt(owners, &op, &cx) {
            Err(Error::WouldBlock) => {}
            result => {
                done(owners, result);
                return Answered::AtOnce;
            }
        }
        let watch = Watch {
            caller: cx.caller,
            nature,
            began: owners.runtime.now(),
            fate: Arc::default(),
            is_interrupted: AtomicBool::new(false),
            tried_cache: AtomicBool::new(false),
            has_replied: AtomicBool::new(false),
        };
        let call = Arc::new(Call { op, done: Mutex::new(Some(done)), watch });
        let (number, dispatcher) = (self.enrol(call.clone()), self.clone());
        owners.runtime.spawn(move || {
            let owners = &*dispatcher.owners;
            if nature == Nature::Command && !owners.origin.is_online() {
                call.answer_from_cache(owners);
            } else {
                owners.names.store().catch_up();
                call.work(owners);
            }
            dispatcher.calls.lock().by_number.remove(&number);
        });
        Answered::Later
    }

    /// With `hold`, no more changes begin until [`Dispatcher::release`] or [`Dispatcher::pass_on`].
    pub fn unfinished(&self, hold: bool) -> Unfinished {
        let (mut calls, mut found) = (self.calls.lock(), Unfinished::default());
        calls.are_held = hold;
        for watch in calls.by_number.values().map(|call| call.watch()) {
            match watch.nature {
                _ if watch.has_replied.load(SeqCst) => {}
                _ if hold && watch.fate.hold() => found.repeatable += 1,
                Nature::Edit if !watch.fate.is_answered() => found.edits.push(watch.caller.request),
                _ => found.others += 1,
            }
        }
        found
    }

    /// The caller of this request has a signal.
    pub fn interrupt(&self, request: u64) {
        let calls = self.calls.lock();
        let call = calls.by_number.values().find(|call| call.watch().caller.request == request);
        call.into_iter().for_each(|call| call.watch().is_interrupted.store(true, SeqCst));
    }

    /// Whether a change to a file has been begun and not answered.
    pub fn has_edits(&self) -> bool {
        let is_begun =
            |watch: &Watch| watch.nature == Nature::Edit && !watch.has_replied.load(SeqCst);
        self.calls.lock().by_number.values().any(|call| is_begun(call.watch()))
    }

    pub fn release(&self) {
        let mut calls = self.calls.lock();
        calls.are_held = false;
        calls.by_number.values().for_each(|call| call.watch().fate.release());
    }

    /// Leaves the calls that have changed nothing to a successor.
    pub fn pass_on(&self) {
        self.calls.lock().by_number.values().for_each(|call| call.watch().fate.pass_on());
    }

    fn enrol(self: &Arc<Self>, call: Arc<dyn Stuck>) -> u64 {
        let mut calls = self.calls.lock();
        calls.last_number += 1;
        let number = calls.last_number;
        if calls.are_held {
            call.watch().fate.hold();
        }
        calls.by_number.insert(number, call);
        self.patrol_later(&mut calls);
        number
    }

    fn patrol_later(self: &Arc<Self>, calls: &mut Calls) {
        if !calls.by_number.is_empty()
            && std::mem::replace(&mut calls.patrol, Patrol::On) == Patrol::Off
        {
            let dispatcher = self.clone();
            self.owners.runtime.after(PATROL_INTERVAL, move || dispatcher.patrol());
        }
    }

    fn patrol(self: &Arc<Self>) {
        let waiting = self.calls.lock().by_number.clone();
        waiting.values().for_each(|call| self.look_after(call));
        let mut calls = self.calls.lock();
        calls.by_number.retain(|_, call| !call.watch().has_replied.load(SeqCst));
        calls.patrol = Patrol::Off;
        self.patrol_later(&mut calls);
    }

    fn look_after(&self, call: &Arc<dyn Stuck>) {
        let (owners, watch) = (&self.owners, call.watch());
        let (now, online) = (owners.runtime.now(), owners.origin.is_online());
        let (waited, for_lock) =
            (now.since(watch.began), matches!(watch.nature, Nature::Lock { wait: true, .. }));
        if waited < PATROL_INTERVAL {
            return;
        }
        if is_interrupted(watch, waited, online) {
            return call.fail(owners, Errno::EINTR.into());
        }
        if owners.settings.get().origin_timeout.is_some_and(|limit| waited >= limit)
            && !(for_lock && online)
        {
            return call.fail(owners, Errno::ETIMEDOUT.into());
        }
        let link_is_still =
            || owners.origin.meter().idle_time(now) >= SUSPICIOUS && waited < SUSPICIOUS * 2;
        if online && waited >= SUSPICIOUS && (!for_lock || link_is_still()) {
            owners.origin.suspect();
        }
        let may_serve = watch.nature == Nature::Command && !online
            || watch.nature.allows_stale() && owners.serves_stale();
        if may_serve && !watch.tried_cache.swap(true, Relaxed) {
            let (call, shared) = (call.clone(), owners.clone());
            owners.runtime.spawn(move || call.answer_from_cache(&shared));
        }
    }
}

/// Until the reply comes the caller cannot even be killed. The kernel tells only of its first signal, and
/// not which that is.
fn is_interrupted(watch: &Watch, waited: Duration, online: bool) -> bool {
    let is_abandoned = matches!(watch.nature, Nature::Lock { wait, .. } if wait || !online);
    if is_abandoned && watch.is_interrupted.load(SeqCst) && watch.fate.call_off() {
        return true;
    }
    if watch.caller.pid == 0 {
        return false;
    }
    let process = Process::read(watch.caller.pid);
    let changes = matches!(watch.nature, Nature::Change | Nature::Edit | Nature::Unlock);
    // The kernel turns a fatal signal into SIGKILL. A change that is merely slow is let finish.
    if process.has_pending([libc::SIGKILL]) {
        return !changes || waited >= INTERRUPTIBLE;
    }
    if !online && process.is_exiting() {
        return true;
    }
    let is_signalled = match watch.nature {
        Nature::Unlock | Nature::Lock { .. } => false,
        // Programs rarely expect EINTR from a disk, so a signal that they handle counts only in an outage.
        _ if online => false,

        Nature::Change | Nature::Edit => process.has_pending(STOP_SIGNALS),
        _ => process.has_pending(STOP_SIGNALS.into_iter().chain([libc::SIGALRM])),
    };
    is_signalled && watch.fate.call_off()
}
