//! Runs calls, and answers for those that are stuck.
//!
//! A worker inside a call on the origin cannot be called back. So the reply is kept apart from it,
//! and whichever comes first sends it: the worker, an answer from the cache once the origin is
//! silent, a signal to the caller, or `origin_timeout`.

use super::Fs;
use crate::error::{Error, Result, STALE};
use crate::origin::{Caller, Context, Process, Reach};
use crate::table::Tick;
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

const PATROL_INTERVAL: Duration = Duration::from_millis(100);
/// A call that has waited this long makes us ask whether the origin is there.
const SUSPICIOUS: Duration = Duration::from_millis(700);
/// How long a change may go on after its caller has been killed.
const INTERRUPTIBLE: Duration = Duration::from_millis(500);
const STOP_SIGNALS: [i32; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];
/// Keeps the journal, and the nodes that it holds, from growing faster than the store takes them.
const LONG_JOURNAL: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    /// Changes nothing, so in an outage the cache may answer.
    Query,
    /// A query that fails rather than wait for a silent origin.
    Command,
    Change,
    /// With `wait`, waits for another program for as long as that takes. A shared lock is a kind of query.
    Lock {
        shared: bool,
        wait: bool,
    },
}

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

struct Watch {
    caller: Caller,
    nature: Nature,
    began: Instant,
    answered: Arc<AtomicBool>,
    tried_cache: AtomicBool,
}

trait Stuck: Send + Sync {
    fn watch(&self) -> &Watch;
    fn fail(&self, error: Error);
    fn answer_from_cache(&self, fs: &Fs);
}

#[derive(Default)]
pub(super) struct Pending(Mutex<Calls>);

#[derive(Default)]
struct Calls {
    by_number: FxHashMap<u64, Arc<dyn Stuck>>,
    last_number: u64,
    patrolling: bool,
}

fn attempt<T>(fs: &Fs, op: &impl Fn(&Fs, &Context) -> Result<T>, cx: &Context) -> Result<T> {
    // The panic hook has logged it; only this request fails.
    let result: Result<T> =
        catch_unwind(AssertUnwindSafe(|| op(fs, cx))).unwrap_or(Err(Errno::EIO.into()));
    if matches!(result, Err(STALE)) {
        fs.last_stale.store(Tick::now().0, Relaxed);
    }
    result
}

impl<T, Op: Fn(&Fs, &Context) -> Result<T>, Done: FnOnce(Result<T>)> Call<Op, Done> {
    fn answer(&self, result: Result<T>) {
        let done: Option<Done> = self.done.lock().take();
        self.watch.answered.store(true, Relaxed);
        done.into_iter().zip([result]).for_each(|(done, result)| done(result));
    }

    fn context(&self, fs: &Fs, reach: Reach) -> Context {
        let stale_ok: bool = self.watch.nature.allows_stale() && fs.serves_stale();
        Context {
            stale_ok,
            abandoned: Some(self.watch.answered.clone()),
            ..Context::new(self.watch.caller.clone(), reach)
        }
    }

    fn work(&self, fs: &Fs) {
        let cx: Context = self.context(fs, Reach::Origin);
        let mut result: Result<T> = attempt(fs, &self.op, &cx);
        if matches!(result, Err(Error::Offline))
            && !cx.stale_ok
            && self.watch.nature.allows_stale()
            && fs.serves_stale()
        {
            result = attempt(fs, &self.op, &self.context(fs, Reach::Origin));
        }
        self.answer(result);
    }
}

impl<T, Op, Done> Stuck for Call<Op, Done>
where
    Op: Fn(&Fs, &Context) -> Result<T> + Send + Sync,
    Done: FnOnce(Result<T>) + Send,
{
    fn watch(&self) -> &Watch {
        &self.watch
    }

    fn fail(&self, error: Error) {
        self.answer(Err(error));
    }

    fn answer_from_cache(&self, fs: &Fs) {
        let command: bool = self.watch.nature == Nature::Command;
        let cx: Context = self.context(fs, Reach::Disk);
        match attempt(fs, &self.op, &Context { stale_ok: cx.stale_ok || command, ..cx }) {
            Err(Error::WouldBlock) if !command => {}
            result => self.answer(result),
        }
    }
}

