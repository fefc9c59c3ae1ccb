//! The mount's side of `warm`. It goes through the paths once to count what is missing, and again to
//! fetch it, so that it keeps no list of files.

use super::command::Command;
use super::walk::{Found, Walk, walk};
use crate::call::Context;
use crate::content::{CHUNK, OpenFile, WarmError};
use crate::control::message::{Reply, TextPath};
use crate::copies::NodeId;
use crate::fs::Owners;
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, NoRoom};
use anyhow::{Result, ensure};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// Threads for each step. The scheduler decides how many of them may fetch at a time.
const WIDTH: usize = 12;
const PROGRESS_GAP: Duration = Duration::from_millis(100);
/// How long a cleaner is given to make room.
const ROOM_PATIENCE: Duration = Duration::from_secs(10);
const ROOM_POLL: Duration = Duration::from_millis(20);

#[derive(Default)]
struct WarmPlan {
    files: u64,
    size: u64,
    /// The size in whole pages.
    bytes: u64,
    missing_bytes: u64,
    pinned_bytes: u64,
    whole_files: u64,
}

/// A set of nodes. Their ids run in sequence, so one bit for each takes little room.
#[derive(Default)]
struct NodeSet(Mutex<FxHashMap<u64, u64>>);

impl NodeSet {
    /// Puts a node in the set or takes it out, and says whether that changed it.
    fn set(&self, NodeId(id): NodeId, member: bool) -> bool {
        let (mut words, bit) = (self.0.lock(), 1 << (id % 64));
        let word = words.entry(id / 64).or_default();
        let changes = (*word & bit != 0) != member;
        *word ^= if changes { bit } else { 0 };
        changes
    }
}

struct Job<'a, 'b> {
    command: &'a Command<'b>,
    paths: &'a [TextPath],
    pin: bool,
    /// What has been counted, and has not been taken up yet.
    waiting: NodeSet,
    files_done: AtomicU64,
    bytes_done: AtomicU64,
    /// The command has gone.
    cancelled: AtomicBool,
    /// No cleaner came, so the other files do not wait for one.
    out_of_room: AtomicBool,
}

pub(super) fn run(command: &Command<'_>, paths: &[TextPath], pin: bool) -> Result<()> {
    let job = Job {
        command,
        paths,
        pin,
        waiting: NodeSet::default(),
        files_done: 0.into(),
        bytes_done: 0.into(),
        cancelled: false.into(),
        out_of_room: false.into(),
    };
    let WarmPlan { files, size, bytes, missing_bytes, pinned_bytes, whole_files } = job.plan();
    let room_bytes = command.fs.copies.quota.capacity().bytes() + pinned_bytes;
    let heard = command.say_now(&Reply::Planned { files, size, bytes, missing_bytes, room_bytes });
    ensure!(heard && bytes <= room_bytes, "the files cannot fit in the cache");

    thread::scope(|scope| {
        let (working, finished) = mpsc::channel::<()>();
        scope.spawn(|| {
            // What is cached comes first, so that it is touched or pinned before a cleaner makes room for the rest.
            if (1..files).contains(&whole_files) {
                job.pass(|found| {
                    found.attr.is_file()
                        && command.fs.content.cached(found.node.id).bytes == found.attr.size
                });
            }
            job.pass(|_| true);
            drop(working);
        });
        while finished.recv_timeout(PROGRESS_GAP) == Err(mpsc::RecvTimeoutError::Timeout) {
            job.report();
        }
    });
    command.fs.names.store().commit();
    job.report();
    Ok(())
}

impl Job<'_, '_> {
    fn goes_on(&self) -> bool {
        !self.cancelled.load(Relaxed)
    }

    fn report(&self) {
        let progress = Reply::Progress {
            files: self.files_done.load(Relaxed),
            bytes: self.bytes_done.load(Relaxed),
        };
        self.cancelled.fetch_or(!self.command.say_now(&progress), Relaxed);
    }

    fn in_parallel(&self, count: usize, work: impl Fn(usize) + Sync) {
        let next = AtomicUsize::new(0);
        let take = || {
            let indexes = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            indexes.take_while(|index| *index < count && self.goes_on()).for_each(&work)
        };
        thread::scope(|scope| {
            (1..WIDTH.min(count)).for_each(|_| drop(scope.spawn(take)));
            take();
        });
    }

    fn plan(&self) -> WarmPlan {
        let (fs, plan) = (self.command.fs, Mutex::new(WarmPlan::default()));
        let named: FxHashSet<&Path> = self.paths.iter().map(|path| &*path.0).collect();
        let count = |found: Found| {
            match fs.content.ruled_out_by(found.node.id, &found.path, self.pin) {
                // Only what was asked for by name is missed; within a folder, the option is doing its job.
                Some(option) if named.contains(&*found.path) => {
                    self.command
                        .fail(found.path, format!("the option {option} keeps it out of the cache"));
                }
                None if self.waiting.set(found.node.id, true) && found.attr.is_file() => {
                    let (cached, size) = (fs.content.cached(found.node.id), found.attr.size);
                    let (mut plan, bytes) = (plan.lock(), Pages::for_bytes(size).bytes());
                    (plan.files, plan.size, plan.bytes) =
                        (plan.files + 1, plan.size + size, plan.bytes + bytes);
                    plan.missing_bytes += size.saturating_sub(cached.bytes);
                    plan.pinned_bytes +=
                        if cached.state == Some(CopyState::Pinned) { bytes } else { 0 };
                    plan.whole_files += u64::from(cached.bytes == size);
                }
                _ => {}
            }
            true
        };
        self.in_parallel(self.paths.len(), |index| {
            self.command.walk(&self.paths[index..=index], Walk::Everything, count);
        });
        plan.into_inner()
    }

    /// Takes up all that is waiting and that `now` wants. Small files go in parallel; a large one is
    /// parallel in itself.
    fn pass(&self, now: impl Fn(&Found) -> bool + Sync) {
        let (queue, small) = mpsc::sync_channel(WIDTH);
        let (small, one_large) = (Mutex::new(small), Mutex::new(()));
        let take = || {
            std::iter::from_fn(|| small.lock().recv().ok()).for_each(|found| self.take_up(found))
        };
        let hand_out = move |found: Found| {
            if found.attr.size > CHUNK {
                let _alone = (found.attr.size > CHUNK * WIDTH as u64).then(|| one_large.lock());
                self.take_up(found);
            } else {
                let _ = queue.send(found);
            }
        };
        thread::scope(|scope| {
            (0..WIDTH).for_each(|_| drop(scope.spawn(take)));
            self.in_parallel(self.paths.len(), |index| {
                walk(
                    self.command.fs,
                    &self.command.who,
                    &self.paths[index].0,
                    Walk::Again,
                    |found| {
                        // What cannot be reached has been reported.
                        found
                            .into_iter()
                            .filter(|found| now(found) && self.waiting.set(found.node.id, false))
                            .for_each(&hand_out);
                        self.goes_on()
                    },
                );
            });
            // That closes the queue.
            drop(hand_out);
        });
    }

    fn take_up(&self, found: Found) {
        let (fs, id) = (self.command.fs, found.node.id);
        let outcome = match found.attr.kind() {
            libc::S_IFREG => self.warm(id),
            libc::S_IFDIR if self.pin => {
                fs.names.set_pinned(id, true);
                Ok(())
            }
            // A symlink's target is wanted offline too.
            libc::S_IFLNK => {
                self.call(move |fs, cx| Ok(fs.names.lookups().read_link(cx, id).map(drop)?))
            }
            _ => Ok(()),
        };
        if let Err(error) = outcome {
            self.command.fail(found.path, error);
        }
    }

    fn warm(&self, id: NodeId) -> Result<(), WarmError> {
        let fs = self.command.fs;
        let was_pinned = fs.names.memory().facts(id)?.is_pinned();
        fs.names.set_pinned(id, was_pinned || self.pin);
        // A file that changes under the first try gets a second.
        let outcome = match self.fetch(id) {
            Err(WarmError::NotKept) => self.fetch(id),
            outcome => outcome,
        };
        if outcome.is_ok() {
            self.files_done.fetch_add(1, Relaxed);
        } else {
            fs.names.set_pinned(id, was_pinned);
            fs.fetch.cancel_fill(id);
        }
        outcome
    }

    fn fetch(&self, id: NodeId) -> Result<(), WarmError> {
        // All of a file's chunks share one descriptor. Most files have only one, and need one call.
        let file = self.command.fs.content.open(id)?;
        let first = self.with_file(&file, |file, cx| {
            let size = file.start_warming(cx)?;
            let fetched = (size <= CHUNK).then(|| file.warm(cx, 0..size)).transpose()?;
            fetched.map_or(Ok(()), |_| file.finish_warming(cx))?;
            Ok((size, fetched))
        });
        let size = match first? {
            (_, Some(fetched)) => {
                self.bytes_done.fetch_add(fetched, Relaxed);
                return Ok(());
            }
            (size, None) => size,
        };
        let failure = OnceLock::new();
        self.in_parallel(size.div_ceil(CHUNK) as usize, |index| {
            let start = index as u64 * CHUNK;
            let fetch = || {
                self.with_file(&file, move |file, cx| file.warm(cx, start..size.min(start + CHUNK)))
            };
            match failure.get().is_none().then(fetch) {
                Some(Ok(fetched)) => drop(self.bytes_done.fetch_add(fetched, Relaxed)),
                Some(Err(error)) => drop(failure.set(error)),
                None => {}
            }
        });
        failure.into_inner().map_or(Ok(()), Err)?;
        if !self.goes_on() {
            return Err(crate::error::Error::Os(Errno::EINTR).into());
        }
        self.with_file(&file, |file, cx| file.finish_warming(cx))
    }

    /// Runs one step for a file, and again once a cleaner has made room for it.
    fn with_file<T: Send + 'static>(
        &self,
        file: &OpenFile,
        step: impl Fn(&OpenFile, &Context) -> Result<T, WarmError> + Copy + Send + Sync + 'static,
    ) -> Result<T, WarmError> {
        let began = Instant::now();
        loop {
            let file = file.clone();
            match self.call(move |_, cx| step(&file, cx)) {
                Err(WarmError::NoRoom(
                    NoRoom::MaxSize | NoRoom::MinFree | NoRoom::Counting | NoRoom::Hung,
                )) if !self.out_of_room.load(Relaxed) && self.goes_on() => {
                    self.out_of_room.fetch_or(began.elapsed() > ROOM_PATIENCE, Relaxed);
                    thread::sleep(ROOM_POLL);
                }
                outcome => return outcome,
            }
        }
    }

    fn call<T: Send + 'static>(
        &self,
        op: impl Fn(&Owners, &Context) -> Result<T, WarmError> + Send + Sync + 'static,
    ) -> Result<T, WarmError> {
        let _running = self.command.fs.fetch.admit_warming();
        self.command.fs.command(self.command.who.clone(), move |fs, cx| match op(fs, cx) {
            Err(WarmError::Origin(error)) => Err(error),
            outcome => Ok(outcome),
        })?
    }
}