impl Fs {
    /// Gives `op`'s result to `done`, at once if memory has it. `op` may be run more than once, and
    /// must have changed nothing when it gives `WouldBlock`.
    pub fn run<T, Op, Done>(&self, caller: Caller, nature: Nature, op: Op, done: Done) -> Answered
    where
        Op: Fn(&Fs, &Context) -> Result<T> + Send + Sync + 'static,
        Done: FnOnce(Result<T>) + Send + 'static,
    {
        let cx: Context = Context {
            stale_ok: nature.allows_stale() && self.serves_stale(),
            ..Context::new(caller, Reach::Memory)
        };
        match attempt(self, &op, &cx) {
            Err(Error::WouldBlock) => {}
            result => {
                done(result);
                return Answered::AtOnce;
            }
        }
        let watch: Watch = Watch {
            caller: cx.caller,
            nature,
            began: Instant::now(),
            answered: Arc::default(),
            tried_cache: AtomicBool::new(false),
        };
        let call: Arc<Call<Op, Done>> = Arc::new(Call { op, done: Mutex::new(Some(done)), watch });
        let mut calls = self.pending.0.lock();
        calls.last_number += 1;
        let number: u64 = calls.last_number;
        calls.by_number.insert(number, call.clone());
        if !std::mem::replace(&mut calls.patrolling, true) {
            self.after(PATROL_INTERVAL, Fs::patrol);
        }
        drop(calls);
        if nature == Nature::Command && !self.origin.is_online() {
            self.spawn(move |fs| call.answer_from_cache(fs));
            return Answered::Later;
        }
        self.spawn(move |fs| {
            if fs.meta.journal_length() > LONG_JOURNAL {
                fs.meta.commit();
                fs.meta.trim();
            }
            call.work(fs);
            fs.pending.0.lock().by_number.remove(&number);
        });
        Answered::Later
    }

    /// [`Fs::run`] for a thread that can wait.
    pub fn call<T: Send + 'static>(
        &self,
        caller: impl Into<Caller>,
        nature: Nature,
        op: impl Fn(&Fs, &Context) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (answer, answered) = mpsc::channel();
        self.run(caller.into(), nature, op, move |result| drop(answer.send(result)));
        answered.recv().unwrap_or(Err(Errno::EIO.into()))
    }

    fn patrol(&self) {
        let calls: Vec<(u64, Arc<dyn Stuck>)> = self
            .pending
            .0
            .lock()
            .by_number
            .iter()
            .map(|(number, call)| (*number, call.clone()))
            .collect();
        let online: bool = self.origin.is_online();
        for (number, call) in calls {
            self.look_after(&call, online);
            if call.watch().answered.load(Relaxed) {
                self.pending.0.lock().by_number.remove(&number);
            }
        }
        let mut calls = self.pending.0.lock();
        calls.patrolling = !calls.by_number.is_empty();
        if calls.patrolling {
            self.after(PATROL_INTERVAL, Fs::patrol);
        }
    }

    fn look_after(&self, call: &Arc<dyn Stuck>, online: bool) {
        let watch: &Watch = call.watch();
        let (waited, for_lock) =
            (watch.began.elapsed(), matches!(watch.nature, Nature::Lock { wait: true, .. }));
        if waited < PATROL_INTERVAL {
            return;
        }
        if is_interrupted(watch, waited, online) {
            return call.fail(Errno::EINTR.into());
        }
        if self.options().origin_timeout.is_some_and(|limit| waited >= limit)
            && !(for_lock && online)
        {
            return call.fail(Errno::ETIMEDOUT.into());
        }
        if online
            && waited >= SUSPICIOUS
            && (!for_lock || self.origin.meter.idle_time() >= SUSPICIOUS && waited < SUSPICIOUS * 2)
        {
            self.origin.suspect();
        }
        let may_serve: bool = watch.nature == Nature::Command && !online
            || watch.nature.allows_stale() && self.serves_stale();
        if may_serve && !watch.tried_cache.swap(true, Relaxed) {
            let call: Arc<dyn Stuck> = call.clone();
            self.spawn(move |fs| call.answer_from_cache(fs));
        }
    }
}

/// fuser does not pass interrupts on, and until the reply comes the caller cannot even be killed.
fn is_interrupted(watch: &Watch, waited: Duration, online: bool) -> bool {
    if watch.caller.pid == 0 {
        return false;
    }
    let process: Process = Process::read(watch.caller.pid);
    match watch.nature {
        Nature::Lock { wait: true, .. } => process.has_pending(1..=64),
        // The kernel turns a fatal signal into SIGKILL. A change that is merely slow is let finish.
        _ if process.has_pending([libc::SIGKILL]) => {
            watch.nature != Nature::Change || waited >= INTERRUPTIBLE
        }
        // Programs rarely expect EINTR from a disk, so a signal that they handle counts only in an outage.
        _ if online => false,
        Nature::Change => process.has_pending(STOP_SIGNALS) || process.is_exiting(),
        _ => {
            process.has_pending(STOP_SIGNALS.into_iter().chain([libc::SIGALRM]))
                || process.is_exiting()
        }
    }
}
